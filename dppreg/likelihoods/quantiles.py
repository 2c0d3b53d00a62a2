"""Quantiles of mixtures of normal or t distributions with a point mass at zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from dppreg.support.jit import compiled, inlined
from dppreg.support.types import Floats, Ints

_PIECES = 8192
#: The distribution function is tabulated against 3 / (3 + |z|), which lies in (0, 1].
_KNEE = 3.0


@dataclass(frozen=True, eq=False)
class Components:
    """Mixture i has the components from starts[i] up to starts[i + 1], and an atom."""

    starts: Ints
    weight: Floats
    location: Floats
    scale: Floats
    at_zero: Floats


def mixture_quantiles(
    mixtures: Components, dof: float, probs: Sequence[float]
) -> Floats:
    """A row for each mixture and a column for each probability."""
    counts = np.diff(mixtures.starts)
    out = np.zeros((len(counts), len(probs)))
    lone = counts == 1
    for j, prob in enumerate(probs):
        # Work in the lower tail, where probabilities keep their digits.
        sign, tail = (1.0, prob) if prob <= 0.5 else (-1.0, 1 - prob)
        z = special.ndtri(tail) if dof == np.inf else special.stdtrit(dof, tail)
        if counts.max(initial=0) <= 1 and not mixtures.at_zero[lone].any():
            out[lone, j] = mixtures.location + sign * z * mixtures.scale
            continue
        found = np.empty(len(counts))
        _solve(
            mixtures.starts.astype(np.int64),
            mixtures.weight,
            sign * mixtures.location,
            mixtures.scale,
            mixtures.at_zero,
            _tail_table(dof),
            tail,
            float(z),
            found,
        )
        out[:, j] = sign * found + 0.0  # adding zero turns -0.0 into 0.0
    return out


@lru_cache(maxsize=8)
def _tail_table(dof: float) -> Floats:
    """Cubic pieces of P(Z < -|z|), good to about 1e-14."""
    from scipy.interpolate import CubicSpline

    x = np.arange(1, _PIECES + 1) / _PIECES
    z = _KNEE - _KNEE / x
    tail = special.ndtr(z) if dof == np.inf else special.stdtr(dof, z)
    spline = CubicSpline(np.arange(_PIECES + 1), np.concatenate([[0], tail]))
    return np.ascontiguousarray(spline.c.T)


@inlined
def _distribution(table: Floats, z: float) -> tuple[float, float]:
    """The standard distribution function and density."""
    x = _KNEE / (_KNEE + abs(z))
    piece = min(int(x * _PIECES), _PIECES - 1)
    t = x * _PIECES - piece
    a, b, c = table[piece, 0], table[piece, 1], table[piece, 2]
    tail = ((a * t + b) * t + c) * t + table[piece, 3]
    density = ((3 * a * t + 2 * b) * t + c) * x * x * (_PIECES / _KNEE)
    return (tail if z < 0 else 1 - tail), density


@compiled
def _solve(
    starts: Ints,
    weight: Floats,
    location: Floats,
    scale: Floats,
    at_zero: Floats,
    table: Floats,
    prob: float,
    z: float,
    out: Floats,
) -> None:
    """Newton's method within a shrinking bracket; z is the standard quantile.

    For 0.9 at zero and 0.1 on N(1, 0.1) the distribution function jumps from 0 to
    0.9 at zero, so that is the 2.5% point; the 97.5% point is the normal's 75%.
    """
    for i in range(len(out)):
        # A mixture's quantile lies among those of its components.
        atom, x, width = at_zero[i], 0.0, 0.0
        low, high = np.inf, -np.inf
        for j in range(starts[i], starts[i + 1]):
            own = location[j] + z * scale[j]
            low, high = min(low, own), max(high, own)
            x += weight[j] * own
            width += weight[j] * scale[j]
            if scale[j] == 0:  # a row that the model does not touch
                atom += weight[j]
        if atom > 0:
            low, high, x = min(low, 0.0), max(high, 0.0), 0.0
        for _ in range(200):
            below, density = 0.0, 0.0
            for j in range(starts[i], starts[i + 1]):
                if scale[j] > 0:
                    rate = 1 / scale[j]
                    p, d = _distribution(table, (x - location[j]) * rate)
                    below += weight[j] * p
                    density += weight[j] * d * rate
            if x == 0 and below <= prob <= below + atom:
                break
            below += atom * (x > 0 or (x == 0 and below < prob))
            low, high = (x, high) if below < prob else (low, x)
            # A tail's logarithm is much straighter than the tail.
            gap = np.log(prob / below)
            step = gap * below / density
            if abs(step) < 1e-6 * width and abs(gap) < 1e-6:
                x += step
                break
            x = x + step if low < x + step < high else (low + high) / 2
            if high - low <= 4e-16 * abs(x):
                break
        out[i] = x
