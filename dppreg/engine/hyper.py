"""Hyperparameters, as the engine holds them."""

from dataclasses import dataclass

#: An exact fit has no finite g. At this bound Q is still far above rounding noise.
MAX_G = 1e20
#: Evidence within this of the smallest model's does not identify hyperparameters.
NO_GAIN = 1e-6


@dataclass(frozen=True)
class Hyper:
    """None is to be estimated, a number is fixed, and a name is integrated out.

    Attributes
    ----------
    g
        A number, "hyper-g" or "zellner-siow"; a name needs sigma2="jeffreys".
    w
        The odds, for the Bernoulli prior too, or "uniform".
    shape
        theta or alpha, and 0 for a kernel that has neither.
    sigma2
        The error variance as a share of T, or "jeffreys".
    """

    g: float | str | None
    w: float | str | None
    shape: float | None
    sigma2: float | str | None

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
    """

    hyper: Hyper
    at_limit: tuple[str, ...] = ()
    unidentified: bool = False
    binning_error: float = 0.0
