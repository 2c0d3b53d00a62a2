"""From a design to what an engine is given."""

from dppreg.engine.problem import Problem
from dppreg.formula import Design
from dppreg.likelihoods.reduced import reduce_rows
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats


def problems(
    design: Design, space: ModelSpace, kernel: type[Kernel], Y: Floats | None = None
) -> list[Problem]:
    """A problem for each column of Y, or for the design's own response.

    They share one space, kernel and reduced X.
    """
    Y = design.y[:, None] if Y is None else Y
    if design.offset is not None:
        Y = Y - design.offset[:, None]
    reduced, correlation = reduce_rows(
        design.X, Y, design.weights, design.intercept, space.widths
    )
    shared = kernel(correlation)
    return [Problem(data, space, shared) for data in reduced]
