"""Estimates with their covariance: a quadratic form that no rows stand behind."""

from dataclasses import dataclass, replace

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request
from dppreg.families.base import Family, reduce_terms
from dppreg.families.degeneracies import degeneracies
from dppreg.formula import Design
from dppreg.formula.roles import Roles
from dppreg.likelihoods.reduced import Quadratic
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats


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
        The degrees of freedom of `cov`.
    """

    params: Floats
    cov: Floats
    count: int
    df: int

    name, takes_rows = "estimates", False

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        form = Quadratic.of_estimates(self.params, self.cov, design.intercept, self.df)
        (data,), shared = reduce_terms(design, form, roles, space, kernel)
        # `df` has already paid for whatever is adjusted for.
        data = replace(data, n=form.n, count=self.count)
        return self, Problem(data, space, shared)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        return degeneracies(request, posterior, names)

    def facts(self, design: Design) -> dict[str, str]:
        return {"Observations": f"{self.count:,}, known only through estimates"}

    def nobs(self, design: Design) -> int:
        return self.count
