"""Maximise the normal model's evidence over g, w and sigma squared.

The evidence is a weighted sum over points (size, k, RSS), which are models or stand
for them. In x = (log g, log w, log sigma^2) the gradient of its log is a posterior
mean and the Hessian a mean plus a covariance, so Newton's method costs one sweep a
step. There can be several maxima: one start is made for each size of model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.newton import Newton, find_step
from dppreg.engine.problem import Problem
from dppreg.likelihoods.gpriors import MAX_G, GPrior
from dppreg.likelihoods.quadratic.gtable import NO_TABLE
from dppreg.likelihoods.quadratic.normal import (
    Normal,
    VariancePrior,
    form_at,
    log_fit,
    log_fit_slopes,
)
from dppreg.priors.sizes import SizeSums, WPrior, size_weights
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import exp, fill, larger, load, store, total
from dppreg.support.types import Floats, Ints

#: The fields of a `Hyper` whose logs are x.
_NAMES = "g", "w", "sigma2"
_G, _W, _SIGMA2 = range(3)
_LOG_G_RANGE = (-25.0, float(np.log(MAX_G)))
_LOG_SIGMA2_RANGE = (-300.0, 5.0)
#: How far log w may go beyond where one size leads: that size then has 1 - 1e-10.
_W_MARGIN = 23.0


class Points(NamedTuple):
    """Flat arrays of lanes. A point weighs `sign` exp(`log_weight`) in det(K)."""

    size: Floats
    k: Floats
    rss: Floats
    log_weight: Floats
    sign: Floats

    @classmethod
    def of(cls, size: Ints, k: Ints, rss: Floats, log_weight: Floats) -> "Points":
        return cls(
            lanes.padded(size, 0.0),
            lanes.padded(k, 0.0),
            lanes.padded(np.minimum(rss, 1), 1.0),
            lanes.padded(log_weight, -np.inf),
            lanes.padded(np.ones(len(rss)), 1.0),
        )


class Node(NamedTuple):
    """The points and the prior's sums at one shape. If the shape is integrated out
    there are several, and the points' weights include their node's prior mass."""

    points: Points
    sums: SizeSums


class _Surface(NamedTuple):
    """The evidence as the kernels read it, with their work space."""

    points: Points
    #: Node i has the groups of lanes from ends[i] up to ends[i + 1].
    ends: Ints
    log_c: Floats
    #: Whether the likelihood is in the points' weights already.
    weighted: bool
    jeffreys: bool
    #: The number of rows, or under Jeffreys' prior the degrees of freedom.
    n: float
    no_table: Floats
    #: Each point's log share of the evidence.
    logs: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """A local maximum: the hyperparameters with what was free filled in, and their x."""

    log_evidence: float
    hyper: Hyper
    x: Floats
    at_limit: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Objective:
    """The log evidence as a function of what `wanted` leaves free, but for the shape."""

    problem: Problem
    wanted: Hyper

    def starts(self, node: Node) -> Floats:
        """For each size, what would suit that size's best-fitting point alone."""
        log_c, data = node.sums.log_c, self.problem.data
        least, k = np.full(len(log_c), np.inf), np.zeros(len(log_c))
        _best_by_size(node.points, least, k)
        sizes = np.flatnonzero(least < np.inf)
        rss, k = np.clip(least[sizes], 1 / MAX_G, 1), k[sizes]
        g, sigma2 = self.wanted.g, self.wanted.sigma2
        noise = (
            sigma2 if isinstance(sigma2, float) else rss / np.maximum(data.dof - k, 1)
        )
        gs = (
            g
            if isinstance(g, float)
            else np.maximum((1 - rss) / np.maximum(k, 1) / noise - 1, 0.3)
        )
        x = np.empty((len(sizes), 3))
        x[:, _G] = np.log(gs)
        x[:, _SIGMA2] = np.log((rss + (1 - rss) / (1 + gs)) / data.n)
        # The w that makes the neighbouring sizes equally likely, or 7 to 1 at an end.
        slopes = (
            -np.diff(log_c[sizes]) / np.diff(sizes) if len(sizes) > 1 else np.zeros(1)
        )
        ends = np.concatenate([slopes[:1] - 4, slopes, slopes[-1:] + 4])
        x[:, _W] = ((ends[:-1] + ends[1:]) / 2)[: len(sizes)]
        return x

    def start_at(self, hyper: Hyper) -> Floats:
        """The one start with these values."""
        values = (getattr(hyper, name) for name in _NAMES)
        return np.array([[np.log(v) if isinstance(v, float) else 0.0 for v in values]])

    def maximise(self, nodes: Sequence[Node], starts: Floats) -> Maximum:
        """The best of the local maxima that are reached from these starts."""
        free, bounds = self._free, self._bounds.copy()
        if free[_W]:
            lows, highs = zip(*(node.sums.log_w_range for node in nodes), strict=True)
            bounds[_W] = min(lows) - _W_MARGIN, max(highs) + _W_MARGIN
        peaks = np.minimum(np.maximum(starts, bounds[:, 0]), bounds[:, 1])
        values = np.empty(len(starts))
        _climb(self._surface(nodes), bounds, peaks, values, *self._work)
        x = peaks[values.argmax()]
        at_limit = tuple(
            _NAMES[i]
            for i, slack in ((_G, 1e-9), (_W, _W_MARGIN / 3))
            if free[i] and bounds[i, 1] <= x[i] + slack
        )
        if "w" in at_limit:
            x[_W] = bounds[_W, 1]  # the evidence is flat out here
        found = {_NAMES[i]: float(np.exp(x[i])) for i in range(3) if free[i]}
        return Maximum(float(values.max()), replace(self.wanted, **found), x, at_limit)

    @cached_property
    def _free(self) -> list[bool]:
        return [name in self.wanted.free for name in _NAMES]

    @cached_property
    def _bounds(self) -> Floats:
        """A given value is both of its bounds. Those of a free w depend on the shape."""
        bounds = np.array([_LOG_G_RANGE, (0, 0), _LOG_SIGMA2_RANGE])
        return np.where(
            np.array(self._free)[:, None], bounds, self.start_at(self.wanted).T
        )

    @cached_property
    def _work(self) -> tuple[Newton, Newton]:
        return Newton.empty(), Newton.empty()

    @cached_property
    def _integrated(self) -> Normal:
        return self.problem.likelihood(self.wanted)

    def _surface(self, nodes: Sequence[Node]) -> _Surface:
        wanted, data = self.wanted, self.problem.data
        parts, log_c = [node.points for node in nodes], [n.sums.log_c for n in nodes]
        if isinstance(wanted.w, WPrior):
            for i, (points, sums) in enumerate(nodes):
                log_a = size_weights(sums, wanted.w)[points.size.astype(np.intp)]
                parts[i] = points._replace(log_weight=points.log_weight + log_a)
                log_c[i] = np.zeros(1)
        points = parts[0]
        if len(parts) > 1:
            points = Points(*map(np.concatenate, zip(*parts, strict=True)))
        if weighted := isinstance(wanted.g, GPrior):
            logs = self._integrated.log(points.k.astype(np.intp), points.rss)
            points = points._replace(log_weight=points.log_weight + logs)
        jeffreys = isinstance(wanted.sigma2, VariancePrior)
        return _Surface(
            points,
            np.array([0, *accumulate(len(part.rss) // lanes.WIDTH for part in parts)]),
            np.array(log_c),
            weighted,
            jeffreys,
            float(data.dof if jeffreys else data.n),
            NO_TABLE,
            np.empty(len(points.rss)),
        )


@compiled
def _best_by_size(points: Points, least: Floats, k: Floats) -> None:
    for i in range(len(points.rss)):
        size = int(points.size[i])
        if points.log_weight[i] > -np.inf and points.rss[i] < least[size]:
            least[size], k[size] = points.rss[i], points.k[i]


@compiled
def _evaluate(surface: _Surface, at: Newton) -> float:
    """The log evidence at `at.x`; its gradient and Hessian go into `at`."""
    points, ends, logs, n = surface.points, surface.ends, surface.logs, surface.n
    log_w, log_sigma2 = at.x[_W], at.x[_SIGMA2]
    form = form_at(at.x[_G], log_sigma2, n, surface.jeffreys, surface.no_table)
    s = 1 / (1 + np.exp(-at.x[_G]))
    tops = fill(-1e300)
    for node in range(len(ends) - 1):
        log_z = _prior_size(surface.log_c[node], log_w)[0]
        for i in range(ends[node], ends[node + 1]):
            value = load(points.log_weight, i) + log_w * load(points.size, i) - log_z
            if not surface.weighted:
                value += log_fit(form, load(points.k, i), load(points.rss, i))
            store(logs, i, value)
            tops = larger(value, tops)
    top = -1e300
    for i in range(lanes.WIDTH):
        top = max(top, lanes.lane(tops, i))
    # Sums over the points of their derivatives in log g, log w and log sigma^2 (v).
    mass = g = w = v = gg = gw = gv = ww = wv = vv = fill(0.0)
    for node in range(len(ends) - 1):
        _, mean, variance = _prior_size(surface.log_c[node], log_w)
        for i in range(ends[node], ends[node + 1]):
            e = exp(load(logs, i) - top) * load(points.sign, i)
            dg, dgg, dv, dgv = log_fit_slopes(
                form, s, load(points.k, i), load(points.rss, i)
            )
            dw, dv = load(points.size, i) - mean, dv - n / 2
            mass += e
            g += e * dg
            w += e * dw
            v += e * dv
            gg += e * (dg * dg + dgg)
            gw += e * dg * dw
            gv += e * (dg * dv + dgv)
            ww += e * (dw * dw - variance)
            wv += e * dw * dv
            vv += e * (dv * dv - dv - n / 2)
    m = total(mass)
    for i, first in enumerate((total(g), total(w), total(v))):
        at.gradient[i] = first / m
    seconds = total(gg), total(gw), total(ww), total(gv), total(wv), total(vv)
    for i in range(3):
        for j in range(i + 1):
            second = seconds[i * (i + 1) // 2 + j] / m
            at.hessian[i, j] = second - at.gradient[i] * at.gradient[j]
    constant = 0.0 if surface.jeffreys else -n / 2 * (log_sigma2 + np.log(2 * np.pi))
    return top + np.log(m) + constant if m > 0 else -np.inf


@inlined
def _prior_size(log_c: Floats, log_w: float) -> tuple[float, float, float]:
    """The log normaliser, and the prior mean and variance of the size."""
    mode = 0
    for s in range(len(log_c)):
        if log_c[s] + s * log_w > log_c[mode] + mode * log_w:
            mode = s
    z = first = second = 0.0
    for s in range(len(log_c)):
        p = np.exp(log_c[s] - log_c[mode] + (s - mode) * log_w)
        z, first, second = z + p, first + p * (s - mode), second + p * (s - mode) ** 2
    log_z = np.log(z) + log_c[mode] + mode * log_w
    return log_z, mode + first / z, second / z - (first / z) ** 2


@compiled
def _climb(
    surface: _Surface,
    bounds: Floats,
    peaks: Floats,
    values: Floats,
    here: Newton,
    trial: Newton,
) -> None:
    """Move each row of `peaks` to a local maximum, and put its height in `values`."""
    for start in range(len(peaks)):
        for i in range(3):
            trial.x[i] = peaks[start, i]
        value, length, gain = -np.inf, 1.0, 1.0
        for _ in range(300):
            new = _evaluate(surface, trial)
            if new >= value - 2e-15 * (abs(value) + surface.n):
                here, trial, value, length = trial, here, new, 1.0
                if gain < 1e-13:
                    break
                gain = find_step(here, bounds)
                if not gain > 1e-22:
                    break
            else:
                length /= 3
                if length < 1e-6:
                    break
            for i in range(3):
                x = here.x[i] + length * here.step[i]
                trial.x[i] = min(max(x, bounds[i, 0]), bounds[i, 1])
        values[start] = value
        for i in range(3):
            peaks[start, i] = here.x[i]
