"""The many things that users pass as new rows, as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.convert import as_cells, library
from dppreg.data.table import DataTable, as_table, index_of, is_frame
from dppreg.support.wording import counted


def as_new_table(
    newdata: Any, names: Sequence[str] | None, needed: Sequence[str]
) -> DataTable:
    """``names`` are the columns of a fit to arrays, which may then come by position.

    ``needed`` are the columns that the prediction reads.
    """
    if _is_column(newdata, names, needed):
        cells = as_cells(newdata)
        return DataTable([newdata.name], lambda _: cells, len(cells), index_of(newdata))
    if names is None:
        return _by_name(newdata)
    index = None
    if isinstance(newdata, pd.DataFrame):
        numbered = newdata.columns.equals(pd.RangeIndex(len(names)))
        if not numbered or any(str(label) in names for label in newdata.columns):
            return _by_name(newdata)
        index = newdata.index
    elif isinstance(newdata, pd.Series):
        # One row by name, unless it is the column of a one-column design.
        worded = newdata.index.inferred_type == "string"
        if len(names) == 1 and not (worded and names[0] in newdata.index):
            index = newdata.index
        elif worded or any(str(label) in names for label in newdata.index):
            return _by_name(newdata)
    elif is_frame(newdata):
        return _by_name(newdata)
    cells = as_cells(newdata)
    if len(names) == 1 and cells.ndim == 1:
        return DataTable(names, lambda _: cells, len(cells), index)
    matrix = np.atleast_2d(np.asarray(cells))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"newdata has shape {cells.shape}, but the fit was given "
            f"{counted(len(names), 'column')}. Pass the same columns, in order."
        )
    return DataTable(names, lambda j: matrix[:, j], len(matrix), index)


def _is_column(data: Any, names: Sequence[str] | None, needed: Sequence[str]) -> bool:
    """Say whether ``data`` is a Series that its name marks as a column, not as a row."""
    if not isinstance(data, pd.Series):
        named = library(data) == "polars" and hasattr(data, "dtype")
        return named and (names is None or data.name in names)
    if data.name is None:
        return False
    known = {*needed, *(names or ())}
    if any(str(label) in known for label in data.index):
        return False
    if names is not None:
        return str(data.name) in known
    # If no column is needed, a row such as frame.iloc[0] must still count as one.
    worded = data.index.inferred_type == "string"
    return str(data.name) in known or not worded


def _by_name(data: Any) -> DataTable:
    """As `as_table`, but also one row as a Series."""
    if isinstance(data, pd.Series):
        cells = data.tolist()
        index = pd.Index([0 if data.name is None else data.name])
        return DataTable(data.index.tolist(), lambda i: pd.Series([cells[i]]), 1, index)
    return as_table(data, "newdata")
