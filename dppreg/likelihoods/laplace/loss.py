"""A log likelihood as a function of the linear predictor, with its derivatives.

The last axis of `eta` runs over the rows, and any others over models.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace.risk import RiskTable
from dppreg.support.types import Floats, Ints

#: No exponential is taken of more than this, so that squares of means are finite.
MAX_ETA = 300.0
#: By row: the log likelihood, its derivative, and minus its second derivative.
ByRow = tuple[Floats, Floats, Floats]


class Derivatives(NamedTuple):
    """Minus the second derivative is the matrix H = diag(curves) - C."""

    log: Floats
    slopes: Floats
    curves: Floats
    #: Z C Z', if the rows are not independent, as in Cox's model.
    coupling: Callable[[Floats], Floats] | None = None

    def along(self, Z: Floats) -> tuple[Floats, Floats]:
        """The gradient and Z H Z' in the coefficients of Z, which has a row for each."""
        curvature = (Z * self.curves[..., None, :]) @ Z.swapaxes(-1, -2)
        if self.coupling is not None:
            curvature -= self.coupling(Z)
        return (Z @ self.slopes[..., None])[..., 0], curvature


class Loss(ABC):
    """It has to be concave, and may leave out a constant."""

    #: If it is Cox's, what the compiled Newton's method reads.
    risks: RiskTable | None = None

    @abstractmethod
    def at(self, eta: Floats) -> Derivatives: ...

    @abstractmethod
    def sides(self) -> Ints:
        """By row, 1 if eta may rise for ever at no loss, -1 if it may fall, or else 0."""

    def compared(self, Z: Floats) -> Floats:
        """What the `sides` are of, along the last axis: the rows, or their differences."""
        return Z

    def distance(self, eta: Floats, other: Floats) -> Floats:
        """The most that any row's information differs between the two, in its log."""
        return np.abs(eta - other).max(axis=-1)


@dataclass(frozen=True, eq=False)
class RowLoss(Loss):
    """Of independent rows, from a family's formulas for one unit of weight."""

    log_likelihood: Callable[[Floats, Floats], ByRow]
    information: Callable[[Floats], Floats]
    y: Floats
    weights: Floats

    def at(self, eta: Floats) -> Derivatives:
        logs, slopes, curves = self.log_likelihood(self.y, eta)
        weights = self.weights
        return Derivatives(logs @ weights, slopes * weights, curves * weights)

    def sides(self) -> Ints:
        far = np.full(len(self.y), MAX_ETA)
        low, high = (self.log_likelihood(self.y, eta)[1] for eta in (-far, far))
        return 1 * (high >= 0) - 1 * (low <= 0)

    def distance(self, eta: Floats, other: Floats) -> Floats:
        logs = (np.log(self.information(one) + 1e-300) for one in (eta, other))
        return super().distance(*logs)


@dataclass(frozen=True, eq=False)
class Counts(Loss):
    """The loss that has a compiled Newton's method. With e = exp(eta) a row's is

        y eta - (f + d y) log(1 + d e) / d.

    In a logistic model d = 1, and y and f count successes and failures. In a negative
    binomial one d is the dispersion and f = 1; and Poisson's is its limit at d = 0. A
    row's weight multiplies its y and its f.
    """

    y: Floats
    f: Floats | float
    d: float

    def by_row(self, eta: Floats) -> ByRow:
        y, f, d = self.y, self.f, self.d
        e = np.exp(np.minimum(eta, MAX_ETA))
        total, share = f + d * y, 1 / (1 + d * e)
        cumulant = np.logaddexp(0, eta + np.log(d)) / d if d else e
        return y * eta - total * cumulant, (y - f * e) * share, total * e * share**2

    def at(self, eta: Floats) -> Derivatives:
        logs, slopes, curves = self.by_row(eta)
        return Derivatives(logs.sum(axis=-1), slopes, curves)

    def sides(self) -> Ints:
        return 1 * (np.asarray(self.f) == 0) - 1 * (self.y == 0)
