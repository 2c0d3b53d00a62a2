"""Priors on g. A new one is a subclass of `GPrior` with a name and a density."""

from typing import ClassVar

import numpy as np

from dppreg.priors.hyperprior import Hyperprior
from dppreg.support.types import Floats

#: An exact fit has no finite g. At this bound Q is still far above rounding noise.
MAX_G = 1e20


class GPrior(Hyperprior):
    """A prior on g, whose upper tail is no heavier than g ** -1.5."""

    #: The widest step in log g that resolves the density.
    step: ClassVar[float] = 0.25

    def log_density(self, log_g: Floats, n: int) -> Floats:
        """The log of the density of log g, for data of n rows."""
        raise NotImplementedError


class HyperG(GPrior):
    """The density (1 + g) ** -1.5 / 2."""

    name = "hyper-g"

    def log_density(self, log_g: Floats, n: int) -> Floats:
        return log_g - 1.5 * np.logaddexp(0, log_g) - np.log(2)


class ZellnerSiow(GPrior):
    """Inverse gamma with shape 1/2 and scale n/2: the slopes are Cauchy."""

    name = "zellner-siow"

    def log_density(self, log_g: Floats, n: int) -> Floats:
        ratio = n / 2 * np.exp(-log_g)
        return 0.5 * np.log(ratio / np.pi) - ratio
