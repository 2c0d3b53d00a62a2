"""Estimates with their covariance: a quadratic form that no rows stand behind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem, WaldProblem
from dppreg.engine.request import Request
from dppreg.families import links
from dppreg.families.base import Family, reduce_terms
from dppreg.families.cox import LogHazard
from dppreg.formula import Design
from dppreg.formula.roles import Roles
from dppreg.likelihoods.base import Coefficients, Rows
from dppreg.likelihoods.quadratic.normal import Jeffreys, Normal
from dppreg.likelihoods.reduced import Quadratic
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Wald(Normal):
    """With its own degrees of freedom, and an evidence relative to the null model."""

    df: float

    log_units = 0.0

    @property
    def t_dof(self) -> float:
        return self.df

    @property
    def constant(self) -> float:
        return self.rate if self.df == np.inf else 0.0


@dataclass(frozen=True, eq=False)
class EstimatedProblem(WaldProblem):
    """A covariance that is known, with an infinite `df`, is a sigma squared of 1."""

    df: float

    def likelihood(self, hyper: Hyper) -> Normal:
        assert hyper.g is not None
        sigma2 = self.data.y_scale**-2 if self.df == np.inf else Jeffreys()
        return Wald(self.data, self.space, hyper.g, sigma2, df=self.df)


@dataclass(frozen=True, eq=False)
class Estimated(Family):
    """For a design without rows. Least squares gives the fit on its rows, if `df` is n
    less the intercept and the adjusted columns, and `cov` has the residual sum of squares
    over that for sigma squared.

    Attributes
    ----------
    params, cov
        Of the intercept, if the design has one, and then of its columns.
    count
        The n in a prior on g.
    df
        The degrees of freedom of `cov`, or None if it is known.
    link_name, source
        The class of the link, and that of the model in statsmodels if there was one.
    rows
        The number of observations, if it is not `count`.
    has_mean
        Whether the inverse link gives the mean response.
    """

    params: Floats
    cov: Floats
    count: int
    df: float | None
    link_name: str = "Unnamed"
    source: str = ""
    rows: int | None = None
    has_mean: bool = False

    name, takes_rows = "estimates", False

    @property
    def link(self) -> links.Link:  # type: ignore[override]
        return {**vars(links), "LogHazard": LogHazard}[self.link_name]()

    def check_options(self, inference: Any, sigma2: Any, screen: Any) -> Any:
        empirical = isinstance(inference, str) and inference == "empirical"
        if empirical or sigma2 is not None or screen is not None:
            raise ValueError(
                'sigma2, screen and inference="empirical" are for a linear model with its '
                "rows. Estimates take their scale from the covariance, and each other "
                "hyperparameter is given or integrated out."
            )
        return "bayes" if inference is None else inference

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        # If the covariance is known, what no model explains cancels. It must not be 0.
        left: Any = self.df or 1
        form = Quadratic.of_estimates(self.params, self.cov, design.intercept, left)
        (data,), shared = reduce_terms(design, form, roles, space, kernel)
        # No model fits this form exactly, so none needs a limit on its columns.
        data = replace(data, n=len(self.params) + 2, count=self.count)
        df = self.df or np.inf
        return self, EstimatedProblem(data, space, shared, self.link, None, df)

    def predict(self, coefficients: Coefficients, rows: Rows) -> Floats:
        if not self.has_mean:
            raise ValueError(
                "These estimates give the linear predictor, but not the mean response. Use "
                'predict(newdata, which="linear"), and draws() for its uncertainty.'
            )
        return coefficients.predict(rows)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        return []

    def facts(self, design: Design) -> dict[str, str]:
        law = f"t on {self.df:,g} degrees of freedom" if self.df else "normal"
        return {
            "Observations": f"{self.nobs(design):,}, known only through estimates",
            "Estimates": f"of {self.source}, " * bool(self.source) + f"taken as {law}",
        }

    def nobs(self, design: Design) -> int:
        return self.rows or self.count
