"""Cox's proportional hazards model."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import LossProblem, Problem
from dppreg.engine.request import Request
from dppreg.families import diagnosis
from dppreg.families.approximation import too_few
from dppreg.families.base import Family, reduce_design
from dppreg.families.counts import Poisson
from dppreg.families.cox_curves import Hazards
from dppreg.families.cox_loss import ObservedTimes, PartialLoss
from dppreg.families.glm import LossFamily
from dppreg.families.links import Log
from dppreg.families.unshrunk import unshrunk, with_sampling_weights
from dppreg.formula import Design
from dppreg.formula.groups import without_baseline_columns, without_one_sided_groups
from dppreg.formula.response import Survival
from dppreg.formula.roles import Roles, columns_of
from dppreg.likelihoods.base import Coefficients, Rows
from dppreg.likelihoods.jackknife import NOTABLE_SHARE, Jackknife, RowFit, jackknife
from dppreg.likelihoods.laplace.null import NewtonError, tabulate
from dppreg.likelihoods.laplace.risk import RiskSets
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.memory import require_room
from dppreg.support.types import Bools, Floats, Ints

#: Leverages sum to at most the number of columns, so ten clusters to a column can pass this.
_MUCH_LEVERAGE = 0.1
#: Up to this many clusters times rows, which take about a second, all are left out in fact.
_FEW_CELLS = 1e6
#: With less than this share of the information left in a direction, there is none.
_ALONE = 1e-8


class LogHazard(Log):
    scale, multiplies = "log hazard", "hazard"


@dataclass(frozen=True)
class Cox(LossFamily):
    """A row's weight is how often it occurred."""

    name = "cox"
    link = LogHazard()
    response = Survival()
    discrete = True
    panels = ()

    def check_offsets(self, arguments: Collection[str]) -> None:
        if "exposure" in arguments:
            raise ValueError(
                "Cox's model takes no exposure, since Surv(...) holds the time at risk. Use "
                "offset= for a known part of the log hazard."
            )

    def observed(self, design: Design) -> ObservedTimes:
        if design.times is None:
            raise ValueError(
                f"Cox's model needs a response such as Surv(time, event), and this "
                f"regression was made of {design.response}."
            )
        offset = np.zeros(len(design.y)) if design.offset is None else design.offset
        sets = RiskSets(design.times, design.y > 0, design.strata)
        return ObservedTimes(Poisson(), design.y, design.row_weights, offset, sets)

    def informative(self, design: Design, roles: Roles) -> Design:
        design = without_one_sided_groups(design, roles.adjusted, -1 * (design.y == 0))
        sets = self.observed(design).sets
        if not len(sets.pairs[0]):
            raise ValueError(
                "No event has another row at risk beside it, so there is nothing to compare. "
                "Check the times, and any strata."
            )
        return without_baseline_columns(design, sets.ever, sets.blocks)

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        """As a `Glm`'s, with each stratum centred in place of an intercept."""
        require_room(32 * design.X.size, "The fit", "Use fewer rows or columns.")
        observed, adjusted = self.observed(design), columns_of(design, roles.adjusted)
        strata, ever = design.strata, observed.sets.ever
        flat = observed.basis(
            _centred(design.X[:, adjusted], strata, 1.0 * ever), False
        )
        try:
            eta = observed.mode(flat, eta=observed.offset)[0]
        except NewtonError:
            cause = diagnosis.null_failure(design, observed, roles.adjusted)
            raise NewtonError(f"The null model cannot be fitted: {cause}") from None
        residuals, weights = observed.working(eta)
        z: Floats = (eta + residuals - observed.offset)[:, None]
        X, z = (_centred(own, strata, weights * ever) for own in (design.X, z))
        linear = replace(design, X=X, intercept=True, times=None)
        (data,), shared = reduce_design(linear, z, weights, roles, space, kernel)
        n = max(round(observed.n) - len(data.flat.columns), 1)
        data = replace(data, n=n, intercept=False)
        table = tabulate(observed, X, data, weights, space.starts, design.X)
        return self, LossProblem(data, space, shared, observed, table)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = diagnosis.separation(design, names, posterior)
        if (design.row_weights != 1).any():
            notes.append(
                "A weight counts its row that many times, so "
                f"the fit takes there to be {design.row_weights @ design.y:,.6g} events. For "
                "sampling weights, pass robust=True."
            )
        return notes

    def facts(self, design: Design) -> dict[str, str]:
        how = "the fit of all terms" if design.clusters else "Laplace's approximation"
        family = f"Cox, with Efron's ties; evidence by {how}"
        events = f"{int(design.y.sum()):,}"
        if design.weights is not None and not design.clusters:
            events += f", of total weight {design.weights @ design.y:,.6g}"
        facts = {"Family": family, **super().facts(design), "Events": events}
        if design.blueprint.strata:
            facts["Strata"] = f"{design.strata.max() + 1:,}"
        return facts

    def centred(self, design: Design) -> Design:
        weights = design.row_weights * self.observed(design).sets.ever
        return replace(design, X=_centred(design.X, design.strata, weights))

    def maximum(self, design: Design, basis: Floats) -> RowFit:
        observed = self.observed(design)
        eta = observed.mode(
            basis * np.sqrt(observed.weights.sum()), eta=observed.offset
        )[0]
        scores, roots = observed.loss.by_row(eta, basis.T)
        return RowFit(
            observed.weights * (eta - observed.offset) @ basis,
            observed.loss.at(eta).along(basis.T)[1], roots.T, scores.T,
            pearson=len(basis) - basis.shape[1],
        )  # fmt: skip

    def jackknife(
        self, design: Design, basis: Floats, fit: RowFit, whiten: Floats
    ) -> Jackknife:
        """A cluster also moves the means of the risk sets that it leaves. Only with that is
        one seen to determine a slope alone, so those of much leverage are left out in fact."""
        assert design.clusters is not None and design.times is not None
        codes = design.clusters.codes
        codes = np.arange(len(basis)) if codes is None else codes
        leverages = np.bincount(codes, ((fit.roots @ whiten) ** 2).sum(axis=1))
        held = np.bincount(codes) > 0
        few = held.sum() * len(codes) <= _FEW_CELLS
        heavy = held if few else leverages > _MUCH_LEVERAGE
        light = ~heavy[codes, None]
        rest = fit._replace(roots=fit.roots * light, scores=fit.scores * light)
        cov, count, alone, sizes, notable = jackknife(rest, whiten, codes)
        eta: Floats = self.observed(design).offset + basis @ fit.theta
        Z: Floats = (basis @ whiten).T
        for cluster in np.flatnonzero(heavy):
            kept, gradient, curvature = codes != cluster, 0 * fit.theta, 0 * whiten
            if design.y[kept].any():
                sets = RiskSets(
                    design.times[kept], design.y[kept] > 0, design.strata[kept]
                )
                loss = PartialLoss(sets, design.row_weights[kept], sets.efron)
                gradient, curvature = loss.at(eta[kept]).along(Z[:, kept])
            curves, axes = np.linalg.eigh(curvature)
            lone = curves < _ALONE
            step = axes @ (gradient @ axes / np.where(lone, np.inf, curves))
            cov += np.outer(step, step) * (count - 1) / count
            alone = np.vstack([alone, axes.T[lone]])
            sizes = np.append(sizes, np.full(lone.sum(), np.sum(~kept)))
            shares = np.maximum(1 - curves, 0) * ~lone
            notable = np.vstack(
                [notable, (axes * np.sqrt(shares)).T[shares > NOTABLE_SHARE]]
            )
        return Jackknife(cov, count, alone, sizes, notable)

    def far_from_normal(self, design: Design, eta: Floats, columns: int) -> list[str]:
        return too_few(design.y.sum(), "event", columns)

    def predict(self, coefficients: Coefficients, rows: Rows) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(coefficients.linear(rows))

    def limits(
        self, coefficients: Coefficients, rows: Rows, weights: Floats, probs: Any
    ) -> dict[str, Floats]:
        with np.errstate(over="ignore"):
            lower, upper = np.exp(coefficients.linear_limits(rows, probs).T)
        return {"mean_ci_lower": lower, "mean_ci_upper": upper}

    def survival(self, design: Design) -> Hazards:
        design = with_sampling_weights(design)
        return Hazards(design, self.observed(design))

    def resid(self, design: Design, predict: Any) -> Floats:
        eta = predict(which="linear").to_numpy()
        return self.observed(design).loss.at(eta).slopes / design.row_weights

    def refit(self, design: Design, exog: pd.DataFrame) -> Any:
        from statsmodels.duration.hazard_regression import PHReg

        if (design.row_weights != 1).any():
            raise ValueError(
                "statsmodels' PHReg takes no weights, and this fit has them."
            )
        assert design.times is not None
        rows = self._refitted(design)
        start, stop = design.times[rows].T
        return PHReg(
            pd.Series(stop, design.index[rows], name=design.response),
            exog[rows],
            design.y[rows],
            # statsmodels has a row at risk at its entry, and not only after it.
            entry=np.nextafter(start, np.inf) if np.isfinite(start).all() else None,
            strata=design.strata[rows] if design.blueprint.strata else None,
            offset=None if design.offset is None else design.offset[rows],
            ties="efron",
        )

    def refit_options(self, design: Design, exog: pd.DataFrame) -> dict[str, Any]:
        """PHReg never shortens a step, so from zero a skewed column can throw it off."""
        options: dict[str, Any] = {}
        with suppress(NewtonError):
            fit = unshrunk(
                self,
                replace(design, X=exog.to_numpy(), clusters=None),
                np.arange(exog.shape[1]),
            )
            if fit.kept.all():
                options["start_params"] = fit.coefficients(fit.theta)
        if design.clusters:
            codes = design.clusters.codes
            codes = np.arange(len(design.y)) if codes is None else codes
            options["groups"] = codes[self._refitted(design)]
        return options

    def _refitted(self, design: Design) -> Bools:
        """A row that is never at risk would make PHReg's robust covariance NaN."""
        return self.observed(design).sets.ever | (design.clusters is None)


def _centred(X: Floats, strata: Ints, weights: Floats) -> Floats:
    """Less the mean of each stratum; and zero in a row of no weight."""
    totals = np.maximum(np.bincount(strata, weights), np.finfo(float).tiny)
    X, shares = np.array(X, order="F"), weights / totals[strata]
    for column in X.T:
        for _ in range(2):  # the second pass removes the rounding of the first mean
            column -= np.bincount(strata, shares * column)[strata]
    X[weights == 0] = 0
    return X
