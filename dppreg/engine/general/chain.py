"""The plain chain: Metropolis steps between allowed models.

A step proposes to toggle some terms, and the same proposal is as likely to undo it. So
it is accepted with the ratio of the two models' prior times evidence.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model, ModelSpace

#: Nominal seconds for Python's part of a step that meets nothing new, and of a fit.
STEP_SECONDS, FIT_SECONDS = 1.5e-5, 2e-4


class Piece(NamedTuple):
    """What some steps of one chain come to."""

    #: The model after each step, and what else the next piece starts from.
    models: list[Model]
    state: Any
    #: Nominal seconds: those spent in any case, and by key those spent only once.
    seconds: float
    once: dict[Any, float]
    #: The steps that were rejected because their model could not be scored.
    failures: float = 0
    #: The jumps to a whole new model that were accepted, and tried.
    jumps: tuple[int, int] = (0, 0)
    #: Some of the models with their log densities, which the chain has not kept.
    known: tuple[tuple[Model, float], ...] = ()


class PlainChain:
    """Each value depends on its model alone, so no thread or cache changes a result."""

    #: Below this a step is mostly Python, and threads would only queue for the interpreter.
    thread_seconds = 5e-3

    def __init__(self, problem: Problem, hyper: Hyper, prior: ModelPrior) -> None:
        self.problem, self.hyper, self.prior = problem, hyper, prior
        self.space, self.likelihood = problem.space, problem.likelihood(hyper)
        self.log_density = lru_cache(2**19)(self._log_density)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem, self.hyper, self.prior)

    def step_seconds(self, model: Model) -> float:
        """The nominal cost of a step that meets only what is new."""
        return FIT_SECONDS + self.likelihood.typical_seconds

    def start(self, rng: np.random.Generator) -> Model:
        """A few terms at random, so that chains which agree have found the same place."""
        model = self.space.always
        for term in rng.permutation(self.space.optional)[: rng.integers(8)].tolist():
            wider = self.space.closure([*model, term])
            model = wider if self.log_density(wider) > -np.inf else model
        return model

    def learn(self, past: list[Model], acceptance: float) -> Any:
        """What later proposals may take from the models so far, and the last jumps' luck."""

    def walk(
        self, model: Model, last: Any, steps: int, learnt: Any, seed: int
    ) -> Piece:
        """`last` is a `Piece.state`, and `learnt` is from `learn`; both are None at first."""
        rng, walk, fitted = np.random.default_rng(seed), [], {}
        for _ in range(steps):
            other = tuple(sorted({*model} ^ toggled(self.space, model, rng)))
            fitted[other] = self.step_seconds(other)
            if -rng.exponential() < self.log_density(other) - self.log_density(model):
                model = other
            walk.append(model)
        return Piece(walk, None, steps * STEP_SECONDS, fitted)

    def _log_density(self, model: Model) -> float:
        if not self.space.allows(model):
            return -np.inf
        return float(self.prior.log_probs([model])[0]) + float(
            self._log_evidence(model)
        )

    def _log_evidence(self, model: Model) -> float:
        return self.likelihood.log_evidences([model])[0]


def toggled(space: ModelSpace, model: Model, rng: np.random.Generator) -> set[int]:
    """A swap of one term for another, or a term with some of those that it needs."""
    if not space.optional:
        return set()
    term = space.optional[rng.integers(len(space.optional))]
    if rng.random() < 0.5:
        return {term, *(q for q in space.parents[term] if rng.random() < 0.5)}
    inside = [t for t in model if t not in space.always]
    return (
        {term, inside[rng.integers(len(inside))]}
        if inside and term not in model
        else set()
    )
