"""A generalised linear model: a distribution of independent rows, with a link."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import LossProblem, Problem
from dppreg.engine.request import Request
from dppreg.families import assumptions, diagnosis
from dppreg.families.approximation import too_few
from dppreg.families.base import Family, Setting, reduce_design
from dppreg.formula import Design
from dppreg.formula.groups import without_one_sided_groups
from dppreg.formula.roles import Roles, columns_of
from dppreg.likelihoods.jackknife import RowFit
from dppreg.likelihoods.laplace.loss import MAX_ETA, ByRow, Counts, Loss, RowLoss
from dppreg.likelihoods.laplace.null import NewtonError, Observed, tabulate
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.influence import Residuals
from dppreg.support.memory import require_room
from dppreg.support.types import Bools, Floats
from dppreg.support.wording import row_name

#: Rows that stand for several observations have at most this many residuals in all.
_MOST_REPEATED = 20_000


@dataclass(frozen=True)
class LossFamily(Family):
    """One whose evidence is Laplace's approximation."""

    def check_options(self, inference: Any, sigma2: Any, screen: Any) -> Any:
        own = f"family={self.name!r}"
        if sigma2 is not None:
            raise ValueError(
                f"{own} has no sigma2; leave it out. "
                'The families "negbin" and "gamma" have a dispersion.'
            )
        if screen is not None:
            raise ValueError(
                f"screen only serves to estimate g, w and the shape, which {own} takes as "
                "given or integrates out; leave screen out."
            )
        if isinstance(inference, str) and inference == "empirical":
            raise ValueError(
                f'inference="empirical" is for the linear model only. With {own} a '
                "hyperparameter is given or integrated out; leave inference out."
            )
        return "bayes" if inference is None else inference

    @abstractmethod
    def observed(self, design: Design) -> Observed: ...

    def check(self, design: Design) -> None:
        """Raise if the response cannot be of this family; see `refuse`."""

    def scales(self, sigma2: Setting) -> dict[str, Setting]:
        return {}

    def precisions(self, design: Design) -> Floats | None:
        return None

    def copies(self, design: Design) -> Floats:
        return design.row_weights

    def working(self, design: Design, eta: Floats) -> tuple[Floats, Floats]:
        # A row that is predicted wrongly and surely would have an infinite residual.
        return self.observed(design).working(eta, 1e-13)

    @property
    def working_sd(self) -> float:
        return 1.0

    def full_failure(self, design: Design, columns: int) -> str:
        if columns >= len(design.y):
            return super().full_failure(design, columns)
        return diagnosis.full_failure(design, self.observed(design))

    def far_from_normal(self, design: Design, eta: Floats, columns: int) -> list[str]:
        events = int(np.count_nonzero(design.y))
        return too_few(events, "event", columns) * (events < len(design.y))

    def separating(self, design: Design, terms: Sequence[int]) -> list[int]:
        self.check(design)
        return diagnosis.separated(design, self.observed(design), terms)[1]


