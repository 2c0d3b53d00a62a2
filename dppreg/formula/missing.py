"""What a foreign call does with gaps, found by trying it on other values.

``x > 3`` gives False for a gap, which must not stand, while ``x.shift(1)`` and
``x.fillna(0)`` give a value that must. And the NaN that ``x.shift(1)`` starts with is a
missing value, while that of ``np.log(-1)`` is a fault.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of
from dppreg.formula.operators import by_row, gaps, plain
from dppreg.support.types import Bools

# Functions that are about missing values, whose answer for a gap is therefore kept.
HANDLE_GAPS = (
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "ffill", "bfill", "interpolate", "fmin", "fmax"),
)
# Methods that put values in, or take them out, on request.
EDITS = ("replace", "where", "mask", "combine_first")
LAGS = ("shift", "diff", "pct_change")
WINDOWS = ("groupby", "rolling", "expanding", "ewm")
_STAND_INS: dict[str, list[Any]] = {"number": [-1e99, 1e99], "text": ["\a"]}

# Makes the call on other operands and the given rows, or gives None if that fails.
Retry = Callable[[list[Any], Any], Any]


def in_any(operands: list[Any], n: int) -> Bools:
    """Return the rows in which any operand is missing."""
    missing = np.zeros(n, dtype=bool)
    for operand in operands:
        if isinstance(operand, list):
            missing |= in_any(operand, n)
        elif by_row(operand):
            missing |= gaps(operand)
    return missing


def invented(result: Any, operands: list[Any], retry: Retry) -> Bools:
    """Return the rows in which a value was made out of a gap.

    With the whole operand blank, a lag or a window has nothing to give, but a
    comparison still has its False.
    """
    made = np.zeros(len(result), dtype=bool)
    for i, operand in enumerate(operands):
        rows = in_any([operand], len(made)) & ~gaps(result)
        if rows.any() and by_row(operand):
            blank = plain(operand).mask(np.ones(np.shape(plain(operand)), dtype=bool))
            answer = retry([*operands[:i], blank, *operands[i + 1 :]], slice(None))
            rows &= True if answer is None else ~gaps(answer)
        # A lag that fills its first rows passes on the values of all the others.
        if rows.any() and _passed_on(i, operands, retry) < 0.5:
            made |= rows
    each = (_passed_on(i, operands, retry) for i in range(len(operands)))
    return made & (made.any() and 1 not in each)


def _passed_on(i: int, operands: list[Any], retry: Retry) -> float:
    """Return the share of rows in which the call hands back what operand ``i`` holds."""
    column = plain(operands[i])
    if not isinstance(column, pd.Series) or kind_of(column) not in _STAND_INS:
        return 0
    shares = []
    for value in _STAND_INS[kind_of(column)]:
        constant = pd.Series(value, column.index, column.dtype)
        answer = retry([*operands[:i], constant, *operands[i + 1 :]], slice(None))
        if not isinstance(answer, pd.Series):
            return 0
        shares.append(answer.dropna().tolist().count(value) / len(answer))
    return min(shares)


def needs_neighbours(result: Any, operands: list[Any], retry: Retry) -> bool:
    """Say whether a row that has a value loses it when it is alone."""
    present = np.flatnonzero(~gaps(result))
    if not len(present):
        return False
    answer = retry(operands, present[-1:])
    return answer is not None and bool(gaps(answer).all())
