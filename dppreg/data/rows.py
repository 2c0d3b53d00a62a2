"""Choose the rows of a fit: ``subset``, missing values and ``weights``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, to_floats
from dppreg.data.convert import Cells, as_cells
from dppreg.data.suspects import SEARCHED, shift_note, totals_note
from dppreg.data.table import DataTable
from dppreg.support.types import Bools, Floats, Ints
from dppreg.support.wording import (
    Caution,
    backticked,
    counted,
    listing,
    row_name,
    shown,
)


class RowValues(Protocol):
    """Values on every row of the data, and the columns they were computed from."""

    @property
    def name(self) -> str: ...
    @property
    def values(self) -> Any: ...
    @property
    def missing(self) -> Bools | None: ...
    @property
    def inputs(self) -> Mapping[str, Cells]: ...
    @property
    def notes(self) -> list[str]: ...
    def check(self, rows: Ints | None, index: pd.Index, remedy: str) -> None: ...


# Reads the value of an argument, whose name comes second, as a number for each row.
Reader = Callable[[Any, str], RowValues]


@dataclass(frozen=True)
class ChosenRows:
    """The rows used; ``positions`` is None when that is all of them, in order."""

    positions: Ints | None
    n: int
    weights: Floats | None
    n_missing: int
    notes: list[str]


def select_rows(
    table: DataTable,
    variables: Sequence[RowValues],
    weights: Any,
    subset: Any,
    missing: str,
    read: Reader,
) -> ChosenRows:
    """Apply ``subset``, then drop rows with a gap, then those of weight zero.

    The first of ``variables`` is the response.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise", "mean"):
        raise ValueError(f"missing must be 'mean', 'drop' or 'raise', not {missing!r}.")
    shifted = shift_note(table)
    notes = [*shifted]
    rows: Ints = np.arange(table.n)
    chosen = None
    if subset is not None:
        rows = chosen = _subset(subset, table, read, notes)
        notes.append(f"subset selects {len(rows):,} of {counted(table.n, 'row')}.")
    weighting = None
    if weights is not None:
        weighting = read(weights, "weights")
        variables = [*variables, weighting]
        notes += weighting.notes

    incomplete = {
        variable.name: lacks
        for variable in variables
        if variable.missing is not None and (lacks := variable.missing[rows]).any()
    }
    n_missing = 0
    if incomplete:
        dropped = np.logical_or.reduce(list(incomplete.values()))
        n_missing = int(dropped.sum())
        counts = {name: int(lacks.sum()) for name, lacks in incomplete.items()}
        worst = sorted(counts, key=lambda name: -counts[name])
        where = listing([f"{name} ({counts[name]:,})" for name in worst])
        if blank := [name for name in worst if counts[name] == len(rows)]:
            raise ValueError(
                f"Too few rows: every row has a missing value in "
                f"{listing([repr(name) for name in blank])}. Leave that out of the "
                f"fit, as with '- {backticked(blank[0])}' after a '.'."
                + "".join(f" {note}" for note in shifted)
            )
        if missing == "raise":
            first = row_name(table.index, rows[dropped][0])
            raise ValueError(
                f"There are missing values in {where}, the first in {first}. Fill them "
                "in, or pass missing='drop' to leave those rows out."
            )
        note = f"Dropped {counted(n_missing, 'row')} with missing values in {where}."
        if n_missing > len(rows) / 4:
            note = Caution(
                f"{note} That leaves {len(rows) - n_missing:,} of "
                f"{counted(len(rows), 'row')}. "
                f"{_recovery(incomplete, worst, variables[0].name, missing)}"
            )
        notes.append(note)
        rows = rows[~dropped]

    kept = None
    if weighting is not None:
        weighting.check(rows, table.index, "Weights must be finite.")
        kept = np.asarray(weighting.values)[rows]
        if (kept < 0).any():
            first = row_name(table.index, rows[kept < 0][0])
            raise ValueError(
                f"weights cannot be negative, but {first} has {kept[kept < 0][0]:g}."
            )
        if not kept.all():
            zeros = counted(int(np.sum(kept == 0)), "row")
            notes.append(f"Dropped {zeros} of weight zero.")
            rows, kept = rows[kept > 0], kept[kept > 0]
    notes += totals_note(_numbers(variables), rows, chosen, table.index)
    everything = subset is None and len(rows) == table.n
    return ChosenRows(None if everything else rows, len(rows), kept, n_missing, notes)


