"""The linear model, whose quadratic form is that of least squares."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import blas
from scipy.special import ndtr

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request
from dppreg.families import assumptions
from dppreg.families.base import Family, reduce_design
from dppreg.families.degeneracies import degeneracies
from dppreg.families.links import Identity, Link
from dppreg.formula import Design
from dppreg.formula.roles import Roles
from dppreg.likelihoods.jackknife import RowFit
from dppreg.likelihoods.units import in_data_units
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats


class _Errors(NamedTuple):
    """Normal errors, as `new_quantiles` reads a distribution."""

    variance: float
    link: Link = Identity()
    discrete: bool = False

    def trials(self, weights: Floats) -> Floats:
        return weights

    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats:
        return ndtr((total - trials * mu) / np.sqrt(trials * self.variance))


class Gaussian(Family):
    name, statsmodels = "gaussian", "Gaussian"

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        return self, self.problems(design, design.y[:, None], roles, space, kernel)[0]

    def problems(
        self,
        design: Design,
        Y: Floats,
        roles: Roles,
        space: ModelSpace,
        kernel: type[Kernel],
    ) -> list[Problem]:
        """One for each column of Y. They share their space, kernel and reduced X."""
        Y = Y if design.offset is None else Y - design.offset[:, None]
        reduced, shared = reduce_design(design, Y, design.weights, roles, space, kernel)
        if min(data.flat.unexplained for data in reduced) < 1e-24:
            raise ValueError(
                "The terms in `adjust` fit the response exactly, so there is nothing "
                "left to explain; name fewer."
            )
        return [Problem(data, space, shared) for data in reduced]

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes, y = degeneracies(request, posterior, names), design.y
        if not _has_two_values(y):
            notes += self._broken_assumptions(design, names, posterior)
        else:
            notes.append(
                f"The response {design.response} has only two values, but this fit is "
                "linear, so predictions can fall outside them. For two classes use "
                'family="binomial".'
            )
        return notes

    def _broken_assumptions(
        self, design: Design, names: list[str], posterior: Posterior
    ) -> list[str]:
        data, space = posterior.problem.data, posterior.problem.space
        (model,) = posterior.top(1)[0]
        columns, slopes = (
            space.columns(model),
            np.zeros(data.X.shape[1]),
        )
        slopes[columns] = np.linalg.lstsq(data.X[:, columns], data.y, rcond=1e-7)[0]
        coefficients = in_data_units(data, slopes)
        first = int(design.intercept)
        y = design.y if design.offset is None else design.y - design.offset
        resid = y - coefficients[:first].sum()
        for j in np.flatnonzero(coefficients[first:]):  # reading no other column
            resid = blas.daxpy(design.X[:, j], resid, a=-coefficients[first + j])
        scaled = resid if design.weights is None else resid * np.sqrt(design.weights)
        size = design.intercept + len(data.flat.columns) + len(columns)
        # The residuals of an exact fit are rounding, and under a limit they hold signal.
        if np.linalg.norm(data.y - data.X @ slopes) < 1e-9:
            return []
        limited = len(model) == space.max_terms < space.n_terms
        notes = [] if limited else assumptions.far_rows(design, scaled, size, 0.0)
        return notes + assumptions.overturned(
            design, names, posterior, resid, design.weights, y
        )

    def maximum(self, design: Design, basis: Floats) -> RowFit:
        y = design.y if design.offset is None else design.y - design.offset
        if design.weights is not None:
            root = np.sqrt(design.weights)
            y, basis = y * root, basis * root[:, None]
        curvature = basis.T @ basis
        theta = np.linalg.solve(curvature, y @ basis)
        resid = y - basis @ theta
        return RowFit(theta, curvature, basis, resid, float(resid @ resid))

    def new_observation(self, scale: float) -> Any:
        return _Errors(scale)

    def refit(self, design: Design, exog: pd.DataFrame) -> Any:
        from statsmodels.regression.linear_model import OLS, WLS

        y = design.y if design.offset is None else design.y - design.offset
        endog = pd.Series(y, design.index, name=design.response, copy=True)
        if design.weights is None:
            return OLS(endog, exog)
        return WLS(endog, exog, design.weights.copy())


def _has_two_values(y: Floats) -> bool:
    return all(((own == own.min()) | (own == own.max())).all() for own in (y[:100], y))
