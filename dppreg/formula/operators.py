"""Arithmetic, comparisons and logic on the values of an expression.

A value with an entry for each row is a Series, a DataFrame (several columns) or a
`Factor`, always on the default index. Numbers are float64, so that nothing overflows,
and truth values can be missing, as in R. Anything else is a parameter.
"""

from __future__ import annotations

import datetime
import operator
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, to_floats
from dppreg.data.table import Cells, as_cells
from dppreg.formula.factors import OBJECT, Factor, as_factor, as_level
from dppreg.formula.syntax import COMPARISONS
from dppreg.support.memory import require_room
from dppreg.support.types import Bools, Floats

_ARITHMETIC: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%": operator.mod,
    "%%": operator.mod,
    "%/%": operator.floordiv,
}
_COMPARE = {
    symbol: getattr(operator, name)
    for symbol, name in zip(
        COMPARISONS, ("eq", "ne", "lt", "le", "gt", "ge"), strict=True
    )
}


class NotNumbers(Exception):
    """Numbers were needed. The evaluator words the error: it knows the rows' names."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells


def by_row(value: Any) -> bool:
    """Say whether ``value`` has an entry for each row."""
    return isinstance(value, pd.Series | pd.DataFrame | Factor)


def from_cells(cells: Cells | Factor, name: str | None = None) -> Any:
    """Copy a vector or a matrix into a value with an entry for each row."""
    if isinstance(cells, Factor):
        return cells
    kind = kind_of(cells)
    if cells.ndim > 1:
        if cells.ndim > 2 or kind not in ("number", "logical"):
            raise ValueError("several columns at once must be a matrix of numbers")
        return pd.DataFrame(to_floats(cells))
    if kind == "number":
        return pd.Series(to_floats(cells), name=name)
    if kind == "logical":
        numbers = to_floats(cells)
        return logical(numbers == 1, np.isnan(numbers)).rename(name)
    series = pd.Series(cells).reset_index(drop=True).rename(name)
    return series.astype(OBJECT) if kind == "text" else series.copy()


def logical(truth: Any, missing: Any) -> pd.Series:
    """Return truth values, some of them missing."""
    truth, missing = np.broadcast_arrays(truth, missing)
    return pd.Series(pd.arrays.BooleanArray(truth.astype(bool), missing.astype(bool)))


def gaps(value: Any) -> Bools:
    """Return the rows in which a value is missing."""
    if isinstance(value, Factor):
        return value.codes < 0
    missing: Any = np.asarray(pd.isna(value))
    return missing.any(axis=1) if missing.ndim == 2 else missing


def plain(value: Any) -> Any:
    """Return a value without its levels, which new data need not share."""
    if isinstance(value, pd.Series) and kind_of(value) == "category":
        return as_factor(value).to_series().rename(value.name)
    return value.to_series() if isinstance(value, Factor) else value


def numbers(value: Any) -> Floats:
    """Return a value as floats, or raise `NotNumbers`."""
    if isinstance(value, Factor):
        raise NotNumbers(value.to_series().astype("category"))
    if not by_row(value):
        if isinstance(value, str) or value is None:
            raise ValueError(f"{value!r} is not a number")
        return np.asarray(value, dtype=np.float64)
    if isinstance(value, pd.DataFrame):
        return value.to_numpy()
    if kind_of(value) not in ("number", "logical"):
        raise NotNumbers(value)
    return to_floats(value)


def on_numbers(function: Any, *values: Any) -> Any:
    """Apply an elementwise function; a column goes with each column of a matrix."""
    arrays = [numbers(value) for value in values]
    rows = [by_row(value) for value in values]
    if any(isinstance(value, pd.DataFrame) for value in values):
        arrays = [
            array[:, None] if array.ndim == 1 and row else array
            for array, row in zip(arrays, rows, strict=True)
        ]
    elif any(rows) and any(
        array.size != 1 and not row for array, row in zip(arrays, rows, strict=True)
    ):
        raise ValueError("a vector must have one value, or one for each row")
    result = function(*arrays)
    if any(rows):
        return from_cells(result)
    if np.ndim(result):
        return result
    whole = all(isinstance(value, int) for value in values) and abs(result) < 2**53
    return int(result) if whole and result % 1 == 0 else float(result)


def unary(symbol: str, value: Any) -> Any:
    """Apply a sign or a negation."""
    if symbol in "+-":
        return on_numbers(np.negative if symbol == "-" else np.positive, value)
    return ~_truth(value) if by_row(value) else not value


def binary(symbol: str, left: Any, right: Any) -> Any:
    """Apply any operator that stands between two values."""
    if is_time(left) or is_time(right):
        left, right = as_times(left), as_times(right)
    if symbol in _COMPARE:
        return _compare(symbol, plain(left), plain(right))
    if symbol in ("&", "|"):
        combine = operator.and_ if symbol == "&" else operator.or_
        return combine(_truth(left), _truth(right))
    if symbol == "%in%":
        return _among(left, right)
    if symbol == ":":
        if by_row(left) or by_row(right):
            raise ValueError(
                "inside a function, write a * b for a product and interaction(a, b) "
                "to cross factors"
            )
        step = 1 if right >= left else -1
        count = int(abs(right - left)) + 1
        require_room(48 * count, f"{count:,} numbers", "Write a shorter range.")
        return [left + step * i for i in range(count)]
    if symbol in ("-", "/", "+") and _is_date(left) and not _is_number(right):
        return _ARITHMETIC[symbol](left, right)
    return on_numbers(_ARITHMETIC[symbol], left, right)


def holds(kind: type, value: Any) -> bool:
    """Say whether a column, a list or a constant holds ``bool`` or ``str`` values."""
    if isinstance(value, pd.Series):
        return kind_of(plain(value)) == ("logical" if kind is bool else "text")
    items = value.levels if isinstance(value, Factor) else value
    items = items if isinstance(items, list) else [items]
    return any(isinstance(item, kind) for item in items)


def in_capitals(value: Any) -> Any:
    """Spell truth values as R does, also within text."""
    if isinstance(value, str | bool):
        return re.sub(r"\b(True|False)\b", lambda m: m[0].upper(), str(value))
    if isinstance(value, list):
        return [in_capitals(item) for item in value]
    if isinstance(value, Factor | pd.Series):
        factor = as_factor(value)
        return replace(factor, levels=in_capitals(factor.levels)).to_series()
    return value


def spelt_alike(symbol: str, left: Any, right: Any, spelt: bool) -> tuple[Any, Any]:
    """Prepare two sides for comparison, if truth values are to meet text.

    ``spelt`` says that text was made of truth values, so either spelling means them.
    """
    sides = (left, right)
    word = any(isinstance(side, str) and side in ("TRUE", "FALSE") for side in sides)
    if word or symbol == "%in%":
        spelt |= any(holds(bool, side) for side in sides)
    if spelt and any(holds(str, side) for side in sides):
        return in_capitals(left), in_capitals(right)
    return sides


def _kind(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        raise ValueError("a condition takes one column at a time")
    return kind_of(value if by_row(value) else as_cells([value]))


def _is_date(value: Any) -> bool:
    return isinstance(value, pd.Series) and kind_of(value) == "date"


def is_time(value: Any) -> bool:
    """Say whether a value is a column of pandas' timestamps."""
    return isinstance(value, pd.Series) and value.dtype.kind == "M"


