"""What an engine is given."""

from dataclasses import dataclass
from enum import Flag, auto
from typing import ClassVar

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.newton import RowTable
from dppreg.likelihoods.laplace.null import Observed
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.kernels import Kernel, ShapePrior
from dppreg.priors.space import ModelSpace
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


@dataclass(frozen=True, eq=False)
class LossProblem(Problem):
    """`data` is the null fit's weighted least squares, which settles ranks and overlaps."""

    observed: Observed
    table: RowTable

    offers = Need.LOSS

    def likelihood(self, hyper: Hyper) -> Laplace:  # type: ignore[override]
        assert hyper.g is not None
        return Laplace(self.observed, self.data, self.table, self.space, hyper.g)
