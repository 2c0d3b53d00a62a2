"""Laplace's approximation for a list of models, compiled.

A model's columns are made orthonormal under the null fit's weights, those with a flat
prior first. Zellner's prior is then N(0, g I), and collinearity costs no digits. In

    (), (a), (a b), (a b c), (a c)

each model adds one column to a basis that is still there, and Newton's method starts
from the mode of the model that had that basis.

If a step moves no row's linear predictor by more than m, it changes no row's curvature
by more than a factor exp(m). That bounds the error of stopping, and shows that a step
with m <= 1 goes uphill.

A prior on g is integrated by the trapezoid rule in log g, walking outwards from a guess
at the peak. Each node starts from the last one's gradient and curvature. Those in the
tails need so little precision that they seldom read the rows again.
"""

import math
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.glm.families import MAX_ETA
from dppreg.support import lanes
from dppreg.support.jit import called, compiled, inlined
from dppreg.support.lanes import fill, if_above, larger, load, store, total
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Bools, Floats, Ints

_MOST_STEPS = 200
#: Groups of eight rows that are worked on together, so as to stay in the cache.
_BAND = 48
#: A mode that moves a linear predictor this far for each unit of log g is running away.
DRIFT = 0.5


class Table(NamedTuple):
    """The rows, filled up with zeros to whole lanes."""

    #: A row here for each column: `flat` orthonormal ones, then the candidates.
    columns: Floats
    flat: int
    #: Term j has the columns from starts[j] up to starts[j + 1].
    starts: Ints
    #: As in `Counts`.
    y: Floats
    f: Floats
    d: float
    #: The null fit's linear predictor and working weights.
    eta: Floats
    weights: Floats


class Grid(NamedTuple):
    """Evenly spaced nodes of log g; a g that is given is the only one."""

    log_g: Floats
    #: The logs of the prior's mass at each node, and beyond it (below, then above).
    log_mass: Floats
    log_beyond: Floats
    #: By rank, `GPrior.log_least`.
    log_least: Floats
    #: How many nodes make one unit of log g, and how many the prior's own `step`.
    per_unit: float
    per_step: float
    #: The node near which a model of one coefficient would peak, and the last node of a
    #: model whose mode is running away.
    peak: int
    cut: int


class Work(NamedTuple):
    """The current model. Its `size` is the number of columns in `basis`."""

    basis: Floats
    #: Row j gives the j-th column that counts in terms of `basis`.
    triangle: Floats
    kept: Ints
    #: By position among the model's columns: which it is, and the size after it.
    sources: Ints
    sizes: Ints
    #: By size, the mode of the model with that much of the basis, if it is `known`.
    modes: Floats
    known: Bools
    theta: Floats
    step: Floats
    #: For any use that ends within one function.
    scratch: Floats
    #: Those of the log likelihood at theta.
    gradient: Floats
    curvature: Floats
    #: Cholesky's, of the log posterior's curvature, with its diagonal inverted.
    factor: Floats
    #: With a number for each row of the data.
    by_row: Floats
    row_curvature: Floats
    spare: Floats

    @classmethod
    def of(cls, table: Table, widest: int) -> "Work":
        size, groups = table.flat + widest + 1, len(table.y) // lanes.WIDTH
        rows = lanes.empty(size + 3, groups).reshape(size + 3, -1)
        squares, vectors = np.zeros((4, size, size)), np.zeros((5, size))
        places = np.full((3, size), -1, dtype=np.int64)
        return cls(
            rows[:size], squares[0], places[0], places[1], places[2], squares[1],
            np.zeros(size, dtype=bool), vectors[0], vectors[1], vectors[3:], vectors[2],
            squares[2], squares[3], rows[-3], rows[-2], rows[-1],
        )  # fmt: skip


