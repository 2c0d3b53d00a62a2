"""Counts, with the log link."""

from typing import Any

import numpy as np
from scipy import special

from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.families import diagnosis, links
from dppreg.families.dispersion import Dispersed
from dppreg.families.glm import Glm, refuse
from dppreg.formula import Design
from dppreg.formula.response import Count
from dppreg.likelihoods.laplace.loss import ByRow, Counts
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.types import Floats
from dppreg.support.wording import Caution

_MOST_COUNTED = 2.0**53


class _Counted(Glm):
    """The variance is mu + d mu**2."""

    link, response, discrete = links.Log(), Count(), True
    panels = ("linear", "rootogram", "variance", "quantiles")

    @property
    def d(self) -> float:
        return 0.0

    @property
    def ratio_label(self) -> str:
        return "Rate ratio"

    def log_likelihood(self, y: Floats, eta: Floats) -> ByRow:
        return Counts(y, 1.0, self.d).by_row(eta)

    def information(self, eta: Floats) -> Floats:
        mu = self.link.mean(eta)
        return mu / (1 + self.d * mu)

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 + self.d * mu)

    def counts(self, y: Floats, weights: Floats) -> Counts:
        return Counts(weights * y, weights, self.d)

    def check(self, design: Design) -> None:
        y, need = design.y, f"family={self.name!r} needs counts"
        rate = f"{need}; for a rate, fit its count with offset(log(exposure)). "
        rate += "With robust=True a response need not be whole."
        refuse(design, y < 0, "is negative", f"{need}.")
        fractional = np.abs(y - y.round()) > 1e-8 + 1e-14 * y
        refuse(design, fractional & (design.clusters is None), "is fractional", rate)
        refuse(
            design, y > _MOST_COUNTED, "is too large for a count", "Fit its logarithm."
        )
        if not y.any():
            raise ValueError(
                f"The response {design.response!r} is constant at zero in the rows used."
            )


class Poisson(_Counted):
    name, label, statsmodels = "poisson", "Poisson", "Poisson"

    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        return special.gammaincc(total + 1, mu)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = super().notes(design, names, request, posterior)
        y, copies, (mu, size) = (
            design.y,
            design.row_weights,
            diagnosis.best_fit(posterior),
        )
        found = diagnosis.overdispersion(
            self.name, *diagnosis.pearson(y - mu, mu), copies, size
        )
        # An event that ends a short time at risk has a huge Pearson residual. This sum
        # has mean zero all the same, and is positive if counts do vary too much.
        excess = copies @ ((y - mu) ** 2 - y) / np.sqrt(2 * copies @ mu**2)
        if found and y.max() > 1 and excess > 2:
            notes.append(Caution(f'{found} Use family="negbin", or robust=True.'))
        return notes


class NegativeBinomial(Dispersed, _Counted):
    name, label, statsmodels = "negbin", "Negative binomial", "NegativeBinomial"
    variance_label = "mu + d mu^2"

    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        return special.betainc(1 / self.d, total + 1, 1 / (1 + self.d * mu))

    def log_constant(self, y: Floats, weights: Floats) -> float:
        r = 1 / self.d
        logs = y * np.log(self.d) - special.betaln(y + 1, r) - np.log(y + r)
        return float(weights @ logs)

    def bounds(self, observed: Observed) -> tuple[float, float]:
        return 1e-4 / max(float(observed.shares @ observed.y), 1), 1e4

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        note = (
            "The dispersion is on its lower bound: the counts vary no more than Poisson "
            'counts would, and the fit is that of family="poisson".'
        )
        return super().notes(design, names, request, posterior) + [note] * self.on_bound

    def glm_parameters(self) -> dict[str, Any]:
        return {"alpha": self.d}
