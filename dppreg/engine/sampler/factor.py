"""A model's triangular factor, kept up to date as columns come and go.

A chain holds one factor of the data and one of the kernel. With the model's columns
A = QU, a further column x has the coordinates c = Q'x and the pivot x'x - c'c, its
squared distance from them. The pivots multiply to the determinant, and x lowers the RSS
by (x'r)^2 / pivot, where r is the residual of y. Take unit columns a and x with
a'x = 0.6, a'y = 0.5 and x'y = 0.7. The model {a} has RSS 0.75; then c = 0.6, the pivot
is 0.64, x'r = 0.7 - 0.6 * 0.5 = 0.4, and {a, x} has RSS 0.75 - 0.16 / 0.64 = 0.5.

As a rule the coordinates come from cross-products, as U'c = A'x, which takes no pass
over the rows; see `staging`. That loses half the digits. So when a pivot of the model or
its RSS is small the factor turns *careful*: it forms Q, and takes each new column in by
repeated Gram-Schmidt.

A column that depends on the others is *passed over*. Its coordinates are kept, and it
takes the place of any column whose leaving makes it independent again.
"""

import numpy as np

from dppreg.engine.sampler.factor_arrays import ModelFactor
from dppreg.engine.sampler.source import HEALTHY
from dppreg.engine.sampler.staging import project
from dppreg.support.jit import called, compiled, inlined
from dppreg.support.lanes import (
    WIDTH,
    by_reference,
    fill,
    load,
    store,
    total,
)
from dppreg.support.types import Floats, Ints

#: A smaller coefficient in a dependency is rounding noise.
NEGLIGIBLE = 1e-6


@called
def rebuild(f: ModelFactor, node: int, columns: Ints) -> None:
    """Factor these columns afresh."""
    now = f.now
    now.node, now.careful = node, False
    for _ in range(2):
        now.rank, now.passed, now.projected, now.rss, now.log_det = 0, 0, -1, 1.0, 0.0
        for r in range(len(f.residual) * now.careful):
            f.residual[r] = f.source.y[r]
        if extend(f, columns):
            return
        now.careful = True


@compiled
def measure(factor: ModelFactor, columns: Ints, ends: Ints, log_dets: Floats) -> None:
    """At each node, the log determinant of each run of `columns` that `ends` marks."""
    f = by_reference(factor)
    for node in range(len(log_dets)):
        for i in range(len(ends) - 1):
            rebuild(f, node, columns[ends[i] : ends[i + 1]])
            log_dets[node, i] = -np.inf if f.now.passed else f.now.log_det


@called
def extend(f: ModelFactor, columns: Ints) -> bool:
    """Add these columns. False if that takes a careful factor, and so a `rebuild`."""
    now, node = f.now, f.source.nodes[f.now.node]
    U, rhs, entering = f.U, f.rhs, f.entering
    for i in range(len(columns)):
        if now.careful:
            pivot, product = _orthogonalise(f, columns[i])
        else:
            pivot, product = _look_up(f, columns[i:])
            if node.dependent < pivot <= node.healthy:
                return False
        _mark_moved(f, columns[i], columns[i] + 1)
        k = now.rank
        if pivot <= node.dependent:
            f.passed[now.passed] = columns[i]
            now.passed += 1
            for row in range(k):
                rhs[row, now.passed] = entering[row]
            continue
        length = np.sqrt(pivot)
        for row in range(k):
            U[row, k] = entering[row]
        for j in range(now.passed):
            rhs[k, j + 1] = 0.0
        U[k, k], rhs[k, 0], f.columns[k] = length, product / length, columns[i]
        now.rank, now.log_det = k + 1, now.log_det + np.log(pivot)
        now.rss -= rhs[k, 0] ** 2
        now.work += 40 + 2 * k
        if now.careful:
            q, rest = f.basis[k], f.rest
            for r in range(len(q)):
                q[r] = rest[r] / length
            _move_residual(f, k, -rhs[k, 0])
        elif now.rss < HEALTHY:
            return False
    return True


