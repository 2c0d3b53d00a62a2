"""Find out whether a term with foreign code in it can be computed row by row.

A function that ranks, winsorises or interpolates gives a row another value in other
company, and would predict wrongly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, to_floats
from dppreg.data.table import Cells, DataTable
from dppreg.formula.factors import Factor
from dppreg.formula.operators import from_cells, gaps
from dppreg.support.types import Floats, Ints

_SPREAD = 6
_COMPANY = 2000


@dataclass
class Probe:
    """``compute`` gives the term on a table, or None; ``values`` are the fit's."""

    compute: Callable[[DataTable], Any]
    values: Floats | Factor
    inputs: dict[str, Cells]
    index: pd.Index

    def row_by_row(self, strict: bool) -> bool:
        """Say whether rows keep their values apart from the rest.

        Unless ``strict``, a function may fail on a row that is alone.
        """
        present = np.flatnonzero(~gaps(self.values))
        if len(present) < 2:
            return True
        telling = np.unique(np.concatenate([*self._telling(present)]))[::-1]
        for rows in (present[::-2], telling):
            if not self._agrees(self.values, rows, self.inputs):
                return False
        for row in telling:
            agrees = self._alone(self.values, row, self.inputs)
            if agrees is False or (strict and agrees is None):
                return False
        return all(self._planted(*outlier) for outlier in self._outliers())

    def filled_from_others(self) -> tuple[str, ...]:
        """Return the columns in which a new gap would get other rows' values."""
        return tuple(name for name in self.inputs if not self._planted(name, None))

    def _telling(self, present: Ints) -> Iterator[Any]:
        """Yield rows spread over the data, then its extremes, gaps and rare levels."""
        yield _spread(present)
        result = self.values
        numbers = result.codes if isinstance(result, Factor) else result
        numbers = numbers.reshape(len(numbers), -1)[:, 0]
        yield _ends(numbers)
        for cells in self.inputs.values():
            lacking = gaps(cells)
            yield _spread(np.flatnonzero(lacking & ~gaps(result)))
            if kind_of(cells) == "number":
                for column in to_floats(cells).reshape(len(cells), -1).T[:_SPREAD]:
                    yield _ends(column)
                    with np.errstate(all="ignore"):
                        yield _ends(column - numbers)  # Where it was changed most.
            if cells.ndim == 1 and (codes := _codes(cells)) is not None:
                yield _ends(np.where(lacking, np.nan, np.bincount(codes)[codes]))

    def _outliers(self) -> Iterator[tuple[str, float]]:
        """Yield values beyond the data, which may have had nothing to trim."""
        for name, cells in self.inputs.items():
            if cells.ndim == 1 and kind_of(cells) == "number":
                column = to_floats(cells)
                low, high = (column[_ends(column)].tolist() or [0, 0])[:2]
                yield name, low - 100 * (high - low)
                yield name, high + 100 * (high - low)

    def _planted(self, name: str, value: float | None) -> bool:
        """Say whether a value put in one row does the same there as alone."""
        present = np.flatnonzero(~gaps(self.values))[:_COMPANY]
        if len(present) < 2 or self.inputs[name].ndim != 1:
            return True
        column = from_cells(self.inputs[name], name)
        middle = len(present) // 2
        column.iloc[present[middle]] = value
        inputs = {**self.inputs, name: column}
        together = self.compute(some_rows(inputs, self.index, present))
        if together is None:
            return True
        return self._alone(together, present[middle], inputs, middle) is not False

    def _alone(
        self, values: Any, row: int, inputs: Any, at: int | None = None
    ) -> bool | None:
        # Some functions merely squeeze one row into a scalar, so it is then doubled.
        for rows in (np.array([row]), np.array([row, row])):
            agrees = self._agrees(values, rows, inputs, at)
            if agrees is not None:
                return agrees
        return None

    def _agrees(
        self, values: Any, rows: Ints, inputs: Any, at: int | None = None
    ) -> bool | None:
        """Compare ``rows`` with ``values`` there, or at ``at``; None if they fail."""
        again = self.compute(some_rows(inputs, self.index, rows))
        if again is None:
            return None
        rows = rows if at is None else np.full(len(rows), at)
        if isinstance(values, Factor):
            return agree(values.take(rows), again)
        return agree(values[rows], again, self._size)

    @cached_property
    def _size(self) -> float:
        values = np.asarray(self.values)
        return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def some_rows(inputs: dict[str, Cells], index: pd.Index, rows: Ints) -> DataTable:
    """Return a table of ``rows`` alone, under their own labels."""
    columns = [cells.take(rows, axis=0) for cells in inputs.values()]
    return DataTable(list(inputs), columns.__getitem__, len(rows), index[rows])


def agree(a: Any, b: Any, size: float = 0) -> bool:
    """Say whether values are equal, but for rounding in numbers as large as ``size``."""
    if isinstance(a, Factor) and isinstance(b, Factor):
        levels = list(dict.fromkeys([*a.levels, *b.levels]))
        return np.array_equal(a.recoded(levels).codes, b.recoded(levels).codes)
    if isinstance(a, Factor) or isinstance(b, Factor) or a.shape != b.shape:
        return bool(gaps(a).all() and gaps(b).all())
    return np.allclose(b, a, 1e-6, 1e-12 * size, equal_nan=True)


def _spread(rows: Ints) -> Ints:
    return rows[np.linspace(0, len(rows) - 1, min(_SPREAD, len(rows))).astype(int)]


def _ends(values: Any) -> Ints:
    """Return the rows of the least and the greatest finite value."""
    rows = np.flatnonzero(np.isfinite(values))
    return rows[[values[rows].argmin(), values[rows].argmax()]] if len(rows) else rows


def _codes(cells: Cells) -> Ints | None:
    try:
        return pd.Series(cells).array.factorize()[0] + 1
    except TypeError:  # Lists in the cells.
        return None
