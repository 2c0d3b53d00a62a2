"""The best models: those that were drawn, improved by a greedy search."""

import numpy as np

from dppreg.engine.models import Models
from dppreg.engine.posterior import rank
from dppreg.engine.sampler.chains import Chains
from dppreg.engine.sampler.pool import Pool, labels
from dppreg.engine.sampler.tuning import chain_at
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.priors.model import ModelPrior
from dppreg.priors.normaliser import log_odds
from dppreg.priors.space import Model
from dppreg.support.types import Floats

MOST_LEADERS = 1000
#: Nominal seconds for climbing, and again for summing the leaders over the nodes.
_SECONDS = 0.5
_CLIMB_SWEEPS = 12
#: With more terms than this, climbing looks only at those that a sweep would.
_MOST_SCANNED = 10_000


def leaders(
    pool: Pool, weights: Floats, prior: ModelPrior, likelihood: Normal
) -> tuple[list[Model], Floats]:
    """The best models in order, and their log density under this prior and likelihood."""
    chains, space = pool.chains, prior.space
    # A pair's density over its node's probability stands in for the model's.
    nodes, drawn = pool.draws["node"], pool.weights()
    with np.errstate(divide="ignore", invalid="ignore"):
        rough = pool.logs + np.log(
            weights / drawn / (0.02 + np.bincount(nodes, drawn)[nodes])
        )
    order = np.argsort(-np.nan_to_num(rough, nan=-np.inf), kind="stable")
    chains.aim(prior, likelihood)
    start = pool.models.take(order[:1]).tuples()[0]
    climbed, found = _climb(chains, start, nodes[order[0]], len(order) < MOST_LEADERS)
    order = order[: MOST_LEADERS * len(prior.shapes)]
    draws = np.concatenate([climbed, pool.draws[order]])
    models = Models.join([found, pool.models.take(order)])
    # Those of the climb come first, and the rest of that run last.
    order = np.argsort(
        np.isin(np.arange(len(draws)), range(_CLIMB_SWEEPS, len(climbed))),
        kind="stable",
    )
    draws, models = draws[order], models.take(order)
    first = np.sort(np.unique(labels(models, space.n_terms), return_index=True)[1])
    each = len(prior.shapes) * (1e-6 + 4e-11 * np.mean(draws["k"] ** 3.0))
    first = first[: np.clip(int(_SECONDS / each), 50, MOST_LEADERS)]
    draws, models = draws[first], models.take(first)
    logs = prior.log_a[:, models.sizes] + chains.log_dets(prior.shapes, models)
    logs = np.logaddexp.reduce(logs) + models.sum(log_odds(space))
    logs += chains.log_fits(draws)
    possible = np.flatnonzero(logs > -np.inf)
    return rank(models.take(possible).tuples(), logs[possible])


def _climb(
    chains: Chains, start: Model, node: int, few: bool
) -> tuple[np.ndarray, Models]:
    space, plan = chains.problem.space, chains.plan
    rates = (
        plan.rates[:, [0, 0]]
        if space.n_terms > _MOST_SCANNED
        else np.ones_like(plan.rates)
    )
    rates[list(start)] = 1
    # The slight bias gives a tie to the terms that come first.
    bias = log_odds(space) - 1e-7 * np.arange(space.n_terms)
    chains.states = [chain_at(space, list(start), node, np.random.default_rng(0))]
    chains.plan = plan._replace(
        rates=np.ascontiguousarray(rates),
        bias=bias,
        powers=np.ones(1),
        sharpness=1e9,
        swaps=1.0,
    )
    trace = chains.start(1)
    chains.extend(trace, _CLIMB_SWEEPS - 1, _SECONDS)
    # A flatter density brings up the neighbours that were too unlikely to be drawn.
    chains.plan = plan._replace(powers=np.array([0.3]))
    chains.extend(trace, 300 * few, 0.01)
    return trace.draws()
