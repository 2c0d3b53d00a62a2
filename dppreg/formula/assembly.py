"""Hand patsy the terms as we have coded them, and let it make their columns.

For ``y ~ f * x`` with levels a, b and c, patsy is told of a categorical factor and a
numerical one, and that the term f:x is the product of x with the contrasts of f. It
chooses nothing: it gets a finished ``DesignInfo`` and each variable's values.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dppreg.formula.evaluate import Recipe
from dppreg.formula.factors import Contrast, Factor, Level
from dppreg.support.types import Floats

# patsy fills a matrix that is stored by rows one column at a time, which is quick only
# while the matrix fits the cache. So it gets this many rows and columns at once.
_ROWS, _COLUMNS = 8192, 32
# It reads anything but a Categorical cell by cell, which is quicker for this few rows.
_FEW = 50


class Variable(NamedTuple):
    """A column of the data (no ``recipe``) or an expression.

    A factor has ``levels`` and a ``contrast``; numbers have a ``width``. A matrix of
    contrasts may have ``suffixes`` for its columns' labels.
    """

    name: str
    recipe: Recipe | None = None
    width: int = 1
    levels: list[Level] | None = None
    contrast: Contrast | None = None
    suffixes: Sequence[str] = ()

    def labels(self, full: bool) -> list[str]:
        if self.levels is None:
            ends = [f"[{j}]" * (self.width > 1) for j in range(self.width)]
        elif full:
            ends = [f"[{level}]" for level in self.levels]
        elif isinstance(self.contrast, np.ndarray):
            count = self.n_columns(full)
            ends = list(self.suffixes) or [f"[custom{j}]" for j in range(count)]
        else:
            ends = [f"[T.{v}]" for i, v in enumerate(self.levels) if i != self.contrast]
        return [self.name + end for end in ends]

    def n_columns(self, full: bool) -> int:
        if self.levels is None:
            return self.width
        if isinstance(self.contrast, np.ndarray) and not full:
            return self.contrast.shape[1]
        return len(self.levels) - (not full)

    def matrix(self, full: bool) -> Floats:
        """Return a factor's columns, with a row for each level."""
        if isinstance(self.contrast, np.ndarray) and not full:
            return self.contrast
        levels = np.arange(len(self.levels or ()))
        shown = levels if full else levels[levels != self.contrast]
        matrix = np.zeros((len(levels), len(shown)), order="F")
        matrix[shown, np.arange(len(shown))] = 1
        return matrix


class Coding(NamedTuple):
    """A term: the products of its variables' columns, the first varying fastest.

    ``full`` says which factors have a column for every level, and ``kept`` lists the
    products that were not dropped.
    """

    name: str
    variables: tuple[int, ...]
    full: tuple[bool, ...]
    kept: tuple[int, ...]

    def n_columns(self, variables: Sequence[Variable]) -> int:
        """Count the products, dropped or not."""
        parts = zip(self.variables, self.full, strict=True)
        return math.prod(variables[v].n_columns(full) for v, full in parts)


class _Numbered(int):
    """A variable's number, as a factor in patsy's sense."""

    origin = None

    def name(self) -> str:
        return str(self)

    def eval(self, state: None, data: dict[int, Any]) -> Any:
        return data[self]


def assemble(
    codings: Sequence[Coding], variables: Sequence[Variable], values: Any, n: int
) -> Floats:
    """Return every column of some terms, from their variables' values by number."""
    widths = [coding.n_columns(variables) for coding in codings]
    X = np.empty((n, sum(widths)), order="F")
    tables: dict[Hashable, Floats] = {}
    batch: list[Coding] = []
    start = stop = 0
    for coding, width in zip(codings, widths, strict=True):
        # The number of levels of each variable, or 0 for numbers.
        shape = [len(variables[v].levels or ()) for v in coding.variables]
        by_row = shape != [0] and not 0 < math.prod(shape) <= n
        if batch and (not by_row or stop + width - start > _COLUMNS):
            _fill(X[:, start:stop], batch, variables, values)
            batch, start = [], stop
        stop += width
        if by_row:
            batch += [coding] * (width > 0)
            continue
        if shape == [0]:
            X[:, start:stop] = values[coding.variables[0]].reshape(n, width)
        elif width:
            _look_up(X[:, start:stop], coding, shape, variables, values, tables)
        start = stop
    if batch:
        _fill(X[:, start:stop], batch, variables, values)
    return X


def _look_up(
    out: Floats,
    coding: Coding,
    shape: list[int],
    variables: Sequence[Variable],
    values: Any,
    tables: dict[Hashable, Floats],
) -> None:
    """For a term of factors alone, have patsy code each cell once, not each row."""
    contrasts = [variables[v].contrast for v in coding.variables]
    alike = [c if isinstance(c, int) else (id(c),) for c in contrasts]
    if (key := (*shape, *alike, *coding.full)) not in tables:
        grid = np.indices(shape).reshape(len(shape), -1)
        cells = {v: Factor(grid[i], []) for i, v in enumerate(coding.variables)}
        # The last row is for a missing value.
        tables[key] = np.full((grid.shape[1] + 1, out.shape[1]), np.nan, order="F")
        _fill(tables[key][:-1], [coding], variables, cells)
    cell = values[coding.variables[0]].codes
    for v, size in zip(coding.variables[1:], shape[1:], strict=True):
        codes = values[v].codes
        cell = np.where((cell < 0) | (codes < 0), -1, cell * size + codes)
    tables[key].T.take(cell, axis=1, out=out.T, mode="wrap")


def _fill(
    out: Floats, codings: list[Coding], variables: Sequence[Variable], values: Any
) -> None:
    import patsy

    info = _design_info(codings, variables)
    data, gaps = {}, {}
    for v, about in info.factor_infos.items():
        data[v] = value = values[v]
        if isinstance(value, Factor):
            gaps[v] = np.flatnonzero(value.codes < 0)  # patsy takes none.
            data[v] = np.maximum(value.codes, 0) if len(gaps[v]) else value.codes
            if len(out) > _FEW:
                levels = pd.RangeIndex(len(about.categories))
                data[v] = pd.Categorical.from_codes(data[v], levels)
    keep_rows = patsy.NAAction("raise", NA_types=[])
    for start in range(0, len(out), _ROWS):
        rows = slice(start, start + _ROWS)
        chunk = {v: value[rows] for v, value in data.items()}
        with np.errstate(over="ignore", invalid="ignore"):
            (out[rows],) = patsy.build_design_matrices([info], chunk, keep_rows)
    for term, columns in info.term_slices.items():
        for v in gaps.keys() & term.factors:
            out[gaps[v], columns] = np.nan


def _design_info(codings: list[Coding], variables: Sequence[Variable]) -> Any:
    """Describe the terms with numbers for names: ours may clash by patsy's rules."""
    import patsy

    factors, terms, total = {}, OrderedDict(), 0
    for coding in codings:
        members, contrasts = [_Numbered(v) for v in coding.variables], {}
        for v, full in zip(members, coding.full, strict=True):
            if (levels := variables[v].levels) is None:
                factors[v] = patsy.FactorInfo(v, "numerical", None, variables[v].width)
                continue
            numbers = range(len(levels))
            factors[v] = patsy.FactorInfo(v, "categorical", None, categories=numbers)
            matrix = variables[v].matrix(full)
            contrasts[v] = patsy.ContrastMatrix(matrix, [""] * matrix.shape[1])
        width = coding.n_columns(variables)
        terms[patsy.Term(members)] = [patsy.SubtermInfo(members, contrasts, width)]
        total += width
    return patsy.DesignInfo(range(total), factors, terms)
