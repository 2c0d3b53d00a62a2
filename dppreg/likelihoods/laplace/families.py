"""The families. With e = exp(eta), a row's log likelihood in any of them is

    y eta - (f + d y) log(1 + d e) / d.

For the binomial family d = 1, and y and f count successes and failures. For the negative
binomial d is the dispersion and f = 1; and the Poisson family is its limit at d = 0.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from dppreg.support.types import Floats

#: No linear predictor counts for more than this, so that squares of means are finite.
MAX_ETA = 300.0


class Counts(NamedTuple):
    """The y, f and d of the formula. A row's weight multiplies its y and its f."""

    y: Floats
    f: Floats
    d: float

    def at(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """By row: the log likelihood, its derivative, and minus its second."""
        y, f, d = self
        e = np.exp(np.minimum(eta, MAX_ETA))
        total, share = f + d * y, 1 / (1 + d * e)
        cumulant = np.logaddexp(0, eta + np.log(d)) / d if d else e
        return y * eta - total * cumulant, (y - f * e) * share, total * e * share**2


@dataclass(frozen=True)
class Family:
    """A distribution with its link. `y` and `mu` are per trial, or per unit of weight."""

    #: Of the negative binomial only, where None is to be estimated.
    dispersion: float | None = None
    estimated: bool = False

    name: ClassVar[str] = ""
    label: ClassVar[str]
    #: What the exponential of a slope is.
    ratio_label: ClassVar[str]
    is_binomial: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False

    def is_grouped(self, y: Floats) -> bool:
        """Whether a row's weight is its trials. If not, it is how often the row occurred."""
        return self.is_binomial and bool((y % 1).any())

    def counts(self, y: Floats, weights: Floats) -> Counts:
        raise NotImplementedError

    def link(self, mu: Any) -> Any:
        raise NotImplementedError

    def mean(self, eta: Floats) -> Floats:
        raise NotImplementedError

    def variance(self, mu: Floats) -> Floats:
        raise NotImplementedError

    def information(self, eta: Floats) -> Floats:
        """The working weight: the expected curvature of the log likelihood."""
        raise NotImplementedError

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        raise NotImplementedError

    def below(self, count: Floats, mu: Floats, trials: Floats) -> Floats:
        """The probability of a new observation of at most `count`."""
        raise NotImplementedError

    def for_statsmodels(self) -> Any:
        raise NotImplementedError


class Binomial(Family):
    name, label, ratio_label = "binomial", "Binomial, logit link", "Odds ratio"
    is_binomial = True

    def counts(self, y: Floats, weights: Floats) -> Counts:
        return Counts(weights * y, weights * (1 - y), 1.0)

    def link(self, mu: Any) -> Any:
        return special.logit(mu)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def information(self, eta: Floats) -> Floats:
        return special.expit(eta) * special.expit(-eta)

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        return 2 * np.maximum(special.kl_div(y, mu) + special.kl_div(1 - y, 1 - mu), 0)

    def below(self, count: Floats, mu: Floats, trials: Floats) -> Floats:
        rest = np.maximum(trials - count, 1)
        return np.where(count < trials, special.betainc(rest, count + 1, 1 - mu), 1)

    def for_statsmodels(self) -> Any:
        return _statsmodels().Binomial()


class Poisson(Family):
    name, label, ratio_label = "poisson", "Poisson, log link", "Rate ratio"

    @property
    def d(self) -> float:
        return self.dispersion or 0.0

    def counts(self, y: Floats, weights: Floats) -> Counts:
        return Counts(weights * y, weights, self.d)

    def link(self, mu: Any) -> Any:
        return np.log(mu)

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, MAX_ETA))

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 + self.d * mu)

    def information(self, eta: Floats) -> Floats:
        mu = self.mean(eta)
        return mu / (1 + self.d * mu)

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        return 2 * np.maximum(special.kl_div(y, mu), 0)

    def below(self, count: Floats, mu: Floats, trials: Floats) -> Floats:
        return special.gammaincc(count + 1, mu)

    def for_statsmodels(self) -> Any:
        return _statsmodels().Poisson()


class NegativeBinomial(Poisson):
    """The variance is mu + d mu**2."""

    name, label = "negbin", "Negative binomial, log link"
    has_dispersion = True

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        r = 1 / self.d
        excess = (y + r) * (np.log1p(y / r) - np.log1p(mu / r))
        return 2 * np.maximum(special.rel_entr(y, mu) - excess, 0)

    def below(self, count: Floats, mu: Floats, trials: Floats) -> Floats:
        return special.betainc(1 / self.d, count + 1, 1 / (1 + self.d * mu))

    def log_constants(self, y: Floats) -> Floats:
        """What the module's formula leaves out of the log probability of each count."""
        r = 1 / self.d
        return y * np.log(self.d) - special.betaln(y + 1, r) - np.log(y + r)

    def for_statsmodels(self) -> Any:
        return _statsmodels().NegativeBinomial(alpha=self.d)


def _statsmodels() -> Any:
    from statsmodels.genmod import families

    return families