@inlined
def _look_up(f: ModelFactor, columns: Ints) -> tuple[float, float]:
    """The first column's pivot and product with the residual, from its lane."""
    node, staged, sides, at = f.source.nodes[f.now.node], f.staged, f.sides, 0
    while at < WIDTH and (staged[at] != columns[0] or sides[at] <= 0):
        at += 1
    if at == WIDTH or f.now.projected < 0:
        at, f.now.projected = 0, -1
        for j in range(WIDTH):
            staged[j], sides[j] = columns[min(j, len(columns) - 1)], 1.0
    project(f)
    entering, coordinates = f.entering, f.coordinates
    for row in range(f.now.rank):
        entering[row] = coordinates[row, at]
    pivot = max(f.pivots[at], node.ridge)
    return pivot if pivot > node.healthy else _distance(f, columns[0]), f.products[at]


@called
def _orthogonalise(f: ModelFactor, column: int) -> tuple[float, float]:
    """The same by Gram-Schmidt, which leaves the column's residual in `rest`."""
    node, scales = f.source.nodes[f.now.node], f.source.row_scales[f.now.node]
    rest, entering, k = f.rest, f.entering, f.now.rank
    vector = f.source.roots[node.root, column]
    for r in range(len(rest)):
        rest[r] = vector[r] * scales[r]
    for turn in range(node.passes):
        for row in range(k):
            along = _dot(f.basis[row], rest)
            entering[row] = along + (entering[row] if turn else 0.0)
            _add_multiple(rest, -along, f.basis[row])
    f.now.work += (20 + 0.3 * len(rest)) * (3 + node.passes * k)
    return _dot(rest, rest), _dot(rest, f.residual)


