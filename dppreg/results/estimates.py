"""Coefficients and predictions in the data's own units, for one model or an average."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.mixture import Mixture, Moments
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Reduced
from dppreg.formula import Design, NewRows
from dppreg.priors.space import Model
from dppreg.settings import check_number
from dppreg.support.types import Floats


def param_labels(design: Design) -> list[str]:
    return ["Intercept"] * design.intercept + list(design.columns)


def in_data_units(data: Reduced, slopes: Floats) -> Floats:
    """The intercept, if there is one, and the slopes, from standardised slopes."""
    slopes = slopes * data.y_scale / data.x_scale
    if not data.intercept:
        return slopes
    return np.concatenate([[data.y_mean - data.x_mean @ slopes], slopes])


def predict_rows(
    design: Design, data: Reduced, slopes: Floats, terms: Sequence[int], rows: NewRows
) -> pd.Series:
    """Predictions from standardised slopes that are zero outside `terms`."""
    used = [column for term in terms for column in design.terms[term].columns]
    # Centring first keeps the digits of columns that lie far from zero.
    centred = rows.X[:, used] - data.x_mean[used]
    values = data.y_mean + centred @ (slopes[used] * data.y_scale / data.x_scale[used])
    return pd.Series(
        values if rows.offset is None else values + rows.offset, rows.index
    )


def rows_of(design: Design, newdata: Any, terms: Sequence[int]) -> NewRows:
    if newdata is None:
        return NewRows(design.X, design.offset, design.index)
    return design.new_rows(newdata, terms)


def tail_probs(alpha: float) -> tuple[float, float]:
    if not 1e-12 <= check_number("alpha", alpha) < 1:
        raise ValueError(
            f"alpha must be between 1e-12 and 1 (0.05 for 95%), not {alpha}."
        )
    return alpha / 2, 1 - alpha / 2


class Estimates(ABC):
    """The posterior of the coefficients. Those of absent terms are zero."""

    def __init__(self, design: Design, posterior: Posterior) -> None:
        self._design, self._posterior = design, posterior
        self._data = posterior.problem.data

    @property
    @abstractmethod
    def _terms(self) -> Model:
        """The terms that a prediction needs."""

    @property
    @abstractmethod
    def _moments(self) -> Moments: ...

    @property
    @abstractmethod
    def _mixture(self) -> Mixture: ...

    @property
    def params(self) -> pd.Series:
        """Posterior means: the intercept first, then every column."""
        return pd.Series(in_data_units(self._data, self._moments.mean), self._labels)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        errors = self._root(self._moments.variances()) * self._units
        if self._data.intercept:
            errors = np.concatenate([self._mean_se(self._origin), errors])
        return pd.Series(errors, self._labels)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance matrix of the coefficients."""
        cov, units = self._moments.cov(), self._units
        if self._data.intercept:
            cross = self._origin @ cov
            own = cross @ self._origin.T + self._moments.sigma2 * self._centre_noise
            cov = np.block([[own, cross], [cross.T, cov]])
            units = np.concatenate([[self._data.y_scale], units])
        if self._heavy_tails:
            cov = np.where(cov == 0, 0, np.copysign(np.inf, cov))
        return pd.DataFrame(cov * units * units[:, None], self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, in columns 0 and 1 as in statsmodels."""
        probs = tail_probs(alpha)
        limits = self._mixture.quantiles(probs, None) * self._units[:, None]
        if self._data.intercept:
            limits = np.vstack([self._limits(probs, self._origin, 0.0), limits])
        return pd.DataFrame(limits, self._labels)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the rows that were fitted."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._design.y - self.predict()

    def predict(self, newdata: Any = None) -> pd.Series:
        """The posterior mean of the response, on the index of `newdata`.

        `newdata` is a frame, a dict, or one row as a Series; None is the fitted rows.
        A row that lacks a value which the prediction needs gets NaN.
        """
        return self._predict(rows_of(self._design, newdata, self._terms))

    def get_prediction(self, newdata: Any = None, weights: Any = None) -> "Prediction":
        """Predictions with their uncertainty; call `summary_frame` on the result.

        `weights` are the new rows' precision weights, which set the width of the
        intervals for an observation. They default to 1, or to the fitted rows' own.
        """
        rows = rows_of(self._design, newdata, self._terms)
        if weights is None:
            own = self._design.weights if newdata is None else None
            weights = 1.0 if own is None else own
        if isinstance(weights, str):
            raise TypeError(
                f"weights takes numbers here, such as newdata[{weights!r}]."
            )
        if isinstance(weights, pd.Series) and not weights.index.equals(rows.index):
            raise ValueError("weights has another index than the rows; reindex it.")
        weights = np.asarray(weights, dtype=float)
        if weights.shape not in ((), (len(rows.X),)) or not np.all(
            (weights > 0) & (weights < np.inf)
        ):
            raise ValueError(
                f"weights must be a positive number, or one for each of the {len(rows.X)} rows."
            )
        return Prediction(self, rows, np.broadcast_to(weights, len(rows.X)))

    def _predict(self, rows: NewRows) -> pd.Series:
        return predict_rows(
            self._design, self._data, self._moments.mean, self._terms, rows
        )

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(param_labels(self._design))

    @property
    def _units(self) -> Floats:
        return self._data.y_scale / self._data.x_scale

    @property
    def _origin(self) -> Floats:
        """The intercept is the mean response at x = 0."""
        return self._standardise(np.zeros((1, len(self._units))))

    def _standardise(self, X: Floats) -> Floats:
        used = self._posterior.problem.space.columns(self._terms)
        rows = np.zeros(X.shape)
        rows[:, used] = (X[:, used] - self._data.x_mean[used]) / self._data.x_scale[
            used
        ]
        return rows

    @property
    def _centre_noise(self) -> float:
        """The variance of the mean response at the centre, over sigma squared."""
        return self._data.intercept / self._data.total_weight

    @property
    def _heavy_tails(self) -> bool:
        """A t distribution on one or two degrees of freedom has no finite variance."""
        return self._posterior.likelihood.sigma2 is None and self._data.dof <= 2

    def _root(self, variances: Floats) -> Floats:
        return (
            np.where(variances > 0, np.inf, 0)
            if self._heavy_tails
            else np.sqrt(variances)
        )

    def _mean_se(self, rows: Floats) -> Floats:
        variances = (
            self._moments.variances(rows) + self._moments.sigma2 * self._centre_noise
        )
        return self._root(variances) * self._data.y_scale

    def _limits(
        self, probs: Sequence[float], rows: Floats, noise: Floats | float
    ) -> Floats:
        limits = self._mixture.quantiles(probs, rows, noise + self._centre_noise)
        return self._data.y_mean + self._data.y_scale * limits


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `get_prediction` returns."""

    _estimates: Estimates
    _rows: NewRows
    _weights: Floats

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean response with its posterior standard deviation and credible
        interval, and the interval for a new observation, under statsmodels' labels."""
        probs, estimates = tail_probs(alpha), self._estimates
        mean = estimates._predict(self._rows).to_numpy()
        known = ~np.isnan(mean)
        rows = estimates._standardise(self._rows.X[known])
        table = np.full((len(mean), 6), np.nan)
        table[:, 0] = mean
        table[known, 1] = estimates._mean_se(rows)
        table[known, 2:4] = estimates._limits(probs, rows, 0.0)
        table[known, 4:] = estimates._limits(probs, rows, 1 / self._weights[known])
        if self._rows.offset is not None:
            table[:, 2:] += self._rows.offset[:, None]
        limits = [
            f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")
        ]
        return pd.DataFrame(table, self._rows.index, ["mean", "mean_se", *limits])

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._weights)} rows: call summary_frame()>"


