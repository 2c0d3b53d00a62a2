"""What an engine is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, ClassVar

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.likelihoods.base import Coefficients, Likelihood
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.newton import RowTable
from dppreg.likelihoods.laplace.null import Observed
from dppreg.likelihoods.linked import LinkedCoefficients
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.kernels import Kernel, ShapePrior
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.types import Floats


class Need(Flag):
    """What an engine may need of a fit."""

    #: The likelihood is that of the quadratic form `data`.
    QUADRATIC = auto()
    #: It is Laplace's approximation for a loss.
    LOSS = auto()
    #: No hyperparameter is left to estimate.
    GIVEN = auto()
    #: Numba can compile the kernels.
    COMPILER = auto()


@dataclass(frozen=True, eq=False)
class Problem:
    """All that fixes a posterior, apart from the hyperparameters."""

    data: Reduced
    space: ModelSpace
    kernel: Kernel

    offers: ClassVar[Need] = Need.QUADRATIC

    def likelihood(self, hyper: Hyper) -> Normal:
        assert hyper.g is not None and hyper.sigma2 is not None
        return Normal(self.data, self.space, hyper.g, hyper.sigma2)

    def nodes(self, shape: float | ShapePrior | None) -> tuple[Floats, Floats]:
        """The shapes that the prior is a mixture of, and the logs of their masses."""
        assert shape is not None
        if isinstance(shape, ShapePrior):
            return self.kernel.nodes(self.space)
        return np.array([shape]), np.zeros(1)

    def on_response(self, coefficients: Coefficients) -> Coefficients:
        """The likelihood's coefficients, with their predictions of the response."""
        return coefficients

    def goodness(
        self, likelihood: Likelihood, models: Sequence[Model]
    ) -> dict[str, Floats]:
        """How closely each model fits, under the name of that measure."""
        return {likelihood.goodness_name: likelihood.goodness(models)}


@dataclass(frozen=True, eq=False)
class WaldProblem(Problem):
    """`data` is the form of estimates with their covariance, which knows no response."""

    link: Any
    #: Of a new observation, if that is known; see `LinkedCoefficients`.
    distribution: Any

    def on_response(self, coefficients: Coefficients) -> Coefficients:
        assert isinstance(coefficients, NormalCoefficients)
        return LinkedCoefficients(coefficients, self.link, self.distribution)

    def goodness(
        self, likelihood: Likelihood, models: Sequence[Model]
    ) -> dict[str, Floats]:
        k, rss = ranks_and_rss(self.data, self.space, models)
        return {"chi2": np.maximum(1 - rss, 0) * (k > 0) * self.data.y_scale**2}


@dataclass(frozen=True, eq=False)
class LossProblem(Problem):
    """`data` is the null fit's weighted least squares, which settles ranks and overlaps."""

    observed: Observed
    table: RowTable

    offers = Need.LOSS

    def likelihood(self, hyper: Hyper) -> Laplace:  # type: ignore[override]
        assert hyper.g is not None
        return Laplace(self.observed, self.data, self.table, self.space, hyper.g)
