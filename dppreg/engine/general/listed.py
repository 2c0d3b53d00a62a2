"""The plain enumerator: list the allowed models, and apply Bayes' theorem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.posterior import Posterior, Shortlist, rank
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: Below this a model cannot change the last digit of an average.
_NEGLIGIBLE = 1e-22


class ListedPosterior(Posterior):
    """Every allowed model with its probability. No hyperparameter may be left free."""

    engine, method = "listed", "exact"

    def __init__(
        self, problem: Problem, fitted: Fitted, log_evidences: Floats | None = None
    ) -> None:
        self.problem, self.fitted = problem, fitted
        self._prior, self._sums, self._log_by_node = self._weigh(fitted.hyper)
        self._log_prior = log_sum(self._log_by_node, axis=0)
        if log_evidences is None:
            log_evidences = self._score(self._log_prior)
        self._log_evidences = log_evidences
        self.log_evidence = float(log_sum(self._log_prior + log_evidences))
        if self.log_evidence == -np.inf:
            raise NoModelError
        self._logs = self._log_prior + log_evidences - self.log_evidence
        self._probs = np.exp(self._logs)
        self.inclusion = self._by_term(self._probs)
        by_size = np.bincount(self._models.sizes, self._probs, len(self.inclusion) + 1)
        self.size_probs = by_size.astype(float)

    @cached_property
    def _models(self) -> Models:
        return Models.of(self.problem.space.models())

    def _weigh(self, hyper: Hyper) -> tuple[ModelPrior, list[SizeSums], Floats]:
        """The prior, its sums, and log p(node, model)."""
        prior, sums = normalised_prior(self.problem, hyper)
        return prior, sums, prior.log_by_node(self._models.tuples())

    def _score(self, log_prior: Floats) -> Floats:
        """Each model's log evidence. The prior tells where precision matters."""
        return self._plain_scores

    @cached_property
    def _plain_scores(self) -> Floats:
        return self.likelihood.log_evidences(self._models.tuples())

    @property
    def prior(self) -> ModelPrior:
        return self._prior

    def size_sums(self) -> list[SizeSums]:
        return self._sums

    def node_sizes(self) -> Floats:
        joint = np.exp(self._log_by_node + self._log_evidences - self.log_evidence)
        sizes, count = self._models.sizes, self._prior.log_a.shape[1]
        return np.array([np.bincount(sizes, row, count) for row in joint])

    def _by_term(self, probs: Floats) -> Floats:
        space = self.problem.space
        by_term = self._models.inclusion(probs / probs.sum(), space.n_terms)
        by_term[list(space.always)] = 1
        return np.minimum(by_term, 1)

    def top(self, count: int) -> tuple[list[Model], Floats]:
        # A few more are ranked, since the count may fall within a tie.
        best = np.argsort(-self._logs, kind="stable")[: count + 256]
        best = best[self._logs[best] > -np.inf]
        models, logs = rank(self._models.take(best).tuples(), self._logs[best])
        return models[:count], np.exp(logs[:count])

    def prior_inclusion(self) -> Floats:
        return self._by_term(np.exp(self._log_prior))

    def joint_inclusion(self) -> Floats:
        from scipy.sparse import csr_array

        models = self._models
        roots = np.repeat(np.sqrt(self._probs), models.sizes)
        shape = len(models), len(self.inclusion)
        held = csr_array((roots, models.terms.copy(), models.ends), shape)
        return np.minimum((held.T @ held).toarray(), 1)

    def prob_any(self, terms: Sequence[int]) -> float:
        wanted = np.isin(np.arange(len(self.inclusion)), terms).astype(np.int64)
        return min(float(self._probs[self._models.sum(wanted) > 0].sum()), 1.0)

    @cached_property
    def shortlist(self) -> Shortlist:
        kept = np.flatnonzero(self._probs > _NEGLIGIBLE)
        return Shortlist(self._models.take(kept).tuples(), self._probs[kept], 1.0)

    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        shapes, logs = self.problem.kernel.grid(), []
        for shape in shapes.tolist():
            (log_prior,) = self._weigh(replace(self.fitted.hyper, shape=shape))[2]
            logs.append(log_sum(log_prior + self._score(log_prior)))
        return shapes, np.array(logs)

    def to_state(self) -> dict[str, Any]:
        """The evidences, in the order of `ModelSpace.models`."""
        return {"log_evidences": self._log_evidences}

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "ListedPosterior":
        return cls(problem, fitted, state["log_evidences"])
