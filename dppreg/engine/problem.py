"""What an engine is given."""

from dataclasses import dataclass

from dppreg.engine.hyper import Hyper
from dppreg.likelihoods.normal import Normal
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace


@dataclass(frozen=True, eq=False)
class Problem:
    """All that fixes a posterior, apart from the hyperparameters."""

    data: Reduced
    space: ModelSpace
    kernel: Kernel

    def likelihood(self, hyper: Hyper) -> Normal:
        assert hyper.g is not None and hyper.sigma2 is not None
        return Normal(self.data, self.space, hyper.g, hyper.sigma2)
