"""A positive response whose spread grows in proportion to its mean, such as a cost."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.families import diagnosis, links
from dppreg.families.dispersion import Dispersed
from dppreg.families.glm import refuse
from dppreg.formula import Design
from dppreg.likelihoods.laplace.loss import MAX_ETA, ByRow
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.types import Floats
from dppreg.support.wording import Caution


class Gamma(Dispersed):
    """A row of weight w is the mean of w observations, as in R's `glm`."""

    name, label, statsmodels = "gamma", "Gamma", "Gamma"
    link, variance_label = links.Log(), "d mu^2"
    # Forward selection takes effects of like size for noise, and then finds none of them.
    enough_df = 10

    def log_likelihood(self, y: Floats, eta: Floats) -> ByRow:
        gap = np.log(y) - eta
        excess = np.expm1(capped := np.minimum(gap, MAX_ETA))
        return (gap - excess) / self.d, excess / self.d, np.exp(capped) / self.d

    def information(self, eta: Floats) -> Floats:
        return np.full(eta.shape, 1 / self.d)

    def variance(self, mu: Floats) -> Floats:
        return self.d * mu**2

    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        return special.gammainc(trials / self.d, np.maximum(total, 0) / (mu * self.d))

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        return self.d * super().deviances(y, eta)

    def log_constant(self, y: Floats, weights: Floats) -> float:
        shapes = weights / self.d
        return float(np.sum(shapes * (np.log(shapes) - 1) - special.gammaln(shapes)))

    def bounds(self, observed: Observed) -> tuple[float, float]:
        return 1e-8 * observed.weights.mean(), 1e3 * observed.weights.mean()

    def check(self, design: Design) -> None:
        remedy = (
            'family="gamma" needs amounts above 0. Fit the zeros apart, as a class.'
        )
        refuse(design, design.y <= 0, "is not positive", remedy)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = super().notes(design, names, request, posterior)
        (mu, size), spreads = diagnosis.best_fit(posterior), self.d / design.row_weights
        squares, ones = (design.y / mu - 1) ** 2 / spreads, self.copies(design)
        found = diagnosis.overdispersion(
            self.name, squares, 6 * spreads, ones, size, "amounts"
        )
        remedy = "For a long tail, fit the log of the response with the linear model."
        return notes + [Caution(f"{found} {remedy}")] * bool(found)

    def count(self, weights: Floats) -> float:
        return len(weights)

    def trials(self, weights: Floats) -> Floats:
        return weights

    def precisions(self, design: Design) -> Floats | None:
        return design.weights

    def copies(self, design: Design) -> Floats:
        return np.ones(len(design.y))

    def glm_data(self, design: Design, endog: pd.Series) -> dict[str, Any]:
        return {"var_weights": design.weights}
