"""The prior on models, normalised in whichever way is open."""

from functools import partial

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem
from dppreg.priors.estimated import size_sums
from dppreg.priors.kernels import Kernel
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, WPrior, log_polynomial, size_weights
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats

#: Without a closed form, the sums are over a list of up to this many models.
MOST_LISTED = 2**17


def normalised_prior(
    problem: Problem, hyper: Hyper
) -> tuple[ModelPrior, list[SizeSums]]:
    """The prior, and its sums at each node."""
    assert hyper.w is not None
    space, kernel = problem.space, problem.kernel
    shapes, log_mass = problem.nodes(hyper.shape)
    sums = _sums(space, kernel, shapes)
    beyond = isinstance(hyper.w, WPrior) and hyper.w.ignores_limits
    if beyond and space.unlimited is not space and _few(space.unlimited):
        pairs = zip(sums, _sums(space.unlimited, kernel, shapes), strict=True)
        sums = [SizeSums(a.log_c, partial(log_polynomial, b.log_c)) for a, b in pairs]
    log_a = np.array([size_weights(own, hyper.w) for own in sums]) + log_mass[:, None]
    return ModelPrior(space, kernel, shapes, log_a), sums


def _few(space: ModelSpace) -> bool:
    return bool(space.log_count <= np.log(MOST_LISTED + 0.5))


def _sums(space: ModelSpace, kernel: Kernel, shapes: Floats) -> list[SizeSums]:
    found = size_sums(space, kernel, shapes, np.random.default_rng(0))
    if not found.groups or not _few(space):
        return [found.sums(shape) for shape in shapes.tolist()]
    models, log_c = (
        space.models(),
        np.full((len(shapes), space.largest_size + 1), -np.inf),
    )
    log_dets = ModelPrior(space, kernel, shapes, np.zeros(log_c.shape)).log_by_node(
        models
    )
    np.logaddexp.at(log_c.T, list(map(len, models)), log_dets.T)

    def log_z(shape: float, log_w: Floats) -> Floats:
        return found.sums(shape).unlimited(log_w)

    limited = space.unlimited is not space
    return [
        SizeSums(own, partial(log_z, shape) if limited else None)
        for own, shape in zip(log_c, shapes.tolist(), strict=True)
    ]
