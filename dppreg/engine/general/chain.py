"""The plain chain: Metropolis steps between allowed models.

A step proposes to toggle some terms, and the same proposal is as likely to undo it. So
it is accepted with the ratio of the two models' prior times evidence.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import Precision
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.posterior import rank
from dppreg.engine.problem import Problem
from dppreg.engine.sampled import SampledPosterior, pack
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

_BATCHES = 64
_MOST_RANKED = 1000


def fit_by_chain(
    problem: Problem, hyper: Hyper, chains: int, steps: int, rng: np.random.Generator
) -> SampledPosterior:
    """Run each chain for `steps` after a warm-up. No hyperparameter may be left free."""
    space, likelihood = problem.space, problem.likelihood(hyper)
    prior, _ = normalised_prior(problem, hyper)

    @cache
    def log_density(model: Model) -> float:
        if not space.allows(model):
            return -np.inf
        return float((prior.log_probs([model]) + likelihood.log_evidences([model]))[0])

    if log_density(space.always) == -np.inf:
        raise NoModelError
    warm_up = steps // 4
    walks = [_walk(space, log_density, warm_up + steps, rng) for _ in range(chains)]
    walks = [walk[warm_up:] for walk in walks]
    return posterior_of(problem, hyper, prior, log_density, walks)


def posterior_of(
    problem: Problem,
    hyper: Hyper,
    prior: ModelPrior,
    log_density: Callable[[Model], float],
    walks: list[list[Model]],
) -> SampledPosterior:
    """From chains of equal length, less their warm-up."""
    space, draws = problem.space, sum(map(len, walks))
    visits = Counter(model for walk in walks for model in walk)
    seen = Models.of(list(visits))
    counts = np.array(list(visits.values()), dtype=float)
    shares = counts / draws
    often = [model for model, _ in visits.most_common(2 * _MOST_RANKED)]
    best, logs = rank(often, np.array([log_density(model) for model in often]))
    # Models that were met once are about as probable as those never met, so the share
    # of the steps that the others had is what these models hold together.
    stays = Counter(m for w in walks for i, m in enumerate(w) if not i or m != w[i - 1])
    held = max(sum(visits[model] for model in often if stays[model] > 1), 1) / draws
    probs = np.exp(logs - log_sum(logs)) * (held if len(best) > 1 else 1)
    state = {
        "inclusion": seen.inclusion(counts, space.n_terms) / draws,
        "size_probs": np.bincount(seen.sizes, shares, space.n_terms + 1),
        "sampling": vars(precision_of(space, walks)),
        "draws": pack(seen, shares),
        "node_sizes": _node_sizes(prior, list(visits), shares),
        "log_a": prior.log_a,
        "top": pack(Models.of(best[:_MOST_RANKED]), probs[:_MOST_RANKED]),
    }
    return SampledPosterior(problem, Fitted(hyper), state)


def _walk(
    space: ModelSpace,
    log_density: Callable[[Model], float],
    steps: int,
    rng: np.random.Generator,
) -> list[Model]:
    model, walk = space.always, []
    for _ in range(steps):
        other = tuple(sorted({*model} ^ toggled(space, model, rng)))
        if -rng.exponential() < log_density(other) - log_density(model):
            model = other
        walk.append(model)
    return walk


def toggled(space: ModelSpace, model: Model, rng: np.random.Generator) -> set[int]:
    """A swap of one term for another, or a term with some of those that it needs."""
    if not space.optional:
        return set()
    term = space.optional[rng.integers(len(space.optional))]
    if rng.random() < 0.5:
        return {term, *(q for q in space.parents[term] if rng.random() < 0.5)}
    inside = [t for t in model if t not in space.always]
    return (
        {term, inside[rng.integers(len(inside))]}
        if inside and term not in model
        else set()
    )


def precision_of(space: ModelSpace, walks: list[list[Model]]) -> Precision:
    steps = len(walks[0])
    length = -(-steps // _BATCHES)
    sums = np.zeros((len(walks), _BATCHES, space.n_terms))
    for chain, walk in zip(sums, walks, strict=True):
        for batch, start in zip(chain, range(0, steps, length), strict=False):
            models = Models.of(walk[start : start + length])
            batch += np.bincount(models.terms, minlength=space.n_terms)
    return Precision.of(sums, length, steps, steps, space.always)


def _node_sizes(prior: ModelPrior, models: list[Model], shares: Floats) -> Floats:
    logs, sizes = prior.log_by_node(models), list(map(len, models))
    joint = np.exp(logs - log_sum(logs, axis=0)) * shares
    return np.array([np.bincount(sizes, row, prior.log_a.shape[1]) for row in joint])
