"""Hyperparameters, as the engine holds them."""

import math
from dataclasses import dataclass

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.quadratic.normal import VariancePrior
from dppreg.priors.kernels import ShapePrior
from dppreg.priors.sizes import WPrior


@dataclass(frozen=True)
class Hyper:
    """None is to be estimated, a number is fixed, and a prior integrates out.

    Attributes
    ----------
    g
        A prior on it needs one on sigma2.
    w
        The odds, for the Bernoulli prior too.
    shape
        theta or alpha, and 0 for a kernel that has neither.
    sigma2
        The error variance as a share of T.
    """

    g: float | GPrior | None
    w: float | WPrior | None
    shape: float | ShapePrior | None
    sigma2: float | VariancePrior | None

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, value in vars(self).items() if value is None)


@dataclass(frozen=True)
class Fitted:
    """Hyperparameters with no None left, and how their search ended.

    Attributes
    ----------
    at_limit
        Those of "g" and "w" whose maximum is at infinity.
    unidentified
        Nothing beat the smallest allowed model, which then has probability one.
    binning_error
        A bound on the relative error of the evidence that the search maximised.
    screened
        The search saw only the terms that screening let through.
    shape_range
        How much the log evidence varies along an estimated shape, if that is known.
    """

    hyper: Hyper
    at_limit: tuple[str, ...] = ()
    unidentified: bool = False
    binning_error: float = 0.0
    screened: bool = False
    shape_range: float = math.inf
