"""All that a report may know of a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dppreg.support.influence import Influence, Residuals
from dppreg.support.types import Bools, Floats


class Hyperparameter(NamedTuple):
    #: A number, or the spelling of its prior.
    value: Any
    #: Estimated, fixed, integrated out and so on.
    status: str
    meaning: str


class Effect(NamedTuple):
    """The fit as the variables of a term move, and the others stay at their means."""

    #: Each has a `name`, `values` by row, and the `levels` that those index, or None.
    axes: Sequence[Any]
    #: Given an array of values for each axis, the posterior mean there.
    fit: Callable[[Sequence[Any]], Floats]
    #: Given those and alpha, the ends of its credible interval, in two columns.
    band: Callable[[Sequence[Any], float], Floats]
    #: By row, the residuals on the same scale, and their weights.
    resid: Floats
    precision: Floats


@dataclass(frozen=True, eq=False)
class View:
    """Plain values. A name that a result has too means the same here."""

    formula: str | None
    response: str
    intercept: bool
    #: The labels of each term's columns.
    columns: dict[str, list[str]]
    nobs: int
    n_missing: int
    y: Floats
    #: For a model of times to an event: each row's start, stop and stratum.
    risk: Floats | None
    offset: Floats | None
    weights: Floats | None
    #: A report reads its `name`, `link`, `discrete`, `ratio_label` and `panels`, and
    #: those panels whatever else they need.
    family: Any
    #: The family's lines for the head of a summary.
    facts: dict[str, str]
    #: None unless the fit is robust; its `codes` are None if each row stands alone.
    clusters: Any
    #: The level of a binary response that counts as 1, if it has levels.
    event: str | None

    prior: str
    prior_label: str
    w_is_probability: bool
    shape_name: str
    shape_landmarks: str
    shape_integrated: bool
    hyperparameters: dict[str, Hyperparameter]
    always: list[str]
    adjust: list[str]
    #: Among those, the treatments and the terms that were found to predict them.
    treatments: list[str]
    confounders: list[str]
    prior_odds: dict[str, float]
    max_size: int | None
    #: The log of the number of allowed models, and whether that is exact.
    log_models: float
    counted: bool

    method: str
    #: Screening found nothing, so that only the smallest model was scored.
    screened_out: bool
    #: Zero unless the posterior was sampled.
    chains: int
    steps: int
    diagnostics: pd.DataFrame | None
    log_evidence: float
    #: Whether the evidence is relative to the null model's.
    relative: bool
    selected: list[str]
    inclusion_probs: pd.Series
    size_probs: pd.Series
    notes: list[str]

    # These may take a pass over the models, so they are asked for only if shown.
    prior_inclusion_probs: Callable[[], pd.Series]
    model_probs: Callable[[int], pd.DataFrame]
    #: By the estimator's name, what has `params`, `bse`, `conf_int` and their like.
    estimates: Callable[[str], Any]
    #: Likewise, the columns of its terms that are zero because others span them.
    aliased: Callable[[str], list[str]]
    #: Given an estimator and alpha, by entry of `params`: whether it is a median for want
    #: of a mean, and whether only the prior sets its lower limit, and its upper.
    unbounded: Callable[[str, float], Bools]
    #: Given alpha, for the treatments alone and then beside all terms: a row for each of
    #: their columns, with its unshrunk estimate, standard error and interval, or NaN.
    plain_effects: Callable[[float], list[Floats]]
    median_note: Callable[[], str]
    credible_sets: Callable[[float, float], pd.DataFrame]
    #: Given terms, an estimator and alpha: the mean and the interval of the standard
    #: deviation of what each adds to the fit, signed if it has one column.
    contributions: Callable[[Sequence[str], str, float], Floats]
    #: Given a term and an estimator.
    effect: Callable[[str, str], Effect]
    #: Raises, naming what it is given, if the fit has no rows.
    require_rows: Callable[[str], None]
    #: Given the fitted means.
    residuals: Callable[[Floats], Residuals]
    #: On the unshrunk fit of an estimator's model; for the average, of the best model.
    influence: Callable[[str], Influence]
    #: Given new rows and an estimator, their survival curves; NaN after follow-up.
    curves: Callable[[Any, str], pd.DataFrame]
    #: Given an estimator, or for the average of the best model: by event time and column,
    #: the slope that Schoenfeld's residual implies; and by row, Cook's distance.
    hazard_checks: Callable[[str], tuple[pd.DataFrame, Floats]]
    #: Shapes, and the log evidence at each.
    profile: Callable[[], tuple[Floats, Floats]]
    #: For a shape that was integrated out: shapes, and the posterior density at each.
    shape_density: Callable[[], tuple[Floats, Floats]]
    #: Given alpha, the mean and the interval of each that was integrated out. Those of g
    #: and w are of g / (1 + g) and of the odds w as a probability.
    hyperposterior: Callable[[float], dict[str, Floats]]
    #: The fully Bayesian inclusion probabilities, if a caution advises them.
    second_opinion: Callable[[], pd.Series | None]

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def forced(self) -> list[str]:
        """The terms that the user put in every model."""
        return [*self.always, *self.adjust]
