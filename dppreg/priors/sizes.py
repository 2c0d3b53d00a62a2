"""The prior's weight on each size of model, for a given w or a prior on it.

Every prior here is p(model) = a[size] det(K_model). With c[s] the sum of det(K_model)
over the allowed models of s terms, a fixed w gives a[s] = w**s / sum(w**t c[t]), and a
prior on w averages that. Both are held as logs, indexed by size from zero to the size
of the largest allowed model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln

from dppreg.priors.hyperprior import Hyperprior
from dppreg.support.checks import check_number
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class SizeSums:
    """log c[s], and the log of sum(w**s c[s]) as a function of log w.

    `log_z` is for the space without its limits on size; None if no limit binds.
    """

    log_c: Floats
    log_z: Callable[[Floats], Floats] | None = None

    @cached_property
    def log_w_range(self) -> tuple[float, float]:
        """The log w below which the smallest size leads, and above which the largest."""
        sizes = np.flatnonzero(self.log_c > -np.inf)
        if len(sizes) < 2:
            return 0.0, 0.0
        c = self.log_c[sizes]
        low = (c[0] - c[1:]) / (sizes[1:] - sizes[0])
        high = (c[:-1] - c[-1]) / (sizes[-1] - sizes[:-1])
        return float(low.min()), float(high.max())

    def unlimited(self, log_w: Floats) -> Floats:
        return self.log_z(log_w) if self.log_z else log_polynomial(self.log_c, log_w)


def log_polynomial(log_c: Floats, log_w: Floats) -> Floats:
    """log sum(w**s c[s]) for each w."""
    return _log_sums(log_w, np.arange(len(log_c)), log_c)


def _log_sums(x: Any, slopes: Any, levels: Floats) -> Floats:
    """log sum(exp(x slopes + levels)) for each x, where the slopes increase.

    The terms that matter move up with x, so those of a run of x lie between its ends'.
    """
    if len(x) * len(slopes) < 2**14:
        return log_sum(np.outer(x, slopes) + levels, axis=1)
    sums = []
    for run in np.array_split(x, 1 + len(x) // 64):
        ends = np.outer([run.min(), run.max()], slopes) + levels
        matter = np.nonzero(~(ends < ends.max(axis=1, keepdims=True) - 40))[1]
        band = slice(matter.min(), matter.max() + 1)
        sums.append(log_sum(np.outer(run, slopes[band]) + levels[band], axis=1))
    return np.concatenate(sums)


class WPrior(Hyperprior):
    """A prior on w."""

    #: Whether it reads `SizeSums.log_z`.
    ignores_limits: ClassVar[bool] = False

    def integrands(self, sums: SizeSums) -> tuple[Floats, Floats]:
        """A rising grid of log w, and for each the log of its share of a[s], over w**s."""
        raise NotImplementedError


@dataclass(frozen=True)
class BetaW(WPrior):
    """w / (1 + w) is Beta(a, b), as if there were no limit on size; then the prior on
    models is cut off at the limit."""

    a: float
    b: float

    name, ignores_limits = "beta", True

    def __post_init__(self) -> None:
        for label, value in vars(self).items():
            if not 1e-6 <= check_number(f'{label} in w=("beta", a, b)', value) <= 1e6:
                raise ValueError(
                    f'{label} in w=("beta", a, b) must be above 0, from 1e-6 to 1e6, not {value}.'
                )

    def integrands(self, sums: SizeSums) -> tuple[Floats, Floats]:
        a, b = self.a, self.b
        marks = (*sums.log_w_range, 0.0, np.log(a / b))
        low, high = min(marks) - 2, max(marks) + 2
        # The trapezoid rule converges geometrically once the step is below the
        # integrand's width, which is at least 2 / sqrt(size + a).
        step = min(0.25, 1 / np.sqrt(len(sums.log_c) + a))
        # Outside the marks it only falls, like w**a or w**-b, so the steps can grow.
        scale = 5 * step
        ends = scale * np.log(40 / scale / np.minimum([a, b], 1))
        even = np.arange(low - ends[0], high + ends[1] + step, step)
        below, above = np.exp((low - even) / scale), np.exp((even - high) / scale)
        log_w = even + scale * (above - below)
        mass = np.log(step * (1 + below + above)) - betaln(a, b)
        mass -= a * np.logaddexp(0, -log_w) + b * np.logaddexp(0, log_w)
        return log_w, mass - sums.unlimited(log_w)


class UniformW(WPrior):
    """w / (1 + w) is uniform, and the prior is normalised within the limits for each w."""

    name = "uniform"

    def integrands(self, sums: SizeSums) -> tuple[Floats, Floats]:
        return BetaW(1, 1).integrands(SizeSums(sums.log_c))


def size_weights(sums: SizeSums, w: float | WPrior) -> Floats:
    """log a[s], for the odds w or a prior on them."""
    log_c = sums.log_c
    sizes, possible = np.arange(len(log_c)), log_c > -np.inf
    if isinstance(w, WPrior):
        log_a = _log_sums(sizes, *w.integrands(sums))
        log_a -= log_sum(log_a + log_c)
    elif w == 0:
        log_a = np.where(sizes == possible.argmax(), -log_c, -np.inf)
    else:
        powers = sizes * np.log(w)
        log_a = powers - np.logaddexp.reduce(powers + log_c)
    return np.where(possible, log_a, -np.inf)
