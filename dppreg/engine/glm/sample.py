"""Run the chains until their errors are small, or the budget is spent."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.general.chain import posterior_of, precision_of
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.glm.chain import Chain, CompiledChain
from dppreg.engine.glm.listed import summed_prior
from dppreg.engine.glm.prior import QuickPrior
from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.hyper import Hyper
from dppreg.engine.models import Models
from dppreg.engine.sampled import SampledPosterior
from dppreg.engine.tasks import Runner
from dppreg.priors.space import Model
from dppreg.support.types import Floats

#: Nominal seconds of one core: for a run that has not converged, and for a task.
_BUDGET, _TASK_SECONDS = 180.0, 0.2
#: Below this a step is mostly Python, and threads would only queue for the interpreter.
_THREAD_SECONDS = 5e-3
_LEAST_STEPS = 1000
#: Up to this many models, the prior's sums are exact.
_MOST_SUMMED = 2**22
#: The compiled chain is for at least so many terms, and at most so many rows.
_MANY_TERMS, _FEW_ROWS = 25, 1000


def fit_by_informed_chains(
    problem: GlmProblem,
    hyper: Hyper,
    chains: int,
    steps: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> SampledPosterior:
    """`steps`, if given, is the length of each chain after its warm-up."""
    space, chain = problem.space, _chain(problem, hyper, runner)
    if chain.log_density(space.always) == -np.inf:
        raise NoModelError
    each = chain.step_seconds(space.always)
    if type(chain) is Chain and each < _THREAD_SECONDS and runner.n_jobs is None:
        runner = replace(runner, n_jobs=1)
    run = _Run(chain, chains, rng, runner)
    warm_up = max(steps // 4, 2) if steps else _LEAST_STEPS // 5
    with runner.watch(chains * (steps or _LEAST_STEPS) * each):
        for length in (warm_up // 4 + 1, warm_up):
            run.extend(length, math.inf if steps else _BUDGET / 2)
        length = warm_up + steps if steps else _LEAST_STEPS
        while run.extend(length, math.inf if steps else _BUDGET) and not steps:
            # Stopping at the first error below the target would favour underestimates.
            precision = precision_of(space, run.last(None))
            if precision.converged and precision.mcse.max() < 0.95 * MCSE_TARGET:
                break
            length += length // 5
    return posterior_of(problem, hyper, chain.prior, chain.log_density, run.last(steps))


def _chain(problem: GlmProblem, hyper: Hyper, runner: Runner) -> Chain:
    space = problem.space
    if space.log_count <= math.log(_MOST_SUMMED):
        prior = summed_prior(problem, hyper, runner)[0]
    else:
        prior = normalised_prior(problem, hyper)[0]
    quick = QuickPrior(space, prior.kernel, prior.shapes, prior.log_a)
    plain = max(space.widths, default=1) == 1 and not space.has_heredity
    wide = len(space.optional) >= _MANY_TERMS and len(problem.table.y) <= _FEW_ROWS
    kind = CompiledChain if plain and wide and quick.shared else Chain
    return kind(problem, hyper, quick)


class _Run:
    """The chains so far. Their cost is nominal, so a seed gives one answer anywhere."""

    def __init__(
        self, chain: Chain, count: int, rng: np.random.Generator, runner: Runner
    ) -> None:
        self.chain, self.rng, self.runner = chain, rng, runner
        self.walks = [[chain.start(rng)] for _ in range(count)]
        self.states: list[Any] = [None] * count
        self.shares: Floats | None = None
        self.spent = 0.0
        self.paid: set[Any] = set()

    def extend(self, length: int, budget: float) -> bool:
        """Run each chain to this length, and say whether the budget allowed it.

        The proposals learn only here, between ever longer stretches.
        """
        chain, walks = self.chain, self.walks
        while len(walks[0]) < length and self.spent < budget:
            each = max(chain.step_seconds(walk[-1]) for walk in walks)
            count = min(max(int(_TASK_SECONDS / each), 4), length - len(walks[0]))
            tasks = [
                (walk[-1], state, count, self.shares, self.rng.integers(2**63))
                for walk, state in zip(walks, self.states, strict=True)
            ]
            pieces = self.runner.map(
                chain.walk, tasks, len(walks), len(walks) * count * each
            )
            for i, piece in enumerate(pieces):
                walks[i] += piece.models
                self.states[i], new = piece.state, piece.once.keys() - self.paid
                self.spent += piece.seconds + math.fsum(
                    map(piece.once.__getitem__, new)
                )
                self.paid |= new
        models = Models.of(
            [m for w in self.last(None) for m in w[:: 1 + len(w) // 2000]]
        )
        self.shares = np.bincount(models.terms, None, chain.space.n_terms) / len(models)
        return len(walks[0]) >= length

    def last(self, steps: int | None) -> list[list[Model]]:
        """By default, all but the first fifth."""
        return [walk[-(steps or 4 * len(walk) // 5) :] for walk in self.walks]
