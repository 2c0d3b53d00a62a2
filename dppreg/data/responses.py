"""Many responses at once, one in each column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, refuse, to_floats
from dppreg.data.convert import as_cells
from dppreg.data.table import as_table, is_frame
from dppreg.support.types import Floats


def read_responses(endog: Any) -> tuple[Floats, pd.Index, pd.Index | None]:
    """Return a frame or a matrix as floats, its columns' labels, and its rows' if any."""
    if is_frame(endog):
        table = as_table(endog, "endog")
        labels = endog.columns if isinstance(endog, pd.DataFrame) else table.labels
        shape, column = (table.n, len(labels)), table.column
        index = table.index if table.labelled else None
    else:
        matrix = as_cells(endog)
        shape, column, index = matrix.shape, lambda j: matrix[:, j], None
        labels = pd.RangeIndex(shape[-1] if shape else 0)
    if len(shape) != 2 or not shape[1]:
        raise ValueError(
            f"endog must have a column for each response, but its shape is {shape}."
        )
    Y = np.empty(shape, order="F")
    for j, label in enumerate(labels):
        cells = column(j)
        if kind_of(cells) not in ("number", "logical"):
            rows = pd.RangeIndex(len(Y)) if index is None else index
            need = "A response must be numbers"
            raise TypeError(str(refuse(cells, str(label), rows, need)))
        Y[:, j] = to_floats(cells)
    return Y, labels if isinstance(labels, pd.Index) else pd.Index(labels), index


def check_responses(Y: Floats, labels: pd.Index, intercept: bool) -> None:
    """Refuse a response that has a gap or nothing to explain in the rows used."""
    with np.errstate(invalid="ignore"):
        spread = np.abs(Y - intercept * Y[0]).max(axis=0)
    for faulty, fault in (
        (~np.isfinite(Y).all(axis=0), "has a missing or infinite value"),
        (spread <= 4e-16 * np.abs(Y[0]), "is constant"),
    ):
        if faulty.any():
            name = labels.tolist()[faulty.argmax()]
            raise ValueError(f"The response {name!r} {fault}; leave it out of endog.")
