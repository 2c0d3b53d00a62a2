"""Match a Series or DataFrame that a function returned to the rows of the data.

Labels alone do not always tell. If the data's are 2, 0, 1 and the result's are 0, 1, 2,
the function may have sorted the rows or made a new Series. So it is asked again with
the labels 102, 100, 101: a sorted result's labels move too, and a new one's do not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import Cells, index_of
from dppreg.support.types import Ints
from dppreg.support.wording import FormulaError

_FAR = 2**32


class Unmatched(FormulaError):
    """It cannot be told which row each value belongs to."""

    def __init__(self, source: str, reason: str) -> None:
        super().__init__(
            f"Cannot match {source} to the rows of the data: {reason}. Return the "
            "values in the rows' order, as transform() does, or make the term a column."
        )


def is_default(index: pd.Index) -> bool:
    """Say whether labels are merely the positions."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def disguised(labels: pd.Index) -> pd.Index | None:
    """Return numeric labels in the same order, too large to pass for positions."""
    if labels.dtype.kind not in "iuf":
        return None
    return pd.Index(np.asarray(labels) + np.full(len(labels), _FAR), name=labels.name)


def find_rows(
    source: str,
    result: pd.Series | pd.DataFrame,
    labels: pd.Index,
    again: Callable[[pd.Index], Any] | None,
    columns: Iterable[Cells],
) -> Ints | None:
    """Return where each row's value is in ``result``, or -1 if it has none.

    None means that the result's labels are not those of the rows. ``again`` computes
    it with other labels, and gives None if it cannot.
    """
    own, n = _without_groups(result.index, labels), len(labels)
    if not labels.is_unique and again is not None:
        distinct = pd.RangeIndex(_FAR, _FAR + n)
        twin = again(distinct)
        cells = result.reset_index(drop=True)
        if index_of(twin) is not None and cells.equals(twin.reset_index(drop=True)):
            return find_rows(source, twin, distinct, None, columns)
    if own.equals(labels):
        return np.arange(n)
    comparable = own.nlevels == labels.nlevels and own.isin(labels).any()
    if not (comparable and own.is_unique and labels.is_unique):
        grouped = own is not result.index
        if len(own) == n and not is_default(own) and (comparable or grouped):
            if not labels.is_unique:
                raise Unmatched(source, "it reorders rows whose labels repeat")
            if grouped and not _looked_up(result.index, columns):
                raise Unmatched(source, "it is in groups, without the rows' labels")
        return None
    if (moved := disguised(labels)) is None:
        if isinstance(own, pd.RangeIndex) or _looked_up(own, columns):
            return None
    elif again is not None:
        twin_labels = index_of(again(moved))
        if twin_labels is not None and twin_labels.equals(result.index):
            return None
        if twin_labels is None and is_default(own):
            if own.isin(labels).all():
                raise Unmatched(source, "its index could hold labels or positions")
            return None
    return own.get_indexer(labels)


def _without_groups(index: pd.Index, labels: pd.Index) -> pd.Index:
    """Drop the keys that ``groupby`` puts in front, and undo a swap of levels."""
    if (extra := index.nlevels - labels.nlevels) > 0:
        return index.droplevel(list(range(extra)))
    names = list(labels.names)
    if list(index.names) != names and len({*names} & {*index.names}) == len(names) > 1:
        return index.reorder_levels(names)
    return index


def _looked_up(index: pd.Index, columns: Iterable[Cells]) -> bool:
    """Say whether labels are a column's values, as those of ``table.loc[f]`` are."""
    keys = index.get_level_values(0).tolist()
    return any(cells.tolist() == keys for cells in columns)
