"""Sample a surrogate with the tuned chains, and weight its draws by their true evidence.

The chains cost nothing in n, so the rows are read only for a few thousand draws. Weights
cannot show a model that the surrogate never visits. So a chain on the true evidence looks
for such models, and the surrogate is given up if it cannot be corrected to serve them.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain as chained
from typing import Any

import numpy as np

from dppreg.engine import stopping
from dppreg.engine.glm.chain import InformedChain, log_evidences
from dppreg.engine.glm.surrogate import Surrogate
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.posterior import rank
from dppreg.engine.problem import LossProblem
from dppreg.engine.sampled import SampledPosterior, normaliser_from
from dppreg.engine.sampler import tuning
from dppreg.engine.sampler.chains import MOST_DRAWS, STEPS_PER_SWEEP, Chains, Trace
from dppreg.engine.sampler.estimates import ChainEstimates, estimate
from dppreg.engine.sampler.evidence import Evidence, Priors, Solution
from dppreg.engine.sampler.fit import needs_refining, posterior_from
from dppreg.engine.sampler.leaders import MOST_LEADERS, leaders
from dppreg.engine.sampler.pool import Pool
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.laplace.likelihood import ModelError
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: The draws that are fitted: to move the expansion, to correct it, and at least in all.
_FEW_DRAWS, _SOME_DRAWS, _LEAST_DRAWS = 16, 300, 1200
#: The sweeps between two of them, at first.
_STRIDE = 4
_EXPANSIONS, _CORRECTIONS = 3, 5
#: A surrogate is left as it is if this share of its draws is effective, and given up
#: below that one, where its weights are too uneven to show their own error.
_GOOD_SHARE, _LEAST_SHARE = 0.7, 0.15
#: A model is missed if its weight is so many times the mean. The true chain may spend
#: this share of its steps on such models.
_MISSED, _MOST_MISSED = 50.0, 0.02
#: Each of the true chains makes this many steps, if it takes no more nominal seconds.
_TRUE_STEPS, _TRUE_SECONDS = 400, 0.4
#: So many of the surrogate's best models are fitted, though they were not drawn.
_LEADERS = 100
#: A term that adds this much to the full model's log evidence is as good as certain.
_CERTAIN = 10.0


@dataclass(eq=False)
class Reweighted(Evidence):
    """A pool of the surrogate's draws, and the log of each pair's weight."""

    gaps: Floats

    is_reweighted, is_settled = True, True

    def _solve(self, half: int | None, sums_out: int | None) -> Solution:
        draws, priors = self.pool.draws, self.priors
        log_a = priors.at(self.wanted, sums_out).log_a[draws["node"], draws["size"]]
        with np.errstate(divide="ignore"):
            logs = np.log(self.pool.weights(half)) + self.gaps + log_a - self.pool.log_a
        log_gain = float(log_sum(logs))
        return Solution(Fitted(self.wanted), log_gain, np.exp(logs - log_gain))


@dataclass(eq=False)
class ImportanceSampler:
    """One attempt at a fit. `steps`, if given, is the length of each chain."""

    problem: LossProblem
    hyper: Hyper
    runner: Runner
    count: int
    steps: int | None
    rng: np.random.Generator
    #: Nominal seconds, but for those of the present chains and of the normaliser.
    _seconds: float = 0.0
    _log_evidences: dict[Model, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem, hyper = self.problem, self.hyper
        self.likelihood = problem.likelihood(hyper)
        shapes, seed = problem.nodes(hyper.shape)[0], int(self.rng.integers(2**62))
        self.recipe = {"shapes": shapes, "seed": seed, "reach": None, "seconds": 0.5}
        self.priors = Priors(problem, normaliser_from(problem, self.recipe))
        states = tuning.starts(problem.space, self.count, self.rng)
        self.chains = Chains(
            problem, self.runner, states, tuning.first_plan(problem.space)
        )

    @property
    def spent(self) -> float:
        return self._seconds + self.chains.seconds + self.priors.normaliser.seconds

    def run(self) -> SampledPosterior | None:
        """None if no surrogate is good enough, or one of its draws cannot be fitted."""
        with suppress(ModelError):
            return self._attempts()
        return None

    def _attempts(self) -> SampledPosterior | None:
        evidence: Evidence = self._weighted(self._draw(self._expanded(), _SOME_DRAWS))
        missed: list[Model] = []
        # Each set of terms that separates most rows is a mode that no other's expansion shows.
        heaviest = np.array([evidence.best.weights.argmax()])
        (best,) = evidence.pool.models.take(heaviest).tuples()
        separated = self.likelihood.separation(best).rows.mean() > 0.5
        surrogate = self._beyond_separation(best) if separated else None
        if separated and not surrogate:
            return None
        for left in reversed(range(_CORRECTIONS)):
            surrogate = surrogate or self._corrected(evidence.pool, missed)
            trace = self._draw(surrogate, _SOME_DRAWS)
            evidence, missed, surrogate = self._weighted(trace), [], None
            if evidence.overlap < (_GOOD_SHARE if left > 2 else _LEAST_SHARE):
                continue
            if missed := self._missed(evidence, afresh=not separated):
                continue
            # If the share falls by half, the longer run has found what to correct.
            least = max(_LEAST_SHARE, evidence.overlap / 2 * (left > 0))
            estimates = self._lengthened(trace, least)
            if (evidence := estimates.evidence).overlap >= least:
                return self._posterior(estimates)
        return None

    def _lengthened(self, trace: Trace, least: float) -> ChainEstimates:
        """Run until the errors are small, or the effective share is below `least`."""
        chains, draws = self.chains, float(MOST_DRAWS if self.steps else _LEAST_DRAWS)
        sweeps = max(_LEAST_DRAWS * trace.stride // self.count, 64)
        sweeps = -(-self.steps // STEPS_PER_SWEEP) if self.steps else sweeps
        while True:
            left = math.inf if self.steps else stopping.BUDGET - self.spent
            trace.most = int(min(2 * draws, 4 * MOST_DRAWS))
            chains.extend(trace, sweeps - trace.sweeps, max(left, 1.0))
            evidence = self._weighted(trace)
            estimates = estimate(trace, evidence)
            left = stopping.BUDGET - self.spent
            if needs_refining(estimates, left):
                self.priors.refine()
                continue
            factor = stopping.growth(
                estimates.precision, self.spent, left,
                fixed=estimates.from_normaliser, tolerated=estimates.tolerated,
            )  # fmt: skip
            if factor == 1 or self.steps or evidence.overlap < least:
                return estimates
            sweeps = math.ceil(factor * trace.sweeps)
            # More sweeps between the same number of fits may be all that is needed.
            if estimates.from_draws.max() > stopping.tolerance(self.spent) / 2:
                draws = factor * evidence.pool.counts.sum()

    def _expanded(self) -> Surrogate:
        """Move the expansion from the null fit to the mean of its own draws' fits."""
        likelihood, table = self.likelihood, self.problem.table
        surrogate = Surrogate.about(likelihood, table.eta[: table.n], 0)
        for _ in range(_EXPANSIONS):
            evidence = self._weighted(self._draw(surrogate, _FEW_DRAWS))
            pool, chances = evidence.pool, np.sqrt(evidence.best.weights)
            picks = self.rng.choice(len(chances), 8, p=chances / chances.sum())
            models = pool.models.take(picks).tuples()
            eta = np.mean([likelihood.linear_predictor(m, 0.3) for m in models], axis=0)
            surrogate = Surrogate.about(likelihood, eta, pool.draws["k"][picks].mean())
        return surrogate

    def _beyond_separation(self, best: Model) -> Surrogate | None:
        """A surrogate if just one least set of terms separates every row, and is certain.

        That is so if the terms which the full model cannot do without suffice.
        """
        space, separation = self.problem.space, self.likelihood.separation
        full = tuple(range(space.n_terms))
        if not (space.allows(full) and separation(full).rows.all()):
            return None
        rest = {t: full[:t] + full[t + 1 :] for t in best if t not in space.always}
        needed = [t for t in rest if not separation(rest[t]).rows.all()]
        core = space.closure(needed)
        if not needed or not separation(core).rows.all():
            return None
        # These may have idle terms, so they are not among the sampler's own.
        found = self.likelihood.fit([core, full, *(rest[t] for t in needed)], 0.1)
        logs, gains = self.likelihood.relative(found), np.zeros(space.n_terms)
        gains[needed] = logs[1] - logs[2:]
        if gains[needed].min() < _CERTAIN:
            return None
        cost = (logs[0] - logs[1]) / max(found.rank[1] - found.rank[0], 1)
        return Surrogate.flat(self.likelihood, gains, cost)

    def _corrected(self, pool: Pool, missed: list[Model]) -> Surrogate:
        counts = np.append(pool.counts.sum(axis=0), np.ones(len(missed)))
        gaps, rss = self._gaps(models := pool.models.tuples() + missed)
        return self.surrogate.corrected(Models.of(models), rss, gaps, counts)

    def _draw(self, surrogate: Surrogate, draws: int) -> Trace:
        """Turn the chains to this surrogate, and keep so many draws."""
        self.surrogate, old = surrogate, self.chains
        problem, prior = surrogate.target(self.priors.at(self.hyper))
        plan = tuning.first_plan(problem.space)
        self.chains = chains = Chains(problem, self.runner, old.states, plan)
        self._seconds += old.seconds
        chains.aim(prior, surrogate.normal)
        tuning.warm_up(chains, min(draws, 64), 1.0)
        trace = chains.start(1)
        trace.stride, sweeps = _STRIDE, -(-draws * _STRIDE // self.count)
        if self.steps:
            trace.stride, sweeps = 1, min(sweeps, -(-self.steps // STEPS_PER_SWEEP))
        chains.extend(trace, sweeps - 1, 2.0)
        return trace

    def _weighted(self, trace: Trace) -> Reweighted:
        pool, surrogate = Pool.of(self.chains, trace), self.surrogate
        gaps = self._true(pool.models.tuples()) - pool.log_fits
        failed = np.isnan(gaps)
        if pool.weights() @ failed > stopping.tolerance(0):
            raise ModelError(())
        gaps = np.where(failed, -np.inf, gaps - pool.models.sum(surrogate.by_term))
        return Reweighted(pool, self.priors, self.hyper, None, gaps)

    def _missed(self, evidence: Evidence, afresh: bool) -> list[Model]:
        """Models that the true posterior holds and the surrogate shuns, if they matter.

        One chain starts from a draw. Another may start `afresh`, to find another mode, and
        counts once it is nearly as high as the draws.
        """
        chain = InformedChain(self.problem, self.hyper, self.priors.at(self.hyper))
        pool, weights = evidence.pool, evidence.best.weights
        drawn = pool.models.take(self.rng.choice(len(weights), 50, p=weights)).tuples()
        low = np.quantile(self._log_densities(drawn), 0.1) + math.log(_MOST_MISSED)
        steps: list[Model] = []
        starts = [max(drawn, key=chain.log_density), chain.start(self.rng)]
        for model in starts[: 1 + afresh]:
            walk = [model]
            paid: dict[Any, float] = {}
            while len(walk) <= _TRUE_STEPS and sum(paid.values()) < _TRUE_SECONDS:
                piece = chain.walk(
                    walk[-1], None, 4, None, int(self.rng.integers(2**63))
                )
                walk, paid = walk + piece.models, paid | piece.once
            arrived = np.logical_or.accumulate(self._log_densities(walk) > low)
            steps += walk[len(walk) - int(arrived.sum()) :]
            self._seconds += sum(paid.values())
        heavy = self._gaps(steps)[0] - evidence.best.log_gain > math.log(_MISSED)
        missed = [steps[i] for i in np.flatnonzero(heavy)]
        return missed if len(missed) > _MOST_MISSED * len(steps) else []

    def _posterior(self, estimates: ChainEstimates) -> SampledPosterior:
        """The best models are among those fitted, and the surrogate's own best."""
        pool, chains = estimates.evidence.pool, self.chains
        own, _ = leaders(pool, pool.weights(), chains.prior, chains.likelihood)
        self._true(own[:_LEADERS])
        models = [m for m, log in self._log_evidences.items() if log > -np.inf]
        models, logs = rank(models, self._log_densities(models))
        top = models[:MOST_LEADERS], logs[:MOST_LEADERS]
        steps = self.steps or estimates.precision.steps
        return posterior_from(estimates, Fitted(self.hyper), self.recipe, steps, top)

    def _log_densities(self, models: Sequence[Model]) -> Floats:
        return self._true(models) + self.priors.at(self.hyper).log_probs(models)

    def _gaps(self, models: Sequence[Model]) -> tuple[Floats, Floats]:
        """The true log evidences less the surrogate's, and its residual sums."""
        surrogate = self.surrogate
        k, rss = ranks_and_rss(surrogate.normal.data, self.problem.space, models)
        own = surrogate.log_evidences(Models.of(models), k, rss)
        return np.fmax(self._true(models) - own, -1e100), rss

    def _true(self, models: Sequence[Model]) -> Floats:
        """Log evidences. In sorted order, each fit starts from a like one."""
        likelihood, known = self.likelihood, self._log_evidences
        if new := sorted(set(models) - known.keys()):
            widths = self.problem.space.widths
            each = self._fit_seconds(sum(widths[t] for m in new for t in m) / len(new))
            size = max(16, int(0.1 / each))
            tasks = [(likelihood, new[i : i + size]) for i in range(0, len(new), size)]
            parts = self.runner.map(log_evidences, tasks, len(tasks), each * len(new))
            known.update(zip(new, chained.from_iterable(parts), strict=True))
            self._seconds += each * len(new)
        return np.array([known[model] for model in models])

    def _fit_seconds(self, columns: float) -> float:
        return self.likelihood.seconds(columns) / 4 + 2e-5
