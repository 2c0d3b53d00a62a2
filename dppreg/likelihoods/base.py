"""The seam between the data and everything else.

An engine asks a `Likelihood` for models' evidence, and a result asks it for
`Coefficients`. Neither knows the family, or whether there were rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from dppreg.priors.space import Model
from dppreg.support.types import Bools, Floats, Ints

#: A posterior mean, and then quantiles.
Summary = Floats


class Rows(NamedTuple):
    """Rows to predict. Of X, only the columns `used` are read."""

    X: Floats
    used: Ints
    offset: Floats | None


class Coefficients(ABC):
    """The posterior of the intercept, if there is one, and of every column's slope.

    All is in the data's own units. A slope is zero in a model without its column.
    """

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """Or the median, where `is_median`."""

    @property
    def is_median(self) -> Bools:
        """By coefficient, whether it has no mean."""
        return np.zeros(len(self.mean), dtype=bool)

    def set_by_prior(self, tail: float) -> Bools:
        """By coefficient, whether only the prior sets the lower and the upper limit that
        leave this probability beyond them."""
        return np.zeros((len(self.mean), 2), dtype=bool)

    @abstractmethod
    def sd(self) -> Floats: ...

    @abstractmethod
    def cov(self) -> Floats: ...

    @abstractmethod
    def quantiles(self, probs: Sequence[float]) -> Floats:
        """A row for each coefficient and a column for each probability."""

    @abstractmethod
    def predict(self, rows: Rows) -> Floats:
        """The posterior mean of each row's mean response."""

    def of_sample(self) -> "Coefficients":
        """The same, for weights that come from sampling and so need less precise fits."""
        return self

    def linear(self, rows: Rows) -> Floats:
        """The posterior mean of each row's linear predictor; the median, if any
        coefficient has no mean."""
        return self.predict(rows)

    def linear_limits(self, rows: Rows, probs: Sequence[float]) -> Floats:
        """For complete rows: the quantiles of the linear predictor."""
        return self.spread(rows, np.ones(len(rows.X)), probs)[:, 1 : 1 + len(probs)]

    @abstractmethod
    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        """For complete rows: the mean response's standard deviation, its quantiles,
        and those of a new observation with this weight."""

    @abstractmethod
    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        """Joint draws, in rows; and with them those of the family's own parameters."""

    @abstractmethod
    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        """For those that the likelihood integrates out; "g" is for g / (1 + g)."""


class Likelihood(ABC):
    """The data, with the priors on all the coefficients of a model."""

    #: What `goodness` gives, as the column of a table of models is named.
    goodness_name: ClassVar[str]
    #: What turns a log evidence into one of the data in their own units.
    log_units: float = 0.0

    @property
    def typical_seconds(self) -> float:
        """The nominal cost of one model's evidence, in a list of many."""
        return 1e-4

    @abstractmethod
    def log_evidences(self, models: Sequence[Model]) -> Floats:
        """log p(y | model), with the coefficients integrated out; -inf if a term is idle."""

    @abstractmethod
    def aliased(self, model: Model) -> Ints:
        """The design's columns, of this model or adjusted, whose coefficients are zero
        because other columns span them."""

    @abstractmethod
    def goodness(self, models: Sequence[Model]) -> Floats:
        """How closely each model fits."""

    @abstractmethod
    def coefficients(self, models: Sequence[Model], weights: Floats) -> Coefficients:
        """The posterior given that one of these models holds, with these chances."""