@inlined
def _dot(x: Floats, y: Floats) -> float:
    some, rest = fill(0.0), 0.0
    for group in range(len(x) // WIDTH):
        some += load(x, group) * load(y, group)
    for r in range(len(x) // WIDTH * WIDTH, len(x)):
        rest += x[r] * y[r]
    return total(some) + rest


@inlined
def _add_multiple(x: Floats, factor: float, y: Floats) -> None:
    for group in range(len(x) // WIDTH):
        store(x, group, load(x, group) + factor * load(y, group))
    for r in range(len(x) // WIDTH * WIDTH, len(x)):
        x[r] += factor * y[r]


@inlined
def _move_residual(f: ModelFactor, row: int, amount: float) -> None:
    _add_multiple(f.residual, amount, f.basis[row])
    f.now.rss = _dot(f.residual, f.residual)


@called
def _regress(f: ModelFactor, slopes: Floats) -> None:
    """Turn a column's coordinates into its coefficients, by back substitution."""
    k, U = f.now.rank, f.U
    for row in range(k - 1, -1, -1):
        slopes[row] = (slopes[row] - _dot(U[row, row + 1 : k], slopes[row + 1 :])) / U[
            row, row
        ]
    f.now.work += k * (15 + 0.1 * k)


@called
def _distance(f: ModelFactor, column: int) -> float:
    """The entering column's pivot from its residual, so that a zero is a zero."""
    node, scales = f.source.nodes[f.now.node], f.source.row_scales[f.now.node]
    root, slopes, rest, k = f.source.roots[node.root], f.slopes[0], f.rest, f.now.rank
    for row in range(k):
        slopes[row] = f.entering[row]
    _regress(f, slopes)
    for r in range(len(rest)):
        rest[r] = root[column, r]
    for row in range(k):
        if abs(slopes[row]) > 1e-13:  # a dependency seldom involves many columns
            _add_multiple(rest, -slopes[row], root[f.columns[row]])
    for r in range(len(rest)):
        rest[r] *= scales[r]
    f.now.work += len(rest) * (1 + 0.1 * k)
    return _dot(rest, rest)


@called
def remove(f: ModelFactor, start: int, stop: int) -> bool:
    """Take out the columns from `start` up to `stop`. False as in `extend`."""
    now, node, healthy = f.now, f.source.nodes[f.now.node], True
    _mark_moved(f, start, stop)
    for i in range(now.passed - 1, -1, -1):
        if start <= f.passed[i] < stop:
            _forget(f, i)
    if now.careful or now.projected != now.rank:
        now.projected = -1
    for place in range(now.rank - 1, -1, -1):
        if not start <= f.columns[place] < stop:
            continue
        now.log_det -= np.log(_rotate_out(f, place) ** 2)
        last, substitute = now.rank - 1, 1
        for i in range(2, now.passed + 1):
            substitute = (
                i if abs(f.rhs[last, i]) > abs(f.rhs[last, substitute]) else substitute
            )
        pivot = f.rhs[last, substitute] ** 2
        if now.passed and pivot > node.dependent:
            for row in range(now.rank):
                f.U[row, last] = f.rhs[row, substitute]
            f.columns[last], now.log_det = (
                f.passed[substitute - 1],
                now.log_det + np.log(pivot),
            )
            healthy &= now.careful or pivot > node.healthy
            _forget(f, substitute - 1)
            continue
        now.rank, now.rss = last, now.rss + f.rhs[last, 0] ** 2
        if now.careful:
            _move_residual(f, last, f.rhs[last, 0])
        elif now.projected >= 0:
            freed, now.projected = load(f.coordinates, last), last
            store(f.pivots, 0, load(f.pivots, 0) + freed * freed)
            store(f.products, 0, load(f.products, 0) + f.rhs[last, 0] * freed)
    return healthy


@inlined
def _mark_moved(f: ModelFactor, start: int, stop: int) -> None:
    staged, sides = f.staged, f.sides
    for j in range(WIDTH):
        sides[j] = 0.0 if start <= staged[j] < stop else sides[j]


@inlined
def _forget(f: ModelFactor, i: int) -> None:
    last = f.now.passed
    f.passed[i], f.now.passed = f.passed[last - 1], last - 1
    for row in range(f.now.rank):
        f.rhs[row, i + 1] = f.rhs[row, last]


@inlined
def _rotate_out(f: ModelFactor, place: int) -> float:
    """Delete a column of U, so that the last direction of Q is the one that it added.

    Returns the column's coordinate in that direction.
    """
    now, U, k = f.now, f.U, f.now.rank
    reach = U[place, place]
    for row in range((place + 1) * (place < k - 1)):
        target, origin = U[row, place:], U[row, place + 1 :]
        for group in range((k - place + WIDTH - 2) // WIDTH):
            store(target, group, load(origin, group))
    for row in range(place, k - 1):
        f.columns[row] = f.columns[row + 1]
        upper, lower, shifted = U[row, row:], U[row + 1, row + 1 :], U[row + 1, row:]
        scale = 1 / np.sqrt(upper[0] ** 2 + lower[0] ** 2)
        cos, sin = upper[0] * scale, lower[0] * scale
        reach *= sin
        for group in range((k - row + WIDTH - 2) // WIDTH):
            a, b = load(upper, group), load(lower, group)
            store(upper, group, cos * a + sin * b)
            store(shifted, group, cos * b - sin * a)
        _rotate(f.rhs, row, now.passed + 1, cos, sin)
        if now.careful:
            _rotate(f.basis, row, len(f.residual), cos, sin)
        elif now.projected >= 0:
            _rotate(f.coordinates, row, WIDTH, cos, sin)
    now.work += 40 + (k - place) * (25 + 0.15 * k + 0.3 * now.careful * len(f.residual))
    return reach


@inlined
def _rotate(A: Floats, row: int, count: int, cos: float, sin: float) -> None:
    upper, lower = A[row], A[row + 1]
    for j in range(count):
        upper[j], lower[j] = (
            cos * upper[j] + sin * lower[j],
            cos * lower[j] - sin * upper[j],
        )


@called
def regress_passed(f: ModelFactor) -> None:
    """Prepare for `is_spanned`: row 1 + i of `slopes` expresses `passed[i]`."""
    for i in range(1, f.now.passed + 1):
        for row in range(f.now.rank):
            f.slopes[i, row] = f.rhs[row, i]
        _regress(f, f.slopes[i])


@inlined
def is_spanned(f: ModelFactor, start: int, stop: int, table: Floats) -> bool:
    """Whether the columns from `start` up to `stop` lie in the span of the others.

    The other columns that were passed over must then make up for each of theirs in U:
    their coefficients on those must have full rank.
    """
    count, passed = 0, f.now.passed
    for place in range(f.now.rank):
        if not start <= f.columns[place] < stop:
            continue
        row = table[count]
        for i in range(passed):
            row[i] = 0.0 if start <= f.passed[i] < stop else f.slopes[i + 1, place]
        for earlier in range(count + 1):
            along = 0.0
            for i in range(passed):
                along += row[i] * table[earlier, i]
            if earlier == count and along < NEGLIGIBLE**2:
                return False
            for i in range(passed):
                row[i] -= along * table[earlier, i] if earlier < count else 0.0
        for i in range(passed):
            row[i] /= np.sqrt(along)
        count += 1
    return True
