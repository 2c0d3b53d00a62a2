"""A model's triangular factor, kept together with what it leaves of other columns.

A tableau is Q'A for some columns A and an orthogonal Q that is never stored. With
the model (c, a) among the columns a, b, c, and y last, it reads

       a  b  c  y
       *  *  P  *      the first k rows are triangular in the model's order,
       P  *  0  *      with the pivots P
       0  r  0  r      the other rows are residuals
       0  r  0  r

Adding b multiplies the Gram determinant by d = r_b'r_b and lowers the RSS by c^2 / d,
with c = r_b'r_y. So every candidate's worth is known at once, and only a move that is
accepted costs a pass over the residuals. Nothing is squared before it is projected,
which keeps tiny pivots accurate.

The array is flat, with `blocks` lanes to a row. Rows 0 and 1 hold d and c, the
tableau's `rows` rows follow, and a spare row lets loops take two rows at a time.
"""

import math

import numpy as np

from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH, fill, load, store, total
from dppreg.support.types import Floats, Ints

#: The row at which the tableau proper starts, and the rows that it needs besides.
TOP = 2
EXTRA_ROWS = 3


@inlined
def _get(A: Floats, i: int) -> float:
    """A[i], without the test for a negative index that would slow the inner loops."""
    return A[np.uintp(i)]


@compiled
def measure(A: Floats, blocks: int, rows: int, k: int) -> None:
    """Work out d and c from the residuals of the first k pivots."""
    width = blocks * WIDTH
    for b in range(blocks):
        d = c = fill(0.0)
        for r in range(TOP + k, TOP + rows):
            x = load(A, r * blocks + b)
            d += x * x
            c += x * _get(A, (r + 1) * width - 1)
        store(A, b, d)
        store(A, blocks + b, c)


@compiled
def release(A: Floats, blocks: int, low: int, k: int, out: Floats) -> None:
    """Write to `out` the d and c of the model cut back from k pivots to `low`."""
    for b in range(blocks):
        d, c = load(A, b), load(A, blocks + b)
        for r in range(TOP + low, TOP + k):
            x = load(A, r * blocks + b)
            d += x * x
            c += x * _get(A, (r + 1) * blocks * WIDTH - 1)
        store(out, b, d)
        store(out, blocks + b, c)


@compiled
def append(A: Floats, blocks: int, rows: int, k: int, column: int, v: Floats) -> None:
    """Make `column` pivot k by a Householder reflection; `v` is scratch."""
    width, top, end = blocks * WIDTH, TOP + k, TOP + rows
    if top >= end:
        return
    square, largest = 0.0, 0.0
    for r in range(top, end):
        v[np.uintp(r)] = x = _get(A, r * width + column)
        square += x * x
        largest = max(largest, abs(x))
    v[end] = 0.0
    # With a large entry on top, rows of tiny scale keep their relative accuracy.
    lead = top
    while abs(v[lead]) < largest / 64:
        lead += 1
    v[top], v[lead] = v[lead], v[top]
    pivot = -math.copysign(math.sqrt(square), v[top])
    v[top] -= pivot
    scale = 1 / (pivot * v[top]) if square > 0 else 0.0
    # Backwards, so that the new residuals of y are there for the other columns.
    for b in range(blocks - 1, -1, -1):
        first = load(A, lead * blocks + b)
        store(A, lead * blocks + b, load(A, top * blocks + b))
        even, odd = first * v[top], fill(0.0)
        r = top + 1
        while r < end:
            odd += load(A, r * blocks + b) * _get(v, r)
            even += load(A, (r + 1) * blocks + b) * _get(v, r + 1)
            r += 2
        t = (even + odd) * scale
        store(A, top * blocks + b, first + t * v[top])
        d0 = d1 = c0 = c1 = fill(0.0)
        r = top + 1
        while r < end:
            x0 = load(A, r * blocks + b) + t * _get(v, r)
            x1 = load(A, (r + 1) * blocks + b) + t * _get(v, r + 1)
            store(A, r * blocks + b, x0)
            store(A, (r + 1) * blocks + b, x1)
            d0 += x0 * x0
            d1 += x1 * x1
            c0 += x0 * _get(A, (r + 1) * width - 1)
            c1 += x1 * _get(A, (r + 2) * width - 1)
            r += 2
        store(A, b, d0 + d1)
        store(A, blocks + b, c0 + c1)
    for r in range(top + 1, end):
        A[np.uintp(r * width + column)] = 0.0
    A[column] = A[width + column] = 0.0


