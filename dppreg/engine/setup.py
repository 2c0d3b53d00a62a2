"""From a design to what an engine is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.problem import Problem
from dppreg.formula import Design
from dppreg.likelihoods.laplace.families import Family
from dppreg.likelihoods.laplace.null import Observed, null_fit, tabulate
from dppreg.likelihoods.reduced import reduce_rows
from dppreg.priors.correlation import Correlation
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import Model, ModelSpace
from dppreg.priors.terms import orthonormal_terms
from dppreg.support.memory import require_fit, require_room
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True)
class Roles:
    """Which of a design's terms an engine chooses among, and which are adjusted for.

    Attributes
    ----------
    candidates
        The design's term for each of the engine's. One comes after those it needs.
    needs
        For each of the engine's terms, those on which the kernel takes its residuals.
    """

    candidates: Model
    adjusted: Model
    needs: tuple[Model, ...]

    def in_design(self, model: Sequence[int]) -> Model:
        """The design's terms that one of the engine's models stands for."""
        return tuple(sorted([*self.adjusted, *(self.candidates[t] for t in model)]))

    def by_term(self, probs: Floats) -> Floats:
        """Probabilities in the design's order, with 1 for an adjusted term."""
        spread = np.ones(len(self.candidates) + len(self.adjusted))
        spread[list(self.candidates)] = probs
        return spread


def columns_of(design: Design, terms: Sequence[int]) -> Ints:
    columns = [column for term in terms for column in design.terms[term].columns]
    return np.array(columns, dtype=np.intp)


def problems(
    design: Design,
    roles: Roles,
    space: ModelSpace,
    kernel: type[Kernel],
    Y: Floats | None = None,
    family: Family | None = None,
) -> list[Problem]:
    """A problem for each column of Y, or for the design's own response.

    They share one space, kernel and reduced X.
    """
    if family is not None:
        return [_glm_problem(design, roles, space, kernel, family)]
    remedy = "Use fewer columns, or prior='bernoulli'."
    n, width = design.X.shape
    require_fit(n, width, "The fit", remedy, built=True, spectrum=kernel.repels)
    Y = design.y[:, None] if Y is None else Y
    if design.offset is not None:
        Y = Y - design.offset[:, None]
    in_place = roles.candidates == tuple(range(len(design.terms)))
    reduced, centred = reduce_rows(
        design.X, Y, design.weights, design.intercept,
        None if in_place else columns_of(design, roles.candidates),
        columns_of(design, roles.adjusted),
    )  # fmt: skip
    root, lost = orthonormal_terms(centred, space.widths, roles.needs, design.intercept)
    if design.intercept:
        reduced[0].X[:, lost] = 0
    shared = kernel(Correlation(root))
    return [Problem(data, space, shared) for data in reduced]


def _glm_problem(
    design: Design,
    roles: Roles,
    space: ModelSpace,
    kernel: type[Kernel],
    family: Family,
) -> GlmProblem:
    """The kernel and the slopes' prior are those of the null fit's least squares."""
    require_room(16 * design.X.size, "The fit", "Use fewer rows or columns.")
    ones = np.ones(len(design.y))
    observed = Observed(
        family,
        design.y,
        ones if design.weights is None else design.weights,
        0 * ones if design.offset is None else design.offset,
    )
    adjusted = columns_of(design, roles.adjusted)
    observed, z, weights = null_fit(observed, design.X, adjusted, design.intercept)
    (linear,) = problems(replace(design, y=z, weights=weights), roles, space, kernel)
    # Counting the trials makes the limit on columns the same however they are grouped.
    more = max(round(observed.n) - len(z), 0)
    data = replace(linear.data, n=linear.data.n + more)
    table = tabulate(observed, design.X, data, weights, space.starts)
    return GlmProblem(data, space, linear.kernel, observed, table)
