"""Coefficients that come from estimates, and that reach the response through a link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dppreg.likelihoods.base import Coefficients, Rows, Summary
from dppreg.likelihoods.laplace.responses import new_quantiles, normal_moment
from dppreg.likelihoods.mixture import Mixture, t_variance
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.support.types import Floats

_MOST_PREDICTING, _BATCH = 2**9, 2**19


@dataclass(frozen=True, eq=False)
class LinkedCoefficients(Coefficients):
    """The form's sigma squared is only a factor on the covariance, so it is not shown.

    A t distribution's exponential has no mean. So for the moments of a mean response, each
    model's linear predictor is taken as normal, with the same mean and variance.
    """

    own: NormalCoefficients
    link: Any
    #: Of a new observation, as `new_quantiles` reads it; None if that is not known.
    distribution: Any
    #: By rank, a factor on a model's squared scale.
    widening: Floats | None = None

    @property
    def mean(self) -> Floats:
        return self.own.mean

    def sd(self) -> Floats:
        return self._wide.sd()

    def cov(self) -> Floats:
        return self._wide.cov()

    def quantiles(self, probs: Sequence[float]) -> Floats:
        return self._wide.quantiles(probs)

    def linear(self, rows: Rows) -> Floats:
        return self.own.predict(rows)

    def linear_limits(self, rows: Rows, probs: Sequence[float]) -> Floats:
        return self._wide.linear_limits(rows, probs)

    def predict(self, rows: Rows) -> Floats:
        return self._moment(rows, 1) if self.link.scale else self.linear(rows)

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        quantiles = partial(self.linear_limits, rows)
        new = np.full((len(weights), len(probs)), np.nan)
        if self.distribution is not None:
            new = new_quantiles(
                self.distribution, 0 * weights, quantiles, weights, probs
            )
        table = self._wide.spread(rows, weights, probs)[:, : 1 + len(probs)]
        if self.link.scale:
            variances = self._moment(rows, 2) - self._moment(rows, 1) ** 2
            table[:, 0] = np.sqrt(np.maximum(variances, 0))
        return np.column_stack([table[:, 0], self.link.mean(table[:, 1:]), new])

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        return self._wide.draw(size, rng)[0], {}

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        found = self.own.hyperparameters(probs)
        return {name: found[name] for name in found if name != "sigma2"}

    @cached_property
    def _wide(self) -> NormalCoefficients:
        if self.widening is None:
            return self.own
        listed = self.own.listed().widened(self.widening)
        return replace(self.own, moments=listed.moments, listed=lambda: listed)

    @cached_property
    def _few(self) -> Mixture:
        return self._wide.listed().thinned(_MOST_PREDICTING).moments

    def _moment(self, rows: Rows, power: int) -> Floats:
        """For each row, the posterior mean of this power of the mean response."""
        eta, few, unit = self.linear(rows), self._few, self.own.data.y_scale
        form = self.own.mean_form(rows._replace(X=np.nan_to_num(rows.X)))
        # The few models give the shape, and all of them the centre.
        level, found = eta - unit * form.rows @ few.mean, np.empty(len(eta))
        count, widen = len(few.nodes.fit), unit * np.sqrt(t_variance(few.dof))
        for some in np.array_split(np.arange(len(eta)), 1 + len(eta) * count // _BATCH):
            parts = few.along(form.rows[some], form.noise[some])
            centres = np.repeat(level[some], count) + unit * parts.location
            values = normal_moment(self.link, centres, widen * parts.scale, power)
            found[some] = values.reshape(-1, count) @ few.nodes.weight
        return np.minimum(found, self.link.mean(np.inf) ** power)
