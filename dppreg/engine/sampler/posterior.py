"""The sampled posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.hyper import Fitted
from dppreg.engine.posterior import Draws, Posterior, Sampling
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.models import Models
from dppreg.engine.tasks import Runner
from dppreg.priors.normaliser import ClosedForm, closed_form, size_weights
from dppreg.priors.space import Model
from dppreg.support.types import Floats


class SampledPosterior(Posterior):
    """A posterior that is known through a sample of its models.

    `state` is also the saved form. It holds

    inclusion, size_probs
        As the attributes.
    sampling
        The fields of `Sampling`.
    draws, top
        Each a list of models, as `terms` end to end and their `sizes`, with `probs`.
    """

    method = "mcmc"
    log_evidence = float("nan")

    def __init__(self, problem: Problem, fitted: Fitted, state: dict[str, Any]) -> None:
        self.problem, self.fitted, self._state = problem, fitted, state
        self.inclusion, self.size_probs = state["inclusion"], state["size_probs"]
        self.sampling = Sampling(**state["sampling"])

    def top(self, count: int) -> tuple[list[Model], Floats]:
        models, probs = _unpack(self._state["top"])
        return models.take(np.arange(min(count, len(models)))).tuples(), probs[:count]

    def draws(self) -> Draws:
        return self._draws

    @cached_property
    def _draws(self) -> Draws:
        models, probs = _unpack(self._state["draws"])
        return Draws(models.tuples(), probs, 0.0)

    @cached_property
    def _prior(self) -> ClosedForm | None:
        shape = self.fitted.hyper.shape
        assert shape is not None
        return closed_form(self.problem.space, self.problem.kernel.matrix(shape))

    @cached_property
    def _size_weights(self) -> Floats:
        space, w = self.problem.space, self.fitted.hyper.w
        assert w is not None
        if self._prior is None:
            return np.full(len(space.always) + space.spare_terms + 1, np.nan)
        return size_weights(self._prior.log_c(), w)

    def size_weights(self) -> Floats:
        return self._size_weights

    def prior_inclusion(self) -> Floats:
        if self._prior is not None:
            return self._prior.inclusion(self._size_weights)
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

    def profile(self, requested_free: Sequence[str]) -> tuple[Floats, Floats]:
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
