"""Laplace's approximation for any loss, in NumPy, for many models at a time.

This is the twin of `newton` and `integral`, which say how the method works. Here the
models of one rank go through its steps side by side, and each leaves when it is done.
"""

from collections.abc import Sequence

import numpy as np

from dppreg.likelihoods.laplace.integral import DRIFT, Found, Grid
from dppreg.likelihoods.laplace.loss import Loss
from dppreg.likelihoods.laplace.newton import MOST_STEPS, RowTable
from dppreg.likelihoods.quadratic.squares import least_squares
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.types import Floats, Ints

#: The numbers in the bases of one batch, which should stay in the cache.
_CELLS = 2**18
#: A step that moves no row further is uphill, though rounding may hide its gain.
_SAFE_STEP = 0.05


def score(
    table: RowTable,
    loss: Loss,
    grid: Grid,
    data: Reduced,
    space: ModelSpace,
    models: Sequence[Model],
    tolerances: Floats,
    found: Found,
) -> None:
    """`data` has the cross-products of the table's candidates."""
    flat, n = table.flat, table.n
    for places, columns, R in least_squares(data, space, models):
        size = flat + columns.shape[1]
        kept = np.hstack([np.tile(np.arange(flat), (len(places), 1)), flat + columns])
        triangles = np.tile(np.eye(size), (len(places), 1, 1))
        triangles[:, flat:, flat:] = R[:, :-1, :-1].transpose(0, 2, 1)
        found.rank[places] = size - flat
        if len(found.kept):
            found.kept[places, :size] = kept
            found.triangle[places, :size, :size] = triangles
        step = max(1, _CELLS // max(size * n, 1))
        for some in (slice(i, i + step) for i in range(0, len(places), step)):
            basis = np.linalg.inv(triangles[some]) @ table.columns[kept[some], :n]
            modes = _Modes(loss, table.eta[:n], basis, flat)
            _integrate(modes, grid, tolerances[places[some]], found, places[some])


class _Modes:
    """Newton's method. An argument `some` lists the models that a call is about."""

    def __init__(self, loss: Loss, eta: Floats, basis: Floats, flat: int) -> None:
        count, size = basis.shape[:2]
        self.loss, self.eta, self.basis = loss, eta, basis
        #: 1 for the coefficients that have Zellner's prior.
        self.shrunk = 1.0 * (np.arange(size) >= flat)
        self.theta, self.step = np.zeros((2, count, size))
        self.cov = np.empty((count, size, size))
        null = loss.at(eta)
        self.log = np.full(count, null.log)
        self.gradient, self.curvature = null.along(basis)

    def settle(
        self, some: Ints, precision: Floats, tolerance: Floats, bar: Floats
    ) -> Floats:
        """As `newton.settle`. The last three arguments are for all the models."""
        values, wanted = np.full(len(self.log), np.nan), some
        size, k = len(self.shrunk), self.shrunk.sum()
        for _ in range(MOST_STEPS):
            ridge = precision[some, None] * self.shrunk
            curvature = self.curvature[some] + ridge[:, :, None] * np.eye(size)
            sign, log_det = np.linalg.slogdet(curvature)
            sound = (sign > 0) & np.isfinite(log_det)
            some, ridge, log_det = some[sound], ridge[sound], log_det[sound]
            self.cov[some] = np.linalg.inv(curvature[sound])
            pull = self.gradient[some] - ridge * self.theta[some]
            self.step[some] = step = (self.cov[some] @ pull[:, :, None])[:, :, 0]
            decrement = (pull * step).sum(axis=1)
            moved = np.abs(self._shifts(some, step)).max(axis=1)
            value = self._height(some, precision)
            value += (decrement + k * np.log(precision[some]) - log_det) / 2
            error, allowed = moved * (size + decrement) / 2, tolerance[some]
            harm = np.exp(np.minimum(value + error - bar[some], 700)) * error.clip(0, 1)
            done = (moved < 1) & (error < allowed)
            done |= (moved < 4) & (harm < np.minimum(allowed, 1))
            values[some[done]] = value[done]
            going = ~done & (moved < np.inf)
            if not going.any():
                break
            some = some[going]
            self._climb(some, step[going], moved[going], precision)
        return values[wanted]

    def drift(self, some: Ints, precision: Floats) -> Floats:
        """As `integral.drift`."""
        mode = self.theta[some] + self.step[some]
        pull = precision[some, None] * self.shrunk * mode
        rates = (self.cov[some] @ pull[:, :, None])[:, :, 0]
        eta = self.eta + self._shifts(some, mode)
        return self.loss.distance(eta, eta + self._shifts(some, rates))

    def _climb(
        self, some: Ints, step: Floats, moved: Floats, precision: Floats
    ) -> None:
        """Take each step, and halve it until it has gone uphill."""
        start, height = self.theta[some], self._height(some, precision)
        while len(some):
            self.theta[some] = start + step
            there = self.loss.at(self.eta + self._shifts(some, start + step))
            self.log[some] = there.log
            self.gradient[some], self.curvature[some] = there.along(self._basis(some))
            fell = (moved > _SAFE_STEP) & ~(self._height(some, precision) > height)
            some, start, height = some[fell], start[fell], height[fell]
            step, moved = step[fell] / 2, moved[fell] / 2

    def _height(self, some: Ints, precision: Floats) -> Floats:
        squares = self.theta[some] ** 2 @ self.shrunk
        return self.log[some] - precision[some] * squares / 2

    def _shifts(self, some: Ints, theta: Floats) -> Floats:
        return (theta[:, None, :] @ self._basis(some))[:, 0]

    def _basis(self, some: Ints) -> Floats:
        return self.basis if len(some) == len(self.basis) else self.basis[some]


def _integrate(
    modes: _Modes, grid: Grid, tolerance: Floats, found: Found, places: Ints
) -> None:
    """As `integral._walk`: each model goes down from its first node, and then up."""
    k, count, nodes = int(modes.shrunk.sum()), len(places), len(grid.log_g)
    digits = np.log(2 + 2 / tolerance)
    widest = grid.per_unit / np.sqrt((digits / 8.5) ** 2 + (k + 1) * digits / 39.5)
    stride = np.minimum(widest, grid.per_step * 36 / digits).astype(int).clip(1)
    cut = grid.cut - int(grid.log_least[k] * grid.per_unit)
    gap = grid.cut - grid.peak + np.log(k + 1) * grid.per_unit
    first = np.maximum(cut - stride * np.rint(gap / stride).astype(int), 0)
    factor = np.exp(grid.log_least[k])
    total, at_first = np.full((2, count), -np.inf)
    with np.errstate(over="ignore", invalid="ignore"):
        for direction in (-1, 1):
            node, last = first + stride * (direction > 0), at_first.copy()
            some = np.flatnonzero((node < nodes) & ~np.isnan(total))
            while len(some):
                here = node.clip(0, nodes - 1)
                precision = 1 / (np.exp(grid.log_g[here]) * factor + (factor - 1))
                log_mass = grid.log_mass[here] + np.log(stride)
                value = modes.settle(some, precision, tolerance, total - log_mass)
                here, starting = here[some], node[some] == first[some]
                at_first[some[starting]] = value[starting]
                runs_away = (here == cut) & (direction > 0) & ~np.isnan(value)
                if runs_away.any():
                    runs_away[runs_away] = (
                        modes.drift(some[runs_away], precision) > DRIFT
                    )
                part = value + log_mass[some] - np.log(2) * runs_away
                total[some] = np.logaddexp(total[some], part)
                if len(found.kept):
                    away = (here - first[some]) // stride[some]
                    _record(modes, some, part, found, places[some], here, away)
                # Once the evidence is falling, it bounds what is left of the integral.
                rest = value + grid.log_beyond[(direction + 1) // 2, here]
                rest += 10 * (value > last[some])
                last[some], node[some] = value, here + direction * stride[some]
                going = (rest >= total[some] - digits[some]) & ~runs_away
                some = some[going & (node[some] >= 0) & (node[some] < nodes)]
    found.log_evidence[places] = total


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
    cov[at] = (1 - share) * between + share * modes.cov[some]
