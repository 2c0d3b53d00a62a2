"""Read all the variables of a design, the plain columns of numbers in bulk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import is_plain, kind_of, to_floats
from dppreg.data.table import DataTable
from dppreg.formula.algebra import Mention
from dppreg.formula.variables import Reading, from_numbers, read
from dppreg.support.memory import require_room
from dppreg.support.types import Floats

# Data is copied by bands of rows, so that a source stored by rows stays in the cache.
_CELLS, _ROWS = 2**19, 512
_SAMPLE = 100


def read_all(
    mentions: Sequence[Mention],
    terms: Sequence[tuple[int, ...]],
    offsets: Sequence[int],
    table: DataTable,
    namespace: Mapping[str, Any],
    arrays: bool,
) -> tuple[dict[int, Reading], Floats | None]:
    """Return the variables by number, and the design matrix if that is just a copy.

    The columns of a wide copy get a `Reading` only if they have a gap or a fault, or
    are in a sample that serves the checks on rows.
    """
    bulk = _plain_positions(table)
    plain: dict[int, Any] = {}
    readings = {}
    for v, mention in enumerate(mentions):
        name, source = mention
        if source is None and name in bulk:
            plain[v] = bulk[name]
            continue
        if source is None and name in table:
            cells = table[name]
            if arrays and kind_of(cells) == "logical":
                cells = to_floats(cells)  # Dummies, as from pandas.get_dummies.
            if is_plain(cells):
                plain[v] = np.asarray(cells)
                continue
        need = "An offset must be numbers" if v in offsets else None
        readings[v] = read(mention, table, namespace, need)

    block = _copied(list(plain.values()), table)
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(block.sum(axis=0)).tolist()
    direct = len(plain) == len(terms) and all(
        v == j and term == (j,)
        for j, (v, term) in enumerate(zip(plain, terms, strict=True))
    )
    step = max(1, len(plain) // _SAMPLE) if direct else 1
    for j, v in enumerate(plain):
        if not finite[j]:
            readings[v] = from_numbers(mentions[v].name, block[:, j])
        elif j % step == 0:
            readings[v] = Reading(mentions[v].name, block[:, j])
    return dict(sorted(readings.items())), block if direct else None


def _plain_positions(table: DataTable) -> dict[str, int]:
    """Find the columns of NumPy numbers, without fetching them one by one."""
    found = dict(zip(table.names, range(len(table.names)), strict=True))
    if table.whole is None or len(found) < len(table.names):
        return {}
    if isinstance(table.whole, np.ndarray):
        return found if table.whole.dtype.kind in "iuf" else {}
    try:  # In .dtypes, pandas swaps the warning filters of every thread.
        dtypes = table.whole._mgr.get_dtypes()
    except AttributeError:
        dtypes = table.whole.dtypes
    return {
        name: found[name]
        for name, dtype in zip(found, dtypes.tolist(), strict=True)
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf"
    }


def _copied(columns: list[Any], table: DataTable) -> Floats:
    """Copy columns, each an array or a position in the table, to a block of floats."""
    what = f"A copy of {len(columns):,} columns of {table.n:,} rows"
    require_room(8 * table.n * len(columns), what, "Use fewer rows or columns.")
    block = np.empty((table.n, len(columns)), order="F")
    source = table.whole
    if isinstance(source, pd.DataFrame):
        source = source.copy(
            deep=False
        )  # Slicing labels of text swaps the filters too.
        source.index, source.columns = map(pd.RangeIndex, source.shape)
        source = source.iloc
    start = 0
    # Neighbours in the table are one slice of it.
    shifts = (c - j if isinstance(c, int) else None for j, c in enumerate(columns))
    for shift, run in groupby(shifts):
        stop = start + len(list(run))
        if shift is None:
            for j in range(start, stop):
                block[:, j] = columns[j]
        else:
            height = max(_CELLS // (stop - start), _ROWS)
            for top in range(0, table.n, height):
                rows = slice(top, top + height)
                band = source[rows, start + shift : stop + shift]
                block[rows, start:stop] = getattr(band, "values", band)
        start = stop
    return block
