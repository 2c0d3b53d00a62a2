"""The seam between a family of responses and everything else.

An engine asks a `Likelihood` for models' evidence, and a result asks it for
`Coefficients`. Neither needs to know which family it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints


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
    def mean(self) -> Floats: ...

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

    @abstractmethod
    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        """For complete rows: the mean response's standard deviation, its quantiles,
        and those of a new observation with this weight."""


class Likelihood(ABC):
    """The data, with the priors on all the coefficients of a model."""

    #: What `goodness` gives, as the column of a table of models is named.
    goodness_name: ClassVar[str]
    #: What turns a log evidence into one of the data in their own units.
    log_units: float = 0.0

    @abstractmethod
    def log_evidences(self, models: Sequence[Model]) -> Floats:
        """log p(y | model), with the coefficients integrated out."""

    @abstractmethod
    def goodness(self, models: Sequence[Model]) -> Floats:
        """How closely each model fits."""

    @abstractmethod
    def coefficients(self, models: Sequence[Model], weights: Floats) -> Coefficients:
        """The posterior given that one of these models holds, with these chances."""
