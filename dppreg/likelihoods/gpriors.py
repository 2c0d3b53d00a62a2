"""Priors on g. A new one is a subclass of `GPrior` with a name and a density."""

from typing import ClassVar

import numpy as np

from dppreg.priors.hyperprior import Hyperprior
from dppreg.support.types import Floats, Ints

#: An exact fit has no finite g. At this bound Q is still far above rounding noise.
MAX_G = 1e20


class GPrior(Hyperprior):
    """A prior on g, whose upper tail is no heavier than g ** -1.5."""

    #: The widest step in log g that resolves the density.
    step: ClassVar[float] = 0.25

    def log_density(self, log_g: Floats, n: int) -> Floats:
        """The log of the density of log g, for data of n rows."""
        raise NotImplementedError

    def log_least(self, k: Ints, n: int, flat: int) -> Floats:
        """For models of k columns beside `flat` with a flat prior, the log of a factor
        on 1 + g. The density is that of g before the factor."""
        return np.zeros(np.shape(k))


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


class HyperGOverN(GPrior):
    """g / n has the hyper-g prior (Liang and others, 2008)."""

    name = "hyper-g/n"

    def log_density(self, log_g: Floats, n: int) -> Floats:
        return HyperG().log_density(log_g - np.log(n), n)


class Robust(HyperG):
    """The hyper-g density, cut off below 1 + g = (1 + n) / (the number of coefficients).

    It is the prior of Bayarri, Berger, Forte and García-Donato (2012).
    """

    name = "robust"

    def log_least(self, k: Ints, n: int, flat: int) -> Floats:
        return np.log((1 + n) / np.clip(k + flat, 1, 1 + n))
