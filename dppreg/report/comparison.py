"""Several fits side by side."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dppreg.report.document import Summary, Table
from dppreg.report.wording import MISSING, leading_terms, number, probability, rest_of
from dppreg.results.results import DPPResults
from dppreg.support.types import Floats

_MOST_TERMS = 40


def compare(*results: DPPResults) -> Summary:
    """Put fits side by side: evidence, hyperparameters and inclusion probabilities.

    Evidences are ranked only if they are probabilities of the same data on the same
    scale. Otherwise a note says why they are not.

    Returns
    -------
    Summary
        Prints as text, and has ``as_html``, ``as_latex`` and ``as_markdown``.

    Examples
    --------
    >>> from dppreg import datasets, dppselect
    >>> hald = datasets.load_hald()
    >>> fits = [dppselect("y ~ .", hald, prior) for prior in ("bernoulli", "dpp")]
    >>> print(compare(*fits))  # doctest: +ELLIPSIS
    Comparison of 2 fits
    ...
    """
    for result in results:
        if not isinstance(result, DPPResults):
            raise TypeError(
                "compare takes results of dppselect, as in compare(a, b) or "
                f"compare(*fits), not a {type(result).__name__}."
            )
    if not results:
        raise ValueError("compare needs the results to compare, as in compare(a, b).")
    priors = [result._facts.prior for result in results]
    labels = [
        f"{p} ({i + 1})" if priors.count(p) > 1 else p for i, p in enumerate(priors)
    ]
    headers, align = ["", *labels], "l" + "r" * len(results)
    evidence = np.array([result.log_evidence for result in results])

    rows = [
        ["Observations", *(f"{result.nobs:,}" for result in results)],
        ["Method", *(result.method for result in results)],
    ]
    for name in ("g", "w", "sigma2", "theta", "alpha"):
        if any(name in result.hyperparams for result in results):
            rows.append([name, *(number(r.hyperparams.get(name, "")) for r in results)])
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
        if any("estimated" in s for r in results for s in r._facts.statuses.values()):
            notes.append(
                "Each evidence is maximised over the hyperparameters that were estimated, "
                "which favours the fits that estimate more."
            )
    if "bernoulli" in priors and len(set(priors)) > 1:
        notes.append(
            "The Bernoulli prior's w is a probability; the others' matches its odds."
        )
    notes += _fit_notes(results, labels)
    tables = [Table("", headers, rows, align), _inclusion(results, headers, align)]
    return Summary(
        f"Comparison of {len(results)} fit{'s' * (len(results) > 1)}", tables, notes
    )


def _inclusion(results: Sequence[DPPResults], headers: list[str], align: str) -> Table:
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


def _fit_notes(results: Sequence[DPPResults], labels: list[str]) -> list[str]:
    owners: dict[str, list[str]] = {}
    formulas = {result._facts.formula for result in results}
    for label, result in zip(labels, results, strict=True):
        own = [str(result._facts.formula or "from arrays")] * (len(formulas) > 1)
        for note in own + result.notes:
            owners.setdefault(note, []).append(label)
    return [f"{', '.join(some)}: {note}" for note, some in owners.items()]


def _obstacle(results: Sequence[DPPResults]) -> str:
    """Why the evidences cannot be ranked, if they cannot."""
    first, *rest = (result._facts for result in results)
    jeffreys = {result.hyperparams["sigma2"] == "jeffreys" for result in results}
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
        return "they are relative to null models with different intercepts or offsets"
    if any(math.isnan(result.log_evidence) for result in results):
        return "sampling does not give the evidence"
    return ""


def _same(a: Floats | None, b: Floats | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)
