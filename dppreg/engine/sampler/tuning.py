"""Start chains far apart, and suit their plan to what they find."""

import numpy as np

from dppreg.engine.blocks import LARGE, RARE, find_blocks
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.chains import Chains, Trace
from dppreg.engine.sampler.moves import SWAPS, ChainState, SweepPlan
from dppreg.priors.normaliser import log_odds
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats, Ints

#: Every other chain starts with up to this many random terms.
_START_SIZE = 24
#: A term is seen this many times as often as it is expected to change sides.
_LOOKS_PER_CHANGE = 30.0
#: A sweep sees at least this many terms that are out, and this share of them.
_LEAST_SEEN, _LEAST_RATE = 64, 1 / 256
#: With more terms than this, no cross-products are stored.
WIDE = 5000
#: The most terms that are put in order of similarity.
_MOST_ORDERED = 1500


def starts(space: ModelSpace, count: int, rng: np.random.Generator) -> list[ChainState]:
    """Half at the smallest model, and half at large random ones."""
    chains = []
    for chain in range(count):
        model = list(space.always)
        for term in rng.choice(space.optional, _START_SIZE * (chain % 2)).tolist():
            new = [q for q in (*space.parents[term], term) if q not in model]
            width = sum(space.widths[q] for q in model + new)
            if len(model + new) <= space.max_terms and width <= space.max_columns:
                model += new
        chains.append(chain_at(space, model, 0, rng))
    return chains


def chain_at(
    space: ModelSpace, model: list[int], node: int, rng: np.random.Generator
) -> ChainState:
    terms = np.zeros((1, space.largest_size), dtype=np.int64)
    terms[0, : len(model)] = model
    size, nodes = np.array([[len(model)], [node]], dtype=np.int64)
    return ChainState(terms, size, nodes, rng.integers(2**64, size=1, dtype=np.uint64))


def first_plan(space: ModelSpace) -> SweepPlan:
    """Every sweep sees every term."""
    order, rates = np.array(space.optional, dtype=np.int64), np.ones((space.n_terms, 2))
    return SweepPlan(order, rates, log_odds(space), np.ones(1), 1.0, 1.0)


def tune(chains: Chains, trace: Trace, reorder: bool = True) -> None:
    space, plan = chains.problem.space, chains.plan
    means = np.clip(trace.means(), 0, 1)
    # A term that has not been seen lately is not forgotten at once.
    likely = np.maximum(
        _LOOKS_PER_CHANGE * means.max(axis=0), 0.25 * plan.rates[:, 0] ** 2
    )
    if (plan.rates == 1).all():
        likely = _LOOKS_PER_CHANGE * means.max(axis=0)
    out = likely + max(_LEAST_SEEN / len(space.optional), _LEAST_RATE)
    # Leaving sure terms alone pays only in large models, and would undo tempering.
    least = 1.0 if len(plan.powers) > 1 else max(4 / (1 + means[0].sum()), 0.1)
    rates = np.minimum(
        np.c_[out, _LOOKS_PER_CHANGE * (1 - means.min(axis=0)) + least], 1
    )
    chains.plan = plan._replace(
        order=_by_similarity(chains.problem, likely) if reorder else plan.order,
        rates=rates,
        bias=log_odds(space) + np.log(rates[:, 1] / rates[:, 0]),
    )


def _by_similarity(problem: Problem, likely: Floats) -> Ints:
    """The likely terms, each followed by the most like it that is left; then the rest."""
    space = problem.space
    optional = np.array(space.optional, dtype=np.int64)
    count = np.clip(np.count_nonzero(likely[optional] > 0.05), 128, _MOST_ORDERED)
    ranked = optional[np.argsort(-likely[optional], kind="stable")]
    terms, rest = ranked[:count], np.sort(ranked[count:])
    columns, widths = space.columns(terms.tolist()), np.diff(space.starts)[terms]
    alike = problem.kernel.correlation.block(columns, columns) ** 2
    if space.has_groups:
        firsts = np.cumsum(widths) - widths
        alike = np.add.reduceat(np.add.reduceat(alike, firsts), firsts, axis=1)
        alike /= np.minimum.outer(widths, widths)
    # Rounding, which depends on the BLAS and its threads, must not break ties.
    alike, path, taken = alike.round(6), [0], np.zeros(len(terms))
    for _ in terms[1:]:
        taken[path[-1]] = np.inf
        path.append(int((alike[path[-1]] - taken).argmax()))
    return np.concatenate([terms[path], rest])


def warm_up(chains: Chains, sweeps: int, seconds: float) -> Trace:
    """Run and tune in stages, each four times the last; returns the last."""
    deadline = chains.seconds + seconds
    for stage in range(4):
        trace = chains.start(1)
        more = round(0.75 * sweeps / 4 ** (3 - stage)) - 1
        chains.extend(trace, more, (deadline - chains.seconds) / (4 - stage))
        tune(chains, trace, reorder=stage > 1)
    return trace


def ration_swaps(chains: Chains, trace: Trace, only_sizes_matter: bool = False) -> None:
    """Swaps cost most, so make fewer where they do little.

    `only_sizes_matter` says that the chains are quick, and that the error comes from the estimated
    hyperparameters. Those follow the sizes of the models, which no swap changes.
    """
    whole, share = trace.sweeps // trace.length, chains.plan.swaps
    flips, swaps = trace.sums[:, :whole].var(axis=(0, 1)) / trace.length
    # Independent draws would give a variance of at most a quarter.
    if swaps.max() > 0.6:  # the chains are slow in spite of them
        share = min(share, 0.4)
    substitutes = (flips > 0.03) & (swaps < flips / 2)
    if (only_sizes_matter or len(flips) > WIDE) and whole > 4 and not substitutes.any():
        share = 0.1
    # Only swaps can tell the probabilities of many near copies in good time.
    if _largest_block(chains.problem, trace.means()[SWAPS]) > LARGE:
        share = 1.0
    chains.plan = chains.plan._replace(swaps=share)


def _largest_block(problem: Problem, probs: Floats) -> float:
    """In rare terms that are equally likely and would have the same sum of errors."""
    blocks = find_blocks(problem, probs)
    spreads = np.bincount(blocks, np.sqrt(probs * (probs < RARE)))
    return (spreads**2 / np.bincount(blocks, probs).clip(1))[1:].max(initial=0)


def temper(chains: Chains, trace: Trace, rungs: int) -> bool:
    """Give each chain a ladder of powers, close enough for their models to trade places.

    False, and no ladder, if they would be too close to be worth their cost.
    """
    fits = chains.log_fits(trace.draws()[0])
    spread = np.median(
        [part.std() for part in np.array_split(fits, 4 * len(trace.sums))]
    )
    ratio = max(1 - 1.3 / max(spread, 1.0), 0.5)
    if ratio > 0.75:
        return False
    chains.plan = chains.plan._replace(powers=ratio ** np.arange(rungs))
    chains.states = [
        ChainState(*(part.repeat(rungs, axis=0) for part in state))
        for state in chains.states
    ]
    chains.sweep_seconds *= rungs
    return True
