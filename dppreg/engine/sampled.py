"""The sampled posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.diagnostics import Precision
from dppreg.engine.hyper import Fitted
from dppreg.engine.models import Models
from dppreg.engine.posterior import Posterior, Shortlist
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.normaliser import ClosedForm, closed_form
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.priors.space import Model
from dppreg.support.types import Floats


class SampledPosterior(Posterior):
    """A posterior that is known through a sample of its models.

    `state` is also the saved form. It holds

    inclusion, size_probs
        As the attributes.
    sampling
        The fields of `Precision`.
    draws, top
        Each a list of models, as `terms` end to end and their `sizes`, with `probs`.
    """

    engine = method = "mcmc"
    log_evidence = float("nan")

    def __init__(self, problem: Problem, fitted: Fitted, state: dict[str, Any]) -> None:
        self.problem, self.fitted, self._state = problem, fitted, state
        self.inclusion, self.size_probs = state["inclusion"], state["size_probs"]
        self.precision = Precision(**state["sampling"])

    def top(self, count: int) -> tuple[list[Model], Floats]:
        models, probs = _unpack(self._state["top"])
        return models.take(np.arange(min(count, len(models)))).tuples(), probs[:count]

    @cached_property
    def shortlist(self) -> Shortlist:
        models, probs = _unpack(self._state["draws"])
        return Shortlist(models.tuples(), probs, 0.0)

    @cached_property
    def _closed(self) -> ClosedForm | None:
        shape = self.fitted.hyper.shape
        assert shape is not None
        return closed_form(self.problem.space, self.problem.kernel.matrix(shape))

    @cached_property
    def prior(self) -> ModelPrior:
        space, hyper = self.problem.space, self.fitted.hyper
        assert hyper.w is not None
        log_a = np.full(space.largest_size + 1, np.nan)
        if self._closed is not None:
            log_a = size_weights(SizeSums(self._closed.log_c()), hyper.w)
        return ModelPrior(
            space, self.problem.kernel, np.array([hyper.shape]), log_a[None]
        )

    def prior_inclusion(self) -> Floats:
        if self._closed is not None:
            return self._closed.inclusion(self.prior.log_a[0])
        space = self.problem.space
        probs = np.zeros(space.n_terms)
        probs[list(space.always)] = 1
        probs[list(space.optional)] = 0 if self.fitted.hyper.w == 0 else np.nan
        return probs

    def joint_inclusion(self) -> Floats:
        from scipy.sparse import csr_array

        models, probs = _unpack(self._state["draws"])
        used, places = np.unique(models.terms, return_inverse=True)
        roots = np.repeat(np.sqrt(probs), models.sizes)
        held = csr_array((roots, places, models.ends), (len(models), len(used)))
        pairs = (held.T @ held).tocoo()
        joint = np.zeros((len(self.inclusion),) * 2)
        first, second = self.inclusion[used[pairs.row]], self.inclusion[used[pairs.col]]
        joint[used[pairs.row], used[pairs.col]] = np.minimum(
            pairs.data, np.minimum(first, second)
        )
        # The diagonal is more precise than the draws, and bounds what a pair can have.
        for term in np.flatnonzero(self.inclusion > 0.5):
            least = np.maximum(joint[term], self.inclusion - (1 - self.inclusion[term]))
            joint[term] = joint[:, term] = least
        np.fill_diagonal(joint, self.inclusion)
        return joint

    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        raise ValueError(
            "Sampling does not give the evidence. Fit with method='exact', on fewer "
            "terms or with a small max_size if need be."
        )

    def to_state(self) -> dict[str, Any]:
        return dict(self._state)

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "SampledPosterior":
        return cls(problem, fitted, dict(state))


def pack(models: Models, probs: Floats) -> dict[str, Any]:
    """Models with their probabilities, as the state holds them."""
    return {
        "terms": models.terms,
        "sizes": models.sizes.astype(np.int32),
        "probs": probs,
    }


def _unpack(packed: dict[str, Any]) -> tuple[Models, Floats]:
    return Models.sized(packed["terms"], packed["sizes"]), packed["probs"]


def certain(problem: Problem, fitted: Fitted, chains: int) -> SampledPosterior:
    """The posterior in which the smallest model has probability one."""
    space = problem.space
    only = Models.of([space.always])
    zeros = np.zeros(space.n_terms)
    state = {
        "inclusion": only.inclusion(np.ones(1), space.n_terms),
        "size_probs": np.bincount(only.sizes, minlength=space.n_terms + 1) / 1.0,
        "sampling": vars(
            Precision(zeros, zeros + np.nan, zeros + np.nan, chains, 0, True)
        ),
        "draws": pack(only, np.ones(1)),
        "top": pack(only, np.ones(1)),
    }
    return SampledPosterior(problem, fitted, state)
