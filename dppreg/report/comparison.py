"""Several fits side by side."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dppreg.report.document import Summary, Table
from dppreg.report.view import View
from dppreg.report.wording import MISSING, leading_terms, number, probability, rest_of
from dppreg.support.types import Floats

_MOST_TERMS = 40


def side_by_side(results: Sequence[View]) -> Summary:
    priors = [result.prior for result in results]
    labels = [
        f"{p} ({i + 1})" if priors.count(p) > 1 else p for i, p in enumerate(priors)
    ]
    headers, align = ["", *labels], "l" + "r" * len(results)
    evidence = np.array([result.log_evidence for result in results])

    rows = [
        ["Observations", *(f"{result.nobs:,}" for result in results)],
        ["Method", *(result.method for result in results)],
    ]
    for name in dict.fromkeys(name for r in results for name in r.hyperparameters):
        found = (r.hyperparameters.get(name) for r in results)
        rows.append([name, *(number(one.value) if one else "" for one in found)])
    rows.append(
        ["Log evidence", *(MISSING if math.isnan(e) else f"{e:.3f}" for e in evidence)]
    )
    obstacle = _obstacle(results)
    if obstacle:
        notes = [
            f"The evidences are not comparable, so they are not ranked: {obstacle}."
        ]
    else:
        gaps = (evidence - evidence.max()).round(3) + 0.0
        rows.append(["Less the best", *(f"{gap:.3f}" for gap in gaps)])
        rows.append(["Rank", *(str(1 + (gaps > gap).sum()) for gap in gaps)])
        notes = ["A difference in log evidence below 1 is hardly worth a mention."]
        statuses = [h.status for r in results for h in r.hyperparameters.values()]
        if any("estimated" in status for status in statuses):
            notes.append(
                "Each evidence is maximised over the hyperparameters that were estimated, "
                "which favours the fits that estimate more."
            )
    if len({result.w_is_probability for result in results}) > 1:
        notes.append(
            "The Bernoulli prior's w is a probability; the others' matches its odds."
        )
    notes += _fit_notes(results, labels)
    tables = [Table("", headers, rows, align), _inclusion(results, headers, align)]
    return Summary(
        f"Comparison of {len(results)} fit{'s' * (len(results) > 1)}", tables, notes
    )


def _inclusion(results: Sequence[View], headers: list[str], align: str) -> Table:
    probs = pd.concat(
        [result.inclusion_probs for result in results], axis=1, sort=False
    )
    selected = [result.selected for result in results]
    largest = probs.max(axis=1)
    shown = leading_terms(
        largest, [term for some in selected for term in some], _MOST_TERMS
    )
    rows = [
        [
            term,
            *(
                "" if math.isnan(value) else "* " * (term in some) + probability(value)
                for value, some in zip(probs.loc[term], selected, strict=True)
            ),
        ]
        for term in shown
    ]
    caption = f"{rest_of(largest, shown)} * marks the terms of each fit's most probable model."
    return Table(
        "Posterior inclusion probabilities", headers, rows, align, caption.strip()
    )


def _fit_notes(results: Sequence[View], labels: list[str]) -> list[str]:
    owners: dict[str, list[str]] = {}
    formulas = {result.formula for result in results}
    for label, result in zip(labels, results, strict=True):
        own = [str(result.formula or "from arrays")] * (len(formulas) > 1)
        for note in own + result.notes:
            owners.setdefault(note, []).append(label)
    return [f"{', '.join(some)}: {note}" for note, some in owners.items()]


def _obstacle(results: Sequence[View]) -> str:
    """Why the evidences cannot be ranked, if they cannot."""
    first, *rest = results
    jeffreys = {result.relative for result in results}
    if not all(_same(first.y, other.y) for other in rest):
        return "the fits have different responses or rows"
    if not all(_same(first.weights, other.weights) for other in rest):
        return "the fits have different weights"
    if len(jeffreys) > 1:
        return 'only under sigma2="jeffreys" is the evidence relative to the null model'
    same_null = all(
        first.intercept == o.intercept and _same(first.offset, o.offset) for o in rest
    )
    if jeffreys == {True} and not same_null:
        return "they are relative to different null models"
    if any(set(first.adjust) != set(other.adjust) for other in rest):
        return "the fits adjust for different terms"
    if any(math.isnan(result.log_evidence) for result in results):
        return "sampling does not give the evidence"
    return ""


def _same(a: Floats | None, b: Floats | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
