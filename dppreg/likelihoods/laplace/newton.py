"""Newton's method for the mode of one model at one g, compiled for `Counts` and Cox's loss.

A model's columns are made orthonormal under the null fit's weights, those with a flat
prior first. Zellner's prior is then N(0, g I), and collinearity costs no digits. In

    (), (a), (a b), (a b c), (a c)

each model adds one column to a basis that is still there. It starts where the model
with that basis ended, so only one row of its curvature is new. A model with no such
parent starts from the last model's linear predictor.

If a step moves no row's linear predictor by more than m, it changes no row's curvature
by more than a factor exp(m). That bounds the error of stopping, and shows that a step
with m <= 1 goes uphill. But the rows that move most are often those that are predicted
so surely that they do not count. So `_corrected` weighs each row by its leverage, which
also gives the next term in the evidence, and saves a step or two.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dppreg.likelihoods.laplace.bases import RawColumns
from dppreg.likelihoods.laplace.loss import MAX_ETA
from dppreg.likelihoods.laplace.risk import RiskTable, add_up, expect
from dppreg.support import lanes
from dppreg.support.jit import called, inlined
from dppreg.support.lanes import WIDTH, fill, if_above, larger, load, store, total
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats, Ints

#: The error allowed in a log evidence.
PRECISE = 1e-7
MOST_STEPS = 200
#: Groups of eight rows that are worked on together, so as to stay in the cache.
_BAND = 48
#: A row whose curvature has underflowed cannot come to count within this distance.
FARTHEST = 20.0
#: A row that is running away has a leverage near 1 and moves by 1, which gives an error
#: of 0.5 however far the mode is. So only smaller errors are believed.
BELIEVED = 0.25
#: Places in `Work.notes`.
_LEVEL, _LOG_DET, _PER_DECREMENT, MOMENTS, BUDGET, TOLERANCE = range(6)
_Four = tuple[lanes.Lanes, lanes.Lanes, lanes.Lanes, lanes.Lanes]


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
    #: By column, the log of how much larger a g it may need than others do, because a
    #: few far rows make up its variance.
    reach: Floats
    raw: RawColumns
    #: None unless the loss is Cox's. Then y has the events, as for Poisson counts.
    risks: RiskTable | None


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
    #: For uses that end within one function: two short vectors, and two by row.
    scratch: Floats
    spare: Floats
    second: Floats
    #: By row: the variance of eta, and the derivative of the log of its curvature.
    variances: Floats
    tilts: Floats
    #: The level that those are for, or -1, and the log determinant then; the last ratio of
    #: an error to the decrement; whether the covariance has to be precise too; the log of
    #: the most that the evidence itself may err; and the tolerance that this last gave.
    notes: Floats
    #: Four groups of rows for each column.
    block: Floats
    #: For Cox's loss; and by column and event, what `add_up` gives.
    risks: Any
    means: Floats

    @classmethod
    def of(cls, table: RowTable, widest: int, levels: int) -> "Work":
        size, n = table.flat + widest + 1, len(table.y)
        rows = lanes.empty(size + 2 * levels + 4, n // WIDTH).reshape(-1, n)
        short, by_level = np.zeros((3, size)), np.zeros((2, levels, size))
        events = len(table.risks.at) if table.risks else 0
        squares = np.empty((levels + 2, size, size))
        rows[: table.flat], squares[0, : table.flat] = (
            table.columns[: table.flat],
            np.eye(table.flat, size),
        )
        return cls(
            rows[:size], squares[0], np.arange(size, dtype=np.int64),
            np.full(levels, table.flat, dtype=np.int64), by_level[0], np.zeros(levels),
            by_level[1], squares[2:], rows[size : size + levels], rows[size + levels : -4],
            short[0], squares[1], short[1:], rows[-1], rows[-2], rows[-3], rows[-4],
            np.array([-1.0, 0.0, 0.0, 1.0, np.inf, 0.0]), lanes.empty(4 * size).ravel(),
            table.risks and table.risks.room(1), np.zeros((size + 1, -(-events // WIDTH) * WIDTH)),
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
def inherit(table: RowTable, work: Work, near: int, level: int) -> None:
    """Start where the smaller model at the level `near` ended."""
    old, size, groups = work.sizes[near], work.sizes[level], len(work.spare) // WIDTH
    work.fit[level], work.notes[_LEVEL] = work.fit[near], -1
    for j in range(size):
        work.theta[level, j] = work.theta[near, j] if j < old else 0.0
        work.gradient[level, j] = work.gradient[near, j] if j < old else 0.0
        for i in range(j + 1):
            work.curvature[level, j, i] = work.curvature[near, j, i] if j < old else 0.0
    if _evaluated_cox(table, work, level, table.risks):
        return
    for b in range(groups):
        store(work.row_slope[level], b, load(work.row_slope[near], b))
        store(work.row_curvature[level], b, load(work.row_curvature[near], b))
    band = _band(groups)
    for low in range(0, groups, band):
        _add_derivatives(work, level, old, low, min(low + band, groups))


@inlined
def _band(groups: int) -> int:
    """Near `_BAND`, so that no band is short: each ends with many sums across lanes."""
    return -(-groups // max((groups + _BAND // 2) // _BAND, 1))


@inlined
def project(table: RowTable, work: Work, level: int, shift: Floats) -> None:
    """Start as near as the model can come to the null fit's eta plus `shift`."""
    groups, theta = len(table.y) // WIDTH, work.theta[level]
    theta[:] = 0.0
    multiply(shift, table.weights, 0, groups, work.spare)
    add_products(work.basis, work.sizes[level], work.spare, 0, groups, theta)
    evaluate(table, work, level)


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
    size, loosest = work.sizes[level], tolerance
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
        afforded = math.log1p(math.exp(min(work.notes[BUDGET] - value, 99.0))) / 2
        tolerance = work.notes[TOLERANCE] = min(loosest, max(afforded, PRECISE))
        if moved < 1 and error < tolerance:
            return value
        if moved < 4 and _is_negligible(value, error, tolerance, bar):
            return value
        expected = work.notes[_PER_DECREMENT] * decrement
        # It fades, or one odd model would stop all later tries.
        work.notes[_PER_DECREMENT] *= 0.98
        if work.notes[MOMENTS]:
            expected = math.sqrt(size * expected / 2)
        by_row = moved < FARTHEST and table.risks is None
        if by_row and _suffices(value, expected, tolerance, bar):
            change, error = _corrected(table, work, level, log_det, decrement, moved)
            if _suffices(value + change, error, tolerance, bar):
                return value + change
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
def _is_negligible(value: float, error: float, tolerance: float, bar: float) -> bool:
    return math.exp(value + error - bar) * min(error, 1) < min(tolerance, 1)


