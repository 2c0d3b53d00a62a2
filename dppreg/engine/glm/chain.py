"""A chain whose proposals are informed by score tests of every term.

A step leaves out one of the model's terms, or with probability one half none. That
gives the *base*, and it then draws a term to add to the base, or none. Given a base of
k terms the exact chances would be proportional to

    p(base | y)    and    p(base + term | y) / (k + 1),

which would take a fit for each term. Score tests at the base's mode give them roughly,
in one product of matrices. So they make the proposal, and Metropolis and Hastings' rule
corrects it with one fit. The posterior that is sampled is Laplace's.

Among thousands of terms most bases are new, but only by a term or two of noise. So the
tests are made at the base's *core*, its terms that the chains often hold, and kept.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.general.chain import posterior_of, precision_of, toggled
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.glm.listed import summed_prior
from dppreg.engine.glm.prior import QuickPrior
from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.glm.proposal import Proposal
from dppreg.engine.hyper import Hyper
from dppreg.engine.models import Models
from dppreg.engine.sampled import SampledPosterior
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model

#: Nominal seconds of one core: for a run that has not converged, for a task, and for
#: Python's part of a step that meets nothing new, or of a fit.
_BUDGET, _TASK_SECONDS, _STEP_SECONDS, _FIT_SECONDS = 120.0, 0.2, 1e-5, 1e-4
_LEAST_STEPS = 2000
#: The error allowed in a log evidence, which is far below the chains' own.
_TOLERANCE = 0.02
#: The share of the steps that may change several terms, where some need others.
_PLAIN_SHARE = 0.1
#: A term is of the core if this share of the steps have held it.
_CORE_SHARE = 0.02
#: Up to this many models, the prior's sums are exact.
_MOST_SUMMED = 2**22


def fit_by_informed_chains(
    problem: GlmProblem,
    hyper: Hyper,
    chains: int,
    steps: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> SampledPosterior:
    """Without `steps`, run until the errors are small or the budget is spent."""
    space = problem.space
    few = space.log_count <= math.log(_MOST_SUMMED)
    prior, _ = (
        summed_prior(problem, hyper, runner)
        if few
        else normalised_prior(problem, hyper)
    )
    target = _Target(
        problem, hyper, QuickPrior(space, prior.kernel, prior.shapes, prior.log_a)
    )
    if target.log_density(space.always) == -np.inf:
        raise NoModelError
    if target.step_seconds(space.always) < 20 * _FIT_SECONDS and runner.n_jobs is None:
        runner = replace(
            runner, n_jobs=1
        )  # threads would only queue for the interpreter
    run = _Run(target, [[target.start(rng)] for _ in range(chains)], rng, runner)
    warm_up = max(steps // 4, 1) if steps else _LEAST_STEPS // 5
    with runner.watch(
        chains * (steps or _LEAST_STEPS) * target.step_seconds(space.always)
    ):
        for length in (warm_up // 4, warm_up):
            run.extend(length, math.inf if steps else _BUDGET / 2)
            run.learn()
        if steps:
            run.extend(len(run.walks[0]) + steps, math.inf)
        length = _LEAST_STEPS
        while not steps and run.extend(length, _BUDGET):
            # Stopping at the first error below the target would favour underestimates.
            precision = precision_of(space, run.last(None))
            if precision.converged and precision.mcse.max() < 0.9 * MCSE_TARGET:
                break
            length += length // 4
            run.learn()
    return posterior_of(
        problem, hyper, target.prior, target.log_density, run.last(steps)
    )


@dataclass(eq=False)
class _Run:
    """The chains so far. Their cost is nominal, so a seed gives one answer anywhere."""

    target: "_Target"
    walks: list[list[Model]]
    rng: np.random.Generator
    runner: Runner
    core: frozenset[int] | None = None
    spent: float = 0.0
    tested: set[Model] = field(default_factory=set)
    fitted: set[Model] = field(default_factory=set)

    def extend(self, length: int, budget: float) -> bool:
        """Run each chain to this length, and say whether the budget allowed it."""
        target, walks = self.target, self.walks
        while len(walks[0]) < length and self.spent < budget:
            each = max(target.step_seconds(walk[-1]) for walk in walks)
            count = min(max(int(_TASK_SECONDS / each), 4), length - len(walks[0]))
            tasks = [(w[-1], count, self.core, self.rng.integers(2**63)) for w in walks]
            found = self.runner.map(
                target.walk, tasks, len(walks), len(walks) * count * each
            )
            for walk, (piece, tested, fitted) in zip(walks, list(found), strict=True):
                walk += piece
                self.spent += count * _STEP_SECONDS
                self.spent += sum(map(target.test_seconds, tested - self.tested))
                self.spent += sum(map(target.fit_seconds, fitted - self.fitted))
                self.tested |= tested
                self.fitted |= fitted
        return len(walks[0]) >= length

    def last(self, steps: int | None) -> list[list[Model]]:
        """By default, all but the first fifth."""
        return [walk[-(steps or 4 * len(walk) // 5) :] for walk in self.walks]

    def learn(self) -> None:
        space = self.target.space
        models = Models.of(
            [m for w in self.last(None) for m in w[:: 1 + len(w) // 500]]
        )
        counts = np.bincount(models.terms, minlength=space.n_terms)
        often = np.flatnonzero(counts >= _CORE_SHARE * len(models)).tolist()
        self.core = frozenset(often).union(*space.parents)


class _Target:
    """Each value depends on its model alone, so no thread or cache changes a result."""

    def __init__(self, problem: GlmProblem, hyper: Hyper, prior: ModelPrior) -> None:
        self.problem, self.hyper, self.prior = problem, hyper, prior
        self.space, self.likelihood = problem.space, problem.likelihood(hyper)
        self.proposal = Proposal(self.likelihood, prior)
        self.log_density = lru_cache(2**19)(self._log_density)
        self.chances = lru_cache(16 + 2**23 // (self.space.n_terms + 64))(
            self.proposal.cumulative
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Target, (self.problem, self.hyper, self.prior)

    def fit_seconds(self, model: Model) -> float:
        columns = sum(self.space.widths[term] for term in model) + 1
        return _FIT_SECONDS + self.likelihood.seconds(columns)

    def test_seconds(self, base: Model) -> float:
        columns = sum(self.space.widths[term] for term in base)
        cells = self.problem.table.columns.size + 100 * len(self.problem.table.y)
        return 3 * _FIT_SECONDS + 6e-11 * cells * (columns + 8)

    def step_seconds(self, model: Model) -> float:
        """The nominal cost of a step that meets only what is new."""
        return self.fit_seconds(model) + self.test_seconds(model)

    def start(self, rng: np.random.Generator) -> Model:
        """A few terms at random, so that chains which agree have found the same place."""
        model = self.space.always
        for term in rng.permutation(self.space.optional)[: rng.integers(8)].tolist():
            wider = self.space.closure([*model, term])
            model = wider if self.log_density(wider) > -np.inf else model
        return model

    def walk(
        self, model: Model, steps: int, core: frozenset[int] | None, seed: int
    ) -> tuple[list[Model], set[Model], set[Model]]:
        """The models after each step; the bases that were tested, and the models fitted."""
        space, rng = self.space, np.random.default_rng(seed)
        forced, none = set(space.always), space.n_terms
        walk, tested, fitted = [], set(), set()
        for kind, which, where, luck in rng.random((steps, 4)).tolist():
            other, log_ratio = model, 0.0
            optional = [term for term in model if term not in forced]
            place = int(2 * which * len(optional))
            old = optional[place] if place < len(optional) else none
            needed = any(old in space.parents[term] for term in optional)
            if space.has_heredity and kind < _PLAIN_SHARE:
                other = tuple(sorted({*model} ^ toggled(space, model, rng)))
            elif (optional or which >= 0.5) and not needed:
                base = tuple(term for term in model if term != old)
                key = base if core is None else tuple(t for t in base if t in core)
                tested.add(key)
                chances = self.chances(key)
                new = int(chances.searchsorted(where, "right")) - 1
                if new not in base:
                    other = base if new == none else tuple(sorted((*base, new)))
                back, forth = (chances[j + 1] - chances[j] for j in (old, new))
                ways = (len(base) - len(forced) + 1) ** ((new == none) - (old == none))
                log_ratio = math.log(back / forth * ways)
            if other != model:
                fitted.add(other)
                log_ratio += self.log_density(other) - self.log_density(model)
                model = other if math.log1p(-luck) < log_ratio else model
            walk.append(model)
        return walk, tested, fitted

    def _log_density(self, model: Model) -> float:
        if not self.space.allows(model):
            return -np.inf
        found = self.likelihood.fit([model], _TOLERANCE)
        if self.likelihood.has_idle_term(model, found.rank[0]):
            return -np.inf
        log_prior = np.logaddexp.reduce(self.prior.log_by_node([model])[:, 0])
        return float(log_prior + self.likelihood.relative(found)[0])