class Found(NamedTuple):
    """By model. All but the first two may be for no model at all."""

    #: Not yet relative to the null model; NaN if Newton's method failed.
    log_evidence: Floats
    rank: Ints
    #: As in `Work`.
    kept: Ints
    triangle: Floats
    #: By node of the grid, the log of its part of the evidence.
    by_node: Floats
    #: Neighbouring nodes share a slot: their part of the evidence, and their moments.
    log_weight: Floats
    mean: Floats
    cov: Floats

    @classmethod
    def of(cls, count: int, size: int = 0, slots: int = 0, nodes: int = 0) -> "Found":
        some = count * bool(slots)
        return cls(
            np.empty(count), np.empty(count, dtype=np.int64),
            np.zeros((some, size), dtype=np.int64), np.zeros((some, size, size)),
            np.full((some, nodes), -np.inf), np.full((some, slots), -np.inf),
            np.zeros((some, slots, size)), np.zeros((some, slots, size, size)),
        )  # fmt: skip


@compiled
def score(
    table: Table,
    grid: Grid,
    terms: Ints,
    ends: Ints,
    tolerances: Floats,
    work: Work,
    found: Found,
) -> None:
    """Model i holds terms[ends[i] : ends[i + 1]]; its log evidence may err by
    tolerances[i]."""
    flat, held = table.flat, 0
    for j in range(flat):
        _copy(table.columns[j], work.basis[j], len(table.y))
        work.kept[j], work.triangle[j, j] = j, 1.0
    work.known[flat] = True
    for i in range(len(tolerances)):
        size, place = flat, 0
        for term in terms[ends[i] : ends[i + 1]]:
            for column in range(table.starts[term], table.starts[term + 1]):
                if place >= held or work.sources[place] != column:
                    work.sources[place], held = column, place + 1
                    work.sizes[place] = _extend(table, work, size, column)
                size, place = work.sizes[place], place + 1
        near = size
        while not work.known[near]:
            near -= 1
        for j in range(size):
            work.theta[j] = work.modes[near, j] if j < near else 0.0
        found.rank[i] = size - flat
        found.log_evidence[i] = _integral(
            table, grid, work, size, tolerances[i], found, i
        )
        for j in range(size if len(found.kept) else 0):
            found.kept[i, j] = work.kept[j]
            _copy(work.triangle[j], found.triangle[i, j], j + 1)


@called
def _extend(table: Table, work: Work, size: int, column: int) -> int:
    """Add a column to the basis by Gram and Schmidt, unless it is aliased."""
    new, own, groups = work.basis[size], work.triangle[size], len(table.y) // 8
    _copy(table.columns[column], new, len(new))
    own[:] = 0.0
    for _ in range(2):
        for b in range(groups):
            store(work.spare, b, load(new, b) * load(table.weights, b))
        along = work.scratch[0]
        along[:] = 0.0
        _add_products(work.basis, size, work.spare, 0, groups, along)
        _combine(work.basis, size, along, 0, groups, work.spare)
        squares = fill(0.0)
        for b in range(groups):
            left = load(new, b) - load(work.spare, b)
            squares += left * left * load(table.weights, b)
            store(new, b, left)
        for j in range(size):
            own[j] += along[j]
        if total(squares) > 1e-3:  # too little has cancelled to need a second round
            break
    work.known[size + 1 :] = False
    if total(squares) < DEPENDENT:
        return size
    own[size], work.kept[size] = math.sqrt(total(squares)), column
    scale = 1 / own[size]
    for b in range(groups):
        store(new, b, load(new, b) * scale)
    return size + 1


