"""A design from arrays."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import DataTable, as_cells, as_table, index_of, is_frame
from dppreg.formula.algebra import Expansion, Mention
from dppreg.formula.build import build_design
from dppreg.formula.design import Design
from dppreg.formula.offsets import given_offsets
from dppreg.formula.precoded import PatsyLayout, patsy_info, read_layout
from dppreg.formula.response import MEASUREMENT, Response
from dppreg.formula.variables import from_column


def design_from_arrays(
    endog: Any,
    exog: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    kind: Response = MEASUREMENT,
    layout: PatsyLayout | None = None,
) -> Design:
    """Build a design with one term for each column of ``exog``.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The response.
    exog : array_like of shape (n, p) or (n,)
        The predictors. A frame or a Series gives their names; otherwise they are x1,
        x2 and so on. A matrix from patsy gives its terms, and has an intercept only if
        its formula has.
    intercept : bool
        Whether the model has one. If so, a constant column is dropped with a note.
    weights, subset, missing, offset, exposure, cluster, kind
        As in `design_from_formula`.
    layout : PatsyLayout, optional
        The terms of a frame that does not state its own.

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
    if (info := patsy_info(endog)) is not None:
        name, endog = info.term_names[0], _uncoded(endog, info)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        name, endog = endog.columns[0], endog.iloc[:, 0]
    name = "y" if name is None or name == "" else str(name)
    y = as_cells(endog)
    if y.ndim == 0:
        raise TypeError(f"endog must be an array, not {type(endog).__name__}.")
    offsets = given_offsets(offset, exposure)
    if any(isinstance(given, str) for given in offsets.values()):
        raise TypeError(
            "Without a formula, offset and exposure take a number for each row."
        )
    if isinstance(cluster, str):
        raise TypeError("Without a formula, cluster takes a label for each row.")
    notes = []
    if (info := patsy_info(exog)) is not None:
        layout = read_layout(info, bool(intercept))
        if intercept and not layout.intercept:
            notes.append("The models have no intercept, as patsy's formula has none.")
    table = _exog_table(np.empty((len(y), 0)) if exog is None else exog, info)
    table.beside(endog, "endog")
    if not table.labelled and (index := index_of(endog)) is not None:
        table.index, table.labelled = index, True
    columns = layout.labels if layout else table.names
    expansion = Expansion(
        variables=list(map(Mention, columns)),
        terms=[(j,) for j in range(len(columns))],
        intercept=layout.intercept if layout else bool(intercept),
        notes=notes,
    )
    return build_design(
        kind.read(partial(from_column, name, y, table.index)),
        expansion,
        table,
        formula=None,
        weights=weights,
        subset=subset,
        missing=missing,
        namespace={},
        layout=layout,
        kind=kind,
        given_offsets=offsets,
        cluster=cluster,
    )


def _uncoded(endog: Any, info: Any) -> Any:
    """patsy gives a boolean or text response a column for each level, the event's last.

    Left so, two columns would be read as successes and failures.
    """
    factor, *others = info.factor_infos.values()
    if others or factor.type != "categorical" or len(factor.categories) < 2:
        return endog
    codes = np.asarray(endog).argmax(axis=1)
    levels = pd.Categorical.from_codes(codes, factor.categories)
    return pd.Series(levels, endog.index) if is_frame(endog) else levels


def _exog_table(exog: Any, info: Any) -> DataTable:
    if is_frame(exog):
        return as_table(exog, "exog")
    cells = as_cells(exog)
    if cells.ndim == 1:
        name = getattr(exog, "name", None)
        names = ["x1" if name is None or name == "" else name]
        return DataTable(names, lambda _: cells, len(cells), index_of(exog))
    if cells.ndim != 2:
        raise ValueError(
            "exog must be a matrix with a row for each observation, but it has shape "
            f"{cells.shape}."
        )
    names = info.column_names if info else [f"x{j + 1}" for j in range(cells.shape[1])]
    table = DataTable(names, lambda j: cells[:, j], len(cells))
    table.whole = cells
    return table
