"""What an engine is given."""

from dataclasses import dataclass

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.kernels import Kernel, ShapePrior
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """All that fixes a posterior, apart from the hyperparameters."""

    data: Reduced
    space: ModelSpace
    kernel: Kernel

    def likelihood(self, hyper: Hyper) -> Normal:
        assert hyper.g is not None and hyper.sigma2 is not None
        return Normal(self.data, self.space, hyper.g, hyper.sigma2)

    def nodes(self, shape: float | ShapePrior | None) -> tuple[Floats, Floats]:
        """The shapes that the prior is a mixture of, and the logs of their masses."""
        assert shape is not None
        if isinstance(shape, ShapePrior):
            return self.kernel.nodes(self.space)
        return np.array([shape]), np.zeros(1)