class ModelEstimates(Estimates):
    """The posterior of the coefficients given one model."""

    def __init__(self, design: Design, posterior: Posterior, model: Model) -> None:
        super().__init__(design, posterior)
        self._model = model

    @property
    def selected(self) -> list[str]:
        """The model's terms, in formula order."""
        return [self._design.terms[term].name for term in self._model]

    @property
    def _terms(self) -> Model:
        return self._model

    @cached_property
    def _mixture(self) -> Mixture:
        return self._posterior.single(self._model)

    @property
    def _moments(self) -> Moments:
        return self._mixture

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {' + '.join(self.selected) or 'no terms'}>"


class AveragedEstimates(Estimates):
    """The posterior of the coefficients, averaged over the models."""

    @property
    def exact_share(self) -> float:
        """The posterior probability that enters the intervals model by model.

        The rest is represented by a sample. After an exact fit, means, standard
        deviations and covariances are over all models whatever this is.
        """
        return self._posterior.draws().exact_share

    @cached_property
    def _terms(self) -> Model:
        return tuple(np.flatnonzero(self._posterior.inclusion > 0).tolist())

    @property
    def _mixture(self) -> Mixture:
        return self._posterior.mixture

    @cached_property
    def _moments(self) -> Moments:
        return self._posterior.moments()

    def __repr__(self) -> str:
        return f"<AveragedEstimates over {len(self._design.terms)} terms>"
