"""Read a variable's values from the data, and find their gaps and faults."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, refuse, to_floats
from dppreg.data.table import Cells, DataTable
from dppreg.formula.algebra import Mention
from dppreg.formula.alignment import Unmatched, disguised, is_default
from dppreg.formula.evaluate import Evaluator
from dppreg.formula.factors import Factor, as_factor
from dppreg.formula.lookup import EDITION, Recipe
from dppreg.formula.operators import gaps
from dppreg.formula.probe import Probe, agree, some_rows
from dppreg.formula.scope import Captured
from dppreg.support.types import Bools, Floats, Ints
from dppreg.support.wording import FormulaError, backticked, counted, row_name, shown

Learn = Callable[[DataTable, pd.Index | None], "Reading"]
_OTHER_ROWS = "its value in one row depends on the other rows"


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
    notes: list[str] = field(default_factory=list)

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
    table: DataTable,
    need: str | None = None,
    levels: bool = False,
) -> Reading:
    """Compute an expression on new rows as it was computed at the fit."""
    if recipe.obstacle is not None:
        raise FormulaError(
            f"{name} cannot be computed for new rows, because {recipe.obstacle}. Make "
            "it a column of the data and fit again."
        )
    index = table.index
    if recipe.labelled and isinstance(index, pd.RangeIndex) and is_default(index):
        raise FormulaError(
            f"{name} uses the data's index. Give the new rows an index like it."
        )
    labels = index if recipe.labelled else None
    return _computed(name, Evaluator(recipe, table, None, labels), need, levels)


def read(
    mention: Mention,
    table: DataTable,
    namespace: Mapping[str, Any],
    need: str | None = None,
) -> Reading:
    """Read a variable at the fit, and record how to compute it again."""
    name = mention.name
    if mention.source is None and name in table:
        return from_column(name, table[name], table.index, need)
    source = mention.source or backticked(name)
    learn = partial(_learnt, name, source, namespace, need)
    if is_default(table.index):
        return learn(table, None)
    # Code written for positions, with x[0] or a new Series in a sum, fails on labels.
    try:
        reading = learn(table, table.index)
    except Unmatched:
        raise
    except FormulaError:
        if (by_position := _tried(learn, table, None)) is None:
            raise
    else:
        if (by_position := _meant_by_position(reading, learn, table)) is None:
            return reading
    by_position.notes.append(
        f"{name} does not work on the data's index, so it got the rows by position."
    )
    return by_position


def _tried(learn: Learn, table: DataTable, labels: pd.Index | None) -> Reading | None:
    try:
        reading = learn(table, labels)
    except FormulaError:
        return None
    return None if gaps(reading.values).all() else reading


def _meant_by_position(
    reading: Reading, learn: Learn, table: DataTable
) -> Reading | None:
    """Return the reading by position if the code took the labels for positions.

    Such code gives other values when numeric labels are moved. Code that looks the
    labels up somewhere does too, but that still works on a part of the rows.
    """
    if gaps(reading.values).all():
        return _tried(learn, table, None)
    if _is_constant(reading) and table.index.is_unique:  # No label found its match.
        by_position = _tried(learn, table, None)
        if by_position is None or _is_constant(by_position):
            return None
        return None if _looks_around(by_position) else by_position
    if not _looks_around(reading) or (moved := disguised(table.index)) is None:
        return None
    elsewhere = _tried(learn, table, moved)
    if elsewhere is not None and agree(reading.values, elsewhere.values):
        return None
    by_position = _tried(learn, table, None)
    if by_position is None or agree(reading.values, by_position.values):
        return None
    if not _looks_around(by_position):
        return by_position
    if elsewhere is not None:
        return None
    failures = 0
    for start in (0, 1):
        half = some_rows(reading.inputs, table.index, np.arange(start, table.n, 2))
        part = _tried(learn, half, half.index)
        failures += part is None or bool(part.faulty is not None and part.faulty.any())
    if failures == 1:
        raise Unmatched(reading.name, "it may take the index for positions")
    return by_position if failures else None


def _is_constant(reading: Reading) -> bool:
    values = reading.values
    cells = (values.codes if isinstance(values, Factor) else values)[~gaps(values)]
    return bool((cells == cells[0]).all())


def _looks_around(reading: Reading) -> bool:
    return reading.recipe is not None and reading.recipe.obstacle == _OTHER_ROWS


def _learnt(
    name: str,
    source: str,
    namespace: Mapping[str, Any],
    need: str | None,
    table: DataTable,
    labels: pd.Index | None,
) -> Reading:
    recipe = Recipe(source, edition=EDITION)
    evaluator = Evaluator(recipe, table, namespace, labels)
    reading = _computed(name, evaluator, need, False)
    if recipe.obstacle is None:
        recipe.captured = Captured.of(evaluator.borrowed)
        if evaluator.opaque:
            _probe(reading, evaluator, labels is not None)
    if recipe.obstacle is not None:
        reading.recipe = Recipe(source, obstacle=recipe.obstacle)
    return reading


def _computed(
    name: str, evaluator: Evaluator, need: str | None, levels: bool
) -> Reading:
    value = evaluator.run()
    for column in evaluator.recipe.required:
        if (lacking := gaps(evaluator.inputs[column])).any():
            if isinstance(value, Factor):
                value = replace(value, codes=np.where(lacking, -1, value.codes))
            else:
                value.loc[lacking] = None
    reading = from_column(name, value, evaluator.table.index, need, levels)
    reading.recipe, reading.inputs = evaluator.recipe, evaluator.inputs
    if reading.missing is not None:
        excused = evaluator.excused()
        lost = reading.missing & ~excused
        reading.faulty = lost if reading.faulty is None else lost | reading.faulty
        reading.missing &= excused
    return reading


def _probe(reading: Reading, evaluator: Evaluator, has_labels: bool) -> None:
    """Record in the recipe whether new rows can be computed, and what they need."""
    recipe, levels = evaluator.recipe, isinstance(reading.values, Factor)
    live = Captured(recipe.captured.frozen, evaluator.borrowed)

    def compute(table: DataTable) -> Floats | Factor | None:
        labels = table.index if recipe.labelled else None
        again = Evaluator(replace(recipe, captured=live), table, None, labels)
        try:
            need = None if levels else "numbers"
            return _computed(reading.name, again, need, levels).values
        except FormulaError:
            return None

    probe = Probe(compute, reading.values, evaluator.inputs, evaluator.labels)
    for recipe.labelled in (False, True)[: 1 + has_labels]:
        if probe.row_by_row(strict=recipe.labelled):
            recipe.required = probe.filled_from_others()
            return
    recipe.obstacle = _OTHER_ROWS
