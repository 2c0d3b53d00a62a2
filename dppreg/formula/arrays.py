"""A design from arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import Table, as_cells, as_table, index_of, is_frame
from dppreg.formula.algebra import Expansion, Mention
from dppreg.formula.build import build_design
from dppreg.formula.design import Design
from dppreg.formula.variables import from_column

_NEED = "The response must be numbers"


def design_from_arrays(
    endog: Any,
    exog: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> Design:
    """Build a design with one term for each column of ``exog``.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, p) or (n,)
        The predictors. A frame or a Series gives their names; otherwise they are x1,
        x2 and so on.
    intercept : bool
        Whether the model has one. If so, a constant column is dropped with a note.
    weights, subset, missing
        As in `design_from_formula`.

    Returns
    -------
    Design

    Examples
    --------
    >>> design = design_from_arrays([1, 3, 2], [[1, 5], [1, 7], [1, 4]])
    >>> design.columns
    ('x2',)
    """
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept must be True or False, not {intercept!r}.")
    name = getattr(endog, "name", None)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        name, endog = endog.columns[0], endog.iloc[:, 0]
    name = "y" if name is None or name == "" else str(name)
    y = as_cells(endog)
    if y.ndim == 0:
        raise TypeError(f"endog must be an array, not {type(endog).__name__}.")
    table = _exog_table(np.empty((len(y), 0)) if exog is None else exog)
    table.beside(endog, "endog")
    if not table.labelled and (index := index_of(endog)) is not None:
        table.index, table.labelled = index, True
    expansion = Expansion(
        variables=[Mention(column) for column in table.names],
        terms=[(j,) for j in range(len(table.names))],
        intercept=bool(intercept),
    )
    return build_design(
        from_column(name, y, table.index, _NEED),
        expansion,
        table,
        formula=None,
        weights=weights,
        subset=subset,
        missing=missing,
        namespace={},
    )


def _exog_table(exog: Any) -> Table:
    if is_frame(exog):
        return as_table(exog, "exog")
    cells = as_cells(exog)
    if cells.ndim == 1:
        name = getattr(exog, "name", None)
        names = ["x1" if name is None or name == "" else name]
        return Table(names, lambda _: cells, len(cells), index_of(exog))
    if cells.ndim != 2:
        raise ValueError(
            "exog must be a matrix with a row for each observation, but it has shape "
            f"{cells.shape}."
        )
    names = [f"x{j + 1}" for j in range(cells.shape[1])]
    table = Table(names, lambda j: cells[:, j], len(cells))
    table.whole = cells
    return table
