"""When a maximum of the evidence should not be taken at its word, for every engine."""

from dataclasses import replace

import numpy as np

from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.optimise import Node, Objective, Points
from dppreg.engine.problem import Problem
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.priors.kernels import ShapePrior
from dppreg.priors.overlap import overlap
from dppreg.priors.sizes import SizeSums
from dppreg.support.linalg import independent

#: Evidence within this of the smallest model's does not identify hyperparameters.
NO_GAIN = 1e-6
#: At a smaller g no slope differs from zero, so that all models are the same.
_VANISHED_G = float(np.exp(-18))


class NoModelError(ValueError):
    """The prior gives no allowed model any weight."""

    def __str__(self) -> str:
        return (
            "The terms in `always` are linearly dependent, so this prior gives no model "
            "any weight. Move them to `adjust`, take a redundant one out, or use "
            'prior="ldpp" with theta below 1.'
        )


def is_singular(problem: Problem, shape: float | ShapePrior) -> bool:
    """Whether the kernel gives no weight to a model whose terms overlap."""
    shapes = problem.nodes(shape)[0]
    return not problem.kernel.matrix(float(shapes[len(shapes) // 2])).ridge


def has_no_model(problem: Problem, shape: float | ShapePrior) -> bool:
    X, space = problem.data.X, problem.space
    if not (space.always and is_singular(problem, shape)):
        return False
    # Without an intercept, terms that are apart in X can share the constant in the kernel.
    seen = problem.kernel.correlation.root[:, space.columns(space.always)]
    overlaps = X[:, overlap(X, space, space.always).aliased].any()
    return bool(overlaps or not independent(seen).all())


def smallest_alone(problem: Problem, wanted: Hyper) -> tuple[Fitted, float]:
    """The hyperparameters and the log evidence if only the smallest model counts."""
    always = problem.space.always
    k, rss = ranks_and_rss(problem.data, problem.space, [always])
    points = Points.of(np.array([len(always)]), k, rss, np.zeros(1))
    node = Node(points, SizeSums(np.append(np.full(len(always), -np.inf), 0.0)))
    objective = Objective(problem, replace(wanted, w=1.0))
    best = objective.maximise([node], objective.starts(node))
    hyper = replace(best.hyper, w=wanted.w or 0.0, shape=wanted.shape or 0.0)
    if wanted.g is None and (not always or _has_vanished(hyper)):
        hyper = replace(hyper, g=0.0)
    unidentified = wanted.g is None or wanted.w is None
    return Fitted(hyper, best.at_limit, unidentified), best.log_evidence


def unless_beaten(
    problem: Problem,
    wanted: Hyper,
    found: Fitted,
    log_evidence: float,
    error: float = 0.0,
) -> Fitted:
    """`found`, or the smallest model's fit if `found` gains nothing on it.

    `error` is how far `log_evidence` may be out; if it is NaN only g can tell.
    """
    if wanted.g is not None and wanted.w is not None:
        return found
    alone, least = smallest_alone(problem, wanted)
    # With w given, the evidence can be below the smallest model's at its maximum.
    gain = log_evidence - least if wanted.w is None else abs(log_evidence - least)
    vanished = wanted.g is None and _has_vanished(found.hyper)
    return alone if gain < NO_GAIN + error or vanished else found


def _has_vanished(hyper: Hyper) -> bool:
    return isinstance(hyper.g, float) and hyper.g < _VANISHED_G
