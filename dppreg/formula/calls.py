"""One call of foreign code on the data's columns, and what it means for their gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of
from dppreg.data.table import as_cells, index_of
from dppreg.formula import missing
from dppreg.formula.foreign import Held, is_vector, lend
from dppreg.formula.missing import EDITS, HANDLE_GAPS, LAGS, WINDOWS
from dppreg.formula.operators import as_times, by_row, from_cells, gaps, is_time, plain
from dppreg.support.types import Bools


@dataclass
class Call:
    """``owner.path(*args, **keywords)``; with no ``args``, the attribute itself.

    ``invalid`` records that NumPy met something like the logarithm of -1.
    """

    owner: Any
    path: list[str]
    args: list[Any] | None
    keywords: dict[str, Any]
    labels: pd.Index
    name: str = ""
    invalid: bool = False

    @property
    def operands(self) -> list[Any]:
        values = [self.owner, *(self.args or ()), *self.keywords.values()]
        return [v.rows if isinstance(v, Held) and by_row(v.rows) else v for v in values]

    def run(self, nullable: bool = True) -> Any:
        """``nullable`` lets a method that deals with gaps see those of truth values."""
        owner = lend(self.owner, self.labels)
        aware = nullable and self.method in (*HANDLE_GAPS, *EDITS, *LAGS, *WINDOWS)
        if aware and _is_logical(self.owner) and self.owner.hasnans:
            owner = self.owner.set_axis(self.labels)
        if self.path[:1] == ["dt"]:
            owner = as_times(owner)
        found = reduce(getattr, self.path, owner)
        if self.args is None:
            return found
        values = lend([*self.args, *self.keywords.values()], self.labels)
        if any(map(is_time, [owner, *values])):
            values = as_times(values)
        count = len(self.args)
        keywords = dict(zip(self.keywords, values[count:], strict=True))
        with np.errstate(invalid="call", call=self._flag):
            return found(*values[:count], **keywords)

    def loses_order(self, result: Any) -> bool:
        """Say whether reordered rows went in, and came out without their labels."""
        n, given = len(self.labels), [*(self.args or ()), *self.keywords.values()]
        labels = index_of(result)
        if not is_vector(result) or len(result) != n:
            return False
        if labels is not None and not isinstance(labels, pd.RangeIndex):
            return False
        for value in given:
            if isinstance(value, Held) and value.rows is not None:
                # Sorted values beside a column are a table, as for np.searchsorted.
                rising = getattr(value.content, "is_monotonic_increasing", False)
                table = rising is True and any(map(by_row, given))
                if len(value.content) == n and not table:
                    return labels is None or not labels.equals(value.content.index)
        return False

    def _flag(self, *_: Any) -> None:
        self.invalid = True

    @property
    def method(self) -> str | None:
        """The name, if this is a method of a column."""
        column = isinstance(plain(self.operands[0]), pd.Series)
        return self.name if column and len(self.path) == 1 else None

    @property
    def grouped(self) -> pd.Series | None:
        """The column, if this is a method of its groups or windows."""
        module = type(self.owner).__module__
        if module.startswith("pandas") and hasattr(self.owner, "aggregate"):
            column = getattr(self.owner, "obj", None)
            if isinstance(column, pd.Series):
                return column
        return None

    def retry(self, operands: list[Any], rows: Any) -> Any:
        """Return the value on other operands and only ``rows``, or None."""
        owner, *rest = (
            plain(v).iloc[rows].copy() if by_row(v) else v for v in operands
        )
        count = len(rest) - len(self.keywords)
        call = replace(
            self,
            owner=owner,
            args=None if self.args is None else rest[:count],
            keywords=dict(zip(self.keywords, rest[count:], strict=True)),
            labels=self.labels[rows],
        )
        try:
            result = call.run()
            fits = is_vector(result) and len(result) == len(call.labels)
            return from_cells(as_cells(result)) if fits else None
        except Exception:  # The caller's functions may raise anything.
            return None

    def unfounded(self, value: Any) -> Bools:
        """Return the rows in which ``value`` only hides a gap, as ``x > 3`` would."""
        operands, n = self.operands, len(value)
        if self.name in HANDLE_GAPS or self.method in LAGS:
            return np.zeros(n, dtype=bool)
        if self.method in EDITS or (self.method and "fill_value" in self.keywords):
            conditions = [v for v in operands[1:2] if _is_logical(v)]
            return missing.in_any(conditions, n) & ~gaps(operands[0])
        if (column := self.grouped) is not None and column.index.equals(self.labels):
            return gaps(column) & (_is_logical(value) and not _is_logical(column))
        return missing.invented(value, operands, self.retry)

    def takes_out(self, value: Any) -> Bools:
        """Return the rows that a method such as ``where`` was asked to blank."""
        if self.method not in EDITS:
            return np.zeros(len(value), dtype=bool)
        return gaps(value) & ~missing.in_any(self.operands, len(value))

    def is_lag(self, value: Any) -> bool:
        """Say whether the gaps in ``value`` are for want of other rows."""
        if self.invalid:
            return False
        if self.method in LAGS or self.grouped is not None:
            return True
        return missing.needs_neighbours(value, self.operands, self.retry)


def _is_logical(value: Any) -> bool:
    return isinstance(value, pd.Series) and kind_of(value) == "logical"
