"""Condense a pass into a few thousand points that stand for all the models.

The evidence is a sum of det(K) f(RSS) within each class of models with one size and
k. On a narrow bin of RSS, f is as good as a polynomial of degree 7, so the bin's
first eight moments are all that the sum needs; they become signed weights at eight
Chebyshev points. Bins cut the octaves of x = 1 + (RSS - floor) / unit evenly, so they
are finest beside the best models of a class, and found from the bits of x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Plan, Span
from dppreg.engine.exact.tails import (
    Batch,
    Tree,
    expand_data,
    expand_kernel,
    kernel_det,
)
from dppreg.engine.optimise import Points
from dppreg.likelihoods.quadratic.gtable import NODES, TO_COEFFICIENTS
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import exp, if_above, larger, load, store
from dppreg.support.types import Floats, Ints

#: Bins to an octave are 2**bits.
COARSE, FINE = 3, 7
# The columns of `_Cells.table`. For a block of heads the last gives way to the factor on
# their determinants, and minus their least RSS.
_START, _FLOOR, _PER_UNIT, _LOG_TOP = range(4)
_FACTOR, _LESS_RSS, _FIELDS = range(3, 6)


class _Cells(NamedTuple):
    """A `Binning` as the kernel reads it: the class by size and k, and its row."""

    classes: Ints
    table: Floats
    bits: int
    max_columns: int


def model_classes(plan: Plan, deficiency: int) -> tuple[Ints, Ints]:
    """Every pair of size and k that the limits allow, as two arrays.

    A model's k is at most `deficiency` below its number of columns.
    """
    space = plan.space
    reach = np.zeros((space.spare_terms + 1, space.max_columns + 1), dtype=bool)
    reach[0, space.max_columns - space.spare_columns] = True
    for term in space.optional:
        width = space.widths[term]
        reach[1:, width:] |= reach[:-1, :-width].copy()
    for _ in range(min(deficiency, space.max_columns)):
        reach[:, :-1] |= reach[:, 1:]
    size, k = np.nonzero(reach)
    return size + len(space.always), k


@dataclass(frozen=True, eq=False)
class Binning:
    """The bins of each class.

    Attributes
    ----------
    floor
        At most the class's least RSS.
    log_top
        At least the log of its largest determinant, so that sums cannot overflow.
    """

    size: Ints
    k: Ints
    floor: Floats
    unit: Floats
    log_top: Floats
    bits: int

    @cached_property
    def starts(self) -> Ints:
        octaves = np.log2(1 + (1.001 - self.floor) / self.unit).astype(np.int64) + 1
        return np.concatenate([[0], np.cumsum(octaves << self.bits)])

    def points(self, moments: Floats) -> tuple[Points, Floats]:
        """The points for summed moments, and the half-width of each one's bin."""
        used = np.flatnonzero(moments[:, 0] > 0)
        c = np.searchsorted(self.starts, used, side="right") - 1
        octave, within = np.divmod(used - self.starts[c], 2**self.bits)
        width = self.unit[c] * 2.0 ** (octave - self.bits)
        middle = (
            self.floor[c] + self.unit[c] * (2.0**octave - 1) + width * (within + 0.5)
        )
        weights = moments[used] @ TO_COEFFICIENTS.T
        with np.errstate(divide="ignore"):
            log_weight = np.log(np.abs(weights)) + self.log_top[c, None]
        points = Points(
            np.repeat(self.size[c].astype(float), len(NODES)),
            np.repeat(self.k[c].astype(float), len(NODES)),
            (middle[:, None] + width[:, None] * NODES).ravel(),
            log_weight.ravel(),
            np.sign(weights).ravel(),
        )
        return points, np.repeat(width / 2, len(NODES))


def bin_span(tree: Tree, binning: Binning, span: Span) -> tuple[Floats, Floats]:
    """The moments in each bin, and the least RSS in each class."""
    t, count = len(tree.plan.tail), len(binning.size)
    # Forbidden models go to one more class, which has no weight and is cut off.
    classes = np.full((binning.size.max() + t + 1, binning.k.max() + t + 1), count)
    classes[binning.size, binning.k] = np.arange(count)
    columns = binning.starts[:-1], binning.floor, 1 / binning.unit, binning.log_top
    table = np.vstack([np.column_stack(columns), [0, 0, 0, np.inf]])
    moments = lanes.empty(binning.starts[-1])
    moments[:] = 0
    least = np.ones(count + 1)
    by_size = lanes.empty(_FIELDS * (t + 1))
    cells = _Cells(classes, table, binning.bits, tree.plan.space.max_columns)
    for batch, _ in tree.batches(span):
        _bin(batch, cells, by_size, moments, least)
    return moments, least[:-1]


@inlined
def _class_of(batch: Batch, cells: _Cells, h: int, more: int) -> int:
    h = min(h, len(batch.heads) - 1)
    if batch.heads[h, 1] + more > cells.max_columns:
        return len(cells.table) - 1
    return cells.classes[batch.heads[h, 0] + more, batch.ranks[h] + more]


@compiled
def _bin(
    batch: Batch, cells: _Cells, by_size: Floats, moments: Floats, least: Floats
) -> None:
    """`by_size` holds, for each size of tail, the lanes of every one of _FIELDS."""
    for block in range(len(batch.ranks) // 8):
        expand_data(batch, block)
        expand_kernel(batch, block, 0)
        for more in range(batch.t + 1):
            row = _FIELDS * more
            for i in range(8):
                c = _class_of(batch, cells, 8 * block + i, more)
                columns = (
                    batch.heads[min(8 * block + i, len(batch.heads) - 1), 1] + more
                )
                for field in range(_LOG_TOP):
                    by_size[row + field, i] = cells.table[c, field]
                by_size[row + _FACTOR, i] = (
                    columns * batch.log_scales[0] - cells.table[c, _LOG_TOP]
                )
            log_factor = load(by_size, row + _FACTOR) + load(batch.log_dets, block)
            store(by_size, row + _FACTOR, exp(log_factor))
            store(by_size, row + _LESS_RSS, -1.0)
        for mask in range(len(batch.bit_counts)):
            row = _FIELDS * batch.bit_counts[mask]
            rss = load(batch.rss, mask)
            store(
                by_size,
                row + _LESS_RSS,
                larger(0.0 - rss, load(by_size, row + _LESS_RSS)),
            )
            weight = load(by_size, row + _FACTOR) * kernel_det(batch, mask)
            above = (rss - load(by_size, row + _FLOOR)) * load(by_size, row + _PER_UNIT)
            x = larger(above + 1.0, 1.0)
            lanes.add_powers(
                moments,
                load(by_size, row + _START) + lanes.piece(x, cells.bits),
                if_above(rss, -1.0, weight, 0.0),
                lanes.position(x, cells.bits),
            )
        for more in range(batch.t + 1):
            for i in range(8):
                c = _class_of(batch, cells, 8 * block + i, more)
                least[c] = min(least[c], -by_size[_FIELDS * more + _LESS_RSS, i])