def _recovery(
    incomplete: dict[str, Bools], worst: list[str], response: str, missing: str
) -> str:
    """Say how many of the ``worst`` predictors must go, to keep most of the rows."""
    predictors = [name for name in worst if name != response]
    lost = incomplete.get(response, np.zeros_like(incomplete[worst[0]]))
    while predictors and (more := lost | incomplete[predictors[-1]]).mean() <= 1 / 4:
        lost = more
        predictors.pop()
    if lost.mean() > 1 / 4:
        return "They may not be typical of the rest."
    how = ' (missing="mean" does so for numbers)' * (missing != "mean")
    return (
        f"Fill in the gaps{how}, or leave out {listing(predictors, 10)} to keep "
        f"{counted(int(np.sum(~lost)), 'row')}."
    )


def _numbers(variables: Sequence[RowValues]) -> Iterator[tuple[str, Floats]]:
    """Yield the columns of numbers before any transform, from all over the frame."""
    seen = set()
    stride = -(-len(variables) // SEARCHED)
    for start in range(stride):
        for variable in variables[start::stride]:
            columns = variable.inputs or {variable.name: variable.values}
            for name, cells in columns.items():
                vector = getattr(cells, "ndim", None) == 1
                if vector and name not in seen and kind_of(cells) == "number":
                    seen.add(name)
                    ready = isinstance(cells, np.ndarray) and cells.dtype == np.float64
                    yield name, cells if ready else to_floats(cells)


def _subset(subset: Any, table: DataTable, read: Reader, notes: list[str]) -> Ints:
    if isinstance(subset, slice):
        return np.arange(table.n)[subset]
    cells = as_cells(subset)
    if cells.ndim == 1 and kind_of(cells) != "logical":
        values = to_floats(cells) if kind_of(cells) == "number" else None
        if values is None or not (len(values) == table.n > 2 and _are_flags(values)):
            return _listed(subset, values, table)
    condition = read(subset, "subset")
    notes += condition.notes
    mask = np.asarray(condition.values)
    if not _are_flags(mask):
        raise ValueError(
            "subset must be True or False in each row. Write a condition, such as "
            "subset='age > 30'."
        )
    return np.flatnonzero(mask == 1)


def _are_flags(values: Floats) -> bool:
    return bool(np.isin(np.nan_to_num(values), (0, 1)).all())


def _listed(subset: Any, numbers: Floats | None, table: DataTable) -> Ints:
    """Return the rows that a list of labels or of positions picks."""
    index = table.index
    if isinstance(subset, pd.Index) or numbers is None:
        labels = pd.Index(subset)
        absent = labels[~labels.isin(index)]
        if len(absent):
            raise ValueError(
                f"subset lists {shown(absent[0])}, which is not in the data's index."
            )
        if index.is_unique:
            return index.get_indexer(labels)
        raise ValueError(
            "subset lists labels, but the data's index repeats some. Pass True or "
            "False for each row."
        )
    if index.dtype.kind in "iuf" and not index.equals(pd.RangeIndex(table.n)):
        raise ValueError(
            "The numbers in subset could be positions or labels of the data's index. "
            "Pass data.index[positions], pandas.Index(labels), or True or False for "
            "each row."
        )
    valid = (numbers >= 0) & (numbers < table.n) & (np.floor(numbers) == numbers)
    if not valid.all():
        raise ValueError(
            f"subset lists {numbers[~valid][0]:g}, but positions run from 0 to "
            f"{table.n - 1}. To leave rows out, pass True or False for each row."
        )
    return numbers.astype(np.intp)
