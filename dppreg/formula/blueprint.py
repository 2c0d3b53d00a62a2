"""The record of how a design was built, and its replay on new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dppreg.data.newdata import as_new_table
from dppreg.data.table import Table
from dppreg.formula.evaluate import Recipe
from dppreg.formula.factors import Contrast, Factor, Level, coded
from dppreg.formula.variables import from_column, from_recipe
from dppreg.support.types import Floats
from dppreg.support.wording import counted, listing, row_name, shown


class Variable(NamedTuple):
    """A column of the data (no ``recipe``) or an expression.

    A factor has ``levels`` and a ``contrast``; numbers have a ``width``.
    """

    name: str
    recipe: Recipe | None = None
    width: int = 1
    levels: list[Level] | None = None
    contrast: Contrast | None = None


class Coding(NamedTuple):
    """A term: the products of its variables' columns, the first varying fastest.

    ``full`` says which factors have a column for every level, and ``kept`` lists the
    products that were not dropped.
    """

    name: str
    variables: tuple[int, ...]
    full: tuple[bool, ...]
    kept: tuple[int, ...]


@dataclass(frozen=True)
class Blueprint:
    """All that prediction needs. ``positional`` names the columns of a plain array."""

    variables: tuple[Variable, ...]
    terms: tuple[Coding, ...]
    dropped: tuple[Coding, ...]
    offsets: tuple[int, ...]
    positional: tuple[str, ...] | None = None

    def replay(
        self, newdata: Any, terms: Sequence[int]
    ) -> tuple[list[Floats], Floats | None, pd.Index]:
        """Return the columns of each of ``terms``, the offset and the row labels."""
        codings = [self.terms[t] for t in terms]
        needed = sorted({v for c in codings for v in c.variables} | {*self.offsets})
        variables = [self.variables[v] for v in needed]
        read = [
            c for v in variables for c in (v.recipe.columns if v.recipe else [v.name])
        ]
        table = as_new_table(newdata, self.positional, read)
        values = {v: _replayed(self.variables[v], table) for v in needed}
        blocks = []
        for coding in codings:
            block = term_columns(coding, self.variables, values)[:, list(coding.kept)]
            check_overflow(block, coding.name, table.index)
            blocks.append(block)
        return blocks, total_offset(self.offsets, values), table.index


def term_columns(coding: Coding, variables: Sequence[Variable], values: Any) -> Floats:
    """Return every column of a term, from its variables' values by number."""
    blocks = []
    for v, full in zip(coding.variables, coding.full, strict=True):
        value = values[v]
        if isinstance(value, Factor):
            contrast = None if full else variables[v].contrast
            blocks.append(coded(value.codes, len(value.levels), contrast))
        else:
            blocks.append(value[:, None] if value.ndim == 1 else value)
    product = blocks[0].T
    for block in blocks[1:]:
        shape = (block.shape[1] * len(product), len(block))
        with np.errstate(over="ignore", invalid="ignore"):
            product = (block.T[:, None, :] * product).reshape(shape)
    return product.T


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


def _replayed(variable: Variable, table: Table) -> Floats | Factor:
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
    if len(unseen):
        level = values.levels[values.codes[unseen[0]]]
        raise ValueError(
            f"{name} has the level {shown(level)} in {row_name(table.index, unseen[0])}"
            f" of newdata, which the fit has not seen. Its levels are "
            f"{listing([shown(known_level) for known_level in levels], 10)}."
        )
    return known