@inlined
def _suffices(value: float, error: float, tolerance: float, bar: float) -> bool:
    """For an error from `_corrected`, which is near the real one: so with room to spare."""
    if error < min(tolerance / 2, BELIEVED):
        return True
    return error < 1 and _is_negligible(value, error, tolerance / 4, bar)


@called
def _corrected(
    table: RowTable,
    work: Work,
    level: int,
    log_det: float,
    decrement: float,
    moved: float,
) -> tuple[float, float]:
    """What the third derivatives add to the evidence, and the error that is left.

    `spare` has each row's move m. With its curvature c, tilt t and leverage h = c v, the
    log determinant grows by the sum of h t m, and the height falls by that of c t m^3 / 6.
    """
    if work.notes[_LEVEL] != level:
        _find_variances(table, work, level)
        work.notes[_LEVEL], work.notes[_LOG_DET] = level, log_det
    change = first = second = fill(0.0)
    for b in range(len(table.y) // WIDTH):
        m, c = load(work.spare, b), load(work.row_curvature[level], b)
        v, growth = load(work.variances, b) * 0.5, load(work.tilts, b) * m
        both, rise = v + m * m * (1 / 6), larger(growth, 0.0)
        most = c * (lanes.exp(rise) if moved > 1 else 1.0 + 2.0 * rise)
        change -= c * growth * both
        first += most * v * larger(m, 0.0 - m)
        second += most * both * m * m
    if moved <= 1:  # a longer step says little about the short ones
        work.notes[_PER_DECREMENT] = total(second) / (decrement + 1e-300)
    # The variances may be those at another g.
    stale = 2 * abs(log_det - work.notes[_LOG_DET]) / work.sizes[level]
    return total(change), total(second) + total(first) * max(stale, work.notes[MOMENTS])


@inlined
def _find_variances(table: RowTable, work: Work, level: int) -> None:
    """By forward substitution in `factor`, for four groups of rows at a time."""
    L, basis, block, groups = work.factor, work.basis, work.block, len(table.y) // WIDTH
    for b in range(0, groups, 4):
        p, q, r = min(b + 1, groups - 1), min(b + 2, groups - 1), min(b + 3, groups - 1)
        v0 = v1 = v2 = v3 = fill(0.0)
        for j in range(work.sizes[level]):
            s0, s1, s2, s3 = _four(basis, j * groups, b, p, q, r)
            for i in range(j):
                u = _four(block, 4 * i, 0, 1, 2, 3)
                s0, s1, s2, s3 = _plus((s0, s1, s2, s3), fill(-L[j, i]), u)
            s0, s1, s2, s3 = s0 * L[j, j], s1 * L[j, j], s2 * L[j, j], s3 * L[j, j]
            _store_four(block, 4 * j, 4 * j + 1, 4 * j + 2, 4 * j + 3, (s0, s1, s2, s3))
            v0, v1, v2, v3 = v0 + s0 * s0, v1 + s1 * s1, v2 + s2 * s2, v3 + s3 * s3
        _store_four(work.variances, b, p, q, r, (v0, v1, v2, v3))
    for b in range(groups):
        y = load(table.y, b)
        mean, trials = (
            y - load(work.row_slope[level], b),
            load(table.f, b) + table.d * y,
        )
        store(work.tilts, b, 1.0 - 2 * table.d * mean / (trials + 1e-300))


@inlined
def _height(work: Work, flat: int, level: int, precision: float) -> float:
    squares = 0.0
    for j in range(flat, work.sizes[level]):
        squares += work.theta[level, j] ** 2
    return work.fit[level] - precision * squares / 2


@called
def evaluate(table: RowTable, work: Work, level: int) -> None:
    """The log likelihood at theta, less a constant, with its derivatives."""
    if _evaluated_cox(table, work, level, table.risks):
        return
    d, groups, fit = table.d, len(table.y) // WIDTH, fill(0.0)
    slopes, curves, exps = work.row_slope[level], work.row_curvature[level], work.spare
    size, work.notes[_LEVEL] = work.sizes[level], -1
    work.gradient[level, :] = 0.0
    for j in range(size):
        work.curvature[level, j, : j + 1] = 0.0
    band = _band(groups)
    for low in range(0, groups, band):
        high = min(low + band, groups)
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
def _evaluated_cox(
    table: RowTable, work: Work, level: int, risks: RiskTable | None
) -> bool:
    """The curvature is that of Poisson counts, less what the risk sets' means explain."""
    if risks is None:  # as an argument, so that for other losses no more is compiled
        return False
    size, groups, fit = work.sizes[level], len(table.y) // WIDTH, fill(0.0)
    eta, curves, counts = work.spare, work.row_curvature[level], risks.counts
    combine(work.basis, size, work.theta[level], 0, groups, eta)
    for b in range(groups):
        fit += load(table.y, b) * load(eta, b)
        store(eta, b, load(eta, b) + load(table.eta, b))
    expect(risks, work.risks, 0, eta, curves)
    work.fit[level], work.gradient[level, :] = total(fit), 0.0
    for i in range(len(counts)):
        work.fit[level] -= counts[i] * work.risks.logs[0, i]
    for b in range(groups):
        store(work.row_slope[level], b, load(table.y, b) - load(curves, b))
    means, scaled = work.means, work.means[-1]
    for j in range(size):
        add_up(risks, work.risks, 0, work.basis[j], means[j])
        for i in range(len(counts)):
            scaled[i] = -means[j, i] / counts[i]
        out = work.curvature[level, j]
        out[: j + 1] = 0.0
        add_products(means, j + 1, scaled, 0, len(scaled) // WIDTH, out)
    band = _band(groups)
    for low in range(0, groups, band):
        _add_derivatives(work, level, 0, low, min(low + band, groups))
    return True


@called
def _add_derivatives(work: Work, level: int, first: int, low: int, high: int) -> None:
    """In the coefficients from `first` on, over some groups of rows."""
    basis, size, gradient = work.basis, work.sizes[level], work.gradient[level]
    slopes, curves = work.row_slope[level], work.row_curvature[level]
    add_products(basis[first:], size - first, slopes, low, high, gradient[first:])
    out, odd = work.curvature[level], (size - first) % 2
    if odd:
        multiply(basis[first], curves, low, high, work.spare)
        add_products(basis, first + 1, work.spare, low, high, out[first])
    for j in range(first + odd, size, 2):
        multiply(basis[j], curves, low, high, work.spare)
        multiply(basis[j + 1], curves, low, high, work.second)
        for i in range(0, j + 2, 3):
            _add_block(work, j, i, low, high, out)


@inlined
def _add_block(work: Work, j: int, i: int, low: int, high: int, out: Floats) -> None:
    """Two rows and three columns from out[j, i] on: more sums would not fit AVX2's registers."""
    basis, groups = work.basis, len(work.spare) // WIDTH
    p, q = min(i + 1, j + 1), min(i + 2, j + 1)
    a0 = a1 = a2 = b0 = b1 = b2 = fill(0.0)
    for b in range(low, high):
        x, y = load(work.spare, b), load(work.second, b)
        c0, c1, c2, _ = _four(basis, b, i * groups, p * groups, q * groups, 0)
        a0, b0, a1, b1 = a0 + x * c0, b0 + y * c0, a1 + x * c1, b1 + y * c1
        a2, b2 = a2 + x * c2, b2 + y * c2
    above, below = (total(a0), total(a1), total(a2)), (total(b0), total(b1), total(b2))
    for m in range(min(3, j + 2 - i)):
        out[j + 1, i + m] += below[m]
        if i + m <= j:
            out[j, i + m] += above[m]


@inlined
def _four(array: Floats, start: int, a: int, b: int, c: int, d: int) -> _Four:
    a, b, c, d = start + a, start + b, start + c, start + d
    return load(array, a), load(array, b), load(array, c), load(array, d)


@inlined
def _store_four(array: Floats, a: int, b: int, c: int, d: int, x: _Four) -> None:
    store(array, a, x[0])
    store(array, b, x[1])
    store(array, c, x[2])
    store(array, d, x[3])


@inlined
def _plus(s: _Four, by: lanes.Lanes, x: _Four) -> _Four:
    return s[0] + by * x[0], s[1] + by * x[1], s[2] + by * x[2], s[3] + by * x[3]


@inlined
def multiply(a: Floats, b: Floats, low: int, high: int, out: Floats) -> None:
    for i in range(low, high):
        store(out, i, load(a, i) * load(b, i))


@inlined
def add_products(
    basis: Floats, count: int, vector: Floats, low: int, high: int, out: Floats
) -> None:
    """out += basis[:count] @ vector, over some groups of rows."""
    groups, last, zero = basis.shape[1] // WIDTH, count - 1, fill(0.0)
    for j in range(0, count, 4):  # four sums at once, so that none waits for itself
        p, q, r = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        s = zero, zero, zero, zero
        for b in range(low, high):
            rows = _four(basis, b, j * groups, p * groups, q * groups, r * groups)
            s = _plus(s, load(vector, b), rows)
        out[j] += total(s[0])
        out[p] += total(s[1]) * (p > j)
        out[q] += total(s[2]) * (q > p)
        out[r] += total(s[3]) * (r > q)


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
            rows = _four(basis, j * groups, b, p, q, r)
            s0, s1, s2, s3 = _plus((s0, s1, s2, s3), fill(weights[j]), rows)
        _store_four(out, b, p, q, r, (s0, s1, s2, s3))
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
    L, A, size = work.factor, work.curvature[level], work.sizes[level]
    log_det, product, last = 0.0, 1.0, size - 1
    for j in range(size):
        for i in range(j, size, 4):  # four rows at once, as in `add_products`
            p, q, r = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            s0, s1, s2, s3 = A[i, j], A[p, j], A[q, j], A[r, j]
            for m in range(j):
                s0, s1 = s0 - L[i, m] * L[j, m], s1 - L[p, m] * L[j, m]
                s2, s3 = s2 - L[q, m] * L[j, m], s3 - L[r, m] * L[j, m]
            L[i, j], L[p, j], L[q, j], L[r, j] = s0, s1, s2, s3
        left = L[j, j] + precision * (j >= flat)
        if not left > 0:
            return np.nan
        L[j, j], product = 1 / math.sqrt(left), product * left
        for i in range(j + 1, size):
            L[i, j] *= L[j, j]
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
