"""The prior on models, normalised in whichever way is open."""

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem
from dppreg.priors.model import ModelPrior, log_dets
from dppreg.priors.normaliser import closed_form
from dppreg.priors.sizes import SizeSums, size_weights


def normalised_prior(problem: Problem, hyper: Hyper) -> ModelPrior:
    assert hyper.w is not None and hyper.shape is not None
    log_a = size_weights(SizeSums(_log_c(problem, hyper.shape)), hyper.w)
    return ModelPrior(
        problem.space, problem.kernel, np.array([hyper.shape]), log_a[None]
    )


def _log_c(problem: Problem, shape: float) -> np.ndarray:
    space, matrix = problem.space, problem.kernel.matrix(shape)
    if (closed := closed_form(space, matrix)) is not None:
        return closed.log_c()
    models = space.models()
    log_c = np.full(space.largest_size + 1, -np.inf)
    np.logaddexp.at(log_c, list(map(len, models)), log_dets(space, matrix, models))
    return log_c
