"""Newton's method for a maximum in three bounded variables."""

from typing import NamedTuple

import numpy as np

from dppreg.support.jit import inlined
from dppreg.support.types import Floats

_LONGEST_STEP = 4.0


class Newton(NamedTuple):
    """A point with its derivatives, and the step from it.

    Only the lower triangles of `hessian` and of its factor `lower` are used.
    """

    x: Floats
    gradient: Floats
    hessian: Floats
    step: Floats
    lower: Floats
    pivots: Floats
    #: 1 for a variable that is not held at a bound.
    free: Floats

    @classmethod
    def empty(cls) -> "Newton":
        square = ("hessian", "lower")
        return cls(*(np.empty((3, 3) if f in square else 3) for f in cls._fields))


@inlined
def find_step(at: Newton, bounds: Floats) -> float:
    """Put an uphill step in `at.step`, and return the slope along it.

    This solves by L D L'. Raising D where it is negative or small keeps the step
    uphill and short.
    """
    step, lower, d, free = at.step, at.lower, at.pivots, at.free
    gain = 0.0
    for i in range(3):
        x, slope = at.x[i], at.gradient[i]
        free[i] = (x < bounds[i, 1] and slope > 0) or (x > bounds[i, 0] and slope < 0)
        pivot = -at.hessian[i, i]
        for j in range(i):
            entry = -at.hessian[i, j]
            for m in range(j):
                entry -= lower[i, m] * lower[j, m] * d[m]
            lower[i, j] = entry / d[j] if free[i] and free[j] else 0.0
            pivot -= lower[i, j] ** 2 * d[j]
            slope -= lower[i, j] * step[j] * d[j]
        d[i] = max(abs(pivot), abs(slope) / _LONGEST_STEP, 1e-300) if free[i] else 1.0
        step[i] = slope / d[i] if free[i] else 0.0
        gain += step[i] ** 2 * d[i]
    longest = _LONGEST_STEP
    for i in range(2, -1, -1):
        for j in range(i + 1, 3):
            step[i] -= lower[j, i] * step[j]
        longest = max(longest, abs(step[i]))
    for i in range(3):
        step[i] *= _LONGEST_STEP / longest
    return gain