@dataclass(frozen=True)
class Glm(LossFamily):
    """A subclass gives its `name`, `label` and `link`, and the four abstract methods.

    `y` and `mu` are per trial, or per unit of weight. Unless `trials` says otherwise, a
    row's weight is how often it occurred.
    """

    #: Whether to compute as 0.2.0 did, so that what it saved keeps its numbers.
    legacy: bool = field(default=False, kw_only=True)

    label: ClassVar[str]
    panels = ("linear", "variance", "order", "quantiles")

    @abstractmethod
    def log_likelihood(self, y: Floats, eta: Floats) -> ByRow:
        """It, less any constant; its derivative in eta; and minus its second.

        It must be concave. The last axis of `eta` runs over the rows, as `y` does.
        """

    @abstractmethod
    def information(self, eta: Floats) -> Floats:
        """The working weight: the mean over y of minus the second derivative."""

    @abstractmethod
    def variance(self, mu: Floats) -> Floats: ...

    @abstractmethod
    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        """The probability that the sum over so many trials is at most `total`."""

    def counts(self, y: Floats, weights: Floats) -> Counts | None:
        """The same log likelihood in the form that is compiled, if it may have that."""
        return None

    def loss(self, y: Floats, weights: Floats) -> Loss:
        own = RowLoss(self.log_likelihood, self.information, y, weights)
        quick, eta = self.counts(y, weights), np.linspace(-2, 3, len(y))
        # A subclass with another link or formula inherits a `counts` that is not its own.
        if quick and np.allclose(quick.at(eta).slopes, own.at(eta).slopes, 1e-9, 0):
            return quick
        return own

    def count(self, weights: Floats) -> float:
        """The number of observations."""
        return float(weights.sum())

    def trials(self, weights: Floats) -> Floats:
        """Over how many trials a new observation with each weight is the mean."""
        return np.ones(len(weights))

    def deviances(self, y: Floats, eta: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            best = np.nan_to_num(self.link(y), posinf=MAX_ETA, neginf=-MAX_ETA)
        gains = self.log_likelihood(y, best)[0] - self.log_likelihood(y, eta)[0]
        return 2 * np.maximum(gains, 0)

    def informative(self, design: Design, roles: Roles) -> Design:
        self.check(design)
        sides = self.observed(design).loss.sides()
        return without_one_sided_groups(design, roles.adjusted, sides)

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        """The kernel and the slopes' prior are those of the null fit's least squares."""
        require_room(16 * design.X.size, "The fit", "Use fewer rows or columns.")
        observed = self.observed(design)
        adjusted = design.X[:, columns_of(design, roles.adjusted)]
        flat = observed.basis(adjusted, design.intercept)
        try:
            family = self.settled(observed, flat, design.X)
            observed = replace(observed, family=family)
            eta = observed.mode(flat)[0]
        except NewtonError:
            cause = diagnosis.null_failure(design, observed, roles.adjusted)
            raise NewtonError(f"The null model cannot be fitted: {cause}") from None
        residuals, weights = observed.working(eta)
        z = eta + residuals - observed.offset
        (data,), shared = reduce_design(
            design, z[:, None], weights, roles, space, kernel
        )
        # Counting the trials makes the limit on columns the same however they are grouped.
        data = replace(data, n=data.n + max(round(observed.n) - len(z), 0))
        table = tabulate(observed, design.X, data, weights, space.starts)
        return family, LossProblem(data, space, shared, observed, table)

    def observed(self, design: Design) -> Observed:
        offset = np.zeros(len(design.y)) if design.offset is None else design.offset
        return Observed(self, design.y, design.row_weights, offset)

    def maximum(self, design: Design, basis: Floats) -> RowFit:
        observed = self.observed(design)
        unit = np.sqrt(observed.weights.sum())
        eta = observed.mode(basis * unit)[0]
        at, (resid, weights) = observed.loss.at(eta), self.working(design, eta)
        sizes = np.sqrt(np.maximum(at.curves, 1e-200))
        roots = basis * sizes[:, None]
        return RowFit(
            observed.weights * (eta - observed.offset) @ basis,
            roots.T @ roots, roots, at.slopes / sizes, float(weights @ resid**2),
        )  # fmt: skip

    def new_observation(self, scale: float) -> Any:
        return self

    def settled(self, observed: Observed, flat: Floats, X: Floats) -> "Glm":
        """With any dispersion estimated. `flat` is the null fit's `basis`."""
        return self

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = diagnosis.unlogged_exposure(design, self.observed(design))
        notes = notes or diagnosis.separation(design, names, posterior)
        if not notes:
            notes = self._broken_assumptions(design, names, posterior)
        copies = self.copies(design)
        if (copies % 1).any():
            notes.append(
                "Some weights are fractional. A weight counts its row that many times, so "
                f"the fit takes there to be {design.row_weights.sum():,.6g} observations. "
                "For sampling weights, pass robust=True."
            )
        if (copies != 1).any():
            advice = "pass robust=True, or cluster= with the sampling unit"
            notes += assumptions.survey_weights(design.y, copies, design.X, advice)
        return notes

    def _broken_assumptions(
        self, design: Design, names: list[str], posterior: Posterior
    ) -> list[str]:
        (eta, size), copies = diagnosis.best_predictor(posterior), self.copies(design)
        resid, weights = self.working(design, eta)
        squares = self.deviances(design.y, eta) * design.row_weights / copies
        signed = np.copysign(np.sqrt(squares), resid)
        notes = assumptions.far_rows(design, signed, size, float(self.discrete))
        if (copies != 1).any():  # robust=True would read the weights in another way
            return notes
        z = eta + resid - self.observed(design).offset
        return notes + assumptions.overturned(
            design, names, posterior, resid, weights, z
        )

    def facts(self, design: Design) -> dict[str, str]:
        family = f"{self.label}, {self.link.label} link"
        how = "the fit of all terms" if design.clusters else "Laplace's approximation"
        own = {"Family": f"{family}; evidence by {how}"}
        return own | super().facts(design)

    def residuals(self, design: Design, mu: Floats) -> Residuals:
        """Dunn and Smyth's, which are standard normal if the model holds.

        Each is drawn, with a fixed seed, within the step of its distribution function.
        """
        copies = self.copies(design)
        ends, trials = copies.cumsum(), design.row_weights / copies
        count = max(len(mu), min(round(ends[-1]), _MOST_REPEATED))
        rows = ends.searchsorted((np.arange(count) + 0.5) * ends[-1] / count)
        totals = (design.y * trials).round(9) if self.discrete else design.y * trials
        lower = upper = self.below(totals, mu, trials)
        if self.discrete:
            lower = self.below(np.maximum(totals - 1, 0), mu, trials) * (totals >= 1)
        shares = np.random.default_rng(0).uniform(size=count)
        chances = lower[rows] + shares * (upper - lower)[rows]
        values, name = ndtri(np.clip(chances, 1e-15, 1 - 1e-15)), "Quantile residual"
        return Residuals(rows, values, name, values, name)

    def refit(self, design: Design, exog: pd.DataFrame) -> Any:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        link = getattr(families.links, type(self.link).__name__, None)
        if link is None or not self.statsmodels:
            return super().refit(design, exog)
        endog = pd.Series(design.y, design.index, name=design.response)
        sampled = design.clusters and not self.has_trials(design)
        weights = (
            {"var_weights": design.weights} if sampled else self.glm_data(design, endog)
        )
        given = {"endog": endog, "offset": design.offset} | weights
        copied = {name: data.copy() for name, data in given.items() if data is not None}
        family = getattr(families, self.statsmodels)(link(), **self.glm_parameters())
        return GLM(exog=exog, family=family, **copied)

    def glm_data(self, design: Design, endog: pd.Series) -> dict[str, Any]:
        """The weights, as keywords of statsmodels' GLM."""
        return {"freq_weights": design.weights}

    def glm_parameters(self) -> dict[str, Any]:
        """Keywords of statsmodels' family."""
        return {}


def refuse(design: Design, bad: Bools, fault: str, remedy: str) -> None:
    """Raise if the response is `bad` in any row, and name the first."""
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"The response {design.response!r} {fault}: {row_name(design.index, row)} has "
            f"{design.y[row]:.10g}. {remedy}"
        )
