"""Newton's method for the mode of one model at one g, compiled for the loss `Counts`.

A model's columns are made orthonormal under the null fit's weights, those with a flat
prior first. Zellner's prior is then N(0, g I), and collinearity costs no digits. In

    (), (a), (a b), (a b c), (a c)

each model adds one column to a basis that is still there. It starts where the model
with that basis ended, so only one row of its curvature is new.

If a step moves no row's linear predictor by more than m, it changes no row's curvature
by more than a factor exp(m). That bounds the error of stopping, and shows that a step
with m <= 1 goes uphill.
"""

import math
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace.loss import MAX_ETA
from dppreg.support import lanes
from dppreg.support.jit import called, inlined
from dppreg.support.lanes import WIDTH, fill, if_above, larger, load, store, total
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats, Ints

MOST_STEPS = 200
#: Groups of eight rows that are worked on together, so as to stay in the cache.
_BAND = 48


class RowTable(NamedTuple):
    """The rows, filled up with zeros to whole lanes."""

    #: A row here for each column: `flat` orthonormal ones, then the candidates.
    columns: Floats
    n: int
    flat: int
    #: Term j has the columns from starts[j] up to starts[j + 1].
    starts: Ints
    #: As in `Counts`. Under another loss, d is NaN.
    y: Floats
    f: Floats
    d: float
    #: The null fit's linear predictor and working weights.
    eta: Floats
    weights: Floats


