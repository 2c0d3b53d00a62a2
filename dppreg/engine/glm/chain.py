"""A chain whose proposals are informed by score tests of every term.

A step leaves out one of the model's terms, or with probability one half none. That
gives the *base*, and it then draws a term to add to the base, or none. Given a base of
k terms the exact chances would be proportional to

    p(base | y)    and    p(base + term | y) / (k + 1),

which would take a fit for each term. Score tests at the base's mode give them roughly,
in one product of matrices. So they make the proposal, and Metropolis and Hastings' rule
corrects it with one fit. The posterior that is sampled is Laplace's.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.general.chain import posterior_of, precision_of, toggled
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.glm.listed import summed_prior
from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.glm.proposal import Proposal
from dppreg.engine.hyper import Hyper
from dppreg.engine.sampled import SampledPosterior
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: Nominal seconds of one core: for a run that has not converged, for a task, and for
#: Python's part of a step that meets nothing new, or of a fit.
_BUDGET, _TASK_SECONDS, _STEP_SECONDS, _FIT_SECONDS = 150.0, 0.2, 1e-5, 2e-4
_LEAST_STEPS = 2000
#: The error allowed in a log evidence, which is far below the chains' own.
_TOLERANCE = 2e-3
#: The share of the steps that may change several terms, where some need others.
_PLAIN_SHARE = 0.1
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
        problem, hyper, _QuickPrior(space, prior.kernel, prior.shapes, prior.log_a)
    )
    if target.log_density(space.always) == -np.inf:
        raise NoModelError
    if target.step_seconds(space.always) < 10 * _FIT_SECONDS and runner.n_jobs is None:
        runner = replace(
            runner, n_jobs=1
        )  # threads would only queue for the interpreter
    walks = [[target.start(rng)] for _ in range(chains)]
    length = steps + max(steps // 4, 1) if steps else _LEAST_STEPS
    met: set[Model] = set()
    spent = 0.0
    with runner.watch(chains * length * target.step_seconds(space.always)):
        while True:
            each = max(target.step_seconds(walk[-1]) for walk in walks)
            count = min(max(int(_TASK_SECONDS / each), 4), length - len(walks[0]))
            tasks = [(walk[-1], count, int(rng.integers(2**63))) for walk in walks]
            pieces = runner.map(target.walk, tasks, chains, chains * count * each)
            for walk, (piece, seen) in zip(walks, list(pieces), strict=True):
                walk += piece
                spent += count * _STEP_SECONDS + len(seen - met) * each / 2
                met |= seen
            exhausted = steps is None and spent > _BUDGET
            if len(walks[0]) < length and not exhausted:
                continue
            kept = [walk[-(steps or 4 * len(walk) // 5) :] for walk in walks]
            if steps or exhausted:
                break
            # Stopping at the first error below the target would favour underestimates.
            precision = precision_of(space, kept)
            if precision.converged and precision.mcse.max() < 0.9 * MCSE_TARGET:
                break
            length += length // 4
    return posterior_of(problem, hyper, target.prior, target.log_density, kept)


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

    def step_seconds(self, model: Model) -> float:
        """The nominal cost of a step whose base and proposal are both new."""
        k, cells = len(self.space.columns(model)) + 1, self.problem.table.columns.size
        return 2 * _FIT_SECONDS + self.likelihood.seconds(k) + 3e-11 * cells * (k + 8)

    def start(self, rng: np.random.Generator) -> Model:
        """A few terms at random, so that chains which agree have found the same place."""
        model = self.space.always
        for term in rng.permutation(self.space.optional)[: rng.integers(8)].tolist():
            wider = self.space.closure([*model, term])
            model = wider if self.log_density(wider) > -np.inf else model
        return model

    def walk(
        self, model: Model, steps: int, seed: int
    ) -> tuple[list[Model], set[Model]]:
        """The models after each step, and all those that were fitted on the way."""
        space, rng, walk, seen = self.space, np.random.default_rng(seed), [], set()
        forced, none = set(space.always), space.n_terms
        for kind, which, where, luck in rng.random((steps, 4)).tolist():
            other, log_ratio = model, 0.0
            optional = [term for term in model if term not in forced]
            place = int(2 * which * len(optional))
            old = none if which >= 0.5 or not optional else optional[place]
            if space.has_heredity and kind < _PLAIN_SHARE:
                other = tuple(sorted({*model} ^ toggled(space, model, rng)))
            elif (which >= 0.5 or optional) and not any(
                old in space.parents[t] for t in optional
            ):
                base = tuple(term for term in model if term != old)
                chances = self.chances(base)
                new = int(chances.searchsorted(where, "right")) - 1
                other = base if new == none else tuple(sorted((*base, new)))
                back, forth = (chances[j + 1] - chances[j] for j in (old, new))
                ways = (len(base) - len(forced) + 1) ** ((new == none) - (old == none))
                log_ratio = math.log(back / forth * ways)
                seen.add(base)
            if other != model:
                seen.add(other)
                log_ratio += self.log_density(other) - self.log_density(model)
                model = other if math.log1p(-luck) < log_ratio else model
            walk.append(model)
        return walk, seen

    def _log_density(self, model: Model) -> float:
        if not self.space.allows(model):
            return -np.inf
        found = self.likelihood.fit([model], _TOLERANCE)
        if self.likelihood.has_idle_term(model, found.rank[0]):
            return -np.inf
        log_prior = log_sum(self.prior.log_by_node([model]))
        return float(log_prior + self.likelihood.relative(found)[0])


class _QuickPrior(ModelPrior):
    """All the nodes' determinants at once from cross-products, where that keeps digits."""

    def log_by_node(self, models: Sequence[Model]) -> Floats:
        return np.column_stack([self._log_by_node(model) for model in models])

    @cached_property
    def _shared(self) -> tuple[Floats, Floats, Floats] | None:
        arrays, scales = zip(
            *(matrix.factored for matrix in self.matrices), strict=True
        )
        if any(array is not arrays[0] for array in arrays):
            return None
        ridges = np.array([matrix.ridge for matrix in self.matrices])
        return arrays[0].T.copy(), np.array(scales)[:, None] ** 2, ridges[:, None, None]

    def _log_by_node(self, model: Model) -> Floats:
        space = self.space
        if self._shared is not None and model:
            array, values, ridges = self._shared
            root = array[space.columns(model)]
            K = (root * values) @ root.T + ridges * np.eye(len(root))
            with suppress(np.linalg.LinAlgError):
                pivots = np.linalg.cholesky(K).diagonal(axis1=1, axis2=2) ** 2
                if (pivots > 1e-7 * K.diagonal(axis1=1, axis2=2)).all():
                    odds = (
                        sum(space.log_odds[t] for t in model) if space.log_odds else 0
                    )
                    return self.log_a[:, len(model)] + np.log(pivots).sum(axis=1) + odds
        return super().log_by_node([model])[:, 0]
