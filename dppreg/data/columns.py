"""Decide what a column holds: numbers, truth values, levels, text or dates."""

from __future__ import annotations

import datetime
import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.bands import are_bands, is_band
from dppreg.data.convert import Cells
from dppreg.support.types import Floats
from dppreg.support.wording import FormulaError, backticked, row_name, shown

_NUMBERS = (numbers.Real, Decimal)
_NULLABLE = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    pd.Period,
    pd.DateOffset,
)
_INFERRED = {
    **dict.fromkeys(
        ("integer", "floating", "mixed-integer-float", "decimal", "empty"), "number"
    ),
    "boolean": "logical",
    "string": "text",
}
# Numbers as people and spreadsheets write them: 3,5  1 234  $12  (40)  5%  <0.1
_LOOSE_NUMBER = re.compile(
    r"""[\s(<>=~≤≥'"+\-−–$€£¥₹]*(?:[A-Z]{3}\s|R\$\s?)?[+\-−]?
    [.,]?\d[\d.,'’_\s]*(?:[eEdD][+\-−]?\d+)?
    (?:\s(?:[A-Z]{3}|kr))?[\s)%‰*°"\-$€£¥₹]*""",
    re.VERBOSE,
)
_WITH_UNIT = re.compile(r"\s*[+\-−]?\d[\d.,]*\s?[^\d\s]{1,8}\s*")
_CLEAN_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_NUMBER_STYLES = {
    option: re.compile(rf"[+-]?{pattern}(?:[eE][+-]?\d+)?")
    for option, pattern in {
        "decimal=','": r"\d*(?:,\d+)?",
        "decimal=',', thousands='.'": r"(?:\d+|\d{1,3}(?:\.\d{3})+)(?:,\d+)?",
        "thousands=','": r"(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?",
    }.items()
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""\s*(?:\d{{4}}([-/.])\d\d?\1\d\d? | \d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}
    | \d\d?[-\ ]{_MONTH}[-\ ,]+\d{{2,4}} | {_MONTH}\ \d\d?,?\ \d{{4}})
    (?:[T\ ,]+\d\d?:.*)?\s*""",
    re.VERBOSE | re.IGNORECASE,
)
_PLACEHOLDER = re.compile(
    r"\s*(?:[-–—?.*]*|n[./]?a\.?|nan|null|none|missing|n\.d\.|#[\w/]+[!?]?)\s*",
    re.IGNORECASE,
)


def is_plain(cells: Cells) -> bool:
    """Say whether ``cells`` is a vector of NumPy integers or floats."""
    dtype = cells.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and cells.ndim == 1


def kind_of(cells: Cells) -> str:
    """Return "number", "logical", "category", "text", "date" or "complex"."""
    dtype = cells.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(dtype, pd.StringDtype) or dtype.kind in "US":
        return "text"
    if dtype.kind in "iuf":
        return "number"
    if dtype.kind in "bcmM":
        return {"b": "logical", "c": "complex"}.get(dtype.kind, "date")
    cells = np.asarray(cells, dtype=object).ravel()
    cells = cells[~pd.isna(cells)]
    inferred = _INFERRED.get(pd.api.types.infer_dtype(cells))
    if inferred is not None:
        return inferred
    if all(isinstance(cell, _NUMBERS) for cell in cells):
        return "number"
    if any(isinstance(cell, _TIMES) for cell in cells):
        return "date"
    return "complex" if any(isinstance(cell, complex) for cell in cells) else "text"


def to_floats(cells: Cells) -> Floats:
    """Copy numbers or truth values to float64, with NaN for every kind of gap."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind != "O":
        return np.array(cells, dtype=np.float64)
    if isinstance(masked := getattr(cells, "array", None), _NULLABLE):
        # Their to_numpy swaps the warning filters, which is not safe in threads.
        return np.where(masked.isna(), np.nan, masked._data.astype(np.float64))
    if cells.dtype.kind in "iufb":
        return np.array(cells.to_numpy(dtype=np.float64, na_value=np.nan))
    cells = np.asarray(cells, dtype=object)
    return np.where(pd.isna(cells), np.nan, cells).astype(np.float64)


def is_placeholder(cell: Any) -> bool:
    """Say whether a cell is text that people use to mean "missing"."""
    return isinstance(cell, str) and _PLACEHOLDER.fullmatch(cell) is not None