class Work(NamedTuple):
    """Models whose columns are the first so many of one basis. Each has a *level*."""

    basis: Floats
    #: Row j gives the j-th column that counts, which is kept[j], in terms of `basis`.
    triangle: Floats
    kept: Ints
    #: By level: the model's number of columns, its coefficients, and its log likelihood
    #: with the derivatives in the coefficients and by row.
    sizes: Ints
    theta: Floats
    fit: Floats
    gradient: Floats
    curvature: Floats
    row_slope: Floats
    row_curvature: Floats
    #: Newton's, and Cholesky's of the log posterior's curvature with its diagonal inverted.
    step: Floats
    factor: Floats
    #: For uses that end within one function: two short vectors, and one by row.
    scratch: Floats
    spare: Floats

    @classmethod
    def of(cls, table: RowTable, widest: int, levels: int) -> "Work":
        size, n = table.flat + widest + 1, len(table.y)
        rows = lanes.empty(size + 2 * levels + 1, n // WIDTH).reshape(-1, n)
        short, by_level = np.zeros((3, size)), np.zeros((2, levels, size))
        squares = np.empty((levels + 2, size, size))
        rows[: table.flat], squares[0, : table.flat] = (
            table.columns[: table.flat],
            np.eye(table.flat, size),
        )
        return cls(
            rows[:size], squares[0], np.arange(size, dtype=np.int64),
            np.full(levels, table.flat, dtype=np.int64), by_level[0], np.zeros(levels),
            by_level[1], squares[2:], rows[size : size + levels], rows[size + levels : -1],
            short[0], squares[1], short[1:], rows[-1],
        )  # fmt: skip


@called
def extend(table: RowTable, work: Work, size: int, column: int) -> int:
    """Add a column to the basis by Gram and Schmidt, unless it is aliased."""
    new, own, along = work.basis[size], work.triangle[size], work.scratch[0]
    groups, source = len(new) // WIDTH, table.columns[column]
    own[:] = 0.0
    for _ in range(2):
        along[:] = 0.0
        multiply(source, table.weights, 0, groups, work.spare)
        add_products(work.basis, size, work.spare, 0, groups, along)
        combine(work.basis, size, along, 0, groups, work.spare)
        squares = fill(0.0)
        for b in range(groups):
            left = load(source, b) - load(work.spare, b)
            squares += left * left * load(table.weights, b)
            store(new, b, left)
        for j in range(size):
            own[j] += along[j]
        if total(squares) > 1e-3:  # too little has cancelled to need a second round
            break
        source = new
    if total(squares) < DEPENDENT:
        return size
    own[size], work.kept[size] = math.sqrt(total(squares)), column
    scale = 1 / own[size]
    for b in range(groups):
        store(new, b, load(new, b) * scale)
    return size + 1


@inlined
def inherit(work: Work, near: int, level: int) -> None:
    """Start where the smaller model at the level `near` ended."""
    old, size, groups = work.sizes[near], work.sizes[level], len(work.spare) // WIDTH
    work.fit[level] = work.fit[near]
    for j in range(size):
        work.theta[level, j] = work.theta[near, j] if j < old else 0.0
        work.gradient[level, j] = work.gradient[near, j] if j < old else 0.0
        for i in range(j + 1):
            work.curvature[level, j, i] = work.curvature[near, j, i] if j < old else 0.0
    for b in range(groups):
        store(work.row_slope[level], b, load(work.row_slope[near], b))
        store(work.row_curvature[level], b, load(work.row_curvature[near], b))
    _add_derivatives(work, level, old, 0, groups)


@called
def settle(
    table: RowTable,
    work: Work,
    level: int,
    precision: float,
    tolerance: float,
    bar: float,
) -> float:
    """The log evidence at g = 1 / precision, or NaN. The mode is then theta + step.

    The error may be `tolerance`, and more in proportion as the evidence is below `bar`.
    """
    theta, step, flat = work.theta[level], work.step, table.flat
    size = work.sizes[level]
    for _ in range(MOST_STEPS):
        log_det = _factorise(work, flat, level, precision)
        for j in range(size):
            step[j] = work.gradient[level, j] - precision * theta[j] * (j >= flat)
        decrement = solve(work.factor, size, step)
        moved = combine(work.basis, size, step, 0, len(table.y) // WIDTH, work.spare)
        if not moved + decrement + log_det < np.inf:
            break
        height = _height(work, flat, level, precision)
        value = height + (decrement + (size - flat) * math.log(precision) - log_det) / 2
        error = moved * (size + decrement) / 2
        if moved < 1 and error < tolerance:
            return value
        if moved < 4 and math.exp(value + error - bar) * min(error, 1) < min(
            tolerance, 1
        ):
            return value
        sign = 1.0
        while True:
            for j in range(size):
                theta[j] += sign * step[j]
                step[j] /= 2
            evaluate(table, work, level)
            if moved <= 1 or _height(work, flat, level, precision) > height:
                break
            sign, moved = -1.0, moved / 2
    return np.nan


@inlined
def _height(work: Work, flat: int, level: int, precision: float) -> float:
    squares = 0.0
    for j in range(flat, work.sizes[level]):
        squares += work.theta[level, j] ** 2
    return work.fit[level] - precision * squares / 2


@called
def evaluate(table: RowTable, work: Work, level: int) -> None:
    """The log likelihood at theta, less a constant, with its derivatives."""
    d, groups, fit = table.d, len(table.y) // WIDTH, fill(0.0)
    slopes, curves, exps = work.row_slope[level], work.row_curvature[level], work.spare
    size = work.sizes[level]
    work.gradient[level, :] = 0.0
    for j in range(size):
        work.curvature[level, j, : j + 1] = 0.0
    for low in range(0, groups, _BAND):
        high = min(low + _BAND, groups)
        combine(work.basis, size, work.theta[level], low, high, exps)
        # In short loops the processor overlaps the groups.
        for b in range(low, high):
            shift, y = load(exps, b), load(table.y, b)
            eta = shift + load(table.eta, b)
            capped = if_above(eta, MAX_ETA, MAX_ETA, eta)
            store(exps, b, lanes.exp(capped))
            fit += y * shift - (load(table.f, b) + d * y) * (eta - capped)
        for b in range(low, high):
            e, y, f = load(exps, b), load(table.y, b), load(table.f, b)
            more = 1.0 + d * e
            share = 1.0 / more
            store(slopes, b, (y - f * e) * share)
            store(curves, b, (f + d * y) * share * (e * share))
            # log1p(d e) is log(more) plus what rounding took, which at d = 0 is all.
            fit -= (f + d * y) * share * (e - (more - 1.0) * (1 / d if d else 0.0))
        for b in range(low, high if d else low):
            trials = load(table.f, b) * (1 / d) + load(table.y, b)
            fit -= trials * lanes.log(1.0 + d * load(exps, b))
        _add_derivatives(work, level, 0, low, high)
    work.fit[level] = total(fit)


@called
def _add_derivatives(work: Work, level: int, first: int, low: int, high: int) -> None:
    """In the coefficients from `first` on, over some groups of rows."""
    basis, size, gradient = work.basis, work.sizes[level], work.gradient[level]
    slopes, curves = work.row_slope[level], work.row_curvature[level]
    add_products(basis[first:], size - first, slopes, low, high, gradient[first:])
    for j in range(first, size):
        multiply(basis[j], curves, low, high, work.spare)
        add_products(basis, j + 1, work.spare, low, high, work.curvature[level, j])


@inlined
def multiply(a: Floats, b: Floats, low: int, high: int, out: Floats) -> None:
    for i in range(low, high):
        store(out, i, load(a, i) * load(b, i))


@inlined
def add_products(
    basis: Floats, count: int, vector: Floats, low: int, high: int, out: Floats
) -> None:
    """out += basis[:count] @ vector, over some groups of rows."""
    groups, last = basis.shape[1] // WIDTH, count - 1
    for j in range(0, count, 3):  # three sums at once, so that none waits for itself
        p, q = min(j + 1, last), min(j + 2, last)
        s0 = s1 = s2 = fill(0.0)
        for b in range(low, high):
            v = load(vector, b)
            s0 += v * load(basis, j * groups + b)
            s1 += v * load(basis, p * groups + b)
            s2 += v * load(basis, q * groups + b)
        out[j] += total(s0)
        out[p] += total(s1) * (p > j)
        out[q] += total(s2) * (q > p)


@called
def combine(
    basis: Floats, count: int, weights: Floats, low: int, high: int, out: Floats
) -> float:
    """out = weights[:count] @ basis[:count] on some groups; returns its largest size."""
    groups, largest = basis.shape[1] // WIDTH, fill(0.0)
    for b in range(low, high, 4):
        p, q, r = min(b + 1, high - 1), min(b + 2, high - 1), min(b + 3, high - 1)
        s0 = s1 = s2 = s3 = fill(0.0)
        for j in range(count):
            weight = fill(weights[j])
            s0 += weight * load(basis, j * groups + b)
            s1 += weight * load(basis, j * groups + p)
            s2 += weight * load(basis, j * groups + q)
            s3 += weight * load(basis, j * groups + r)
        store(out, b, s0)
        store(out, p, s1)
        store(out, q, s2)
        store(out, r, s3)
        largest = larger(
            larger(larger(s0 * s0, s1 * s1), larger(s2 * s2, s3 * s3)), largest
        )
    most = 0.0
    for j in range(WIDTH):
        most = max(most, lanes.lane(largest, j))
    return math.sqrt(most)


@inlined
def _factorise(work: Work, flat: int, level: int, precision: float) -> float:
    """Fill in `factor`, and return the log determinant; NaN if it is not positive."""
    L, log_det, product = work.factor, 0.0, 1.0
    for i in range(work.sizes[level]):
        for j in range(i + 1):
            left = work.curvature[level, i, j] + precision * (flat <= i == j)
            for m in range(j):
                left -= L[i, m] * L[j, m]
            if j < i:
                L[i, j] = left * L[j, j]
        if not left > 0:
            return np.nan
        L[i, i], product = 1 / math.sqrt(left), product * left
        if not 1e-100 < product < 1e100:
            log_det, product = log_det + math.log(product), 1.0
    return log_det + math.log(product)


@called
def solve(L: Floats, size: int, x: Floats) -> float:
    """Replace x by A**-1 x for the A whose `factor` is L, and return x' A**-1 x."""
    squares = 0.0
    for i in range(size):
        left = x[i]
        for j in range(i):
            left -= L[i, j] * x[j]
        x[i] = left * L[i, i]
        squares += x[i] * x[i]
    for i in range(size - 1, -1, -1):
        x[i] *= L[i, i]
        for j in range(i):
            x[j] -= L[i, j] * x[i]
    return squares
