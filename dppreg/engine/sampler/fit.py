"""A sampled fit from start to finish."""

from dataclasses import replace

import numpy as np

from dppreg.engine.degenerate import smallest_alone
from dppreg.engine.diagnostics import (
    LEAST_SWEEPS,
    RHAT_TARGET,
    Precision,
    split_rhat,
    standard_errors,
)
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampled import SampledPosterior, certain, pack
from dppreg.engine.sampler.chains import Bench, Chains, Trace
from dppreg.engine.sampler.effort import growth
from dppreg.engine.sampler.estimate import (
    ESTIMATE_BUDGET,
    Estimate,
    estimate,
)
from dppreg.engine.sampler.layout import Density
from dppreg.engine.sampler.leaders import leaders
from dppreg.engine.sampler.prior import Normaliser
from dppreg.engine.sampler.sample import Sample
from dppreg.engine.sampler.search import SEARCH_BUDGET
from dppreg.engine.sampler.surface import shape_of
from dppreg.engine.sampler.target import Targets
from dppreg.engine.sampler.warmup import scattered, warm_up
from dppreg.engine.tasks import Runner
from dppreg.support.types import Floats

#: Nominal seconds for the final run, when its length is not given.
RUN_BUDGET = 60.0
DEFAULT_CHAINS = 4
_MOST_DRAWS = 20_000


def fit_sampled(
    problem: Problem,
    wanted: Hyper,
    runner: Runner,
    *,
    chains: int | None,
    steps: int | None,
    random_state: int | np.random.Generator | None,
) -> SampledPosterior:
    """Estimate what `wanted` leaves free, and sample the posterior over models.

    Parameters
    ----------
    chains
        How many chains make the final run; four if None.
    steps
        The length of each after warm-up. If None, they run until the errors are small
        or the budget is spent.
    """
    count = chains or DEFAULT_CHAINS
    bench = Bench(Targets(problem), runner, np.random.default_rng(random_state))
    if _only_smallest(bench, wanted):
        return certain(problem, smallest_alone(problem, wanted)[0], count)
    normaliser = Normaliser(bench, wanted)
    searched = bool(wanted.free) or normaliser.is_sampled
    with runner.watch(RUN_BUDGET + searched * (SEARCH_BUDGET + ESTIMATE_BUDGET)):
        if searched:
            found = estimate(bench, wanted, count * (steps or 0))
        else:
            errors, start = (
                np.zeros(problem.space.n_terms),
                scattered(bench, count, wanted),
            )
            found = Estimate(Fitted(wanted), normaliser.log_a(wanted), errors, start)
        if found.fitted.unidentified:
            return certain(problem, found.fitted, count)
        hyper = found.fitted.hyper
        walkers = replace(
            found.chains,
            held=found.chains.held[np.arange(count) % len(found.chains.held)],
        )
        walkers.drop_impossible(shape_of(hyper), found.log_a)
        density = bench.targets.posterior(hyper, found.log_a)
        warm_up(walkers, density)
        if steps is None:
            trace = _run_until_precise(walkers, density, found.errors)
            steps = trace.sweeps * walkers.tuning.length
        else:
            trace = _run_for(walkers, density, steps)
        return _summarise(bench, found, trace, steps)


def _only_smallest(bench: Bench, wanted: Hyper) -> bool:
    """Whether no other model has any probability; an error if it has none itself."""
    space = bench.targets.problem.space
    smallest_alone(bench.targets.problem, wanted)
    can_grow = any(
        not space.parents[term] and space.widths[term] <= space.spare_columns
        for term in space.optional
    )
    return wanted.w == 0 or not (can_grow and space.spare_terms)


def _batches(chains: Chains) -> int:
    """More batches give steadier errors, but each holds a number for every term."""
    return 256 if chains.held.shape[-1] <= 1000 else 64


def _run_for(chains: Chains, density: Density, steps: int) -> Trace:
    length = max(1, min(chains.tuning.length, steps // LEAST_SWEEPS))
    sweeps, rest = divmod(steps, length)
    chains.tuning = chains.tuning._replace(length=length + rest)
    trace = chains.start(density, 1, _batches(chains))
    chains.tuning = chains.tuning._replace(length=length)
    chains.extend(trace, sweeps - 1)
    return trace


def _run_until_precise(chains: Chains, density: Density, inherited: Floats) -> Trace:
    least = max(LEAST_SWEEPS, 4 * chains.sweeps_to_see_all)
    trace = chains.start(
        density, chains.sweeps_in(0.5, least, max(least, 8192)), _batches(chains)
    )
    while True:
        batches = trace.chances, trace.batch_length, trace.sweeps
        own = standard_errors(*batches)
        # Running longer does nothing for the error that the hyperparameters pass on.
        error = np.minimum(np.hypot(own, inherited), 2 * own).max()
        if split_rhat(*batches).max() > RHAT_TARGET:
            error = np.inf
        factor = growth(error, trace.seconds, RUN_BUDGET)
        if factor == 1:
            return trace
        chains.extend(trace, int((factor - 1) * trace.sweeps))


def _summarise(
    bench: Bench, found: Estimate, trace: Trace, steps: int
) -> SampledPosterior:
    problem, hyper = bench.targets.problem, found.fitted.hyper
    space = problem.space
    inclusion = np.minimum(trace.inclusion, 1)
    inclusion[list(space.always)] = 1
    batches = trace.chances, trace.batch_length, trace.sweeps
    sampling = Precision.of(*batches, steps, space.always, found.errors)
    sizes = np.concatenate([m.sizes for m in trace.models]) + len(space.always)
    sample = Sample.of(bench, trace, _MOST_DRAWS, shape_of(hyper), found.log_a, hyper)
    best, probs = leaders(sample, inclusion)
    weights = np.exp(sample.log_weights())
    state = {
        "inclusion": inclusion,
        "size_probs": np.bincount(sizes, minlength=space.n_terms + 1) / len(sizes),
        "sampling": vars(sampling),
        "draws": pack(sample.models, weights / weights.sum()),
        "top": pack(Models.of(best), probs),
    }
    return SampledPosterior(problem, found.fitted, state)
