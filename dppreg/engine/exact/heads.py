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
"""

from dataclasses import dataclass

import numpy as np

from dppreg.engine.exact.plan import Plan, centred_logs
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.correlation import KernelMatrix
from dppreg.support import lanes
from dppreg.support.jit import compiled
from dppreg.support.linalg import DEPENDENT, triangle
from dppreg.support.types import Floats, Ints

#: Added to sums of squares, so that a zero column needs no branch.
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Factor:
    """A triangular factor with a row here for each of its columns.

    Attributes
    ----------
    kept
        How many leading columns are left for the tail to work on.
    least_pivot
        A head with a pivot below this is dependent, and gets a NaN for y.
    log_scale
        The log of what the matrix was divided by.
    """

    columns: Floats
    kept: int
    least_pivot: float
    log_scale: float


def _factor(root: Floats, kept: int, least_pivot: float, log_scale: float) -> Factor:
    R = triangle(root) if len(root) else np.zeros((1, root.shape[1]))
    return Factor(np.ascontiguousarray(R.T), kept, least_pivot, log_scale)


def data_factor(plan: Plan, data: Reduced) -> Factor:
    root = np.column_stack([data.y, data.X[:, plan.columns]])
    return _factor(root, 1 + len(plan.tail), DEPENDENT, 0.0)


def kernel_factor(plan: Plan, matrix: KernelMatrix) -> Factor | None:
    """None for the identity, whose determinants are all 1."""
    if matrix.is_identity:
        return None
    root = matrix.root[:, plan.columns]
    if matrix.ridge:
        root = np.concatenate([root, np.sqrt(matrix.ridge) * np.eye(root.shape[1])])
    log_scale = centred_logs(matrix)[0]
    return _factor(root * np.exp(-log_scale / 2), len(plan.tail), 0.0, log_scale)


@dataclass(frozen=True, eq=False)
class Reduction:
    """What is left of a factor after each of a batch of heads.

    Attributes
    ----------
    blocks
        For each block of eight heads, the kept triangle in lanes, column by column.
    log_det
        By head, padded like the blocks: the log of the product of its pivots.
    dropped
        If asked for, by head and by column in order of inclusion: the dropped row,
        at the kept columns and then at the head's own columns, last first.
    """

    blocks: Floats
    log_det: Floats
    dropped: Floats


def reduce_heads(
    plan: Plan, factor: Factor, heads: Ints, keep_rows: bool = False
) -> Reduction:
    kept, deepest = factor.kept, plan.largest_head[1]
    n_blocks = -(-len(heads) // lanes.WIDTH)
    blocks = lanes.empty(n_blocks, kept * (kept + 1) // 2)
    blocks[-1] = np.nan
    log_det = np.full(n_blocks * lanes.WIDTH, -np.inf)
    dropped = np.empty((len(heads) * keep_rows, deepest, kept + deepest))
    width, height = factor.columns.shape
    stack = np.empty((deepest + 1, width, height))
    stack[0] = factor.columns
    _reduce(
        heads,
        plan.first_columns + (kept - len(plan.tail)),
        plan.widths,
        kept,
        factor.least_pivot,
        stack,
        np.empty((deepest + 1, width + 1)),
        np.empty((2, height)),
        np.full(deepest + 1, -1, dtype=np.int64),
        blocks,
        log_det,
        dropped,
    )
    return Reduction(blocks, log_det, dropped)


@compiled
def _reduce(
    heads: Ints,
    first_column: Ints,
    widths: Ints,
    kept: int,
    least_pivot: float,
    stack: Floats,
    top: Floats,
    rotation: Floats,
    path: Ints,
    blocks: Floats,
    log_det: Floats,
    dropped: Floats,
) -> None:
    """stack[d] is the factor after the columns path[:d], and top[d] the row dropped
    next; the last entry of top[d] is the log determinant so far."""
    height, last = stack.shape[2], stack.shape[1]
    top[0, last] = 0.0
    for h in range(len(heads)):
        size, d = heads[h, 0], 0
        extended = h + 1 < len(heads) and heads[h + 1, 0] > size
        for place in range(size):
            term = heads[h, 2 + place]
            for c in range(first_column[term], first_column[term] - widths[term], -1):
                if path[d] != c:
                    # A head that the next does not extend needs the kept columns only.
                    leaf = d + 1 == heads[h, 1] and not extended
                    path[d], path[d + 1] = (-1 if leaf else c), -1
                    bottom = min(c, height - 1)
                    needed = kept if leaf else c
                    # Rotations below the needed columns do nothing but sum squares.
                    turn = min(needed, bottom)
                    squares = TINY
                    for q in range(turn, bottom + 1):
                        squares += stack[d, c, q] ** 2
                    length = np.sqrt(squares)
                    if turn == bottom and stack[d, c, bottom] < 0:
                        length = -length
                    for q in range(turn - 1, -1, -1):
                        squares += stack[d, c, q] ** 2
                        longer = np.sqrt(squares)
                        rotation[0, q] = stack[d, c, q] / longer
                        rotation[1, q] = length / longer
                        length = longer
                    for j in range(needed):
                        carry = stack[d, j, bottom] if j >= bottom else 0.0
                        if j >= bottom:
                            stack[d + 1, j, bottom] = 0.0
                        for q in range(min(j, bottom - 1), -1, -1):
                            a, cos, sin = stack[d, j, q], rotation[0, q], rotation[1, q]
                            stack[d + 1, j, q] = cos * carry - sin * a
                            carry = cos * a + sin * carry
                        top[d, j] = carry
                    top[d, c] = length
                    if least_pivot == 0:
                        pivot = np.log(squares) if squares > 1e10 * TINY else -np.inf
                        top[d + 1, last] = top[d, last] + pivot
                    elif squares < least_pivot:
                        stack[d + 1, 0, 0] = np.nan
                d += 1
        log_det[h] = top[d, last] if least_pivot == 0 else 0.0
        for j in range(kept):
            for q in range(j + 1):
                value = stack[d, j, q] if q < height else 0.0
                blocks[h >> 3, j * (j + 1) // 2 + q, h & 7] = value
        if len(dropped):
            for e in range(d):
                term = heads[h, 1 + size]
                final = first_column[term] - widths[term] + 1
                for j in range(kept):
                    dropped[h, e, j] = top[e, j]
                dropped[h, e, kept] = top[e, final]
                for later in range(e, d - 1):
                    dropped[h, e, kept + d - 1 - later] = top[e, path[later]]
