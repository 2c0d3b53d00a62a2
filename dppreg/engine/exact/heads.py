"""Triangular factors for a list of heads.

A factor's columns are those to be kept (y and the tail), then the head's in reverse.
To include a column, rotate rows from the bottom up until it is zero below the first
row, and drop that row. The columns before it are then again triangular, and hold
their residuals; those after it are passed over at no cost. With y, a and b:

    y a b         . . B      B**2 is b's pivot,
    0 a b   ->    y a 0      and the new y**2 is the RSS of y on b.
    0 0 b         0 a 0

In lexicographic order a head shares all but its last term with an earlier one, whose
factor is still on the stack, so each head costs one such sweep for each new column.

A column of the data with no pivot is aliased, and changes nothing. A tail's columns are
never aliased in a model that counts, so only its head decides whether a term is idle.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.idle import Aliasing, has_idle_term, note_aliased
from dppreg.engine.exact.plan import Layout, Plan, centred_logs
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.correlation import KernelMatrix
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.linalg import DEPENDENT, triangle
from dppreg.support.types import Bools, Floats, Ints

#: Added to sums of squares, so that a zero column needs no branch.
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class TriangularFactor:
    """A triangular factor with a row here for each of its columns.

    Attributes
    ----------
    kept
        How many leading columns are left for the tail to work on.
    least_pivot
        A column with a pivot below this is aliased. It is 0 for a kernel.
    log_scale
        The log of what the matrix was divided by.
    singular
        Whether this is a kernel under which overlapping terms have no weight.
    """

    columns: Floats
    kept: int
    least_pivot: float
    log_scale: float = 0.0
    singular: bool = False


def _columns(root: Floats) -> Floats:
    R = triangle(root) if len(root) else np.zeros((1, root.shape[1]))
    return np.ascontiguousarray(R.T)


def data_factor(plan: Plan, data: Reduced) -> TriangularFactor:
    root = np.column_stack([data.y, data.X[:, plan.columns]])
    return TriangularFactor(_columns(root), 1 + len(plan.tail), DEPENDENT)


def kernel_factor(plan: Plan, matrix: KernelMatrix) -> TriangularFactor | None:
    """Its determinants include the prior odds. None if they are all 1."""
    space = plan.space
    if matrix.is_identity and not space.log_odds:
        return None
    root = matrix.root[:, plan.columns]
    if matrix.ridge:
        root = np.concatenate([root, np.sqrt(matrix.ridge) * np.eye(root.shape[1])])
    log_scale = centred_logs(matrix)[0]
    shares = np.repeat(np.divide(space.log_odds or 0.0, space.widths), space.widths)
    root = root * np.exp((shares[plan.columns] - log_scale) / 2)
    return TriangularFactor(
        _columns(root), len(plan.tail), 0.0, log_scale, not matrix.ridge
    )


class Reduction(NamedTuple):
    """What is left of a factor after each of a batch of heads.

    Attributes
    ----------
    blocks
        For each block of eight heads, the kept triangle in lanes, column by column.
        y is NaN after a head with an idle term.
    log_det, rank, overlaps
        By head, padded like the blocks: the log of the product of a kernel's pivots;
        the data's rank; and whether a column that is not zero is aliased.
    dropped
        If asked for, by head and by column in order of inclusion: the dropped row,
        at the kept columns and then at the head's own columns, last first. An aliased
        column's is zero.
    """

    blocks: Floats
    log_det: Floats
    rank: Ints
    overlaps: Bools
    dropped: Floats


class _Stack(NamedTuple):
    """The factors along the current head. Depth counts its columns, as included."""

    #: By place: the factor after the terms before it, and the term that came next.
    factors: Floats
    terms: Ints
    #: By depth: the column included, the row dropped, and the log determinant before.
    columns: Ints
    rows: Floats
    log_dets: Floats
    cos: Floats
    sin: Floats


def reduce_heads(
    plan: Plan, factor: TriangularFactor, heads: Ints, keep_rows: bool = False
) -> Reduction:
    kept, (longest, deepest) = factor.kept, plan.largest_head
    padded = -(-len(heads) // lanes.WIDTH) * lanes.WIDTH
    out = Reduction(
        lanes.empty(padded // lanes.WIDTH, kept * (kept + 1) // 2),
        np.full(padded, -np.inf),
        np.zeros(padded, dtype=np.int64),
        np.zeros(padded, dtype=np.bool_),
        np.empty((len(heads) * keep_rows, deepest, kept + deepest)),
    )
    out.blocks[-1] = np.nan
    width, height = factor.columns.shape
    stack = _Stack(
        np.empty((longest + 1, width, height)),
        np.full(longest + 1, -1, dtype=np.int64),
        np.empty(deepest, dtype=np.int64),
        np.empty((deepest, width)),
        np.zeros(deepest + 1),
        *np.empty((2, height)),
    )
    stack.factors[0] = factor.columns
    aliasing = Aliasing.empty(deepest, plan.layout)
    _reduce(heads, plan.layout, kept, factor.least_pivot, stack, aliasing, out)
    return out


@compiled
def _reduce(
    heads: Ints,
    layout: Layout,
    kept: int,
    least_pivot: float,
    stack: _Stack,
    aliasing: Aliasing,
    out: Reduction,
) -> None:
    height = stack.factors.shape[2]
    for h in range(len(heads)):
        size, d = heads[h, 0], 0
        extended = h + 1 < len(heads) and heads[h + 1, 0] > size
        for place in range(size):
            term = heads[h, 2 + place]
            width = layout.widths[term]
            if stack.terms[place] == term:
                d += width
                continue
            # A head that the next does not extend needs the kept columns only.
            leaf = place + 1 == size and not extended
            stack.terms[place], stack.terms[place + 1] = (-1 if leaf else term), -1
            first = layout.first_columns[term] + kept - layout.tail
            for c in range(first, first - width, -1):
                needed = kept if leaf and c == first - width + 1 else c
                source = place if c == first else place + 1
                pivot = _sweep(stack, source, place + 1, d, c, needed, least_pivot)
                if least_pivot == 0:
                    log_pivot = np.log(pivot) if pivot > 1e10 * TINY else -np.inf
                    stack.log_dets[d + 1] = stack.log_dets[d] + log_pivot
                aliasing.counts[d + 1] = aliasing.counts[d]
                aliasing.overlaps[d + 1] = aliasing.overlaps[d]
                if pivot < least_pivot:
                    note_aliased(aliasing, stack.rows, stack.columns, d)
                d += 1
        out.log_det[h], out.rank[h] = stack.log_dets[d], d - aliasing.counts[d]
        out.overlaps[h] = aliasing.overlaps[d]
        for j in range(kept):
            for q in range(j + 1):
                value = stack.factors[size, j, q] if q < height else 0.0
                out.blocks[h >> 3, j * (j + 1) // 2 + q, h & 7] = value
        if aliasing.counts[d] and has_idle_term(aliasing, layout, heads[h]):
            out.blocks[h >> 3, 0, h & 7] = np.nan
        for e in range(d if len(out.dropped) else 0):
            for j in range(kept):
                out.dropped[h, e, j] = stack.rows[e, j]
            for later in range(e, d):
                out.dropped[h, e, kept + d - 1 - later] = stack.rows[
                    e, stack.columns[later]
                ]


@inlined
def _sweep(
    stack: _Stack, old: int, new: int, d: int, c: int, needed: int, least_pivot: float
) -> float:
    """Include column c at depth d, for the first `needed` columns. Returns its pivot."""
    factors = stack.factors
    bottom = min(c, factors.shape[2] - 1)
    # Rotations below the needed columns do nothing but sum squares.
    turn, squares = min(needed, bottom), TINY
    for q in range(turn, bottom + 1):
        squares += factors[old, c, q] ** 2
    length = np.sqrt(squares)
    if turn == bottom and factors[old, c, bottom] < 0:
        length = -length
    for q in range(turn - 1, -1, -1):
        squares += factors[old, c, q] ** 2
        longer = np.sqrt(squares)
        stack.cos[q], stack.sin[q] = factors[old, c, q] / longer, length / longer
        length = longer
    stack.columns[d] = c
    if squares < least_pivot:
        for j in range(needed):
            stack.rows[d, j] = 0.0
            for q in range(min(j, bottom) + 1):
                factors[new, j, q] = factors[old, j, q]
        stack.rows[d, c] = 0.0
        return squares
    for j in range(needed):
        carry = factors[old, j, bottom] if j >= bottom else 0.0
        if j >= bottom:
            factors[new, j, bottom] = 0.0
        for q in range(min(j, bottom - 1), -1, -1):
            a, cos, sin = factors[old, j, q], stack.cos[q], stack.sin[q]
            factors[new, j, q] = cos * carry - sin * a
            carry = cos * a + sin * carry
        stack.rows[d, j] = carry
    stack.rows[d, c] = length
    return squares
