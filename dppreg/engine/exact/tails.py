"""Expand the tails of eight heads at once.

A model's tail is a bit mask, bit b for the factor's column b + 1 (column 0 is y).
Counting the masks upwards visits the tree depth first: the parent of 0b1100 is
0b1000, and the child includes the column of its lowest set bit, by the sweep that
`heads` describes. What is left of the child has b + 1 columns and lives in slot b.
So half of the models cost one rotation, a quarter two, and so on: a constant on
average. The last two columns are done in closed form.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.heads import TINY, TriangularFactor, reduce_heads
from dppreg.engine.exact.plan import Plan, Span
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import Lanes, fill, if_above, larger, load, sqrt, store
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats, Ints

#: Groups of lanes set aside for each slot: a triangle of up to 12 columns.
_SLOT = 78
#: After the slots come a determinant for each, and then the cosines and sines.
_DETS, _COS, _SIN, _WORK = 12 * _SLOT, 12 * _SLOT + 12, 12 * _SLOT + 24, 12 * _SLOT + 36

NO_BLOCKS: Floats = np.empty((0, 0, lanes.WIDTH))


class Batch(NamedTuple):
    """Some heads, with all that the expansions read and the arrays that they fill."""

    heads: Ints
    #: By head, padded like the blocks.
    ranks: Ints
    t: int
    bit_counts: Ints
    data_blocks: Floats
    #: Node after node: the blocks; log det(K_head); the log of K's scale for a column.
    kernel_blocks: Floats
    log_dets: Floats
    log_scales: Floats
    work: Floats
    rss: Floats
    kernel_rss: Floats
    kernel_dets: Floats
    rows: Floats


@dataclass(frozen=True, eq=False)
class Tree:
    """A plan with its factors: the data's, and a kernel's for each node of the prior.

    Without the first every RSS is 1, and without the others every determinant.
    """

    plan: Plan
    data: TriangularFactor | None
    kernels: tuple[TriangularFactor, ...]

    @classmethod
    def of(
        cls,
        plan: Plan,
        data: TriangularFactor | None,
        *kernels: TriangularFactor | None,
    ) -> "Tree":
        return cls(plan, data, tuple(filter(None, kernels)))

    def batches(
        self, span: Span, keep_rows: bool = False
    ) -> Iterator[tuple[Batch, Floats]]:
        """The span's heads, few enough at a time to stay in the cache."""
        numbers = (2 + len(self.plan.tail) + keep_rows * self.plan.largest_head[1]) ** 2
        for heads in self.plan.heads(span, 8 * max(1, min(2048, 2**15 // numbers))):
            yield self.batch(heads, keep_rows)

    def batch(self, heads: Ints, keep_rows: bool = False) -> tuple[Batch, Floats]:
        """Also returns the heads' dropped rows, which are empty unless kept."""
        t = len(self.plan.tail)
        work, rss, kernel_rss, kernel_dets, rows = cut_up(
            _WORK, 2**t, 2**t // 2, 2**t // 2, keep_rows * 3 * 2**t
        )
        data, data_blocks, kernel_blocks, dropped = (
            None,
            NO_BLOCKS,
            NO_BLOCKS,
            NO_BLOCKS,
        )
        log_dets = lanes.padded(np.zeros(len(heads)), -np.inf)[None]
        ranks: Ints = np.zeros(log_dets.shape[1], dtype=np.int64)
        if self.data is None:
            rss[:] = 1.0
        else:
            data = reduce_heads(self.plan, self.data, heads, keep_rows)
            data_blocks, ranks, dropped = data.blocks, data.rank, data.dropped
        if self.kernels:
            nodes = [reduce_heads(self.plan, kernel, heads) for kernel in self.kernels]
            kernel_blocks, log_dets = (
                nodes[0].blocks,
                np.array([n.log_det for n in nodes]),
            )
            if len(nodes) > 1:
                kernel_blocks = np.concatenate([node.blocks for node in nodes])
            if data is not None and data.overlaps.any():
                singular = np.array([kernel.singular for kernel in self.kernels])
                log_dets[np.ix_(singular, data.overlaps)] = -np.inf
        else:
            kernel_dets = kernel_dets[:0]
        log_scales = np.array([kernel.log_scale for kernel in self.kernels] or [0.0])
        return Batch(
            heads, ranks, t, self.plan.bit_counts, data_blocks, kernel_blocks, log_dets,
            log_scales, work, rss, kernel_rss, kernel_dets, rows,
        ), dropped  # fmt: skip


def cut_up(*sizes: int) -> list[Floats]:
    """Arrays of lanes from one allocation: this runs for every fit of a simulation."""
    scratch = lanes.empty(sum(sizes))
    return [scratch[a:b] for a, b in pairwise(accumulate(sizes, initial=0))]


@inlined
def expand_data(batch: Batch, block: int) -> None:
    """Fill `batch.rss` for one block of eight heads."""
    if len(batch.data_blocks):
        _expand(
            batch.data_blocks, block, batch.t, np.float64(DEPENDENT), batch.work,
            batch.rss, batch.rows[:0], batch.rows,
        )  # fmt: skip


@inlined
def expand_kernel(batch: Batch, block: int, node: int) -> None:
    """Fill what `kernel_det` reads."""
    if len(batch.kernel_dets):
        _expand(
            batch.kernel_blocks, node * len(batch.ranks) // 8 + block, batch.t - 1, 0.0,
            batch.work, batch.kernel_rss, batch.kernel_dets, batch.rows[:0],
        )  # fmt: skip


@inlined
def kernel_det(batch: Batch, mask: int) -> Lanes:
    """The tail's factor of det(K), less `log_scale`.

    K's first tail column took y's place in the expansion, which halves the work:
    adding that column multiplies the determinant by its RSS.
    """
    if not len(batch.kernel_dets):
        return fill(1.0)
    det = load(batch.kernel_dets, mask >> 1)
    return larger(det * load(batch.kernel_rss, mask >> 1), 0.0) if mask & 1 else det


@compiled
def _expand(
    blocks: Floats,
    block: int,
    t: int,
    least_pivot: float,
    work: Floats,
    rss: Floats,
    dets: Floats,
    rows: Floats,
) -> None:
    """The RSS of column 0 for every mask: NaN where a pivot is below `least_pivot`.

    `dets`, unless empty, gets the product of the pivots. `rows`, unless empty, gets
    each mask's dropped row over the pivot's root, then the reciprocal pivot, packed
    in the order of the masks.
    """
    for i in range(blocks.shape[1]):
        store(work, t * _SLOT + i, load(blocks, block * blocks.shape[1] + i))
    store(work, _DETS + t, 1.0)
    step = 4 if t >= 2 and not len(rows) else 1
    written = 0
    for mask in range(0, 1 << t, step):
        b = lanes.lowest_bit(mask | 1 << t)
        here = b * _SLOT
        if mask:
            parent = lanes.lowest_bit(mask & (mask - 1) | 1 << t)
            column = parent * _SLOT + (b + 1) * (b + 2) // 2
            length = load(work, column + b + 1)
            pivot = length * length + TINY
            length = if_above(pivot, 2 * TINY, length, np.sqrt(TINY))
            inverse = length
            for q in range(b, -1, -1):
                c = load(work, column + q)
                pivot += c * c
                longer = sqrt(pivot)
                inverse = 1.0 / longer
                store(work, _COS + q, c * inverse)
                store(work, _SIN + q, length * inverse)
                length = longer
            for j in range(b + 1):
                start = j * (j + 1) // 2
                carry = fill(0.0)
                for q in range(j, -1, -1):
                    a = load(work, parent * _SLOT + start + q)
                    cos, sin = load(work, _COS + q), load(work, _SIN + q)
                    store(work, here + start + q, cos * carry - sin * a)
                    carry = cos * a + sin * carry
                if len(rows):
                    store(rows, written + j, carry * inverse)
            if len(rows):
                store(rows, written + b + 1, inverse * inverse)
                written += b + 2
            store(work, here, if_above(pivot, least_pivot, load(work, here), np.nan))
            store(work, _DETS + b, load(work, _DETS + parent) * pivot)
        y = load(work, here)
        y *= y
        det = load(work, _DETS + b)
        store(rss, mask, y)
        if len(dets):
            store(dets, mask, det)
        if step == 4:
            # The columns are (y, 0, 0), (a0, a1, 0) and (b0, b1, b2).
            a0, a1 = load(work, here + 1), load(work, here + 2)
            b0, b1, b2 = (
                load(work, here + 3),
                load(work, here + 4),
                load(work, here + 5),
            )
            cross = a0 * b1 - a1 * b0
            a1, b2 = a1 * a1, b2 * b2
            only_a, b_rest = a0 * a0 + a1, b1 * b1 + b2
            only_b, both = b0 * b0 + b_rest, cross * cross + only_a * b2
            with_b = if_above(only_b, least_pivot, y, np.nan)
            with_both = if_above(both, least_pivot * only_b, with_b, np.nan)
            store(
                rss, mask + 1, if_above(only_a, least_pivot, y, np.nan) * (a1 / only_a)
            )
            store(rss, mask + 2, with_b * (b_rest / only_b))
            store(rss, mask + 3, with_both * (a1 * b2 / both))
            if len(dets):
                store(dets, mask + 1, det * only_a)
                store(dets, mask + 2, det * only_b)
                store(dets, mask + 3, det * both)