@inlined
def _integral(
    table: Table,
    grid: Grid,
    work: Work,
    size: int,
    tolerance: float,
    found: Found,
    i: int,
) -> float:
    k, digits = size - table.flat, math.log(2 + 2 / tolerance)
    # The integrand is like a gamma density of shape (k + 1) / 2, in log g.
    widest = grid.per_unit / math.sqrt((digits / 8.5) ** 2 + (k + 1) * digits / 39.5)
    stride = max(1, int(min(widest, grid.per_step * 36 / digits)))
    factor, shift = math.exp(grid.log_least[k]), grid.log_least[k] * grid.per_unit
    cut = grid.cut - int(shift)
    gap = grid.cut - grid.peak + math.log(k + 1) * grid.per_unit
    first = max(cut - stride * int(gap / stride), 0)
    fit, log_total, at_first = _evaluate(table, work, size), -np.inf, 0.0
    node, direction, last, share = first, -1, -np.inf, 1.0
    while True:
        precision = 1 / (math.exp(grid.log_g[node]) * factor + (factor - 1))
        value, fit = _settle(table, work, size, precision, tolerance / share, fit)
        if math.isnan(value):
            return np.nan
        if node == first:
            at_first, work.known[size] = value, True
            for j in range(size):
                work.modes[size, j] = work.theta[j] + work.step[j]
        part = value + grid.log_mass[node] + math.log(stride)
        runs_away = first < node == cut and _drift(table, work, size, precision) > DRIFT
        part -= math.log(2) * runs_away
        if part > -np.inf:
            log_total = np.logaddexp(log_total, part)
            share = max(math.exp(part - log_total), 1e-30)
            if len(found.kept):
                _record(work, size, part, found, i, node, (node - first) // stride)
        # Once the evidence is falling, it bounds what is left of the integral.
        rest = value + grid.log_beyond[(direction + 1) // 2, node] + 10 * (value > last)
        node, last = node + direction * stride, value
        if runs_away or rest < log_total - digits or not 0 <= node < len(grid.log_g):
            if direction > 0 or first + stride >= len(grid.log_g):
                return log_total
            node, direction, last, share = first + stride, 1, at_first, 1.0
            if _has_left(work, size):
                _copy(work.modes[size], work.theta, size)
                fit = _evaluate(table, work, size)


@inlined
def _has_left(work: Work, size: int) -> bool:
    """Whether theta is over a standard deviation from the first node's mode."""
    squares = 0.0
    for j in range(size):
        squares += (work.theta[j] - work.modes[size, j]) ** 2
    return squares > 1


@inlined
def _settle(
    table: Table, work: Work, size: int, precision: float, tolerance: float, fit: float
) -> tuple[float, float]:
    """The log evidence at g = 1 / precision, and the log likelihood at the new theta.

    `fit` is that at the old one. The mode is then theta + step.
    """
    theta, step, flat = work.theta, work.step, table.flat
    for _ in range(_MOST_STEPS):
        log_det = _factorise(work, flat, size, precision)
        for j in range(size):
            step[j] = work.gradient[j] - precision * theta[j] * (j >= flat)
        decrement = _solve(work.factor, size, step)
        moved = _combine(work.basis, size, step, 0, len(table.y) // 8, work.spare)
        if not moved + decrement + log_det < np.inf:
            break
        height = fit - _penalty(theta, flat, size, precision)
        if moved < 1 and moved * (size + decrement) < tolerance:
            volume = (size - flat) * math.log(precision) - log_det
            return height + (decrement + volume) / 2, fit
        sign = 1.0
        while True:
            for j in range(size):
                theta[j] += sign * step[j]
                step[j] /= 2
            fit = _evaluate(table, work, size)
            if moved <= 1 or fit - _penalty(theta, flat, size, precision) > height:
                break
            sign, moved = -1.0, moved / 2
    return np.nan, fit


@inlined
def _penalty(theta: Floats, flat: int, size: int, precision: float) -> float:
    squares = 0.0
    for j in range(flat, size):
        squares += theta[j] * theta[j]
    return precision * squares / 2


@inlined
def _drift(table: Table, work: Work, size: int, precision: float) -> float:
    """The fastest that a row's linear predictor changes with log g."""
    rates = work.scratch[0]
    for j in range(size):
        rates[j] = precision * (work.theta[j] + work.step[j]) * (j >= table.flat)
    _solve(work.factor, size, rates)
    return _combine(work.basis, size, rates, 0, len(table.y) // 8, work.spare)


@called
def _evaluate(table: Table, work: Work, size: int) -> float:
    """The log likelihood at theta, less a constant; and its gradient and curvature."""
    basis, d, groups, fit = work.basis, table.d, len(table.y) // 8, fill(0.0)
    for j in range(size):
        work.gradient[j] = 0.0
        work.curvature[j, : j + 1] = 0.0
    for low in range(0, groups, _BAND):
        high = min(low + _BAND, groups)
        _combine(basis, size, work.theta, low, high, work.by_row)
        for b in range(low, high):
            shift, y, f = load(work.by_row, b), load(table.y, b), load(table.f, b)
            eta = shift + load(table.eta, b)
            capped = if_above(eta, MAX_ETA, MAX_ETA, eta)
            cumulant = e = lanes.exp(capped)
            share = fill(1.0)
            if d:
                more = 1.0 + d * e
                share = 1.0 / more
                lost = (d * e - (more - 1.0)) * share  # which makes it log1p
                cumulant = (lanes.log(more) + lost + (eta - capped)) * (1 / d)
            fit += y * shift - (f + d * y) * cumulant
            store(work.by_row, b, (y - f * e) * share)
            store(work.row_curvature, b, (f + d * y) * share * (e * share))
        _add_products(basis, size, work.by_row, low, high, work.gradient)
        for j in range(size):
            for b in range(low, high):
                weighted = load(basis, j * groups + b) * load(work.row_curvature, b)
                store(work.spare, b, weighted)
            _add_products(basis, j + 1, work.spare, low, high, work.curvature[j])
    return total(fit)


@inlined
def _add_products(
    basis: Floats, count: int, vector: Floats, low: int, high: int, out: Floats
) -> None:
    """out += basis[:count] @ vector, over some groups of rows."""
    groups, last = basis.shape[1] // 8, count - 1
    for j in range(0, count, 4):  # four sums at once, so that none waits for itself
        p, q, r = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        s0 = s1 = s2 = s3 = fill(0.0)
        for b in range(low, high):
            v = load(vector, b)
            s0 += v * load(basis, j * groups + b)
            s1 += v * load(basis, p * groups + b)
            s2 += v * load(basis, q * groups + b)
            s3 += v * load(basis, r * groups + b)
        out[j] += total(s0)
        out[p] += total(s1) * (p > j)
        out[q] += total(s2) * (q > p)
        out[r] += total(s3) * (r > q)


@inlined
def _combine(
    basis: Floats, count: int, weights: Floats, low: int, high: int, out: Floats
) -> float:
    """out = weights[:count] @ basis[:count] on some groups; returns its largest size."""
    groups, largest = basis.shape[1] // 8, fill(0.0)
    for b in range(low, high, 2):
        c = min(b + 1, high - 1)
        s0 = s1 = fill(0.0)
        for j in range(count):
            s0 += weights[j] * load(basis, j * groups + b)
            s1 += weights[j] * load(basis, j * groups + c)
        store(out, b, s0)
        store(out, c, s1)
        largest = larger(larger(s0 * s0, s1 * s1), largest)
    most = 0.0
    for j in range(lanes.WIDTH):
        most = max(most, lanes.lane(largest, j))
    return math.sqrt(most)


@inlined
def _factorise(work: Work, flat: int, size: int, precision: float) -> float:
    """Fill in `factor`, and return the log determinant; NaN if it is not positive."""
    L, log_det, product = work.factor, 0.0, 1.0
    for i in range(size):
        for j in range(i + 1):
            left = work.curvature[i, j] + precision * (flat <= i == j)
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
def _solve(L: Floats, size: int, x: Floats) -> float:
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


@inlined
def _record(
    work: Work, size: int, part: float, found: Found, i: int, node: int, away: int
) -> None:
    """Merge the node's normal distribution into its slot, `away` from the middle one."""
    slots = found.log_weight.shape[1]
    slot = min(max(slots // 2 + away, 0), slots - 1)
    if found.by_node.shape[1]:
        found.by_node[i, node] = part
    found.log_weight[i, slot] = np.logaddexp(found.log_weight[i, slot], part)
    share = math.exp(part - found.log_weight[i, slot])
    mean, cov = found.mean[i, slot], found.cov[i, slot]
    gap, own = work.scratch[0], work.scratch[1]
    for a in range(size):
        gap[a] = work.theta[a] + work.step[a] - mean[a]
        mean[a] += share * gap[a]
    for a in range(size):
        for b in range(size):
            own[b] = a == b
        _solve(work.factor, size, own)
        for b in range(size):
            between = cov[a, b] + share * gap[a] * gap[b]
            cov[a, b] = (1 - share) * between + share * own[b]


@inlined
def _copy(source: Floats, target: Floats, count: int) -> None:
    for j in range(count):
        target[j] = source[j]
