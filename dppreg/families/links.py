"""Links: a call takes the mean to the linear predictor, and `mean` takes it back."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from dppreg.likelihoods.laplace.loss import MAX_ETA, ByRow
from dppreg.support.types import Floats


class Link(ABC):
    """Its class has the name of statsmodels' own."""

    label: ClassVar[str]
    #: Words for the linear predictor.
    scale: ClassVar[str]
    #: What the exponential of a slope multiplies, if anything.
    multiplies: ClassVar[str] = ""
    #: Whether time at risk enters the linear predictor as its log.
    takes_exposure: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, mu: Any) -> Any: ...

    @abstractmethod
    def mean(self, eta: Any) -> Any: ...


class Identity(Link):
    label, scale = "identity", ""

    def __call__(self, mu: Any) -> Any:
        return mu

    def mean(self, eta: Any) -> Any:
        return eta


class Log(Link):
    label, scale, multiplies, takes_exposure = "log", "log mean", "mean", True

    def __call__(self, mu: Any) -> Any:
        return np.log(mu)

    def mean(self, eta: Any) -> Any:
        return np.exp(np.minimum(eta, MAX_ETA))


class Unnamed(Identity):
    """That of a model fitted elsewhere, of which only the linear predictor is known."""

    label, scale = "unknown", "linear predictor"


class BinaryLink(Link):
    """A link for a probability, which keeps its digits in both tails."""

    @abstractmethod
    def success(self, eta: Floats) -> ByRow:
        """The log of the probability, its derivative, and minus its second."""

    def failure(self, eta: Floats) -> ByRow:
        """The same for one less the probability, here for a symmetric link."""
        logs, slopes, curves = self.success(-eta)
        return logs, -slopes, curves


class Logit(BinaryLink):
    label, scale, multiplies = "logit", "log odds", "odds"

    def __call__(self, mu: Any) -> Any:
        return special.logit(mu)

    def mean(self, eta: Any) -> Any:
        return special.expit(eta)

    def success(self, eta: Floats) -> ByRow:
        rest = special.expit(-eta)
        return special.log_expit(eta), rest, rest * special.expit(eta)


class Probit(BinaryLink):
    label, scale = "probit", "probit"

    def __call__(self, mu: Any) -> Any:
        return special.ndtri(mu)

    def mean(self, eta: Any) -> Any:
        return special.ndtr(eta)

    def success(self, eta: Floats) -> ByRow:
        # The density over the probability. Beyond 30 both it and the log are lost.
        eta = np.clip(eta, -1e6, 30)
        ratio = np.sqrt(2 / np.pi) / special.erfcx(eta / -np.sqrt(2))
        logs = -np.log(ratio * np.sqrt(2 * np.pi)) - eta**2 / 2
        return logs, ratio, ratio * (ratio + eta)


class CLogLog(BinaryLink):
    """The probability of an event in some period, under proportional hazards."""

    label, scale = "complementary log-log", "log cumulative hazard"
    multiplies, takes_exposure = "cumulative hazard", True

    def __call__(self, mu: Any) -> Any:
        return np.log(-np.log1p(-mu))

    def mean(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(np.minimum(eta, MAX_ETA)))

    def success(self, eta: Floats) -> ByRow:
        hazard = np.exp(np.clip(eta, -MAX_ETA, 6))
        slopes = hazard / np.expm1(hazard)
        logs = np.log(-np.expm1(-hazard)) + np.minimum(eta + MAX_ETA, 0)
        return logs, slopes, slopes * np.maximum(slopes - 1 + hazard, 0)

    def failure(self, eta: Floats) -> ByRow:
        hazard = np.exp(np.minimum(eta, MAX_ETA))
        return -hazard, -hazard, hazard
