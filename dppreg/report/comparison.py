"""Several fits side by side."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppreg.report.document import Summary, Table
from dppreg.report.view import View
from dppreg.report.wording import (
    MISSING,
    checked_digits,
    leading_terms,
    number,
    probability,
    rest_of,
)
from dppreg.support.types import Floats
from dppreg.support.wording import counted, listing

_MOST_TERMS = 40


def side_by_side(fits: Sequence[View], labels: Any, digits: int) -> Summary:
    labels, digits = _labels(fits, labels), checked_digits(digits)
    headers, align = ["", *labels], "l" + "r" * len(fits)
    groups = _groups(fits)
    frame = _ranking(fits, groups).set_axis(labels)

    def row(name: str, values: Iterable[float], style: str) -> list[str]:
        return [name, *(MISSING if math.isnan(v) else format(v, style) for v in values)]

    rows = [row("Observations", frame.nobs, ","), ["Method", *frame.method]]
    if any("Family" in fit.facts for fit in fits):
        rows.insert(0, ["Family", *(fit.family.name for fit in fits)])
    for name in dict.fromkeys(name for fit in fits for name in fit.hyperparameters):
        found = [fit.hyperparameters.get(name) for fit in fits]
        rows.append([name, *(number(h.value, digits) if h else "" for h in found)])
        numbers = (
            h.value if h and isinstance(h.value, float | int) else None for h in found
        )
        frame[name] = np.array(list(numbers), dtype=float)
    rows.append(row("Log evidence", frame.log_evidence, ".3f"))
    if len(groups) > 1:
        rows.append(row("Group", frame.group, ".0f"))
    if groups:
        rows.append(row("Less the best", frame.less_the_best.round(3) + 0.0, ".3f"))
        rows.append(row("Rank", frame["rank"], ".0f"))

    notes = _ranking_notes(fits, labels, groups)
    if len({fit.w_is_probability for fit in fits}) > 1:
        notes.append(
            "The Bernoulli prior's w is a probability; the others' matches its odds."
        )
    probs = pd.concat([fit.inclusion_probs for fit in fits], axis=1, sort=False)
    return Summary(
        f"Comparison of {counted(len(fits), 'fit')}",
        [
            Table("", headers, rows, align, key="fits"),
            _inclusion(fits, probs, headers, digits),
        ],
        notes + _fit_notes(fits, labels),
        {"fits": frame, "inclusion_probs": probs.set_axis(labels, axis=1)},
    )


def _labels(fits: Sequence[View], labels: Any) -> list[str]:
    if labels is None:
        priors = [fit.prior for fit in fits]
        return [
            f"{p} ({i + 1})" if priors.count(p) > 1 else p for i, p in enumerate(priors)
        ]
    if isinstance(labels, str | set) or not isinstance(labels, Iterable):
        raise TypeError(f"labels must be a list with one for each fit, not {labels!r}.")
    labels = [str(label) for label in labels]
    if len(labels) != len(fits):
        raise ValueError(
            f"compare got {counted(len(labels), 'label')} for {counted(len(fits), 'fit')}."
        )
    if repeated := [label for label, n in Counter(labels).items() if n > 1]:
        raise ValueError(f"labels must differ, but {repeated[0]!r} is repeated.")
    return labels


def _groups(fits: Sequence[View]) -> list[list[int]]:
    """The sets of fits that can be ranked among themselves, largest first."""
    groups: list[list[int]] = []
    for i, fit in enumerate(fits):
        home = next((g for g in groups if not _obstacle(fit, fits[g[0]])), None)
        if home is not None:
            home.append(i)
        elif not math.isnan(fit.log_evidence):
            groups.append([i])
    ranked = (group for group in groups if len(group) > 1 or len(fits) == 1)
    return sorted(ranked, key=len, reverse=True)


def _ranking(fits: Sequence[View], groups: list[list[int]]) -> pd.DataFrame:
    evidence = np.array([fit.log_evidence for fit in fits])
    group, gaps, ranks = np.full((3, len(fits)), np.nan)
    for place, members in enumerate(groups, 1):
        group[members] = place
        gaps[members] = evidence[members] - evidence[members].max()
        shown = gaps[members].round(3)
        ranks[members] = 1 + (shown > shown[:, None]).sum(axis=1)
    return pd.DataFrame(
        {
            "nobs": [fit.nobs for fit in fits],
            "method": [fit.method for fit in fits],
            "log_evidence": evidence,
            "group": group,
            "less_the_best": gaps,
            "rank": ranks,
        }
    )


def _ranking_notes(
    fits: Sequence[View], labels: list[str], groups: list[list[int]]
) -> list[str]:
    order = [*(groups[0] if groups else ()), *range(len(fits))]
    apart: dict[tuple[str, int], list[str]] = {}
    for i, fit in enumerate(fits):
        # The reason that helps is the one against a fit of the same family, if any.
        near = next(j for j in order if fits[j].family.name == fit.family.name)
        other = order[0] if near == i else near
        if (i != other or len(fits) == 1) and (why := _obstacle(fit, fits[other])):
            apart.setdefault((why, other), []).append(labels[i])
    if not groups:
        reasons = "; ".join(dict.fromkeys(why for why, _ in apart))
        return [f"The evidences are not comparable, so they are not ranked: {reasons}."]
    notes = [
        f"{listing(some)} {'is' if len(some) == 1 else 'are'} not comparable with "
        f"{labels[other]}: {why}."
        for (why, other), some in apart.items()
    ]
    if len(groups) > 1:
        notes.append("Each group is ranked by itself.")
    notes.append("A difference in log evidence below 1 is hardly worth a mention.")
    known = (h for g in groups for i in g for h in fits[i].hyperparameters.values())
    if any("estimated" in h.status for h in known):
        notes.append(
            "Each evidence is maximised over the hyperparameters that were estimated, "
            "which favours the fits that estimate more."
        )
    return notes


def _inclusion(
    fits: Sequence[View], probs: pd.DataFrame, headers: list[str], digits: int
) -> Table:
    def cell(fit: View, term: str) -> str:
        if term in fit.forced:
            return "adjust" if term in fit.adjust else "always"
        if term not in fit.columns:
            return ""
        chance = probability(fit.inclusion_probs[term], digits)
        return "* " * (term in fit.selected) + chance

    largest = probs.max(axis=1)
    selected = [term for fit in fits for term in fit.selected]
    shown = leading_terms(largest, selected, _MOST_TERMS)
    rows = [[term, *(cell(fit, term) for fit in fits)] for term in shown]
    caption = rest_of(largest, shown)
    if any(text.startswith("*") for row in rows for text in row[1:]):
        caption += " * marks the terms of each fit's most probable model."
    if any(fit.forced for fit in fits):
        caption += " A term marked always or adjust was put in every model."
    title, align = "Posterior inclusion probabilities", "l" + "r" * len(fits)
    return Table(title, headers, rows, align, caption.strip(), "inclusion_probs")


def _fit_notes(fits: Sequence[View], labels: list[str]) -> list[str]:
    owners: dict[str, list[str]] = {}
    formulas = {fit.formula for fit in fits}
    for label, fit in zip(labels, fits, strict=True):
        own = [str(fit.formula or "from arrays")] * (len(formulas) > 1)
        for note in own + fit.notes:
            owners.setdefault(note, []).append(label)
    return [f"{', '.join(some)}: {note}" for note, some in owners.items()]


def _obstacle(one: View, other: View) -> str:
    """Why two evidences cannot be ranked, if they cannot."""
    if one.family.name != other.family.name:
        return "each is relative to the null model of its own family"
    if not len(one.y) and one.family is not other.family:
        return "without rows, nothing shows that the fits are of the same data"
    if not _same(one.y, other.y):
        return "the fits have different responses or rows"
    if not _same(one.risk, other.risk):
        return "the fits have different times or strata"
    if not _same(one.weights, other.weights):
        return "the fits have different weights"
    if one.clusters or other.clusters:
        if not (one.clusters and other.clusters):
            return "only one of the fits is robust"
        if not _same(one.clusters.codes, other.clusters.codes):
            return "the fits have different clusters"
        if one.columns != other.columns:
            return "a robust evidence depends on all the terms, and theirs differ"
    scales = [fit.hyperparameters.get("dispersion", [None])[0] for fit in (one, other)]
    if scales[0] != scales[1]:
        return "their null models have different dispersions; give both the same one"
    if one.relative != other.relative:
        return 'only under sigma2="jeffreys" is the evidence relative to the null model'
    same_null = one.intercept == other.intercept and _same(one.offset, other.offset)
    if one.relative and not same_null:
        return "their null models have different intercepts or offsets"
    if set(one.adjust) != set(other.adjust):
        return "the fits adjust for different terms"
    if math.isnan(one.log_evidence) or math.isnan(other.log_evidence):
        return "sampling does not give the evidence"
    return ""


def _same(a: Floats | None, b: Floats | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
