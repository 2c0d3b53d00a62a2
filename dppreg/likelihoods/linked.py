"""Coefficients that come from estimates, and that reach the response through a link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dppreg.likelihoods.base import Coefficients, Rows, Summary
from dppreg.likelihoods.laplace.responses import new_quantiles, normal_moment
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class LinkedCoefficients(Coefficients):
    """The form's sigma squared is only a factor on the covariance, so it is not shown.

    A t distribution's exponential has no mean. So the moments of a mean response are
    those of a normal linear predictor with the same mean and variance.
    """

    own: NormalCoefficients
    link: Any
    #: Of a new observation, as `new_quantiles` reads it; None if that is not known.
    distribution: Any

    @property
    def mean(self) -> Floats:
        return self.own.mean

    def sd(self) -> Floats:
        return self.own.sd()

    def cov(self) -> Floats:
        return self.own.cov()

    def quantiles(self, probs: Sequence[float]) -> Floats:
        return self.own.quantiles(probs)

    def linear(self, rows: Rows) -> Floats:
        return self.own.predict(rows)

    def linear_limits(self, rows: Rows, probs: Sequence[float]) -> Floats:
        return self.own.linear_limits(rows, probs)

    def predict(self, rows: Rows) -> Floats:
        return self._moments(rows)[0]

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        quantiles = partial(self.linear_limits, rows)
        new = np.full((len(weights), len(probs)), np.nan)
        if self.distribution is not None:
            new = new_quantiles(
                self.distribution, 0 * weights, quantiles, weights, probs
            )
        limits = self.link.mean(quantiles(probs))
        return np.column_stack([self._moments(rows)[1], limits, new])

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        return self.own.draw(size, rng)[0], {}

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        found = self.own.hyperparameters(probs)
        return {name: found[name] for name in found if name != "sigma2"}

    def _moments(self, rows: Rows) -> tuple[Floats, Floats]:
        """The mean response's posterior mean and standard deviation."""
        eta, sd = self.linear(rows), self.own.predictive_sd(rows, 0.0)
        if not self.link.scale:
            return eta, sd
        sd = np.where(np.isnan(eta), 0, sd)
        mean, square = (normal_moment(self.link, eta, sd, power) for power in (1, 2))
        return mean, np.sqrt(np.maximum(square - mean**2, 0))
