"""A sampled fit from start to finish."""

from dataclasses import replace

import numpy as np

from dppreg.engine.exact import NoModelError
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.posterior import Sampling
from dppreg.engine.problem import DEPENDENT, Problem
from dppreg.engine.sampler.chains import Bench, Chains, Trace
from dppreg.engine.sampler.diagnostics import (
    effective_sizes,
    split_rhat,
    standard_errors,
)
from dppreg.engine.sampler.effort import MCSE_TARGET, RHAT_TARGET, growth
from dppreg.engine.sampler.estimate import (
    ESTIMATE_BUDGET,
    Estimate,
    estimate,
    fit_smallest,
)
from dppreg.engine.sampler.layout import Density
from dppreg.engine.sampler.leaders import leaders
from dppreg.engine.sampler.models import Models
from dppreg.engine.sampler.posterior import SampledPosterior, pack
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
#: Shorter chains cannot show that they have converged.
_LEAST_SWEEPS = 64
_MOST_DRAWS = 20_000


def fit_sampled(
    problem: Problem,
    request: Hyper,
    runner: Runner,
    *,
    chains: int | None,
    steps: int | None,
    random_state: int | np.random.Generator | None,
) -> SampledPosterior:
    """Estimate what `request` leaves free, and sample the posterior over models.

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
    if _only_smallest(bench, request):
        return _certain(problem, fit_smallest(bench, request)[0], count)
    normaliser = Normaliser(bench, request)
    searched = bool(request.free) or normaliser.is_sampled
    with runner.watch(RUN_BUDGET + searched * (SEARCH_BUDGET + ESTIMATE_BUDGET)):
        if searched:
            found = estimate(bench, request, count * (steps or 0))
        else:
            errors, start = (
                np.zeros(problem.space.n_terms),
                scattered(bench, count, request),
            )
            found = Estimate(Fitted(request), normaliser.log_a(request), errors, start)
        if found.fitted.unidentified:
            return _certain(problem, found.fitted, count)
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


def _only_smallest(bench: Bench, request: Hyper) -> bool:
    """Whether no other model has any probability; an error if it has none itself."""
    space = bench.targets.problem.space
    smallest = Models.of([space.always])
    if not bench.targets.factor_data(smallest)[0][0] > DEPENDENT:
        raise NoModelError
    can_grow = any(
        not space.parents[term] and space.widths[term] <= space.spare_columns
        for term in space.optional
    )
    return request.w == 0 or not (can_grow and space.spare_terms)


def _batches(chains: Chains) -> int:
    """More batches give steadier errors, but each holds a number for every term."""
    return 256 if chains.held.shape[-1] <= 1000 else 64


def _run_for(chains: Chains, density: Density, steps: int) -> Trace:
    length = max(1, min(chains.tuning.length, steps // _LEAST_SWEEPS))
    sweeps, rest = divmod(steps, length)
    chains.tuning = chains.tuning._replace(length=length + rest)
    trace = chains.start(density, 1, _batches(chains))
    chains.tuning = chains.tuning._replace(length=length)
    chains.extend(trace, sweeps - 1)
    return trace


def _run_until_precise(chains: Chains, density: Density, inherited: Floats) -> Trace:
    least = max(_LEAST_SWEEPS, 4 * chains.sweeps_to_see_all)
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
    space, count = problem.space, len(trace.chances)
    inclusion = np.minimum(trace.inclusion, 1)
    inclusion[list(space.always)] = 1
    batches = trace.chances, trace.batch_length, trace.sweeps
    own, rhat = standard_errors(*batches), split_rhat(*batches)
    # A model that no chain has met may well have the weight of one draw.
    mcse = np.hypot(np.maximum(own, 1 / (count * trace.sweeps)), found.errors)
    mcse[list(space.always)] = 0
    converged = mcse.max() <= MCSE_TARGET and rhat.max() <= RHAT_TARGET
    long_enough = trace.sweeps >= _LEAST_SWEEPS
    ess = effective_sizes(inclusion, own, count * steps)
    sampling = Sampling(mcse, ess, rhat, count, steps, bool(converged and long_enough))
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


def _certain(problem: Problem, fitted: Fitted, count: int) -> SampledPosterior:
    """The posterior in which the smallest model has probability one."""
    space = problem.space
    only = Models.of([space.always])
    zeros = np.zeros(space.n_terms)
    state = {
        "inclusion": only.inclusion(np.ones(1), space.n_terms),
        "size_probs": np.bincount(only.sizes, minlength=space.n_terms + 1) / 1.0,
        "sampling": vars(
            Sampling(zeros, zeros + np.nan, zeros + np.nan, count, 0, True)
        ),
        "draws": pack(only, np.ones(1)),
        "top": pack(only, np.ones(1)),
    }
    return SampledPosterior(problem, fitted, state)
