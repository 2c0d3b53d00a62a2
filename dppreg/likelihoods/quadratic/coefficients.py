"""The posterior of a normal model's coefficients, in the data's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from dppreg.likelihoods.base import Coefficients, Rows, Summary
from dppreg.likelihoods.quadratic.listed import ListedSlopes
from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.units import (
    LinearForm,
    coefficient_places,
    flat_form,
    in_data_units,
    in_design_order,
    linear_form,
    predict,
)
from dppreg.support.types import Floats

#: So many coefficients with a flat prior get their limits to the last digit.
_FEW_FLAT = 8


class Moments(Protocol):
    """The first two moments of the standardised slopes, as a `Mixture` has them."""

    @property
    def mean(self) -> Floats: ...
    @property
    def noise_variance(self) -> float: ...
    @property
    def cov(self) -> Callable[[], Floats]: ...
    def variances(self, rows: Floats | None = None) -> Floats: ...


@dataclass(frozen=True, eq=False)
class NormalCoefficients(Coefficients):
    """The moments may need no list of models, so that is not made until it is needed."""

    data: Reduced
    moments: Moments
    listed: Callable[[], ListedSlopes]
    t_dof: float

    @property
    def mean(self) -> Floats:
        return in_data_units(self.data, self.moments.mean)

    def sd(self) -> Floats:
        slopes = self._root(self.moments.variances()) * self._units
        return in_design_order(self.data, self._sds(self._flat), slopes)

    def cov(self) -> Floats:
        data, cov, (_, rows, root) = self.data, self.moments.cov(), self._flat
        cross = rows @ cov
        own = cross @ rows.T + self.moments.noise_variance * root @ root.T
        cov = np.block([[own, cross], [cross.T, cov]])
        if self.t_dof <= 2:
            cov = np.where(cov == 0, 0, np.copysign(np.inf, cov))
        units = np.concatenate([np.full(len(rows), data.y_scale), self._units])
        out = np.zeros((data.intercept + data.flat.width,) * 2)
        out[np.ix_(*[coefficient_places(data)] * 2)] = cov * units * units[:, None]
        return out

    def quantiles(self, probs: Sequence[float]) -> Floats:
        slopes = self.listed().for_quantiles(probs).quantiles(probs)
        flat = self._quantiles(
            probs, self._flat, np.zeros((1, 1)), len(self._flat.rows) > _FEW_FLAT
        )
        return in_design_order(self.data, flat, slopes * self._units[:, None])

    def predict(self, rows: Rows) -> Floats:
        return predict(self.data, self.moments.mean, rows)

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        means = self.mean_form(rows)
        limits = self._quantiles(
            probs, means, np.array([0 * weights, 1 / weights]), True
        )
        offset = 0.0 if rows.offset is None else rows.offset[:, None]
        return np.column_stack([self._sds(means), limits + offset])

    def predictive_sd(self, rows: Rows) -> Floats:
        """The posterior standard deviation of a new observation of weight 1."""
        return self._sds(self.mean_form(rows), 1.0)

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        (slopes, sigma2), scale = self.listed().draw(size, rng), self.data.y_scale
        level, rows, root = self._flat
        noise = root @ rng.normal(size=(root.shape[1], size)) * np.sqrt(sigma2)
        flat = level[:, None] + scale * (rows @ slopes.T + noise)
        draws = in_design_order(self.data, flat, (slopes * self._units).T).T
        return draws, {"sigma2": sigma2 * scale * scale}

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        found = self.listed().hyperparameters(probs)
        if "sigma2" in found:
            found["sigma2"] = found["sigma2"] * self.data.y_scale * self.data.y_scale
        return found

    @cached_property
    def _flat(self) -> LinearForm:
        return flat_form(self.data)

    @property
    def _units(self) -> Floats:
        return self.data.y_scale / self.data.x_scale

    def _root(self, variances: Floats) -> Floats:
        if self.t_dof <= 2:  # such a t distribution has no finite variance
            return np.where(variances > 0, np.inf, 0)
        return np.sqrt(variances)

    def mean_form(self, rows: Rows) -> LinearForm:
        data, flat = self.data, self.data.flat
        used = np.isin(flat.candidates, rows.used)
        x = (rows.X[:, flat.candidates] - data.x_mean) * used
        return linear_form(
            data, np.ones(len(x)), rows.X[:, flat.columns] - flat.mean, x
        )

    def _sds(self, of: LinearForm, noise: float = 0.0) -> Floats:
        variances = self.moments.noise_variance * (of.noise + noise)
        return (
            self._root(self.moments.variances(of.rows) + variances) * self.data.y_scale
        )

    def _quantiles(
        self, probs: Sequence[float], of: LinearForm, noises: Floats, quick: bool
    ) -> Floats:
        """A column for each row of `noises` with each probability."""
        limits = self.listed().row_quantiles(probs, of.rows, noises + of.noise, quick)
        return of.level[:, None] + self.data.y_scale * limits
