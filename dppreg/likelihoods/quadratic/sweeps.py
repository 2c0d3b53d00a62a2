"""Quantiles of rows' products with the slopes, in about one sweep over a long mixture.

Newton's method runs on samples of the components. One sweep over them all then gives
the distribution function and density at that guess, and the sample gives the bend.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from dppreg.likelihoods.mixture import Nodes
from dppreg.likelihoods.quadratic.fits import SAMPLE_START
from dppreg.support.jit import compiled, inlined
from dppreg.support.thinning import thin
from dppreg.support.types import Floats

_SAMPLES = 256, 2048
#: Even a sweep over all the components takes only a sample of those lighter than this.
_LIGHT = 1e-8
_MOST_SWEEPS = 4
#: A step is the last if it and its bend are within so many standard deviations.
_LAST_STEP, _LAST_BEND = 0.05, 4e-4
#: The distribution function's largest error, over the probability in the tail.
_TOLERANCE = 1e-4
_single = np.float32


class _Curve(NamedTuple):
    """With y = z / sqrt(z^2 + knee), P(Z < z) is 1/2 + y below(2 y^2 - 1), and its
    derivative in y is density(2 y^2 - 1). Highest powers come first."""

    knee: float
    below: tuple[np.float32, ...]
    density: tuple[np.float32, ...]
    error: float


@lru_cache(maxsize=8)
def _curve(dof: float) -> _Curve:
    knee = float(min(dof, 16))  # an integer would have `_sweep` compiled again

    def exact(t: Floats) -> Floats:
        z = np.sqrt(knee * (1 + t) / (1 - t))
        below = special.ndtr(z) if dof == np.inf else special.stdtr(dof, z)
        return (below - 0.5) / np.sqrt((1 + t) / 2)

    below, grid = Chebyshev.interpolate(exact, 11), np.cos(np.linspace(0.01, 3.13, 200))
    density = (below + Chebyshev([2, 2]) * below.deriv()).truncate(8)
    error = np.abs(below(grid) - exact(grid)).max() + np.finfo(_single).eps / 4
    powers = (p.convert(kind=Polynomial).coef[::-1] for p in (below, density))
    return _Curve(knee, *(tuple(p.astype(_single)) for p in powers), float(error))  # type: ignore[call-arg, arg-type]


class _Rows(NamedTuple):
    """The last axis is over rows; the first is over models, and then over limits."""

    fit: Floats
    leverage: Floats
    noise: Floats
    sd: Floats


class Sweeper:
    """Component i of a row is at s[i] fit, and its squared scale is
    (s[i] leverage + noise) scale[i], with the fit and leverage of its model."""

    def __init__(self, nodes: Nodes, dof: float) -> None:
        def sample(count: int) -> Nodes:
            kept, weight, _ = thin(nodes.weight, count, start=SAMPLE_START)
            return nodes.take(kept)._replace(weight=weight)

        self._curve, self._least_scale = _curve(dof), nodes.scale.min()
        self._small, self._large = map(sample, _SAMPLES)
        self._all = sample(int(np.minimum(nodes.weight / _LIGHT, 1).sum()) + 1)

    def serves(self, probs: Sequence[float]) -> bool:
        return all(self._curve.error < _TOLERANCE * min(p, 1 - p) for p in probs)

    def quantiles(
        self, probs: Sequence[float], fit: Floats, leverage: Floats, noises: Floats
    ) -> Floats:
        """By noise, probability and row; NaN where the distribution is too rough."""
        with np.errstate(all="ignore"):
            found = self._solve(probs, fit, leverage, noises)
        return found.reshape(len(noises), len(probs), -1)

    def _solve(
        self, probs: Sequence[float], fit: Floats, leverage: Floats, noises: Floats
    ) -> Floats:
        model, weight, s, scale = self._small
        noise = np.repeat(noises, len(probs), axis=0)
        goal = np.tile(special.ndtri(probs), len(noises))[:, None]
        location = s[:, None] * fit[model]
        mean = weight @ location
        between = weight @ (location - mean) ** 2
        within = (weight * s * scale) @ leverage[model] + weight @ scale * noise
        rows = _Rows(fit, leverage, noise, np.sqrt(between + within))
        x, found = mean + goal * rows.sd, np.full(noise.shape, np.nan)
        for sample in (self._small, self._small, self._small, self._large):
            x = x + self._step(sample, rows, x, goal)[0]
        left = np.arange(len(mean))
        for _ in range(_MOST_SWEEPS):
            step, slope = self._step(self._all, rows, x, goal)
            ends = [self._step(self._large, rows, at, goal)[1] for at in (x, x + step)]
            bend = step * np.clip((ends[1] - ends[0]) / (2 * slope), -0.5, 0.5)
            x = x + step - bend
            # A step that is longer than a component is wide could pass over it unseen.
            narrowest = np.sqrt(rows.noise * self._least_scale) / rows.sd
            short = np.abs(step) < np.clip(narrowest, 1e-6, _LAST_STEP) * rows.sd
            done = (short & (np.abs(bend) < _LAST_BEND * rows.sd)).all(axis=0)
            found[:, left[done]] = x[:, done]
            if done.all():
                break
            left, x = left[~done], x[:, ~done]
            rows = _Rows(*(field.compress(~done, axis=1) for field in rows))
        return found

    def _step(
        self, nodes: Nodes, rows: _Rows, x: Floats, goal: Floats
    ) -> tuple[Floats, Floats]:
        """Newton's step and the slope, on the normal score of the distribution
        function, which is nearly straight."""
        sums, room = np.zeros((2, *x.shape)), np.zeros((6, x.size), _single)
        given = map(np.ascontiguousarray, (x, *rows[:3], 1 / rows.sd))
        _sweep(nodes, self._curve, *given, room, sums.reshape(2, -1))
        level = special.ndtri(np.clip(0.5 + sums[0], 1e-9, 1 - 1e-9))
        slope = sums[1] / rows.sd * np.sqrt(2 * np.pi) * np.exp(level**2 / 2)
        return np.clip((goal - level) / slope, -rows.sd, rows.sd), slope


@compiled
def _sweep(
    nodes: Nodes, curve: _Curve, x: Floats, fit: Floats, leverage: Floats, noise: Floats,
    unit: Floats, room: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Add the distribution function less 1/2, and the density, at each x.

    The inner loops are short and over rows, and in single precision once differences
    are taken, so that the compiler makes long vectors of them.
    """
    gap, square, y, rate, lower, height = (
        room[0],
        room[1],
        room[2],
        room[3],
        room[4],
        room[5],
    )
    one, rows = _single(1), x.shape[1]
    for i in range(len(nodes.fit)):
        f, h = fit[nodes.fit[i]], leverage[nodes.fit[i]]
        w, s, factor = _single(nodes.weight[i]), nodes.s[i], curve.knee * nodes.scale[i]
        for j in range(len(x)):
            gaps, squares = gap[j * rows :], square[j * rows :]
            for r in range(rows):
                gaps[r] = (x[j, r] - s * f[r]) * unit[j, r]
                squares[r] = (s * h[r] + noise[j, r]) * factor * unit[j, r] ** 2
        for r in range(len(y)):
            rate[r] = one / np.sqrt(gap[r] * gap[r] + square[r])
            y[r] = gap[r] * rate[r]
        for r in range(len(y)):
            t = (y[r] + y[r]) * y[r] - one
            lower[r] += w * y[r] * _polynomial(curve.below, t)
        for r in range(len(y)):
            t = (y[r] + y[r]) * y[r] - one
            height[r] += w * rate[r] * (one - t) * _polynomial(curve.density, t)
        if i % 16 == 15 or i == len(nodes.fit) - 1:  # before rounding adds up
            for r in range(len(y)):
                sums[0, r] += lower[r]
                sums[1, r] += height[r] / 2
                lower[r] = height[r] = 0


@inlined
def _polynomial(powers: tuple[np.float32, ...], t: np.float32) -> np.float32:
    """Odd and even powers apart, so that neither sum waits for the other."""
    odd, even = powers[0], powers[1]
    for i in range(2, len(powers), 2):
        odd, even = odd * (t * t) + powers[i], even * (t * t) + powers[i + 1]
    return odd * t + even
