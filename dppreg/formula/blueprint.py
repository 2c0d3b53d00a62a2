"""The record of how a design was built, and its replay on new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.newdata import as_new_table
from dppreg.data.table import DataTable
from dppreg.formula.assembly import Coding, Variable, assemble
from dppreg.formula.factors import Factor, Level
from dppreg.formula.filling import filled
from dppreg.formula.precoded import Precoded
from dppreg.formula.sources import main_terms
from dppreg.formula.variables import from_column, from_recipe
from dppreg.support.memory import require_room
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, counted, listing, row_name, shown, warn_of


@dataclass(frozen=True)
class Blueprint:
    """All that prediction needs. ``positional`` names the columns of a plain array."""

    variables: tuple[Variable, ...]
    terms: tuple[Coding, ...]
    dropped: tuple[Coding, ...]
    offsets: tuple[int, ...]
    positional: tuple[str, ...] | None = None
    precoded: Precoded | None = None
    #: Groups whose rows left the fit: some factors, and a level of each for every group.
    left_out: tuple[tuple[tuple[int, ...], list[tuple[Level, ...]]], ...] = ()
    #: The factors whose combinations each have a baseline hazard.
    strata: tuple[int, ...] = ()
    #: By variable, what fills its gaps.
    means: dict[int, Any] = field(default_factory=dict)

    @cached_property
    def main_terms(self) -> dict[int, int]:
        return main_terms(self.terms, self.variables)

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
        table = self._table(newdata, needed)
        widths = [coding.n_columns(self.variables) for coding in codings]
        columns = max(sum(widths), sum(len(coding.kept) for coding in self.terms))
        require_room(
            8 * table.n * (columns + sum(widths)),
            f"{table.n:,} new rows of {columns:,} columns",
            "Predict fewer rows at a time.",
        )
        values = {
            v: filled(_replayed(self.variables[v], table), self.means.get(v))
            for v in needed
        }
        self._to_fitted_levels(values, table.index, strict)
        X = assemble(codings, self.variables, values, table.n)
        blocks, start = [], 0
        for coding, width in zip(codings, widths, strict=True):
            block, start = X[:, start : start + width], start + width
            if len(coding.kept) < width:
                block = block[:, list(coding.kept)]
            check_overflow(block, coding.name, table.index)
            blocks.append(block)
        return blocks, total_offset(self.offsets, values), table.index

    def replay_strata(self, newdata: Any, strict: bool) -> Ints:
        """Return a column of codes for each of ``strata``, with -1 for a gap."""
        table = self._table(newdata, self.strata)
        values = {v: _replayed(self.variables[v], table) for v in self.strata}
        self._to_fitted_levels(values, table.index, strict)
        return np.column_stack([own.codes for own in values.values()])  # type: ignore[union-attr]

    def _table(self, newdata: Any, needed: Sequence[int]) -> DataTable:
        variables = [self.variables[v] for v in needed]
        read = [
            c for v in variables for c in (v.recipe.columns if v.recipe else [v.name])
        ]
        return as_new_table(newdata, self.positional, read)

    def _to_fitted_levels(
        self, values: dict[int, Any], index: pd.Index, strict: bool
    ) -> None:
        """Recode the factors in place. A group that was left out becomes a gap."""
        gone = np.zeros(len(index), dtype=bool)
        gaps: dict[int, Any] = {}
        for members, groups in self.left_out:
            if values.keys() >= set(members):
                cells = zip(*(values[v].to_series() for v in members), strict=True)
                rows = np.fromiter(map(set(groups).__contains__, cells), bool)
                gone |= rows
                gaps |= {v: gaps.get(v, False) | rows for v in members}
        for v, own in values.items():
            if (levels := self.variables[v].levels) is None:
                continue
            codes = own.recoded(levels).codes
            unseen = np.flatnonzero((codes < 0) & (own.codes >= 0) & ~gone)
            if strict and len(unseen):
                raise ValueError(
                    f"{self.variables[v].name} has the level "
                    f"{shown(own.levels[own.codes[unseen[0]]])} in "
                    f"{row_name(index, unseen[0])} of newdata, which the fit has not seen. "
                    f"Its levels are {listing([shown(level) for level in levels], 10)}. "
                    'With unseen="nan", the predict of a result gives NaN for such rows.'
                )
            values[v] = Factor(np.where(gaps.get(v, False), -1, codes), levels)
        if strict and gone.any():
            caution = Caution(
                f"The prediction is NaN for {counted(int(gone.sum()), 'row')}, such as "
                f"{row_name(index, int(gone.argmax()))}, whose group the fit dropped for "
                "having no events, or only events. Its own estimate would be 0, or 1."
            )
            warn_of([caution], stacklevel=6)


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


def _replayed(variable: Variable, table: DataTable) -> Floats | Factor:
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
