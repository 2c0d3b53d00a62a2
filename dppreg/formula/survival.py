"""`Surv` and `strata`, as R's package survival has them."""

from __future__ import annotations

from typing import Any

import numpy as np

from dppreg.formula.factors import Factor, as_factor, interaction
from dppreg.formula.operators import NotNumbers, by_row, from_cells, numbers
from dppreg.support.types import Floats
from dppreg.support.wording import FormulaError, listing, shown

#: Times that differ by less than this share of their size differ by rounding alone.
TIED = 1e-12
WAYS = "Surv(time, event), or Surv(start, stop, event)"


def surv(time: Any, time2: Any = None, event: Any = None, type: Any = None) -> Any:
    """The times beside the events, which are coded as they came."""
    given = [own for own in (time, time2, event) if own is not None]
    if type not in (None, "counting" if len(given) == 3 else "right"):
        raise ValueError(f"only right censoring and late entry are supported: {WAYS}")
    if not by_row(time) and len(given) < 3:
        raise ValueError("the time must be a column")
    *times, event = given if len(given) > 1 else (time, 1)
    try:
        codes = numbers(event)
    except NotNumbers:
        raise _unclear(as_factor(event).used()) from None
    columns = np.broadcast_arrays(*map(numbers, times), codes)
    return from_cells(np.column_stack(columns))


def strata(*columns: Any) -> Factor:
    if not (columns and all(map(by_row, columns))):
        raise ValueError("strata takes one or more columns")
    return interaction(*columns, sep=", ") if columns[1:] else as_factor(columns[0])


def event_code(codes: Floats) -> int:
    """1, or 2 if they are 1 and 2. All the rows decide that, whichever are fitted."""
    found = np.unique(codes[np.isfinite(codes)]).tolist()
    for event in (1, 2):
        if {event - 1, event}.issuperset(found):
            return event
    raise _unclear([int(code) if code.is_integer() else code for code in found])


def with_ties(times: Floats) -> Floats:
    """Make equal those that only rounding keeps apart, as 0.1 + 0.2 and 0.3."""
    values, places = np.unique(times, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > TIED * np.abs(values)
    return values[new][new.cumsum() - 1][places].reshape(times.shape)


def _unclear(codes: list[Any]) -> FormulaError:
    return FormulaError(
        "The event in Surv must be 0 and 1, False and True, or 1 and 2, with the second for "
        f"an event, but it has {listing([shown(code) for code in codes])}. Say which is the "
        f"event, as in Surv(time, status == {shown(codes[-1]) if codes else 1}); all others "
        "then count as censored."
    )
