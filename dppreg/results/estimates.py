"""Labelled coefficients and predictions, for one model or an average."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.formula import Design, NewRows
from dppreg.formula.offsets import add_up, given_offsets
from dppreg.formula.roles import columns_of
from dppreg.likelihoods.base import Coefficients, Rows
from dppreg.likelihoods.laplace.coefficients import MOST_PREDICTING, LaplaceCoefficients
from dppreg.priors.space import Model
from dppreg.results.legacy import state_of_estimates
from dppreg.results.record import Record
from dppreg.support.checks import check_choice, check_number
from dppreg.support.thinning import thin
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, listing, warn_of


def param_labels(design: Design) -> list[str]:
    return ["Intercept"] * design.intercept + list(design.columns)


def rows_of(design: Design, newdata: Any, terms: Sequence[int], unseen: str) -> NewRows:
    check_choice("unseen", unseen, ("raise", "nan"))
    if newdata is None:
        return NewRows(design.X, design.offset, design.index)
    return design.new_rows(newdata, terms, unseen)


def _by_row(name: str, values: Any, index: pd.Index) -> Floats:
    """An argument that is one number, or one for each of these rows."""
    if isinstance(values, str):
        raise TypeError(f"{name} takes numbers here, such as newdata[{values!r}].")
    if isinstance(values, pd.Series) and not values.index.equals(index):
        raise ValueError(f"{name} has another index than the rows; reindex it.")
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), (len(index),)) or np.isinf(values).any():
        raise ValueError(
            f"{name} must be a finite number, or one for each of the {len(index)} rows."
        )
    return np.broadcast_to(values, len(index))


def unlabelled(design: Design, rows: NewRows, terms: Sequence[int]) -> Rows:
    X = rows.X - design.origin if design.origin.any() else rows.X
    return Rows(X, columns_of(design, terms), rows.offset)


def tail_probs(alpha: float) -> tuple[float, float]:
    if not 1e-12 <= check_number("alpha", alpha) < 1:
        raise ValueError(
            f"alpha must be between 1e-12 and 1 (0.05 for 95%), not {alpha}."
        )
    return alpha / 2, 1 - alpha / 2


class Estimates(ABC):
    """The posterior of the coefficients. Those of absent terms are zero."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._design, self._posterior = record.design, record.posterior

    @property
    @abstractmethod
    def _terms(self) -> Model:
        """The design's terms that a prediction needs."""

    @property
    @abstractmethod
    def _coefficients(self) -> Coefficients: ...

    @property
    def _models(self) -> tuple[list[Model], Floats]:
        """Those that are averaged, and their weights."""
        return self._posterior.shortlist.models, self._posterior.shortlist.weights

    @property
    def params(self) -> pd.Series:
        """Posterior means: the intercept first, then every column.

        Where separation leaves a coefficient without a mean, this is its median.
        """
        return pd.Series(self._coefficients.mean, self._labels, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Posterior standard deviations."""
        return pd.Series(self._coefficients.sd(), self._labels)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance matrix of the coefficients."""
        return pd.DataFrame(self._coefficients.cov(), self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, in columns 0 and 1 as in statsmodels."""
        return pd.DataFrame(
            self._coefficients.quantiles(tail_probs(alpha)), self._labels
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions for the rows that were fitted."""
        self._record.require_rows("fittedvalues")
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; in Cox's model, the martingale residuals."""
        self._record.require_rows("resid")
        design = self._design
        return pd.Series(self._record.family.resid(design, self.predict), design.index)

    def predict(
        self,
        newdata: Any = None,
        *,
        which: str = "mean",
        unseen: str = "raise",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """The posterior mean of the response, on the index of `newdata`.

        `newdata` is a frame, a dict, or one row as a Series; None is the fitted rows.
        A row that lacks a value which the prediction needs gets NaN. So does one with a
        level that the fit never saw if ``unseen="nan"``; by default that is an error.
        With ``which="linear"`` it is the linear predictor: the log odds, or the log mean.
        `offset` and `exposure` are one number or one for each row. They take the place of
        the fit's whole offset, so ``exposure=1`` gives rates.

        In Cox's model it is the hazard relative to a row at the means of the fitted columns:
        the exponential of the linear predictor.
        """
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        rows = self._rows(newdata, unseen, given_offsets(offset, exposure))
        plain = unlabelled(self._design, rows, self._terms)
        own, family = self._coefficients, self._record.family
        found = own.linear(plain) if linear else family.predict(own, plain)
        return pd.Series(found, rows.index)

    def predict_survival(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        unseen: str = "raise",
        offset: Any = None,
    ) -> pd.DataFrame:
        """In Cox's model, the probability of no event up to and including each time.

        There is a row for each row of `newdata`, and a column for each of `times`, which
        are by default those of the events. An average over models averages their Breslow
        curves. The other arguments are those of `predict`.
        """
        hazards = self._record.family.survival(self._design)
        table, strata = self._curves(newdata, hazards.checked(times), unseen, offset)
        if times is not None:
            warn_of(hazards.beyond(table.columns, strata), stacklevel=2)
        return table

    def _curves(
        self, newdata: Any, times: Any, unseen: str, offset: Any
    ) -> tuple[pd.DataFrame, Ints]:
        """And each row's stratum."""
        design, hazards = self._design, self._record.family.survival(self._design)
        rows = self._rows(newdata, unseen, given_offsets(offset, None))
        strata = design.strata
        if newdata is not None:
            strata = design.strata_of(newdata, rows.index, unseen == "raise")
        plain = unlabelled(design, rows, self._terms)
        table = hazards.survival(*self._by_model, plain, strata, times)
        return pd.DataFrame(table, rows.index, pd.Index(times, name="time")), strata

    @cached_property
    def _by_model(self) -> tuple[Floats, Floats]:
        """The weights of some models that stand for all, and a row of slopes for each."""
        if isinstance(self._coefficients, LaplaceCoefficients):
            return self._coefficients.by_model()
        posterior, (models, weights) = self._posterior, self._models
        kept, weights, _ = thin(weights, MOST_PREDICTING, 1e-8)
        return weights, np.array([posterior.given(models[i]).mean for i in kept])

    def get_prediction(
        self,
        newdata: Any = None,
        weights: Any = None,
        *,
        unseen: str = "raise",
        offset: Any = None,
        exposure: Any = None,
    ) -> "Prediction":
        """Predictions with their uncertainty; call `summary_frame` on the result.

        `weights` are the new rows' precision weights, which set the width of the
        intervals for an observation. They default to 1, or to the fitted rows' own.
        For a binomial response they are the trials, and the observation is a proportion.
        The other arguments are those of `predict`.
        """
        rows = self._rows(newdata, unseen, given_offsets(offset, exposure))
        if weights is None:
            weights = self._default_weights(newdata)
        if not ((weights := _by_row("weights", weights, rows.index)) > 0).all():
            raise ValueError("weights must be a positive number in each row.")
        return Prediction(self, rows, weights)

    def _rows(self, newdata: Any, unseen: str, offsets: dict[str, Any]) -> NewRows:
        design, fitted = self._design, self._design.offset_arguments
        if newdata is None:
            self._record.require_rows("A prediction without newdata")
        if not offsets:
            if newdata is not None and fitted and not design.blueprint.offsets:
                caution = Caution(
                    f"The fit had an {listing(fitted)} but these rows have none, so they "
                    "are predicted at an offset of 0, which is an exposure of 1. Pass "
                    f"{listing([f'{name}=' for name in fitted])}."
                )
                warn_of([caution], stacklevel=3)
            return rows_of(design, newdata, self._terms, unseen)
        self._record.family.check_offsets(offsets)
        if len(offsets) < len(fitted):
            raise ValueError("The fit had both an offset and an exposure; pass both.")
        rows = rows_of(design.without_offset, newdata, self._terms, unseen)
        values = {name: _by_row(name, own, rows.index) for name, own in offsets.items()}
        return replace(rows, offset=add_up(values, rows.index))

    def _default_weights(self, newdata: Any) -> Floats | float:
        own = self._record.family.precisions(self._record.as_drawn)
        if own is None or newdata is None:
            return 1.0 if own is None else own
        caution = Caution(
            "The fit is weighted but these rows have no weights, so the intervals for an "
            f"observation take each weight as 1. The fit's run from {own.min():.3g} to "
            f"{own.max():.3g}; pass weights= to get_prediction."
        )
        warn_of([caution], stacklevel=3)
        return 1.0

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(param_labels(self._design))

    # Pickles name these classes by their modules, so they must stay where they are.
    def __getstate__(self) -> dict[str, Any]:
        return self._record.to_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        current = state if "format_version" in state else state_of_estimates(state)
        Estimates.__init__(self, Record.from_state(current))


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `get_prediction` returns."""

    _estimates: Estimates
    _rows: NewRows
    _weights: Floats

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean response with its posterior standard deviation and credible
        interval, and the interval for a new observation, under statsmodels' labels.

        A relative hazard has only its value and its credible interval.
        """
        probs, estimates = tail_probs(alpha), self._estimates
        rows = unlabelled(estimates._design, self._rows, estimates._terms)
        family, coefficients = estimates._record.family, estimates._coefficients
        means = family.predict(coefficients, rows)
        known = ~np.isnan(means)
        offset = None if rows.offset is None else rows.offset[known]
        complete = Rows(rows.X[known], rows.used, offset)
        limits = family.limits(coefficients, complete, self._weights[known], probs)
        table = np.full((len(means), 1 + len(limits)), np.nan)
        table[known] = np.column_stack([means[known], *limits.values()])
        return pd.DataFrame(table, self._rows.index, ["mean", *limits])

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._weights)} rows: call summary_frame()>"


class ModelEstimates(Estimates):
    """The posterior of the coefficients given one model."""

    def __init__(self, record: Record, model: Model) -> None:
        super().__init__(record)
        self._model = model

    @property
    def selected(self) -> list[str]:
        """The model's terms, in formula order."""
        return [self._design.terms[term].name for term in self._terms]

    @property
    def _terms(self) -> Model:
        return self._record.roles.in_design(self._model)

    @property
    def _models(self) -> tuple[list[Model], Floats]:
        return [self._model], np.ones(1)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return self._posterior.problem.on_response(self._posterior.given(self._model))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_model": self._model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._model = state["_model"]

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
        return self._posterior.shortlist.exact_share

    @cached_property
    def _terms(self) -> Model:
        held = np.flatnonzero(self._posterior.inclusion > 0).tolist()
        return self._record.roles.in_design(held)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return self._posterior.problem.on_response(self._posterior.averaged())

    def __repr__(self) -> str:
        return f"<AveragedEstimates over {len(self._design.terms)} terms>"