@compiled
def sink(A: Floats, blocks: int, order: Ints, position: int, k: int) -> None:
    """Move the pivot at `position` to the end by Givens rotations.

    `order` lists the pivots' columns before the move, and is left as it is.
    """
    width = blocks * WIDTH
    for i in range(position, k - 1):
        upper = (TOP + i) * blocks
        at = upper * WIDTH + order[i + 1]
        x, y = _get(A, at), _get(A, at + width)
        length = math.sqrt(x * x + y * y)
        if length > 0:
            cos, sin = x / length, y / length
            for b in range(upper, upper + blocks):
                p, q = load(A, b), load(A, b + blocks)
                store(A, b, p * cos + q * sin)
                store(A, b + blocks, q * cos - p * sin)
            A[at + width] = 0.0


@compiled
def orthogonalise(V: Floats, blocks: int, count: int) -> tuple[float, float, float]:
    """Householder QR of `count` vectors of `blocks` lanes, and of y after them.

    Returns the log Gram determinant, the least squared pivot, and y's RSS. Each
    reflection uses up one coordinate, which is then set to exactly zero. Gram-Schmidt
    would leave rounding there, and that can exceed all that remains of a kernel's root.
    """
    log_det, least, square = 0.0, math.inf, 0.0
    for i in range(count + 1):
        sums = fill(0.0)
        for b in range(i * blocks, (i + 1) * blocks):
            sums += load(V, b) * load(V, b)
        square = total(sums)
        if i == count:
            break
        if not square > 0:
            return -math.inf, 0.0, 1.0
        log_det += math.log(square)
        least = min(least, square)
        start, lead = i * blocks * WIDTH, 0
        while _get(V, start + lead) ** 2 < square / (2 * blocks * WIDTH):
            lead += 1
        pivot = math.copysign(math.sqrt(square), V[start + lead])
        V[start + lead] += pivot
        scale = 1 / (pivot * V[start + lead])
        for j in range(i + 1, count + 1):
            sums = fill(0.0)
            for b in range(blocks):
                sums += load(V, i * blocks + b) * load(V, j * blocks + b)
            slope = total(sums) * scale
            for b in range(blocks):
                at = j * blocks + b
                store(V, at, load(V, at) - load(V, i * blocks + b) * slope)
            V[j * blocks * WIDTH + lead] = 0.0
    return log_det, least, square


@compiled
def try_group(
    A: Floats, blocks: int, rows: int, k: int, column: int, count: int, V: Floats
) -> tuple[float, float, float]:
    """`orthogonalise` for adding `count` columns from `column` to k pivots."""
    height, width = rows - k, blocks * WIDTH
    if height < count:
        return -math.inf, 0.0, 1.0
    tall = (height + WIDTH - 1) // WIDTH
    for i in range(count + 1):
        store(V, (i + 1) * tall - 1, 0.0)
        start = (TOP + k) * width + (column + i if i < count else width - 1)
        for r in range(height):
            V[i * tall * WIDTH + r] = A[start + r * width]
    return orthogonalise(V, tall, count)


@compiled
def factor_models(
    columns: Floats,
    root_ridge: float,
    y: Floats,
    starts: Ints,
    terms: Ints,
    ends: Ints,
    V: Floats,
    out: Floats,
) -> None:
    """`orthogonalise` from scratch for the models terms[ends[i] : ends[i + 1]].

    `columns` has a row for each column; a ridge adds a row of the identity to each.
    """
    rows = columns.shape[1]
    for i in range(len(ends) - 1):
        k = 0
        for at in range(ends[i], ends[i + 1]):
            k += starts[terms[at] + 1] - starts[terms[at]]
        height = rows + k if root_ridge > 0 else rows
        if k > height:
            out[i, 0], out[i, 1], out[i, 2] = -math.inf, 0.0, 1.0
            continue
        tall = (height + WIDTH - 1) // WIDTH
        for b in range((k + 1) * tall):
            store(V, b, 0.0)
        j = 0
        for at in range(ends[i], ends[i + 1]):
            for column in range(starts[terms[at]], starts[terms[at] + 1]):
                for r in range(rows):
                    V[j * tall * WIDTH + r] = columns[column, r]
                if root_ridge > 0:
                    V[j * tall * WIDTH + rows + j] = root_ridge
                j += 1
        for r in range(len(y)):
            V[k * tall * WIDTH + r] = y[r]
        out[i, 0], out[i, 1], out[i, 2] = orthogonalise(V, tall, k)
