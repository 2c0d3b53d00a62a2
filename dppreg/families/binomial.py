"""Two classes, or successes out of so many trials."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.families import diagnosis, links
from dppreg.families.approximation import in_doubt, too_few
from dppreg.families.glm import Glm, refuse
from dppreg.formula import Design
from dppreg.formula.response import Classes
from dppreg.likelihoods.laplace.loss import ByRow, Counts
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, backticked

#: With T trials to a group, fixed effects inflate a slope by about T / (T - 1).
_MANY_GROUPS, _FEW_TRIALS = 10, 10


class Binomial(Glm):
    name, label, statsmodels = "binomial", "Binomial", "Binomial"
    link: ClassVar[links.BinaryLink] = links.Logit()
    response, discrete = Classes(), True
    panels = ("binned", "calibration", "order", "quantiles")

    def log_likelihood(self, y: Floats, eta: Floats) -> ByRow:
        parts = np.zeros((3, *eta.shape))
        for share, outcome in ((y, self.link.success), (1 - y, self.link.failure)):
            rows = np.flatnonzero(share)
            for part, values in zip(parts, outcome(eta[..., rows]), strict=True):
                part[..., rows] += share[rows] * values
        return parts[0], parts[1], parts[2]

    def information(self, eta: Floats) -> Floats:
        return -self.link.success(eta)[1] * self.link.failure(eta)[1]

    def variance(self, mu: Floats) -> Floats:
        return mu * (1 - mu)

    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        rest = np.maximum(trials - total, 1)
        return np.where(total < trials, special.betainc(rest, total + 1, 1 - mu), 1)

    def counts(self, y: Floats, weights: Floats) -> Counts:
        return Counts(weights * y, weights * (1 - y), 1.0)

    def trials(self, weights: Floats) -> Floats:
        return np.maximum(np.rint(weights), 1)

    def precisions(self, design: Design) -> Floats | None:
        return design.weights

    def has_trials(self, design: Design) -> bool:
        return _is_grouped(design) and _are_whole(design.y * design.row_weights).all()

    def far_from_normal(self, design: Design, eta: Floats, columns: int) -> list[str]:
        trials = design.row_weights if self.has_trials(design) else np.ones(len(eta))
        mu = self.link.mean(eta + self.observed(design).offset)
        events = min(trials @ design.y, trials @ (1 - design.y))
        doubt = float(2 * trials @ self.variance(mu))
        return too_few(float(events), "event", columns) or in_doubt(doubt, columns)

    def copies(self, design: Design) -> Floats:
        return np.ones(len(design.y)) if _is_grouped(design) else design.row_weights

    def check(self, design: Design) -> None:
        y, grouped = design.y, "cbind(successes, failures)"
        if (classes := len(np.unique(y))) == 2:
            remedy = f"For two classes, write factor({backticked(design.response)})."
        else:
            remedy = (
                f"It has {classes:,} values, and a binomial response has two classes. For "
                f"counts out of so many trials, write {grouped}."
            )
        refuse(design, (y < 0) | (y > 1), "is not between 0 and 1", remedy)
        successes = y * design.row_weights
        refuse(
            design,
            (y > 0) & (y < 1) & ~_are_whole(successes) & (design.clusters is None),
            "gives a fractional count of successes",
            f"A proportion needs its number of trials as `weights`; or write {grouped}. "
            "For a share that is no count, pass robust=True."
            if design.weights is None
            else f"Times its weight, it must be whole. If it was rounded, write {grouped}.",
        )
        if not y.any() or (y == 1).all():
            raise ValueError(
                f"The response {design.response!r} has one class in the rows used: it is "
                f"constant at {y[0]:g}. Check the response and the rows chosen."
            )

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = super().notes(design, names, request, posterior)
        trials, flat = design.row_weights, len(posterior.problem.data.flat.columns) + 1
        if flat > _MANY_GROUPS and (each := trials.sum() / flat) < _FEW_TRIALS:
            caution = Caution(
                f"There are only {each:.2g} observations for each adjusted coefficient. "
                "Estimating so many inflates the other slopes, by a factor of 2 for pairs, "
                "and no interval allows for that. For matched sets or a short panel, use "
                "conditional logistic regression."
            )
            notes.append(caution)
        if not _is_grouped(design):
            return notes
        mu, size = diagnosis.best_fit(posterior)
        gaps, variances = trials * (design.y - mu), trials * self.variance(mu)
        several = 1.0 * (trials > 1)  # a single trial says nothing of the variance
        found = diagnosis.overdispersion(
            "binomial", *diagnosis.pearson(gaps, variances), several, size
        )
        return [Caution(f"{found} Use robust=True.")] * bool(found) + notes

    def facts(self, design: Design) -> dict[str, str]:
        facts = super().facts(design)
        rows = facts.pop("Observations")
        if design.event is not None or (
            design.weights is None and not _is_grouped(design)
        ):
            facts["Event"] = f"{design.response} = {design.event or 1!r}"
        if design.weights is not None and design.clusters is None:
            rows = (
                f"{len(design.y):,} rows of {design.weights.sum():,.10g} trials in all"
            )
        return facts | {"Observations": rows}

    def glm_data(self, design: Design, endog: pd.Series) -> dict[str, Any]:
        if not _is_grouped(design):
            return super().glm_data(design, endog)
        # Only with two columns does statsmodels' likelihood count the trials.
        events = (endog * design.weights).round()
        both = {design.response: events, "(failures)": design.weights - events}
        return {"endog": pd.DataFrame(both)}


class ProbitBinomial(Binomial):
    name, link = "probit", links.Probit()


class CLogLogBinomial(Binomial):
    name, link = "cloglog", links.CLogLog()


def _are_whole(values: Floats) -> Any:
    return np.abs(values - values.round()) <= 1e-3


def _is_grouped(design: Design) -> bool:
    """Whether a row's weight is its trials. If not, it is how often the row occurred."""
    return bool((design.y % 1).any())
