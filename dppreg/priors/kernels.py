"""The kernels. Each is a function of the eigenvalues of the correlation matrix.

A new one is a subclass of `Kernel` with a `name`; all else is found from the class.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from dppreg.priors.correlation import Correlation, KernelMatrix
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats

#: Stands for the limit of alpha from above, where that differs from alpha = 0.
JUST_ABOVE_ZERO = 1e-7
_MOST_NODES = 44


class ShapePrior(Hyperprior):
    """A prior on theta or alpha."""


class UniformShape(ShapePrior):
    """Uniform between the bounds of the kernel's grid."""

    name = "uniform"


@dataclass(frozen=True, eq=False)
class Kernel:
    """A family of kernels on one correlation matrix, indexed by its shape."""

    correlation: Correlation

    name: ClassVar[str] = ""
    #: False if K does not depend on the data.
    repels: ClassVar[bool] = True
    #: Whether users give w as a term's probability, and not as its odds.
    w_is_probability: ClassVar[bool] = False
    #: The user's name for the shape, if the family has one, and words for reports.
    shape_name: ClassVar[str] = ""
    shape_meaning: ClassVar[str] = "shape of the kernel"
    shape_landmarks: ClassVar[str] = "0: Bernoulli prior, 1: DPP prior"
    #: The largest shape that can be given. An estimate stays within `grid`.
    largest_shape: ClassVar[float] = math.inf

    def matrix(self, shape: float) -> KernelMatrix:
        raise NotImplementedError

    def grid(self) -> Floats:
        """Shapes from bound to bound, close enough to separate the maxima."""
        return np.zeros(1)

    def nodes(self, space: ModelSpace) -> tuple[Floats, Floats]:
        """Shapes and the logs of their masses: a quadrature rule for `UniformShape`.

        Saved results depend on it.
        """
        low, high = self.grid()[[0, -1]]
        spread = np.abs(np.log(self.correlation.spectrum[0])).max(initial=0.0)
        x, mass = _gauss(1.2 * (high - low) * (1 + spread), space)
        return low + (high - low) * x, np.log(mass)

    def bound(self, shape: float) -> str | None:
        """Words for the bound that an estimated shape is on, if any."""
        low, high = self.grid()[[0, -1]]
        if low == high or low < shape < high:
            return None
        same = ""
        if self.matrix(shape).is_identity:
            same = ": the fit is that of the Bernoulli prior"
        return f"{'lower' if shape == low else 'upper'} bound, {shape:g}{same}"

    @classmethod
    def label(cls) -> str:
        return cls.name.upper()

    @classmethod
    def check_shape(cls, shape: float) -> float:
        if not (0 <= shape <= cls.largest_shape and math.isfinite(shape)):
            finite = math.isfinite(cls.largest_shape)
            wanted = (
                f"from 0 to {cls.largest_shape:g}"
                if finite
                else "finite and at least 0"
            )
            raise ValueError(f"{cls.shape_name} must be {wanted}, not {shape:g}.")
        return shape

    def _identity(self) -> KernelMatrix:
        columns = self.correlation.root.shape[1]
        return KernelMatrix(np.empty(0), np.empty((0, columns)), 1.0)


class Bernoulli(Kernel):
    """K = I."""

    name = "bernoulli"
    repels, w_is_probability = False, True

    @classmethod
    def label(cls) -> str:
        return "Bernoulli"

    def matrix(self, shape: float) -> KernelMatrix:
        return self._identity()


class Plain(Kernel):
    """K = R."""

    name = "dpp"

    def matrix(self, shape: float) -> KernelMatrix:
        return KernelMatrix(*self.correlation.spectrum, 0.0)


class Linear(Kernel):
    """K = theta R + (1 - theta) I."""

    name = "ldpp"
    shape_name = "theta"
    shape_meaning = "repulsion, from 0 (none) to 1"
    largest_shape = 1.0

    def matrix(self, shape: float) -> KernelMatrix:
        if shape == 0:
            return self._identity()
        values, vectors = self.correlation.spectrum
        return KernelMatrix(shape * values, vectors, 1.0 - shape)

    def grid(self) -> Floats:
        # The prior keeps changing until 1 - theta is below R's least eigenvalue.
        least = self.correlation.spectrum[0].min(initial=1.0)
        gaps = 0.03 * 0.15 ** np.arange(10)
        near_one = 1 - gaps[gaps > 0.2 * least]
        return np.array([0, 0.12, 0.28, 0.45, 0.62, 0.78, 0.9, *near_one, 1])

    def nodes(self, space: ModelSpace) -> tuple[Floats, Floats]:
        # The prior has poles where an eigenvalue of K would vanish: just below 0 and
        # just above 1. They are far from the logit of theta's place between them.
        values = self.correlation.spectrum[0]
        full = len(values) == self.correlation.root.shape[1]
        below = 1 / values.max(initial=1.0)
        above = max(values.min(initial=1.0) * full, 1e-4)
        low, high = np.log(below / (1 + above)), np.log((1 + below) / above)
        x, mass = _gauss(high - low, space)
        place = expit(low + (high - low) * x)
        mass = mass * place * (1 - place)
        return place * (1 + below + above) - below, np.log(mass / mass.sum())

    def bound(self, shape: float) -> str | None:
        if shape == 1:
            return "upper bound, 1: the fit is that of the DPP prior"
        return super().bound(shape)


class Geometric(Kernel):
    """K = R ** alpha."""

    name = "gdpp"
    shape_name = "alpha"
    shape_meaning = "repulsion, from 0 (none) up"

    def matrix(self, shape: float) -> KernelMatrix:
        if shape == 0:
            return self._identity()
        values, vectors = self.correlation.spectrum
        largest = np.abs(np.log(values)).max(initial=0.0)
        if shape * largest > 300:
            raise ValueError(
                f"alpha={shape:g} takes the eigenvalues of the correlation matrix "
                f"beyond floating point; use at most {int(300 / largest)}."
            )
        return KernelMatrix(values**shape, vectors, 0.0)

    def grid(self) -> Floats:
        values, vectors = self.correlation.spectrum
        # For a singular R the prior jumps at zero: R ** 0+ is a projection, not I.
        jump = [JUST_ABOVE_ZERO] if len(values) < vectors.shape[1] else []
        return np.array([0, *jump, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7, 2.3, 3])

    def bound(self, shape: float) -> str | None:
        if 0 < shape < 10 * JUST_ABOVE_ZERO:
            return (
                "lower bound, just above 0, where the prior jumps because the "
                "correlation matrix is singular"
            )
        return super().bound(shape)


def _gauss(length: float, space: ModelSpace) -> tuple[Floats, Floats]:
    """Gauss and Legendre's rule on (0, 1), for a function that changes once in each
    1 / `length` of it. Large models can tell shapes apart, and so need more nodes."""
    count = min(math.ceil(4 + length + math.sqrt(space.largest_size)), _MOST_NODES)
    x, mass = np.polynomial.legendre.leggauss(count)
    return (x + 1) / 2, mass / 2
