"""Probabilities of groups of terms, by the terms' names."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from dppreg.engine import sets
from dppreg.results.record import Record
from dppreg.support.checks import check_number


def prob_any(record: Record, terms: Any) -> float:
    """The probability that the model holds at least one of the named terms."""
    if isinstance(terms, str):
        terms = [terms]
    if not isinstance(terms, Iterable):
        raise TypeError(
            f"terms must be a term's name or a list of them, not {terms!r}."
        )
    wanted = {record.design.term_index(name) for name in terms}
    if not wanted.isdisjoint(record.roles.adjusted):
        return 1.0
    places = [j for j, term in enumerate(record.roles.candidates) if term in wanted]
    return record.posterior.prob_any(places) if places else 0.0


def credible_sets(record: Record, level: float, min_corr: float) -> pd.DataFrame:
    """A row for each set, in the order of the design. An adjusted term is a set."""
    if not 0 < check_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    if not 0 <= check_number("min_corr", min_corr) <= 1:
        raise ValueError(f"min_corr must be from 0 to 1, such as 0.5, not {min_corr}.")
    roles, terms = record.roles, record.design.terms
    rows = [([term], 1.0, 1.0) for term in roles.adjusted]
    for found in sets.credible_sets(record.posterior, float(level), float(min_corr)):
        members = sorted(roles.candidates[term] for term in found.terms)
        rows.append((members, found.prob, found.min_corr))
    named = [(tuple(terms[t].name for t in some), p, r) for some, p, r in sorted(rows)]
    table = pd.DataFrame(named, columns=["terms", "prob", "min_corr"])
    return table.astype({"terms": object, "prob": float, "min_corr": float})
