"""What everything after the engine may ask of a posterior, exact or sampled."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.hyper import Fitted
from dppreg.engine.likelihood import Likelihood, likelihood_at
from dppreg.engine.mixture import Mixture, Moments
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.priors.space import Model
from dppreg.support.types import Floats

#: Log probabilities this close are equal but for rounding.
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Sampling:
    """How precise a sampled posterior is. The arrays are by term."""

    mcse: Floats
    ess: Floats
    rhat: Floats
    chains: int
    steps: int
    converged: bool


@dataclass(frozen=True, eq=False)
class Draws:
    """Distinct models with weights that sum to one and stand for the posterior.

    `exact_share` is the weight of those that carry their exact probability; the
    others are a sample of the rest.
    """

    models: list[Model]
    weights: Floats
    exact_share: float


class Posterior(ABC):
    """A posterior over models. A quantity that a method cannot give is NaN."""

    method: str
    problem: Problem
    fitted: Fitted
    #: In standardised units, like everything here.
    log_evidence: float
    #: By term.
    inclusion: Floats
    #: By number of terms, from zero to all of them.
    size_probs: Floats
    sampling: Sampling | None = None

    @abstractmethod
    def top(self, count: int) -> tuple[list[Model], Floats]:
        """Up to `count` of the best models, in `rank` order, and their probability."""

    @abstractmethod
    def size_weights(self) -> Floats:
        """log a[s], with the prior p(model) = a[size] det(K_model)."""

    @abstractmethod
    def prior_inclusion(self) -> Floats:
        """Each term's prior probability."""

    @abstractmethod
    def joint_inclusion(self) -> Floats:
        """The probability of each pair of terms; the diagonal is `inclusion`."""

    @abstractmethod
    def draws(self) -> Draws:
        """A few tens of thousands of models at most, for the mixture's quantiles."""

    @abstractmethod
    def profile(self, requested_free: Sequence[str]) -> tuple[Floats, Floats]:
        """Shapes, and the log evidence there with the named hyperparameters refitted.

        Raises ValueError if the method cannot give it.
        """

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """Plain Python and NumPy values; `problem` and `fitted` are saved elsewhere."""

    @classmethod
    @abstractmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "Posterior":
        """The inverse of `to_state`. Work that is asked for later goes to `runner`."""

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_at(self.problem, self.fitted.hyper)

    def single(self, model: Model) -> Mixture:
        """The coefficients' posterior given one model."""
        return Mixture(self.problem, self.likelihood, [model], np.ones(1))

    @cached_property
    def mixture(self) -> Mixture:
        """The coefficients' posterior over `draws`."""
        draws = self.draws()
        return Mixture(self.problem, self.likelihood, draws.models, draws.weights)

    def moments(self) -> Moments:
        """The model-averaged moments of the coefficients."""
        return self.mixture


def rank(
    models: Sequence[Model], log_probs: Floats, tie: float = TIE
) -> tuple[list[Model], Floats]:
    """Sort best first. Ties get one value, and the earlier terms come first."""
    order = np.argsort(-log_probs)
    levels = log_probs[order]
    for i in range(1, len(levels)):
        if levels[i] > levels[i - 1] - tie:
            levels[i] = levels[i - 1]
    pairs = sorted(zip((-levels).tolist(), (models[i] for i in order), strict=True))
    return [model for _, model in pairs], levels
