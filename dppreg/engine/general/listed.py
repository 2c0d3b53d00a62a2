"""The plain enumerator: list the allowed models, and apply Bayes' theorem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.hyper import Fitted
from dppreg.engine.posterior import Posterior, Shortlist, rank
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.types import Bools, Floats

#: Below this a model cannot change the last digit of an average.
_NEGLIGIBLE = 1e-22


class ListedPosterior(Posterior):
    """Every allowed model with its probability. No hyperparameter may be left free."""

    engine, method = "listed", "exact"

    def __init__(
        self, problem: Problem, fitted: Fitted, log_evidences: Floats | None = None
    ) -> None:
        self.problem, self.fitted = problem, fitted
        self._models = problem.space.models()
        if log_evidences is None:
            log_evidences = self.likelihood.log_evidences(self._models)
        self._log_evidences = log_evidences
        self._prior, self._sums = normalised_prior(problem, fitted.hyper)
        self._log_by_node = self._prior.log_by_node(self._models)
        self._log_prior = log_sum(self._log_by_node, axis=0)
        self.log_evidence = float(log_sum(self._log_prior + log_evidences))
        if self.log_evidence == -np.inf:
            raise NoModelError
        self._logs = self._log_prior + log_evidences - self.log_evidence
        self._probs = np.exp(self._logs)
        self.inclusion = self._by_term(self._probs)
        by_size = np.bincount(
            self._held.sum(axis=1), self._probs, len(self.inclusion) + 1
        )
        self.size_probs = by_size.astype(float)

    @property
    def prior(self) -> ModelPrior:
        return self._prior

    def size_sums(self) -> list[SizeSums]:
        return self._sums

    def node_sizes(self) -> Floats:
        joint = np.exp(self._log_by_node + self._log_evidences - self.log_evidence)
        sizes = self._held.sum(axis=1)
        return np.array(
            [np.bincount(sizes, row, self._prior.log_a.shape[1]) for row in joint]
        )

    @cached_property
    def _held(self) -> Bools:
        held = np.zeros((len(self._models), self.problem.space.n_terms), dtype=bool)
        for row, model in zip(held, self._models, strict=True):
            row[list(model)] = True
        return held

    def _by_term(self, probs: Floats) -> Floats:
        by_term = np.minimum(probs @ self._held / probs.sum(), 1)
        by_term[list(self.problem.space.always)] = 1
        return by_term

    def top(self, count: int) -> tuple[list[Model], Floats]:
        # A few more are ranked, since the count may fall within a tie.
        best = np.argsort(-self._logs, kind="stable")[: count + 256]
        best = best[self._logs[best] > -np.inf]
        models, logs = rank([self._models[i] for i in best], self._logs[best])
        return models[:count], np.exp(logs[:count])

    def prior_inclusion(self) -> Floats:
        return self._by_term(np.exp(self._log_prior))

    def joint_inclusion(self) -> Floats:
        return self._probs * self._held.T @ self._held

    @cached_property
    def shortlist(self) -> Shortlist:
        kept = np.flatnonzero(self._probs > _NEGLIGIBLE)
        return Shortlist([self._models[i] for i in kept], self._probs[kept], 1.0)

    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        shapes, logs = self.problem.kernel.grid(), []
        for shape in shapes.tolist():
            prior, _ = normalised_prior(
                self.problem, replace(self.fitted.hyper, shape=shape)
            )
            logs.append(log_sum(prior.log_probs(self._models) + self._log_evidences))
        return shapes, np.array(logs)

    def to_state(self) -> dict[str, Any]:
        """The evidences, in the order of `ModelSpace.models`."""
        return {"log_evidences": self._log_evidences}

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "ListedPosterior":
        return cls(problem, fitted, state["log_evidences"])
