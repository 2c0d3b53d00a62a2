"""Laplace's approximation for any loss, in NumPy, for many models at a time.

This is the twin of `newton` and `integral`, which say how the method works. Here the
models of one rank go through its steps side by side, and each leaves when it is done.
They all start from where the best model of the last batch ended.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from dppreg.likelihoods.laplace.bases import LEAST_SPARSE, DenseBases, SparseBasis
from dppreg.likelihoods.laplace.integral import (
    DRIFT,
    FAR,
    FOLLOWING,
    PERHAPS,
    SURELY,
    Found,
    Grid,
    cut_of,
)
from dppreg.likelihoods.laplace.loss import Loss
from dppreg.likelihoods.laplace.newton import BELIEVED, FARTHEST, MOST_STEPS, RowTable
from dppreg.likelihoods.quadratic.squares import least_squares
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.types import Bools, Floats, Ints

#: The numbers in the bases of one batch, which should stay in the cache.
_CELLS = 2**18
#: A step that moves no row further is uphill, though rounding may hide its gain.
_SAFE_STEP = 0.05
#: The step in eta over which the curvature is differenced.
_NUDGE = 1e-6


def score(
    table: RowTable,
    loss: Loss,
    grid: Grid,
    data: Reduced,
    space: ModelSpace,
    models: Sequence[Model],
    found: Found,
) -> None:
    """`data` has the cross-products of the table's candidates."""
    flat, n, shift, guess = table.flat, table.n, np.zeros(table.n), -1
    null = loss.at(table.eta[:n])
    for places, columns, R in least_squares(data, space, models):
        size = flat + columns.shape[1]
        kept = np.hstack([np.tile(np.arange(flat), (len(places), 1)), flat + columns])
        triangles = np.tile(np.eye(size), (len(places), 1, 1))
        triangles[:, flat:, flat:] = R[:, :-1, :-1].transpose(0, 2, 1)
        found.rank[places] = size - flat
        if len(found.kept):
            found.kept[places, :size] = kept
            found.triangle[places, :size, :size] = triangles
        sparse = size >= LEAST_SPARSE and table.raw.transform.size and not null.coupling
        step = 1 if sparse else max(1, _CELLS // max(size * n, 1))
        for some in (slice(i, i + step) for i in range(0, len(places), step)):
            back, own = np.linalg.inv(triangles[some]), kept[some]
            bases: DenseBases | SparseBasis = (
                SparseBasis(table.raw, back[0] @ table.raw.transform[own[0]])
                if sparse
                else DenseBases(back @ table.columns[own, :n])
            )
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                modes = _Modes(loss, table, bases, shift, null.log, len(found.kept) > 0)
                reach = table.reach[own].max(axis=1, initial=0)
                nodes = _integrate(modes, grid, reach, guess, found, places[some])
            logs = np.nan_to_num(found.log_evidence[places[some]], nan=-np.inf)
            if size > flat and logs.max() > -np.inf:
                best = np.array([logs.argmax()])
                shift, guess = bases.shifts(best, modes.theta[best])[0], nodes[best[0]]


class _Modes:
    """Newton's method. An argument `some` lists the models that a call is about."""

    def __init__(
        self,
        loss: Loss,
        table: RowTable,
        bases: DenseBases | SparseBasis,
        shift: Floats,
        null: Floats,
        moments: bool,
    ) -> None:
        """As `newton.project`; but at zero where that is below the `null` fit."""
        self.loss, self.eta, self.bases = loss, table.eta[: table.n], bases
        self.moments = moments
        #: What `newton.evaluate` leaves out of the log likelihood.
        self.constant = table.y @ table.eta
        self.theta = bases.products(shift * table.weights[: table.n])
        count, size = self.theta.shape
        #: 1 for the coefficients that have Zellner's prior.
        self.shrunk = 1.0 * (np.arange(size) >= table.flat)
        self.step, self.gradient = np.zeros((2, count, size))
        #: Minus the log likelihood's second derivatives; and Cholesky's factors of the log
        #: posterior's, by model.
        self.curvature = np.empty((count, size, size))
        self.factors: dict[int, Floats] = {}
        #: By row, as in `Work`; and the log determinant then, or NaN if they are stale.
        self.etas, self.curves, self.tilts, self.variances = np.empty(
            (4, count, table.n)
        )
        self.log, self.log_det, self.per_decrement = np.zeros((3, count))
        self._evaluate(np.arange(count))
        if shift.any() and len(
            worse := np.flatnonzero(~(self.log > null - self.constant))
        ):
            self.theta[worse] = 0
            self._evaluate(worse)

    def settle(
        self, some: Ints, precision: Floats, tolerance: Floats, bar: Floats
    ) -> Floats:
        """As `newton.settle`. The last three arguments are for all the models."""
        values, wanted = np.full(len(self.log), np.nan), some
        size, k = len(self.shrunk), self.shrunk.sum()
        for _ in range(MOST_STEPS):
            ridge = precision[some, None] * self.shrunk
            log_det = self._factorise(some, ridge)
            sound = np.isfinite(log_det)
            some, ridge, log_det = some[sound], ridge[sound], log_det[sound]
            if not len(some):
                break
            pull = self.gradient[some] - ridge * self.theta[some]
            self.step[some] = step = self._solve(some, pull)
            decrement, moves = (pull * step).sum(axis=1), self.bases.shifts(some, step)
            moved = np.abs(moves).max(axis=1)
            value = self._height(some, precision)
            value += (decrement + k * np.log(precision[some]) - log_det) / 2
            error, allowed = moved * (size + decrement) / 2, tolerance[some]
            done = (moved < 1) & (error < allowed)
            done |= (moved < 4) & _is_negligible(value, error, allowed, bar[some])
            expected = self.per_decrement[some] * decrement
            self.per_decrement[some] *= 0.98
            expected = np.sqrt(size * expected / 2) if self.moments else expected
            tried = ~done & (moved < FARTHEST) & self.independent
            if (tried := tried & _suffices(value, expected, allowed, bar[some])).any():
                change, error[tried] = self._corrected(
                    some[tried], moves[tried], log_det[tried], decrement[tried]
                )
                value[tried] += change
                done |= tried & _suffices(value, error, allowed, bar[some])
            values[some[done]] = value[done]
            going = ~done & (moved < np.inf)
            if not going.any():
                break
            some = some[going]
            self._climb(some, step[going], moved[going], precision)
        return values[wanted]

    def drift(self, some: Ints, precision: Floats) -> tuple[Floats, Bools]:
        """As `integral.drift`, and whether that separates every row."""
        mode = self.theta[some] + self.step[some]
        rates = self._solve(some, precision[some, None] * self.shrunk * mode)
        eta, moves = (
            self.eta + self.bases.shifts(some, mode),
            self.bases.shifts(some, rates),
        )
        every = (self.loss.compared(moves) * self.loss.sides()).min(axis=1) > 0
        return self.loss.distance(eta, eta + moves), every

    def _corrected(
        self, some: Ints, m: Floats, log_det: Floats, decrement: Floats
    ) -> tuple[Floats, Floats]:
        """As `newton._corrected`, but a tilt may be steeper than 1."""
        if (stale := np.isnan(self.log_det[some])).any():
            own, cov = some[stale], self.cov(some[stale])
            self.variances[own] = self.bases.variances(own, cov)
            ahead, curves = (
                self.loss.at(self.etas[own] + _NUDGE).curves,
                self.curves[own],
            )
            self.tilts[own] = (ahead - curves) / (_NUDGE * (curves + 1e-290))
            self.log_det[own] = log_det[stale]
        c, v, growth = self.curves[some], self.variances[some] / 2, self.tilts[some] * m
        squares = m * m
        both, most = v + squares / 6, c * np.exp(growth.clip(0, 100))
        squares = np.maximum(squares, growth * growth)
        first = np.einsum("mn,mn,mn->m", most, v, np.sqrt(squares))
        second = np.einsum("mn,mn,mn->m", most, both, squares)
        short = np.abs(m).max(axis=1) <= 1
        self.per_decrement[some[short]] = (second / (decrement + 1e-300))[short]
        share = 2 * np.abs(log_det - self.log_det[some]) / len(self.shrunk)
        change = -np.einsum("mn,mn,mn->m", c, growth, both)
        return change, second + first * np.maximum(share, self.moments)

    def _climb(
        self, some: Ints, step: Floats, moved: Floats, precision: Floats
    ) -> None:
        """Take each step, and halve it until it has gone uphill."""
        start, height = self.theta[some], self._height(some, precision)
        while len(some):
            self.theta[some] = start + step
            self._evaluate(some)
            fell = (moved > _SAFE_STEP) & ~(self._height(some, precision) > height)
            some, start, height = some[fell], start[fell], height[fell]
            step, moved = step[fell] / 2, moved[fell] / 2

    def _evaluate(self, some: Ints) -> None:
        self.etas[some] = etas = self.eta + self.bases.shifts(some, self.theta[some])
        there = self.loss.at(etas)
        self.log[some], self.curves[some] = there.log - self.constant, there.curves
        self.gradient[some], self.curvature[some] = self.bases.along(some, there)
        self.log_det[some], self.independent = np.nan, there.coupling is None

    def _factorise(self, some: Ints, ridge: Floats) -> Floats:
        """The log determinants; NaN where one is not positive."""
        hessians, diagonal = self.curvature[some], np.arange(len(self.shrunk))
        hessians[:, diagonal, diagonal] += ridge
        pivots = np.empty(ridge.shape)
        for i, model in enumerate(some.tolist() if ridge.size else ()):
            self.factors[model], fault = lapack.dpotrf(hessians[i].T, overwrite_a=True)
            pivots[i] = np.nan if fault else self.factors[model].diagonal()
        return 2 * np.log(pivots).sum(axis=1)

    def _solve(self, some: Ints, vectors: Floats) -> Floats:
        if not vectors.size:
            return vectors
        pairs = zip(some.tolist(), vectors, strict=True)
        return np.array([lapack.dpotrs(self.factors[i], v)[0] for i, v in pairs])

    def cov(self, some: Ints) -> Floats:
        roots = np.empty((len(some), *self.curvature.shape[1:]))
        for i, model in enumerate(some.tolist() if roots.size else ()):
            roots[i] = lapack.dtrtri(self.factors[model])[0]
        return roots @ roots.swapaxes(1, 2)

    def _height(self, some: Ints, precision: Floats) -> Floats:
        squares = self.theta[some] ** 2 @ self.shrunk
        return self.log[some] - precision[some] * squares / 2


def _is_negligible(
    value: Floats, error: Floats, tolerance: Floats, bar: Floats
) -> Bools:
    harm = np.exp(np.minimum(value + error - bar, 700)) * error.clip(0, 1)
    return harm < np.minimum(tolerance, 1)


def _suffices(value: Floats, error: Floats, tolerance: Floats, bar: Floats) -> Bools:
    small = error < np.minimum(tolerance / 2, BELIEVED)
    return small | (error < 1) & _is_negligible(value, error, tolerance / 4, bar)


def _integrate(
    modes: _Modes, grid: Grid, reach: Floats, guess: int, found: Found, places: Ints
) -> Ints:
    """As `integral._walk`: each model goes down from its first node, and then up."""
    k, count, nodes = int(modes.shrunk.sum()), len(places), len(grid.log_g)
    tolerance = found.error[places]
    digits = np.log(2 + 2 / tolerance)
    widest = grid.per_unit / np.sqrt((digits / 8.5) ** 2 + (k + 1) * digits / 39.5)
    stride = np.minimum(widest, grid.per_step * 36 / digits).astype(int).clip(1)
    cut = cut_of(grid, k) + (reach * grid.per_unit).astype(int)
    usual = cut_of(grid, k) - grid.cut + grid.peak - np.log(k + 1) * grid.per_unit
    highest = usual + grid.per_unit * 4 * (reach <= 2)
    start = np.minimum(guess, highest) if guess >= 0 else usual
    first = np.maximum(cut - stride * np.rint((cut - start) / stride).astype(int), 0)
    factor, best = np.exp(grid.log_least[k]), first.copy()
    total, at_first, at_cut, at_best, nothing = np.full((5, count), -np.inf)
    drifting, sure = np.zeros((2, count), dtype=bool)
    for direction in (-1, 1):
        node, last = first + stride * (direction > 0), at_first.copy()
        some = np.flatnonzero((node < nodes) & ~np.isnan(total))
        while len(some):
            here = node.clip(0, nodes - 1)
            precision = 1 / (np.exp(grid.log_g[here]) * factor + (factor - 1))
            log_mass = grid.log_mass[here] + np.log(stride)
            early = (direction > 0) & (reach > 0) & (grid.log_g[here] < reach + FAR)
            past = (first < cut) & (cut <= here)
            if len(own := some[(early | past | (node == first + stride))[some]]):
                modes.settle(own, precision, np.full(count, FOLLOWING), nothing)
            value = modes.settle(some, precision, tolerance, total - log_mass)
            here, starting = here[some], node[some] == first[some]
            at_first[some[starting]] = value[starting]
            ends = past[some] & ~np.isnan(value)
            if len(own := some[ends]):
                rate, every = modes.drift(own, precision)
                every &= rate > DRIFT
                sure[own] = every & (node[own] > cut[own]) & (grid.cut_drift == np.inf)
                ends[ends] = (node[own] == cut[own]) & (every | (rate > grid.cut_drift))
                drifting[own] = rate > DRIFT
            drifting[some] |= np.isnan(value) & (here > cut[some])
            drifting[some[ends]] = False
            part = value + log_mass[some] - np.log(2) * ends
            total[some] = np.logaddexp(total[some], part)
            if len(found.kept):
                away = (here - first[some]) // stride[some]
                _record(modes, some, part, found, places[some], here, away)
            at_cut[some] = np.where(here < cut[some], total[some], at_cut[some])
            better = part > at_best[some]
            best[some[better]], at_best[some[better]] = here[better], part[better]
            # Once the evidence is falling, it bounds what is left of the integral.
            rest = value + grid.log_beyond[(direction + 1) // 2, here]
            rising = early[some] | (value > last[some])
            rest += (grid.gain if direction > 0 else 10) * rising
            last[some], node[some] = value, here + direction * stride[some]
            going = (rest >= total[some] - digits[some]) & ~ends & ~sure[some]
            some = some[going & (node[some] >= 0) & (node[some] < nodes)]
    found.log_evidence[places] = total
    matters = ~(total - at_cut <= tolerance / 4)
    found.overran[places] = np.where(sure, SURELY, PERHAPS * (drifting & matters))
    return best


def _record(
    modes: _Modes,
    some: Ints,
    part: Floats,
    found: Found,
    places: Ints,
    node: Ints,
    away: Ints,
) -> None:
    """Merge each node's normal distribution into its slot, `away` from the middle one."""
    counts, slots = part > -np.inf, found.log_weight.shape[1]
    some, part, size = some[counts], part[counts], len(modes.shrunk)
    at = places[counts], np.clip(slots // 2 + away[counts], 0, slots - 1)
    if found.by_node.shape[1]:
        found.by_node[places[counts], node[counts]] = part
    found.log_weight[at] = np.logaddexp(found.log_weight[at], part)
    share = np.exp(part - found.log_weight[at])[:, None, None]
    mean, cov = found.mean[..., :size], found.cov[..., :size, :size]
    gap = modes.theta[some] + modes.step[some] - mean[at]
    mean[at] += share[:, 0] * gap
    between = cov[at] + share * gap[:, :, None] * gap[:, None, :]
    cov[at] = (1 - share) * between + share * modes.cov(some)
