"""Many models' coefficients, each on a few columns: a centre b and a matrix V'V.

For least squares V'V is (X'X)^-1, and V is a lower triangle. V's rows are stored end to
end: whole, or only as far as the diagonal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dppreg.support import jit, lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.types import Floats, Ints

#: The most numbers that one step of a batched computation holds.
BATCH = 2_000_000
#: A shorter list is not worth a kernel.
MANY = 256
#: Rows are projected so many at a time.
ROWS = 4 * lanes.WIDTH


class FitGroup(NamedTuple):
    """A row for each of some fits with equally many columns."""

    columns: Ints
    centres: Floats
    #: The diagonal of V'V.
    variances: Floats
    packed: Floats

    def row_starts(self) -> Ints:
        """Where each row of V begins in `packed`, and where the last ends."""
        width = self.columns.shape[1]
        rows = np.arange(width + 1)
        return rows * width if self.packed.shape[1] == width**2 else rows.cumsum()

    def roots(self) -> Floats:
        """Each fit's V."""
        count, width = self.columns.shape
        out = np.zeros((count, width, width))
        out[:, np.arange(width) < np.diff(self.row_starts())[:, None]] = self.packed
        return out

    def times_roots(self, vectors: Floats, which: Ints) -> Floats:
        """Each vector times the V of its fit."""
        out, starts = np.zeros(vectors.shape), self.row_starts()
        for j in range(vectors.shape[1]):
            row = self.packed[which, starts[j] : starts[j + 1]]
            out[:, : row.shape[1]] += vectors[:, j, None] * row
        return out


class Entries(NamedTuple):
    """One for every coefficient of every fit."""

    fit: Ints
    column: Ints
    centre: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class SparseFits:
    """The groups' fits, numbered end to end, among `width` columns."""

    groups: Sequence[FitGroup]
    width: int

    def __len__(self) -> int:
        return sum(len(group.columns) for group in self.groups)

    def __iter__(self) -> Iterator[tuple[FitGroup, slice]]:
        """Each group, and the numbers of its fits."""
        end = 0
        for group in self.groups:
            start, end = end, end + len(group.columns)
            yield group, slice(start, end)

    @cached_property
    def entries(self) -> Entries:
        parts = (
            (np.arange(own.start, own.stop).repeat(group.columns.shape[1]), *group[:3])
            for group, own in self
        )
        fields = zip(*parts, strict=True)
        return Entries._make(np.concatenate(field, axis=None) for field in fields)

    @cached_property
    def used(self) -> Ints:
        """The columns that some fit has."""
        return np.flatnonzero(np.bincount(self.entries.column))

    def by_column(self, values: Floats | Ints | None = None) -> Floats:
        """Sums over the entries."""
        return np.bincount(self.entries.column, values, self.width).astype(float)

    def project(self, rows: Floats) -> tuple[Floats, Floats]:
        """x'b and the leverage x'V'Vx, for every fit (first axis) and row (second)."""
        quick = len(self) >= MANY and not jit.obstacle()
        x = np.zeros((self.width, len(rows) + quick * (-len(rows) % ROWS)))
        x[:, : len(rows)] = rows.T
        fit, leverage = np.empty((2, len(self), x.shape[1]))
        for group, own in self:
            if quick:
                arrays = (
                    a.reshape(-1, lanes.WIDTH) for a in (x, fit[own], leverage[own])
                )
                _project(*group[:2], group.packed, group.row_starts(), *arrays)
                continue
            roots, step = group.roots(), max(1, BATCH // max(group.columns.size, 1))
            for some in (slice(i, i + step) for i in range(0, len(rows), step)):
                held = x[group.columns, some]
                fit[own, some] = (group.centres[:, None, :] @ held)[:, 0]
                leverage[own, some] = ((roots @ held) ** 2).sum(axis=1)
        return fit[:, : len(rows)], leverage[:, : len(rows)]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The integers from each start, end to end."""
    firsts = counts.cumsum() - counts
    return np.repeat(starts - firsts, counts) + np.arange(counts.sum())


@compiled
def _project(
    columns: Ints, centres: Floats, packed: Floats, starts: Ints, x: Floats, fit: Floats,
    leverage: Floats,
) -> None:  # fmt: skip
    """As `SparseFits.project`; the last three are arrays of lanes."""
    blocks, width = len(fit) // len(columns), columns.shape[1]
    for m in range(len(columns)):
        for first in range(0, blocks, 4):
            out, own = m * blocks + first, (x, columns[m], blocks, first)
            z = _combine(*own, centres[m], width)
            for i in range(4):
                lanes.store(fit, out + i, z[i])
            a = b = c = d = lanes.fill(0.0)
            for j in range(width):
                z = _combine(*own, packed[m, starts[j] :], starts[j + 1] - starts[j])
                a, b = a + z[0] * z[0], b + z[1] * z[1]
                c, d = c + z[2] * z[2], d + z[3] * z[3]
            z = a, b, c, d
            for i in range(4):
                lanes.store(leverage, out + i, z[i])


@inlined
def _combine(
    x: Floats, columns: Ints, blocks: int, first: int, factors: Floats, count: int
) -> tuple[lanes.Lanes, ...]:
    """Four blocks of rows, times the first factors on these columns."""
    a = b = c = d = lanes.fill(0.0)
    for i in range(count):
        at, factor = columns[i] * blocks + first, factors[i]
        a, b = a + lanes.load(x, at) * factor, b + lanes.load(x, at + 1) * factor
        c, d = c + lanes.load(x, at + 2) * factor, d + lanes.load(x, at + 3) * factor
    return a, b, c, d
