"""One read-only view of the many things that users pass as data."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.convert import Cells, as_cells, library
from dppreg.data.misread import why_absent
from dppreg.support.wording import FormulaError, counted, suggestion


class DataTable:
    """Columns by name, each fetched only when it is asked for.

    ``index`` is None when the data has no row labels of its own.
    """

    def __init__(
        self,
        labels: Sequence[Any],
        fetch: Callable[[int], Cells],
        n: int,
        index: pd.Index | None = None,
    ) -> None:
        self.labels = labels
        self.names = [str(label) for label in labels]
        self.n = n
        self.labelled = index is not None
        self.index = pd.RangeIndex(n) if index is None else index
        self.column = fetch
        self.whole: Any = None  # The pandas frame or matrix of the columns, if any.
        self._positions = {name: i for i, name in enumerate(self.names)}
        self._repeated = {k for k, v in Counter(self.names).items() if v > 1}

    @cached_property
    def _composed(self) -> dict[str, str]:
        return {unicodedata.normalize("NFC", name): name for name in self.names}

    def find(self, name: str) -> str | None:
        """Return the data's spelling of ``name``: an accent has two encodings."""
        if name in self._positions:
            return name
        if name.isascii():
            return None
        return self._composed.get(unicodedata.normalize("NFC", name))

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def __getitem__(self, name: str) -> Cells:
        found = self.find(name)
        if found is None:
            raise self.unknown(name)
        if found in self._repeated:
            raise FormulaError(
                f"The column name {name!r} is repeated in the data. Rename or drop "
                "all but one of those columns."
            )
        return self.column(self._positions[found])

    def unknown(self, name: str) -> FormulaError:
        """Return the error for a name that is not a column."""
        hint = why_absent(name, self.names, self._top())
        hint = hint or suggestion(name, self.names, "columns")
        return FormulaError(f"The data has no column {name!r}. {hint}")

    def _top(self) -> list[list[Any]]:
        """Return the corner of the data, with its labels: surplus fields become those."""
        labels = self.index[:12].tolist() if self.index.dtype.kind == "O" else []
        rows = [
            list(label) if isinstance(label, tuple) else [label] for label in labels
        ]
        rows = rows or [[] for _ in range(min(self.n, 12))]
        for j in range(min(len(self.names), 50)):
            for row, cell in zip(rows, self.column(j), strict=False):
                row.append(cell)
        return rows

    def beside(self, values: Any, what: str) -> Cells:
        """Return ``values`` as cells, having checked that they match the rows."""
        cells = as_cells(values)
        if cells.ndim == 0 or len(cells) != self.n:
            raise FormulaError(
                f"{what} has {counted(len(cells) if cells.ndim else 1, 'value')}, but "
                f"the data has {counted(self.n, 'row')}. Give one value for each row."
            )
        index = index_of(values)
        if self.labelled and index is not None and not index.equals(self.index):
            raise FormulaError(
                f"The index of {what} is not aligned with that of the data. Reindex "
                "it, or pass .to_numpy() to match the rows by position."
            )
        return cells


def index_of(values: Any) -> pd.Index | None:
    """Return the row labels of a pandas object, and None for anything else."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def is_frame(data: Any) -> bool:
    """Say whether ``data`` has named columns."""
    return (
        isinstance(data, pd.DataFrame | Mapping)
        or _is_records(data)
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
        or (library(data) in ("polars", "pyarrow") and hasattr(type(data), "schema"))
    )


def as_table(data: Any, what: str = "data") -> DataTable:
    """Wrap a pandas, polars or Arrow frame, a dict, a record array or dicts."""
    if _is_records(data):
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        labels = data.columns.tolist()
        by_label = data.columns.is_unique and not isinstance(
            data.columns, pd.MultiIndex
        )

        def fetch(i: int) -> Cells:
            return as_cells(data[labels[i]] if by_label else data.iloc[:, i])

        table = DataTable(labels, fetch, len(data), data.index)
        table.whole = data
        return table
    if isinstance(data, Mapping):
        return _from_mapping(data)
    lazy = [name for name in ("collect", "read_all", "to_table") if hasattr(data, name)]
    if lazy or not is_frame(data):
        hint = f" Call .{lazy[0]}() on it first." if lazy else ""
        raise TypeError(
            f"{what} must be a data frame or a dict of columns, not "
            f"{type(data).__name__}.{hint}"
        )
    if isinstance(data, np.ndarray):
        return _from_mapping({name: data[name] for name in data.dtype.names or ()})
    if library(data) == "pyarrow":
        return DataTable(
            data.schema.names, lambda i: as_cells(data.column(i)), len(data)
        )
    return DataTable(data.columns, lambda i: as_cells(data.to_series(i)), len(data))


def _is_records(data: Any) -> bool:
    return isinstance(data, list) and bool(data) and isinstance(data[0], Mapping)


def _from_mapping(data: Mapping[Any, Any]) -> DataTable:
    labels = list(data)
    columns = [
        as_cells(pd.Series(v) if isinstance(v, Mapping) else v) for v in data.values()
    ]
    vectors = [i for i, cells in enumerate(columns) if cells.ndim]
    n = len(columns[vectors[0]]) if vectors else 1
    indexes = (index_of(v) for v in data.values())
    index = next((found for found in indexes if found is not None), None)
    keyed = [i for i in vectors if isinstance(data[labels[i]], Mapping)]
    if index is None and keyed:
        index = columns[keyed[0]].index

    def fetch(i: int) -> Cells:
        return columns[i] if columns[i].ndim else pd.Series([data[labels[i]]] * n)

    table = DataTable(labels, fetch, n, index)
    for i in vectors:
        given = columns[i] if i in keyed else data[labels[i]]
        table.beside(given, f"the column {str(labels[i])!r}")
    return table
