"""Read a variable's values from the data, and find their gaps and faults."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, refuse, to_floats
from dppreg.data.table import Cells, Table
from dppreg.formula.algebra import Mention
from dppreg.formula.evaluate import Evaluator, Recipe
from dppreg.formula.factors import Factor, as_factor
from dppreg.formula.operators import gaps
from dppreg.formula.scope import Captured
from dppreg.support.types import Bools, Floats, Ints
from dppreg.support.wording import FormulaError, backticked, counted, row_name, shown

_PROBES = 6


@dataclass
class Reading:
    """A variable on every row of the data.

    ``missing`` marks the rows that lack an input, and ``faulty`` those whose value is
    infinite or was lost in a transform. Each is None if there is no such row.
    """

    name: str
    values: Floats | Factor
    kind: str = "number"
    missing: Bools | None = None
    faulty: Bools | None = None
    recipe: Recipe | None = None
    inputs: dict[str, Cells] = field(default_factory=dict)

    def take(self, rows: Ints | None) -> Floats | Factor:
        if rows is None:
            return self.values
        values = self.values
        return values.take(rows) if isinstance(values, Factor) else values[rows]

    def check(self, rows: Ints | None, index: pd.Index, remedy: str) -> None:
        """Raise if any of ``rows`` is faulty."""
        if self.faulty is None:
            return
        bad = np.flatnonzero(self.faulty) if rows is None else rows[self.faulty[rows]]
        if not len(bad):
            return
        first = int(bad[0])
        where = row_name(index, first)
        given = [
            f"{name} is {shown(pd.Series(cells).iloc[first])}"
            for name, cells in self.inputs.items()
            if cells.ndim == 1 and name != self.name
        ]
        where += f", where {' and '.join(given[:3])}" if given else ""
        where += f", and in {counted(len(bad) - 1, 'other row')}" * (len(bad) > 1)
        if isinstance(self.values, Factor):
            problem = "has no level"
        elif np.isinf(self.values[first]).any():
            problem = "is infinite"
        else:
            problem = "is NaN"
        name = self.name if given else repr(self.name)
        raise FormulaError(f"{name} {problem} in {where}. {remedy}")


def from_column(
    name: str,
    cells: Cells | Factor,
    index: pd.Index,
    need: str | None = None,
    levels: bool = False,
) -> Reading:
    """Read cells as what they are, as numbers (``need`` says why) or as levels."""
    if isinstance(cells, pd.DataFrame):
        cells = cells.to_numpy()
    if isinstance(cells, Factor):
        kind = "factor"
        if need:
            raise refuse(cells.to_series().astype("category"), name, index, need)
    else:
        kind = kind_of(cells)
        blank = need and kind != "number" and np.all(pd.isna(cells))
        if blank:
            return from_numbers(name, np.full(cells.shape, np.nan))
        numeric = kind == "number" or (kind == "logical" and (need or cells.ndim > 1))
        if numeric and not levels:
            held = cells.dtype == object and kind == "number"
            return from_numbers(name, to_floats(cells), "object" if held else kind)
        if need or (kind in ("date", "complex") and not levels):
            raise refuse(cells, name, index, need or "")
    try:
        factor = as_factor(cells)
    except ValueError as error:
        raise FormulaError(f"{name!r} cannot be a factor: {error}.") from None
    missing = gaps(factor)
    return Reading(name, factor, kind, missing if missing.any() else None)


def from_numbers(name: str, values: Floats, kind: str = "number") -> Reading:
    """Read floats, in which NaN is a missing value and infinity a fault."""
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    reading = Reading(name, values, kind)
    if not np.isfinite(values).all():
        missing = gaps(values)
        faulty: Any = np.isinf(values).reshape(len(values), -1).any(axis=1)
        reading.missing = missing if missing.any() else None
        reading.faulty = faulty if faulty.any() else None
    return reading


def from_recipe(
    name: str,
    recipe: Recipe,
    table: Table,
    need: str | None = None,
    levels: bool = False,
) -> Reading:
    """Compute an expression on new rows as it was computed at the fit."""
    if recipe.obstacle is not None:
        raise FormulaError(
            f"{name} cannot be computed for new rows, because {recipe.obstacle}. Make "
            "it a column of the data and fit again."
        )
    return _computed(name, Evaluator(recipe, table), need, levels)


def read(
    mention: Mention,
    table: Table,
    namespace: Mapping[str, Any],
    need: str | None = None,
) -> Reading:
    """Read a variable at the fit, and record how to compute it again."""
    name = mention.name
    if mention.source is None and name in table:
        return from_column(name, table[name], table.index, need)
    recipe = Recipe(mention.source or backticked(name))
    evaluator = Evaluator(recipe, table, namespace)
    reading = _computed(name, evaluator, need, False)
    if recipe.obstacle is None:
        recipe.captured = Captured.of(evaluator.borrowed)
        if evaluator.called_foreign and not _row_by_row(reading, evaluator):
            recipe.obstacle = "its value in one row depends on the other rows"
    if recipe.obstacle is not None:
        reading.recipe = Recipe(recipe.source, obstacle=recipe.obstacle)
    return reading


def _computed(
    name: str, evaluator: Evaluator, need: str | None, levels: bool
) -> Reading:
    reading = from_column(name, evaluator.run(), evaluator.table.index, need, levels)
    reading.recipe, reading.inputs = evaluator.recipe, evaluator.inputs
    if reading.missing is not None:
        excused = evaluator.excused()
        lost = reading.missing & ~excused
        reading.faulty = lost if reading.faulty is None else lost | reading.faulty
        reading.missing &= excused
    return reading


def _row_by_row(reading: Reading, evaluator: Evaluator) -> bool:
    """Say whether a few rows, taken apart from the rest, get the same values.

    A function that ranks or standardises fails this, and would predict wrongly.
    """
    present = np.flatnonzero(~gaps(reading.values))
    if len(present) < 2:
        return True
    spread = np.linspace(len(present) - 1, 0, min(_PROBES, len(present) - 1))
    sample = present[spread.astype(int)]
    names = list(evaluator.inputs)
    live = Captured(evaluator.recipe.captured.frozen, evaluator.borrowed)
    recipe = Recipe(**{**vars(evaluator.recipe), "captured": live})
    for rows in [sample, *sample[:, None]]:
        columns = [cells.take(rows, axis=0) for cells in evaluator.inputs.values()]
        table = Table(names, columns.__getitem__, len(rows))
        before = reading.take(rows)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                levels = isinstance(before, Factor)
                again = from_recipe(reading.name, recipe, table, levels=levels).values
        except FormulaError:
            if len(rows) > 1:
                return False
            continue  # Some functions merely squeeze one row into a scalar.
        if not _same(before, again, reading.values):
            return False
    return True


def _same(before: Any, again: Any, everything: Any) -> bool:
    if isinstance(before, Factor):
        return np.array_equal(before.codes, again.recoded(before.levels).codes)
    if isinstance(again, Factor) or before.shape != again.shape:
        return False
    size = np.abs(everything[np.isfinite(everything)]).max(initial=0)
    return np.allclose(again, before, rtol=1e-6, atol=1e-12 * size, equal_nan=True)
