"""Maximise the evidence over g, w and sigma squared, for one kernel.

The evidence is a weighted sum over points (size, k, RSS), which are models or stand
for them. In x = (log g, log w, log sigma^2) the gradient of its log is a posterior
mean and the Hessian a mean plus a covariance, so Newton's method costs one sweep a
step. There can be several maxima: one start is made for each size of model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dppreg.engine.gprior import GPrior
from dppreg.engine.hyper import MAX_G, Hyper
from dppreg.engine.likelihood import FLAT, JEFFREYS, NORMAL
from dppreg.priors.normaliser import log_w_range, size_weights
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import exp, fill, larger, load, log, store, total
from dppreg.support.types import Floats

_LOG_G_RANGE = (-25.0, float(np.log(MAX_G)))
_LOG_SIGMA2_RANGE = (-300.0, 5.0)
#: How far log w may go beyond where one size leads: that size then has 1 - 1e-10.
_W_MARGIN = 23.0
_LONGEST_STEP = 4.0


class Points(NamedTuple):
    """Flat arrays of lanes. A point weighs `sign` exp(`log_weight`) in det(K)."""

    size: Floats
    k: Floats
    rss: Floats
    log_weight: Floats
    sign: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """A local maximum; `x` holds the fixed values too, and 0 for integrated ones."""

    log_evidence: float
    x: Floats
    at_limit: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Objective:
    """The log evidence as a function of what `request` leaves free."""

    request: Hyper
    n: int
    dof: int
    g_prior: GPrior | None

    def starts(self, points: Points, log_c: Floats) -> Floats:
        """For each size, what would suit that size's best-fitting point alone."""
        best = np.full((len(log_c), 2), np.inf)
        _best_by_size(points, best)
        sizes = np.flatnonzero(best[:, 0] < np.inf)
        rss, k = np.clip(best[sizes, 0], 1 / MAX_G, 1), best[sizes, 1]
        g, sigma2 = self.request.g, self.request.sigma2
        noise = (
            sigma2 if isinstance(sigma2, float) else rss / np.maximum(self.dof - k, 1)
        )
        gs = (
            g
            if isinstance(g, float)
            else np.maximum((1 - rss) / np.maximum(k, 1) / noise - 1, 0.3)
        )
        x = np.empty((len(sizes), 3))
        x[:, 0] = np.log(gs)
        x[:, 2] = np.log((rss + (1 - rss) / (1 + gs)) / self.n)
        # The w that makes the neighbouring sizes equally likely, or 7 to 1 at an end.
        slopes = (
            -np.diff(log_c[sizes]) / np.diff(sizes) if len(sizes) > 1 else np.zeros(1)
        )
        ends = np.concatenate([slopes[:1] - 4, slopes, slopes[-1:] + 4])
        x[:, 1] = ((ends[:-1] + ends[1:]) / 2)[: len(sizes)]
        return x

    def maximise(self, points: Points, log_c: Floats, starts: Floats) -> Maximum:
        """The best of the local maxima that are reached from these starts."""
        request = self.request
        low, high = log_w_range(log_c)
        bounds = np.array(
            [_LOG_G_RANGE, (low - _W_MARGIN, high + _W_MARGIN), _LOG_SIGMA2_RANGE]
        )
        for i, value in enumerate((request.g, request.w, request.sigma2)):
            if value is not None:
                bounds[i] = 0.0 if isinstance(value, str) else np.log(value)
        kind = JEFFREYS if isinstance(request.sigma2, str) else NORMAL
        log_weight = points.log_weight
        if self.g_prior is not None:
            kind = FLAT
            log_weight = log_weight + self.g_prior.log_bayes_factor(
                points.k.astype(np.intp), points.rss
            )
        if isinstance(request.w, str):
            log_weight = (
                log_weight + size_weights(log_c, request.w)[points.size.astype(np.intp)]
            )
            log_c = np.zeros(1)
        found = np.empty((len(starts), 4))
        found[:, 1:] = np.minimum(np.maximum(starts, bounds[:, 0]), bounds[:, 1])
        _climb(
            points.size, points.k, points.rss, log_weight, points.sign, log_c, kind,
            float(self.dof if kind == JEFFREYS else self.n), bounds, found,
            np.empty(len(log_weight)), np.empty((13, 3)),
        )  # fmt: skip
        value, *x = best = found[found[:, 0].argmax()]
        at_limit = [
            name
            for name, i, slack in (("g", 0, 1e-9), ("w", 1, _W_MARGIN / 3))
            if bounds[i, 0] < bounds[i, 1] <= x[i] + slack
        ]
        if "w" in at_limit:
            best[2] = bounds[1, 1]  # the evidence is flat out here
        return Maximum(float(value), best[1:], tuple(at_limit))


@compiled
def _best_by_size(points: Points, best: Floats) -> None:
    for i in range(len(points.rss)):
        size = int(points.size[i])
        if points.log_weight[i] > -np.inf and points.rss[i] < best[size, 0]:
            best[size, 0], best[size, 1] = points.rss[i], points.k[i]


