"""A sampled fit from start to finish."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppreg.engine.degenerate import smallest_alone, unless_beaten
from dppreg.engine.diagnostics import MCSE_TARGET, RHAT_TARGET
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampled import SampledPosterior, certain, normaliser_from, pack
from dppreg.engine.sampler import tuning
from dppreg.engine.sampler.chains import (
    MOST_DRAWS,
    STEPS_PER_SWEEP,
    Chains,
    Trace,
    batch_count,
)
from dppreg.engine.sampler.evidence import (
    SURE,
    Evidence,
    Priors,
    nodes_of,
    wide_likelihood,
)
from dppreg.engine.sampler.leaders import leaders
from dppreg.engine.sampler.pool import Pool, labels
from dppreg.engine.sampler.reading import Reading, read
from dppreg.engine.tasks import Runner
from dppreg.priors.kernels import Bernoulli
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import log_binomials
from dppreg.support.linalg import log_sum
from dppreg.support.memory import require_room

#: An error is itself estimated, so a run that misses the target aims well inside it.
MCSE_GOAL = 0.009
#: It goes on to this error for as long as that is cheap.
MCSE_AIM, CHEAP_SECONDS = 0.003, 1.5
#: Nominal seconds for the whole fit, when `steps` is not given.
BUDGET = 90.0
DEFAULT_CHAINS = 4
#: A smaller gain in log evidence over the smallest model cannot be told from none.
_NO_GAIN = 2e-3
#: With a smaller gain than this, maxima far apart are often nearly level.
_WEAK = 1.0
#: Chains get a ladder of powers if their R-hat, or the sweeps that one independent
#: draw takes, are above these.
_STUCK, _SLOW = 1.2, 120
#: The chains move to the maximum unless this share of their draws is of use there.
_OVERLAP, _MOST_MOVES = 0.85, 16
#: Chains are quick if they forget a model's size and fit in so many sweeps.
_QUICK = 24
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
    _check_size(problem, runner, count, sweeps)
    alone = smallest_alone(problem, wanted)[0]
    can_grow = space.spare_terms and any(
        not space.parents[term] and space.widths[term] <= space.spare_columns
        for term in space.optional
    )
    if wanted.w == 0 or not can_grow:
        return certain(problem, alone, count)
    rng = np.random.default_rng(random_state)
    states = tuning.starts(space, count, rng)
    job = _Job(
        Chains(problem, runner, states, tuning.first_plan(space)), wanted, sweeps
    )
    with runner.watch(BUDGET):
        job.prepare(rng)
        fitted = job.pilot() if wanted.free else Fitted(wanted)
        if not fitted.unidentified:
            reading = job.run(fitted.hyper)
            fitted = replace(
                job.judged(reading.evidence), shape_range=fitted.shape_range
            )
        if fitted.unidentified:
            return certain(problem, fitted, count)
        return _summarise(reading, fitted, job.recipe, steps or reading.precision.steps)


def _check_size(
    problem: Problem, runner: Runner, count: int, sweeps: int | None
) -> None:
    terms = problem.space.n_terms
    size = count * (48.0 * batch_count(terms) * terms + 1e5)
    require_room(size, f"chains={count:,}", "Use fewer chains.")
    # No sweep takes less than a microsecond.
    if sweeps is not None and sweeps * count > 3.6e9 * runner.max_hours:
        raise ValueError(
            f"steps={sweeps * STEPS_PER_SWEEP:,} would take more than "
            f"{runner.max_hours:g} hours. Use fewer steps, or leave steps out to run "
            "until the errors are small."
        )


@dataclass(eq=False)
class _Job:
    """The stages of a fit, which share the chains and a budget."""

    chains: Chains
    wanted: Hyper
    #: The length of the final run, if it is given.
    sweeps: int | None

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
            fitted = self.judged(evidence, 0.0)
            weak = self.judged(evidence, -SURE, _WEAK).unidentified
            if trace.sweeps == self.sweeps or not (weak or "w" in fitted.at_limit):
                break
        return fitted

    def judged(
        self, evidence: Evidence, errors: float = SURE, least: float = _NO_GAIN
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

    def run(self, hyper: Hyper) -> Reading:
        """Sample at `hyper`, or nearer the maximum, until the errors are small."""
        chains, trace, moves = self.chains, None, 0
        while True:
            if trace is None:
                chains.aim(self.priors.at(hyper), chains.problem.likelihood(hyper))
                trace = self._start(0.03)
            evidence = Evidence(Pool.of(chains, trace), self.priors, self.wanted, hyper)
            left = self._left()
            if not (evidence.overlap > _OVERLAP and evidence.best.enclosed):
                if self.judged(evidence).unidentified:
                    return read(trace, evidence)
                may_move = moves < _MOST_MOVES and left > 2 * trace.seconds
                if may_move and evidence.is_uphill:
                    hyper, trace, moves = evidence.best.fitted.hyper, None, moves + 1
                    continue
            if self.sweeps is not None and trace.sweeps < self.sweeps:
                chains.extend(trace, self.sweeps - trace.sweeps)
                moves = _MOST_MOVES
                continue
            reading = read(trace, evidence)
            cost = self.priors.normaliser.seconds
            if reading.from_normaliser.max() > _normaliser_goal(cost) and cost < left:
                self.priors.refine()
                continue
            factor = 1.0 if self.sweeps else _growth(reading, trace.seconds, left)
            if factor == 1:
                return reading
            worst = reading.precision.mcse.argmax()
            sizing = reading.from_draws[worst] > 0.9 * reading.precision.mcse[worst]
            patience = trace.patience() if sizing else np.inf
            # Once the kept draws are independent, more sweeps place the maximum no better.
            if trace.stride >= 8 and patience < 1.5 * trace.stride:
                return reading
            if sizing and trace.stride >= 4:  # thinning has begun to cost precision
                trace.most = 4 * MOST_DRAWS
            rungs = _rungs(reading, trace) if len(chains.plan.powers) == 1 else 1
            affordable = rungs > 1 and left > 10 * trace.seconds
            if affordable and tuning.temper(chains, trace, rungs):
                trace = None
                continue
            tuning.tune(chains, trace, reorder=False)
            tuning.ration_swaps(chains, trace, patience < _QUICK)
            chains.extend(trace, int((factor - 1) * trace.sweeps), left)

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


def _rungs(reading: Reading, trace: Trace) -> int:
    """How many powers the chains seem to need."""
    precision = reading.precision
    if trace.sweeps < 1000:
        return 1
    if precision.rhat.max() > _STUCK:
        return 4
    own = precision.mcse**2 - reading.from_draws**2 - reading.from_normaliser**2
    # An indicator has a variance of at most a quarter.
    return 3 if 4 * own.max() * precision.chains * trace.sweeps > _SLOW else 1


def _normaliser_goal(seconds: float) -> float:
    return 0.5 * (MCSE_AIM if seconds < CHEAP_SECONDS / 10 else MCSE_GOAL)


def _growth(reading: Reading, spent: float, left: float) -> float:
    """How many times as long to make a run that has cost `spent`; 1 to stop."""
    own = reading.precision.mcse**2 - reading.from_normaliser**2
    # Running longer does nothing for the normaliser's error.
    inherited = np.minimum(reading.from_normaliser, 0.7 * MCSE_GOAL)
    need = np.max(own / (MCSE_GOAL**2 - inherited**2))
    if reading.precision.mcse.max() < 0.97 * MCSE_TARGET:
        need = 0.0 if reading.precision.converged else 2.0  # too short to tell
    if not reading.precision.rhat.max() <= RHAT_TARGET:
        need = np.inf
    wish = np.max(own - reading.from_draws**2) / MCSE_AIM**2
    # Errors fall as the root of the length. A margin often saves a round.
    factor = 1.15 * need if need > 1 else 1.0
    if wish > 1 and 1.5 * spent < CHEAP_SECONDS:
        factor = max(factor, min(1.4 * wish, CHEAP_SECONDS / spent))
    if factor == 1 or left < 0.1 * spent:
        return 1.0
    return min(max(factor, 1.25), 6.0 if spent < CHEAP_SECONDS else 2.0)


def _summarise(
    reading: Reading, fitted: Fitted, recipe: dict[str, Any], steps: int
) -> SampledPosterior:
    evidence, precision = reading.evidence, reading.precision
    pool, best, problem = evidence.pool, evidence.best, evidence.priors.problem
    space, ess = problem.space, np.minimum(precision.ess, precision.chains * steps)
    weights = best.weights.clip(0) / best.weights.clip(0).sum()
    prior, log_total = evidence.priors.at(best.fitted.hyper), pool.log_total()
    node_sizes = np.zeros((len(prior.shapes), space.n_terms + 1))
    np.add.at(node_sizes, (pool.draws["node"], pool.draws["size"]), weights)
    keys = labels(pool.models, space.n_terms)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    top, logs = leaders(pool, weights, prior, problem.likelihood(best.fitted.hyper))
    log_total = np.maximum(log_total + best.log_gain, log_sum(logs))
    state = {
        "inclusion": reading.inclusion,
        "size_probs": node_sizes.sum(axis=0),
        "node_sizes": node_sizes[:, : space.largest_size + 1],
        "log_a": prior.log_a,
        "normaliser": recipe | {"refinements": evidence.priors.refinements},
        "sampling": vars(replace(precision, steps=steps, ess=ess)),
        "draws": pack(
            pool.models.take(first), np.bincount(index, weights).astype(float)
        ),
        "top": pack(Models.of(top), np.exp(logs - log_total)),
    }
    return SampledPosterior(problem, fitted, state, evidence.priors.normaliser)