def refuse(cells: Cells, name: str, index: pd.Index, need: str) -> FormulaError:
    """Return the error for cells that are not the numbers that ``need`` says."""
    kind = kind_of(cells)
    if kind == "complex":
        return FormulaError(
            f"{name!r} holds complex numbers. Use their real part or modulus."
        )
    if cells.dtype.kind == "m":
        return FormulaError(
            f"{name!r} holds durations. Turn them into numbers, as x.dt.days or "
            "(stop - start).dt.total_seconds() does."
        )
    if kind == "date":
        spelled = backticked(name)
        return FormulaError(
            f"{name!r} holds dates or times. Turn them into a number, such as days "
            f"since a start or {spelled}.dt.year, write factor({spelled}) for a level "
            f"for each, or leave the column out with '- {spelled}'."
        )
    flat = np.asarray(cells, dtype=object).reshape(len(cells), -1)
    for position, row in enumerate(flat if kind == "text" else ()):
        if not all(_is_clean(cell) for cell in row):
            cell = next(cell for cell in row if not _is_clean(cell))
            return FormulaError(
                f"{need}, but {name!r} holds text, such as {shown(cell)} in "
                f"{row_name(index, position)}. {_remedy(flat[:1000].ravel(), cell, name)}"
            )
    present = flat[~pd.isna(flat)]
    example = f", such as {shown(present[0])}" if len(present) else ""
    return FormulaError(
        f"{need}, but {name!r} {'holds text' if kind == 'text' else 'is categorical'}"
        f"{example}. Recode it as numbers, for instance with pandas.to_numeric."
    )


def check_text(
    codes: Any, levels: list[Any], name: str, index: pd.Index, as_factor: str
) -> None:
    """Refuse text that is really numbers or dates, which would make a poor factor.

    ``codes`` point into ``levels``, and ``as_factor`` says how to insist.
    """
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    counts[[is_placeholder(level) for level in levels]] = 0

    def mostly(test: Any) -> bool:
        hits = np.array([bool(test(level)) for level in levels], bool) & (counts > 0)
        by_level = hits.sum() > max(4, np.count_nonzero(counts) / 2)
        return bool(by_level or counts[hits].sum() > counts.sum() / 2)

    def first(*tests: Any) -> int:
        for test in tests:
            hits = np.flatnonzero(
                np.isin(codes, [i for i, level in enumerate(levels) if test(level)])
            )
            if len(hits):
                break
        return int(hits[0])

    def cell(row: int) -> str:
        return f"{shown(levels[codes[row]])} in {row_name(index, row)}"

    if mostly(_is_date):
        raise FormulaError(
            f"{name!r} holds dates as text, such as {cell(first(_is_date))}. Turn them into "
            f"a number, such as days since a start, or leave the column out. If each "
            f"date is a level, {as_factor}."
        )
    numeric = [
        level
        for level, count in zip(levels, counts, strict=True)
        if count and (is_band(level) or is_number(level) or _has_unit(level))
    ]
    if are_bands(numeric):
        return
    # A few doses such as "10 mg" are levels; dozens are a measurement.
    if mostly(is_number) or (len(levels) > 12 and mostly(_has_unit)):
        worst = first(
            lambda level: not is_number(level),
            lambda level: not _is_clean(level),
            lambda level: isinstance(level, str),
            is_number,
        )
        top = [levels[code] for code in codes[:1000] if code >= 0]
        raise FormulaError(
            f"{name!r} is text that is mostly numbers: see {cell(worst)}. "
            f"{_remedy(top, levels[codes[worst]], name)} If the values are "
            f"levels, {as_factor}."
        )


def _remedy(cells: Any, worst: Any, name: str) -> str:
    """Say how to read ``cells`` as numbers, given the ``worst`` of them."""
    leads = len(cells) > 2 and worst is cells[0] and not is_number(worst)
    if leads and all(_is_clean(cell) for cell in cells[1:]):
        return (
            "If that row holds units, read the file with skiprows=[1]; if it is a "
            f"missing value, with na_values=[{worst!r}]."
        )
    if is_placeholder(worst):
        return f"If that is a missing value, read the file with na_values=[{worst!r}]."
    if worst == name:
        return "That row repeats the header: drop it, then use pandas.to_numeric."
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    # 1,234 fits two of these, and only its owner knows which is meant.
    options = [
        option
        for option, pattern in _NUMBER_STYLES.items()
        if pattern.fullmatch(str(worst).strip())
        and all(pattern.fullmatch(t) or not is_number(t) for t in texts)
    ]
    if options and not _is_clean(str(worst).strip()):
        options = [o for o in options if not o.startswith(f"{options[0]}, ")]
        commas = "It has decimal commas. " * all("decimal" in o for o in options)
        return f"{commas}Read the file with {' or '.join(options)}."
    if not any(map(is_number, cells)):
        return "Recode it as numbers."
    return (
        "Convert it with pandas.to_numeric, or read the file with decimal=, "
        "thousands= or na_values=."
    )


def _is_date(level: Any) -> bool:
    return isinstance(level, str) and _DATE.fullmatch(level) is not None


def _has_unit(level: Any) -> bool:
    return isinstance(level, str) and _WITH_UNIT.fullmatch(level) is not None


def is_number(level: Any) -> bool:
    """Say whether a cell is a number, however it is written."""
    if isinstance(level, str):
        return len(level) < 60 and _LOOSE_NUMBER.fullmatch(level) is not None
    return isinstance(level, _NUMBERS) and not isinstance(level, bool)


def _is_clean(cell: Any) -> bool:
    if isinstance(cell, str):
        return _CLEAN_NUMBER.fullmatch(cell) is not None
    return isinstance(cell, _NUMBERS) or cell is None or cell is pd.NA
