"""What adding or dropping each of eight columns would do to a factor.

The columns are *staged*, one to a lane, and their coordinates, pivots and products with
the residual follow the model as it changes. A staged column may be one of the model's
own. With a unit vector for A'x, and zero for x'x and x'y, the same formulas then say what
dropping it does. For the model {a, x} in `factor`, U = [[1, 0.6], [0, 0.8]], and x has
c = (0, 1.25) and the pivot -1.5625: without it the determinant is 1.5625 times as large.
"""

import numpy as np

from dppreg.engine.sampler.factor_arrays import ModelFactor
from dppreg.support import lanes
from dppreg.support.jit import called, inlined
from dppreg.support.lanes import (
    WIDTH,
    Lanes,
    fill,
    gather,
    if_above,
    larger,
    load,
    store,
    total,
)
from dppreg.support.types import Bools, Floats, Ints


@inlined
def stage(f: ModelFactor, terms: Ints, first: int, starts: Ints, held: Bools) -> None:
    """Stage these terms' first columns, unless those from `first` on are staged."""
    staged, sides, stale = f.staged, f.sides, f.now.projected < 0
    for i in range(first, len(terms)):
        stale = (
            stale or staged[i] != starts[terms[i]] or sides[i] != 1 - 2 * held[terms[i]]
        )
    for i in range(WIDTH * stale):
        term = terms[min(i, len(terms) - 1)]
        staged[i], sides[i], f.now.projected = starts[term], 1 - 2 * held[term], -1
    project(f)


@called
def project(f: ModelFactor) -> None:
    """Bring the staged columns' coordinates, pivots and products up to date."""
    now, source = f.now, f.source
    node, k, first = source.nodes[now.node], now.rank, max(now.projected, 0)
    if now.projected == k:
        return
    C, U, rhs, rows = f.coordinates, f.U, f.rhs, len(f.residual)
    staged, columns, outside = f.staged, f.columns, larger(load(f.sides, 0), 0.0)
    fresh, now.projected = now.projected < 0, k
    if fresh and node.gram < 0:
        _fetch(f)
    pivots, products = load(f.pivots, 0), load(f.products, 0)
    if node.gram >= 0:
        gram, scale = source.grams[node.gram], node.scale * outside
        for row in range(first, k):
            store(C, row, gather(gram[columns[row]], staged) * scale)
        if fresh:
            pivots = (
                gather(source.diagonals[node.gram], staged) * node.scale + node.ridge
            )
    else:
        for row in range(first, k):
            store(
                C,
                row,
                _dots(source.roots[node.root, columns[row]], f.vectors) * outside,
            )
    if fresh:
        pivots, products = pivots * outside, gather(source.xy, staged) * outside
        for j in range(WIDTH * (total(outside) < WIDTH)):
            for row in range(k if f.sides[j] < 0 else 0):
                if columns[row] == staged[j]:
                    C[row, j] = 1.0
    # Forward substitution, four rows at a time so that no sum waits for the last.
    for top in range(first, k, 4):
        a, b, c, d = load(C, top), load(C, top + 1), load(C, top + 2), load(C, top + 3)
        for row in range(top):
            known = load(C, row)
            a, b = a - _entry(U, row, top) * known, b - _entry(U, row, top + 1) * known
            c, d = (
                c - _entry(U, row, top + 2) * known,
                d - _entry(U, row, top + 3) * known,
            )
        for row in range(top, min(top + 4, k)):
            known = a * (1 / _entry(U, row, row))
            store(C, row, known)
            pivots, products = (
                pivots - known * known,
                products - _entry(rhs, row, 0) * known,
            )
            a, b = (
                b - _entry(U, row, row + 1) * known,
                c - _entry(U, row, row + 2) * known,
            )
            c = d - _entry(U, row, row + 3) * known
    store(f.pivots, 0, pivots)
    store(f.products, 0, products)
    fetching = 0.8 * rows if node.gram < 0 else 8 + min(len(source.xy) / 100, 12)
    now.work += 40 + (k - first) * (fetching + 0.3 * (k + first))


@inlined
def ratios(f: ModelFactor) -> Lanes:
    """What each staged column does to the determinant, or 0 if that is in doubt.

    With an exact U the error of a pivot is only about epsilon times the column's slopes.
    """
    node, pivots = f.source.nodes[f.now.node], load(f.pivots, 0)
    doubt, slopes = fill(node.healthy), fill(1.0)
    if f.now.careful:
        for row in range(f.now.rank):
            slope = load(f.coordinates, row) * (1 / f.U[row, row])
            slopes += slope * slope
        doubt = doubt * 1e-4 * lanes.sqrt(slopes)
    entering = if_above(pivots, doubt, larger(pivots, node.ridge), 0.0)
    return if_above(
        load(f.sides, 0), 0.0, entering, (f.now.passed == 0) * -1.0 * pivots
    )


@inlined
def _entry(A: Floats, row: int, column: int) -> float:
    """A[row, column], without the test for a negative index."""
    return A[np.uint64(row), np.uint64(column)]


@inlined
def _fetch(f: ModelFactor) -> None:
    """Put the staged columns in `vectors`, and their squared lengths in `pivots`."""
    node, scales = f.source.nodes[f.now.node], f.source.row_scales[f.now.node]
    root, vectors = f.source.roots[node.root], f.vectors
    staged, squares = f.staged, fill(node.ridge)
    for r in range(len(scales)):
        x = gather(root[:, r], staged) * scales[r]
        squares += x * x
        # Cross-products are taken with rows of the root that have not been scaled.
        store(vectors, r, x * scales[r])
    store(f.pivots, 0, squares)
    f.now.work += 3 * len(scales)


@inlined
def _dots(x: Floats, vectors: Floats) -> Lanes:
    a = b = c = d = fill(0.0)
    for r in range(0, len(x) - 3, 4):
        a, b = a + x[r] * load(vectors, r), b + x[r + 1] * load(vectors, r + 1)
        c, d = c + x[r + 2] * load(vectors, r + 2), d + x[r + 3] * load(vectors, r + 3)
    for r in range(len(x) // 4 * 4, len(x)):
        a += x[r] * load(vectors, r)
    return a + b + (c + d)