def as_times(value: Any) -> Any:
    """Return Python's dates as pandas' own, which they would otherwise never equal."""
    if isinstance(value, list):
        return [as_times(item) for item in value]
    if isinstance(value, pd.Series):
        held = pd.api.types.infer_dtype(value) in ("date", "datetime")
        return pd.to_datetime(value) if held else value
    return pd.Timestamp(value) if isinstance(value, datetime.date) else value


def _is_number(value: Any) -> bool:
    return _kind(plain(value)) in ("number", "logical")


def _truth(value: Any) -> Any:
    values = numbers(value)
    return logical(values != 0, np.isnan(values)) if by_row(value) else bool(values)


def _compare(symbol: str, left: Any, right: Any) -> Any:
    compare = _COMPARE[symbol]
    if not by_row(left) and not by_row(right):
        return compare(left, right)
    if any(np.ndim(side) and not by_row(side) for side in (left, right)):
        raise ValueError("to compare with several values, write x %in% c(...)")
    missing = gaps(left) | gaps(right)
    if missing.all():
        return logical(False, missing)
    if _is_number(left) and _is_number(right):
        return logical(compare(numbers(left), numbers(right)), missing)
    if _is_date(left) or _is_date(right):
        return logical(compare(left, right).fillna(False).to_numpy(bool), missing)
    if _is_number(left) or _is_number(right):
        text = right if _is_number(left) else left
        if by_row(text):
            raise NotNumbers(text)
        raise ValueError(f"it compares numbers with the text {text!r}; drop the quotes")
    if symbol not in ("==", "!="):
        raise ValueError("levels have no order here; write f %in% c(...)")
    left, right = (np.where(missing, "", np.asarray(v, object)) for v in (left, right))
    return logical(compare(left, right), missing)


def _among(left: Any, right: Any) -> pd.Series:
    factor = as_factor(left)
    right = plain(right)
    many = np.iterable(right) and not isinstance(right, str)
    wanted = [as_level(value) for value in (right if many else [right])]
    levels = list(factor.levels)
    # R compares as text if either side is text, and otherwise TRUE equals 1.
    if any(isinstance(value, str) for value in (*wanted, *levels)):
        wanted, levels = list(map(str, wanted)), list(map(str, levels))
    found = np.array([level in wanted for level in levels] + [False])
    return logical(found[factor.codes], factor.codes < 0)
