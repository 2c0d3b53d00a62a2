"""A sampled fit from start to finish."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppreg.engine.degenerate import smallest_alone, unless_beaten
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampled import SampledPosterior, certain, normaliser_from, pack
from dppreg.engine.sampler import tuning
from dppreg.engine.sampler.chains import (
    MOST_DRAWS,
    ROUND_SECONDS,
    STEPS_PER_SWEEP,
    Chains,
    Trace,
    batch_count,
)
from dppreg.engine.sampler.estimates import ChainEstimates, estimate
from dppreg.engine.sampler.evidence import (
    SIGNIFICANT,
    Evidence,
    Priors,
    nodes_of,
    wide_likelihood,
)
from dppreg.engine.sampler.leaders import leaders
from dppreg.engine.sampler.pool import Pool, labels
from dppreg.engine.stopping import (
    BUDGET,
    CHEAP_SECONDS,
    DEFAULT_CHAINS,
    Outlay,
    check_run,
    growth,
    tolerance,
)
from dppreg.engine.tasks import Runner
from dppreg.priors.kernels import Bernoulli
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model, log_binomials
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: A smaller gain in log evidence over the smallest model cannot be told from none.
_NO_GAIN = 2e-3
#: With a smaller gain than this, maxima far apart are often nearly level.
_WEAK_GAIN = 1.0
#: Chains get a ladder of powers if their R-hat, or the sweeps that one independent
#: draw takes, are above these.
_STUCK_RHAT, _SLOW_SWEEPS = 1.2, 120
#: The chains move to the maximum unless this share of their draws is of use there.
_GOOD_OVERLAP, _MOST_MOVES = 0.85, 16
#: Chains are quick if they forget a model's size and fit in so many sweeps.
_QUICK_SWEEPS = 24
#: The pilot's sweeps and nominal seconds: at first, and if its answer is in doubt.
_PILOTS = (2000, CHEAP_SECONDS / 10), (40_000, CHEAP_SECONDS)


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
        How many there are; four if None.
    steps
        The length of each after warm-up, which also bounds every earlier stage. If None,
        they run until the errors are small or the budget is spent.
    """
    space, count = problem.space, chains or DEFAULT_CHAINS
    sweeps = None if steps is None else -(-steps // STEPS_PER_SWEEP)
    # No sweep takes less than a microsecond, and a chain makes ten rounds to warm up.
    step = Outlay(1e-6 / STEPS_PER_SWEEP, 0.0)
    chain = Outlay(
        10 * ROUND_SECONDS, 48.0 * batch_count(space.n_terms) * space.n_terms + 1e5
    )
    check_run(count, steps, runner.max_hours, step=step, chain=chain)
    alone = smallest_alone(problem, wanted)[0]
    can_grow = space.spare_terms and any(
        not space.parents[term] and space.widths[term] <= space.spare_columns
        for term in space.optional
    )
    if wanted.w == 0 or not can_grow:
        return certain(problem, alone, count)
    rng = np.random.default_rng(random_state)
    states = tuning.starts(space, count, rng)
    stages = _Stages(
        Chains(problem, runner, states, tuning.first_plan(space)), wanted, sweeps
    )
    with runner.watch(BUDGET):
        stages.prepare(rng)
        fitted = stages.pilot() if wanted.free else Fitted(wanted)
        if not fitted.unidentified:
            estimates = stages.run(fitted.hyper)
            fitted = replace(
                stages.best_fit(estimates.evidence), shape_range=fitted.shape_range
            )
        if fitted.unidentified:
            return certain(problem, fitted, count)
        return posterior_from(
            estimates, fitted, stages.recipe, steps or estimates.precision.steps
        )


@dataclass(eq=False)
class _Stages:
    """The stages of a fit, which share the chains and a budget."""

    chains: Chains
    wanted: Hyper
    #: The length of the final run, if it is given.
    sweeps: int | None
    moves_left: int = _MOST_MOVES

    def prepare(self, rng: np.random.Generator) -> None:
        """Warm up under a rough prior, to learn what sizes the normaliser must serve."""
        problem, space = self.chains.problem, self.chains.problem.space
        counts = log_binomials(len(space.optional), space.spare_terms)
        log_a = np.append(np.full(len(space.always), -np.inf), -counts)
        log_a[len(space.always) :] -= np.log1p(np.arange(len(counts)))
        if isinstance(self.wanted.w, float):
            log_a[len(space.always) :] = np.log(self.wanted.w) * np.arange(len(counts))
        flat = Bernoulli(problem.kernel.correlation)
        self.chains.aim(
            ModelPrior(space, flat, np.zeros(1), log_a[None]),
            wide_likelihood(problem, self.wanted),
        )
        trace = tuning.warm_up(self.chains, self._length(64), self._share(0.05))
        if space.n_terms > tuning.WIDE:
            tuning.ration_swaps(self.chains, trace)
        reach = int(1.3 * trace.draws()[0]["size"].max()) + 6
        run = (self.sweeps or np.inf) * self.chains.sweep_seconds
        self.recipe = {
            "shapes": nodes_of(problem, self.wanted)[0],
            "seed": int(rng.integers(2**62)),
            "reach": reach,
            "seconds": float(np.clip(2 * run, 0.1, 3.0)),
            "refinements": 0,
        }
        self.priors = Priors(problem, normaliser_from(problem, self.recipe))

    def pilot(self) -> Fitted:
        """The highest maximum, roughly, from draws under wide priors on what is free."""
        chains, wanted = self.chains, self.wanted
        chains.aim(self.priors.at(wanted), wide_likelihood(chains.problem, wanted))
        trace = self._start(0.03)
        for sweeps, seconds in _PILOTS:
            chains.extend(trace, self._length(sweeps) - trace.sweeps, seconds)
            evidence = Evidence(Pool.of(chains, trace), self.priors, wanted, None)
            # No later run can leave a bound, or a lower maximum of weak evidence.
            fitted = self.best_fit(evidence, 0.0)
            weak = self.best_fit(evidence, -SIGNIFICANT, _WEAK_GAIN).unidentified
            if trace.sweeps == self.sweeps or not (weak or "w" in fitted.at_limit):
                break
        return fitted

    def best_fit(
        self, evidence: Evidence, errors: float = SIGNIFICANT, least: float = _NO_GAIN
    ) -> Fitted:
        """The best fit, unless it gains less than `least` on the smallest model even when
        its log evidence is raised by so many standard errors."""
        best, pool, problem = evidence.best, evidence.pool, self.chains.problem
        log_evidence = best.log_gain + pool.log_total_by_smallest()
        error = evidence.gap_error(best.weights, pool.weights() * pool.smallest)
        if error == np.inf or (self.wanted.w is not None and error > least):
            log_evidence, error = np.nan, 0.0
        log_evidence += errors * error
        return unless_beaten(problem, self.wanted, best.fitted, log_evidence, least)

    def run(self, hyper: Hyper) -> ChainEstimates:
        """Sample at `hyper`, or nearer the maximum, until the errors are small."""
        trace = self._start_at(hyper)
        while True:
            pool = Pool.of(self.chains, trace)
            evidence = Evidence(pool, self.priors, self.wanted, hyper)
            if not (evidence.overlap > _GOOD_OVERLAP and evidence.best.enclosed):
                if self.best_fit(evidence).unidentified:
                    return estimate(trace, evidence)
                if self._should_move(trace, evidence):
                    hyper, self.moves_left = (
                        evidence.best.fitted.hyper,
                        self.moves_left - 1,
                    )
                    trace = self._start_at(hyper)
                    continue
            if self.sweeps is not None and trace.sweeps < self.sweeps:
                self.chains.extend(trace, self.sweeps - trace.sweeps)
                self.moves_left = 0
                continue
            estimates = estimate(trace, evidence)
            if needs_refining(estimates, self._left()):
                self.priors.refine()
            elif (factor := self._growth(trace, estimates)) == 1:
                return estimates
            elif self._tempered(trace, estimates):
                trace = self._start_at(hyper)
            else:
                self._lengthen(trace, estimates, factor)

    def _should_move(self, trace: Trace, evidence: Evidence) -> bool:
        """Whether to start again at the maximum that the draws show."""
        affordable = self.moves_left > 0 and self._left() > 2 * trace.seconds
        return affordable and evidence.is_uphill

    def _growth(self, trace: Trace, estimates: ChainEstimates) -> float:
        if self.sweeps is not None:
            return 1.0
        # Once the kept draws are independent, more sweeps place the maximum no better.
        if (
            estimates.limited_by_estimation
            and trace.stride >= 8
            and trace.autocorrelation_time() < 1.5 * trace.stride
        ):
            return 1.0
        return growth(
            estimates.precision, trace.seconds, self._left(),
            fixed=estimates.from_normaliser, tolerated=estimates.tolerated,
        )  # fmt: skip

    def _tempered(self, trace: Trace, estimates: ChainEstimates) -> bool:
        """Give the chains a ladder of powers, if they need one and there is time."""
        if len(self.chains.plan.powers) > 1 or self._left() <= 10 * trace.seconds:
            return False
        rungs = _rungs(estimates, trace)
        return rungs > 1 and tuning.temper(self.chains, trace, rungs)

    def _lengthen(self, trace: Trace, estimates: ChainEstimates, factor: float) -> None:
        chains, estimating = self.chains, estimates.limited_by_estimation
        if estimating and trace.stride >= 4:  # thinning has begun to cost precision
            trace.most = 4 * MOST_DRAWS
        tuning.tune(chains, trace, reorder=False)
        tuning.ration_swaps(
            chains, trace, estimating and trace.autocorrelation_time() < _QUICK_SWEEPS
        )
        chains.extend(trace, math.ceil((factor - 1) * trace.sweeps), self._left())

    def _start_at(self, hyper: Hyper) -> Trace:
        self.chains.aim(self.priors.at(hyper), self.chains.problem.likelihood(hyper))
        return self._start(0.03)

    def _start(self, share: float) -> Trace:
        """Warm up, and make a short run."""
        tuning.warm_up(self.chains, self._length(128), self._share(share) / 2)
        trace = self.chains.start(1)
        seeing = 10 / self.chains.plan.rates.min() / len(self.chains.states)
        self.chains.extend(
            trace, self._length(int(max(256, seeing))) - 1, self._share(share)
        )
        return trace

    def _length(self, sweeps: int) -> int:
        return min(sweeps, self.sweeps or sweeps)

    def _share(self, share: float) -> float:
        return np.inf if self.sweeps else share * BUDGET

    def _left(self) -> float:
        """Nominal seconds. With `steps`, the whole fit may cost five final runs."""
        chains = self.chains
        spent = chains.seconds + chains.sources.seconds + self.priors.normaliser.seconds
        if self.sweeps is None:
            return BUDGET - spent
        return CHEAP_SECONDS / 3 + 5 * self.sweeps * chains.sweep_seconds - spent


def needs_refining(estimates: ChainEstimates, left: float) -> bool:
    """The normaliser may have half of the error, and a tenth of the cheap time."""
    cost = estimates.evidence.priors.normaliser.seconds
    return estimates.from_normaliser.max() > tolerance(10 * cost) / 2 and cost < left


def _rungs(estimates: ChainEstimates, trace: Trace) -> int:
    """How many powers the chains seem to need."""
    precision = estimates.precision
    if trace.sweeps < 1000:
        return 1
    if precision.rhat.max() > _STUCK_RHAT:
        return 4
    own = precision.mcse**2 - estimates.from_draws**2 - estimates.from_normaliser**2
    # An indicator has a variance of at most a quarter.
    return 3 if 4 * own.max() * precision.chains * trace.sweeps > _SLOW_SWEEPS else 1


def posterior_from(
    estimates: ChainEstimates,
    fitted: Fitted,
    recipe: dict[str, Any],
    steps: int,
    best_models: tuple[list[Model], Floats] | None = None,
) -> SampledPosterior:
    """`best_models`, with their log densities, are by default found by the chains."""
    evidence, precision = estimates.evidence, estimates.precision
    pool, best, problem = evidence.pool, evidence.best, evidence.priors.problem
    space, ess = problem.space, np.minimum(precision.ess, precision.chains * steps)
    weights = best.weights.clip(0) / best.weights.clip(0).sum()
    prior, log_total = evidence.priors.at(best.fitted.hyper), pool.log_total()
    node_sizes = np.zeros((len(prior.shapes), space.n_terms + 1))
    np.add.at(node_sizes, (pool.draws["node"], pool.draws["size"]), weights)
    keys = labels(pool.models, space.n_terms)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    top, logs = best_models or leaders(
        pool, weights, prior, problem.likelihood(best.fitted.hyper)
    )
    log_total = np.maximum(log_total + best.log_gain, log_sum(logs))
    state = {
        "inclusion": estimates.inclusion,
        "blocks": estimates.blocks,
        "size_probs": node_sizes.sum(axis=0),
        "node_sizes": node_sizes[:, : space.largest_size + 1],
        "log_a": prior.log_a,
        "normaliser": recipe | {"refinements": evidence.priors.refinements},
        "sampling": vars(
            replace(
                precision, mcse=precision.mcse[: space.n_terms], steps=steps, ess=ess
            )
        ),
        "draws": pack(
            pool.models.take(first), np.bincount(index, weights).astype(float)
        ),
        "top": pack(Models.of(top), np.exp(logs - log_total)),
    }
    return SampledPosterior(problem, fitted, state, evidence.priors.normaliser)
