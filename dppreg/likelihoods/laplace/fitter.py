"""What the posterior of the coefficients reads of the likelihood that makes it."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace.integral import Found, Grid
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.types import Floats, Ints


class Fitter(Protocol):
    """A `Laplace`."""

    @property
    def data(self) -> Reduced: ...
    @property
    def space(self) -> ModelSpace: ...
    @property
    def g(self) -> float | GPrior: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def table(self) -> Any: ...
    @property
    def observed(self) -> Any: ...
    def aliased(self, model: Model) -> Ints: ...
    def separating_terms(self, model: Model) -> Model: ...
    def batches(self, count: int) -> Iterator[slice]: ...
    def fit(
        self,
        models: Sequence[Model],
        tolerance: Floats | float,
        slots: int,
        by_node: bool,
        precise: bool = ...,
        /,
    ) -> Found: ...