@compiled
def _evaluate(
    size: Floats,
    k: Floats,
    rss: Floats,
    log_weight: Floats,
    sign: Floats,
    log_c: Floats,
    kind: int,
    n: float,
    logs: Floats,
    work: Floats,
    at: int,
) -> float:
    """The log evidence at work[at]; the gradient, then the Hessian, go in below it."""
    g, b, c = np.exp(work[at, 0]), work[at, 1], work[at, 2]
    u, s = 1 / (1 + g), g / (1 + g)
    per_column = 0.0 if kind == FLAT else -np.log1p(g) / 2
    rate = np.exp(-c) / 2 if kind == NORMAL else 0.0
    tops = fill(-1e300)
    for i in range(len(rss) // 8):
        q = load(rss, i) * s + u
        value = load(log_weight, i) + b * load(size, i) + per_column * load(k, i)
        value -= n / 2 * log(q) if kind == JEFFREYS else rate * q
        store(logs, i, value)
        tops = larger(value, tops)
    top = -1e300
    for i in range(8):
        top = max(top, lanes.lane(tops, i))
    # A point's own derivatives in log g, log w and log sigma^2 are da, db and dc.
    mass = a = aa = ab = ac = bb = bc = cc = b_sum = c_sum = z_sum = fill(0.0)
    for i in range(len(rss) // 8):
        e = exp(load(logs, i) - top) * load(sign, i)
        r, db = load(rss, i), load(size, i)
        q = r * s + u
        z = (1.0 - r) * (u * s) * (n / 2 / q if kind == JEFFREYS else fill(rate))
        da, dc = z - load(k, i) * (s / 2), q * rate - n / 2
        curve = z * (u - s) - load(k, i) * (s * u / 2)
        if kind == JEFFREYS:
            curve += z * z * (2 / n)
        mass += e
        a += e * da
        b_sum += e * db
        c_sum += e * dc
        z_sum += e * z
        aa += e * (da * da + curve)
        ab += e * da * db
        ac += e * da * dc
        bb += e * db * db
        bc += e * db * dc
        cc += e * dc * dc
    log_z, mean, variance = _prior_size(log_c, b)
    m = total(mass)
    ga, gb, gc = total(a) / m, total(b_sum) / m, total(c_sum) / m
    work[at + 1, 0], work[at + 1, 1], work[at + 1, 2] = ga, gb - mean, gc
    work[at + 2, 0] = total(aa) / m - ga * ga
    work[at + 3, 0] = total(ab) / m - ga * gb
    work[at + 3, 1] = total(bb) / m - gb * gb - variance
    work[at + 4, 0] = total(ac - z_sum) / m - ga * gc
    work[at + 4, 1] = total(bc) / m - gb * gc
    work[at + 4, 2] = total(cc) / m - gc * gc - gc - n / 2
    constant = -n / 2 * (c + np.log(2 * np.pi)) if kind == NORMAL else 0.0
    return top + np.log(m) - log_z + constant if m > 0 else -np.inf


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
    size: Floats,
    k: Floats,
    rss: Floats,
    log_weight: Floats,
    sign: Floats,
    log_c: Floats,
    kind: int,
    n: float,
    bounds: Floats,
    found: Floats,
    logs: Floats,
    work: Floats,
) -> None:
    """Turn each row (_, x) of `found` into (log evidence, x) at a local maximum.

    `work` holds two sets of five rows for `_evaluate`, the current point's and the
    trial's, and then three for the Newton step.
    """
    for start in range(len(found)):
        here, trial = np.int64(0), np.int64(5)
        for i in range(3):
            work[trial, i] = found[start, 1 + i]
        value, length, gain = -np.inf, 1.0, 1.0
        for _ in range(300):
            new = _evaluate(
                size, k, rss, log_weight, sign, log_c, kind, n, logs, work, trial
            )
            if new >= value - 2e-15 * (abs(value) + n):
                here, trial, value, length = trial, here, new, 1.0
                if gain < 1e-13:
                    break
                gain = _newton_step(work, here, bounds)
                if not gain > 1e-22:
                    break
            else:
                length /= 3
                if length < 1e-6:
                    break
            for i in range(3):
                x = work[here, i] + length * work[10, i]
                work[trial, i] = min(max(x, bounds[i, 0]), bounds[i, 1])
        found[start, 0] = value
        for i in range(3):
            found[start, 1 + i] = work[here, i]


@inlined
def _newton_step(work: Floats, at: int, bounds: Floats) -> float:
    """Put an uphill step in work[10], and return the slope along it.

    This solves by L D L', in place of the Hessian's lower triangle. Raising D where
    it is negative or small keeps the step uphill and short.
    """
    step, d, free = work[10], work[11], work[12]
    gain = 0.0
    for i in range(3):
        x, slope = work[at, i], work[at + 1, i]
        free[i] = (x < bounds[i, 1] and slope > 0) or (x > bounds[i, 0] and slope < 0)
        row = work[at + 2 + i]
        pivot = -row[i]
        for j in range(i):
            entry = -row[j]
            for m in range(j):
                entry -= row[m] * work[at + 2 + j, m] * d[m]
            row[j] = entry / d[j] if free[i] and free[j] else 0.0
            pivot -= row[j] ** 2 * d[j]
            slope -= row[j] * step[j] * d[j]
        d[i] = max(abs(pivot), abs(slope) / _LONGEST_STEP, 1e-300) if free[i] else 1.0
        step[i] = slope / d[i] if free[i] else 0.0
        gain += step[i] ** 2 * d[i]
    longest = _LONGEST_STEP
    for i in range(2, -1, -1):
        for j in range(i + 1, 3):
            step[i] -= work[at + 2 + j, i] * step[j]
        longest = max(longest, abs(step[i]))
    for i in range(3):
        step[i] *= _LONGEST_STEP / longest
    return gain
