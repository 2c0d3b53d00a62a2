"""The record of how a design was built, and its replay on new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.newdata import as_new_table
from dppreg.data.table import DataTable
from dppreg.formula.assembly import Coding, Variable, assemble
from dppreg.formula.factors import Factor
from dppreg.formula.precoded import Precoded
from dppreg.formula.variables import from_column, from_recipe
from dppreg.support.memory import require_room
from dppreg.support.types import Floats
from dppreg.support.wording import counted, listing, row_name, shown


@dataclass(frozen=True)
class Blueprint:
    """All that prediction needs. ``positional`` names the columns of a plain array."""

    variables: tuple[Variable, ...]
    terms: tuple[Coding, ...]
    dropped: tuple[Coding, ...]
    offsets: tuple[int, ...]
    positional: tuple[str, ...] | None = None
    precoded: Precoded | None = None

    def replay(
        self, newdata: Any, terms: Sequence[int], strict: bool
    ) -> tuple[list[Floats], Floats | None, pd.Index]:
        """Return the columns of each of ``terms``, the offset and the row labels.

        A level not seen at the fit is an error if ``strict``, and otherwise a gap.
        """
        codings = [self.terms[t] for t in terms]
        if self.precoded is not None:
            blocks, index = self.precoded.replay(
                newdata, self.positional or (), codings, strict
            )
            return blocks, None, index
        needed = sorted({v for c in codings for v in c.variables} | {*self.offsets})
        variables = [self.variables[v] for v in needed]
        read = [
            c for v in variables for c in (v.recipe.columns if v.recipe else [v.name])
        ]
        table = as_new_table(newdata, self.positional, read)
        widths = [coding.n_columns(self.variables) for coding in codings]
        columns = max(sum(widths), sum(len(coding.kept) for coding in self.terms))
        require_room(
            8 * table.n * (columns + sum(widths)),
            f"{table.n:,} new rows of {columns:,} columns",
            "Predict fewer rows at a time.",
        )
        values = {v: _replayed(self.variables[v], table, strict) for v in needed}
        X = assemble(codings, self.variables, values, table.n)
        blocks, start = [], 0
        for coding, width in zip(codings, widths, strict=True):
            block, start = X[:, start : start + width], start + width
            if len(coding.kept) < width:
                block = block[:, list(coding.kept)]
            check_overflow(block, coding.name, table.index)
            blocks.append(block)
        return blocks, total_offset(self.offsets, values), table.index


def check_overflow(block: Floats, name: str, index: pd.Index) -> None:
    """Raise if a product of finite values is too large for a float."""
    if np.isinf(block).any():
        row = row_name(index, int(np.isinf(block).any(axis=1).argmax()))
        raise ValueError(
            f"{name} is infinite in {row}: the product overflows. Rescale its columns."
        )


def total_offset(offsets: Sequence[int], values: Any) -> Floats | None:
    """Add up the offsets, if there are any."""
    return np.sum([values[v] for v in offsets], axis=0) if offsets else None


def _replayed(variable: Variable, table: DataTable, strict: bool) -> Floats | Factor:
    name, levels = variable.name, variable.levels
    need = "The fit had numbers here" if levels is None else None
    if variable.recipe is None:
        reading = from_column(name, table[name], table.index, need, levels is not None)
    else:
        reading = from_recipe(name, variable.recipe, table, need, levels is not None)
    reading.check(None, table.index, "Correct that row of newdata or leave it out.")
    values = reading.values
    if not isinstance(values, Factor):
        width = 1 if values.ndim == 1 else values.shape[1]
        if width != variable.width:
            raise ValueError(
                f"{name} has {counted(width, 'column')} in newdata, but had "
                f"{variable.width} in the fit."
            )
        return values
    assert levels is not None
    known = values.recoded(levels)
    unseen = np.flatnonzero((known.codes < 0) & (values.codes >= 0))
    if strict and len(unseen):
        level = values.levels[values.codes[unseen[0]]]
        raise ValueError(
            f"{name} has the level {shown(level)} in {row_name(table.index, unseen[0])}"
            f" of newdata, which the fit has not seen. Its levels are "
            f"{listing([shown(known_level) for known_level in levels], 10)}. "
            'With unseen="nan", the predict of a result gives NaN for such rows.'
        )
    return known
