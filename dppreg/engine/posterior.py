"""What everything after the engine may ask of a posterior, however it was found."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dppreg.engine.coverage import Coverage
from dppreg.engine.diagnostics import Precision
from dppreg.engine.hyper import Fitted
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.base import Coefficients, Likelihood
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums
from dppreg.priors.space import Model
from dppreg.support.types import Floats

#: Log probabilities this close are equal but for rounding.
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Distinct models with weights that sum to one and stand for the posterior.

    `exact_share` is the weight of those that carry their exact probability; the
    others are a sample of the rest.
    """

    models: list[Model]
    weights: Floats
    exact_share: float


class Posterior(ABC):
    """A posterior over models. A quantity that an engine cannot give is NaN."""

    #: The name under which it is saved, and the `method` that users know it by.
    engine: ClassVar[str]
    method: ClassVar[str]
    problem: Problem
    fitted: Fitted
    #: In the likelihood's own units; see `Likelihood.log_units`.
    log_evidence: float
    #: By term.
    inclusion: Floats
    #: By number of terms, from zero to all of them.
    size_probs: Floats
    precision: Precision | None = None

    @abstractmethod
    def top(self, count: int) -> tuple[list[Model], Floats]:
        """Up to `count` of the best models, in `rank` order, and their probability."""

    @property
    @abstractmethod
    def prior(self) -> ModelPrior:
        """The prior at the fitted hyperparameters."""

    @abstractmethod
    def prior_inclusion(self) -> Floats:
        """Each term's prior probability."""

    @abstractmethod
    def joint_inclusion(self) -> Floats:
        """The probability of each pair of terms; the diagonal is `inclusion`."""

    @property
    @abstractmethod
    def shortlist(self) -> Shortlist:
        """A few tens of thousands of models at most, for the coefficients' quantiles."""

    @abstractmethod
    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        """Shapes, and the log evidence there with the named hyperparameters refitted.

        Raises ValueError if the engine cannot give it.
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
        return self.problem.likelihood(self.fitted.hyper)

    def node_sizes(self) -> Floats:
        """The probability of each of the prior's nodes (rows) with each size."""
        return self.size_probs[None, : self.problem.space.largest_size + 1]

    def size_sums(self) -> list[SizeSums] | None:
        """The prior's sums at each node, or None if they are not known."""
        return None

    @property
    def prior_is_estimated(self) -> bool:
        """Whether an otherwise exact fit has an estimate in its prior on w."""
        return False

    def prob_any(self, terms: Sequence[int]) -> float:
        """The probability that the model holds at least one of these terms."""
        return self.coverage.prob_any(terms)

    @cached_property
    def coverage(self) -> Coverage:
        """The shortlist, as `prob_any` and the search for credible sets read it."""
        return Coverage.of(
            self.shortlist.models, self.shortlist.weights, self.inclusion
        )

    def given(self, model: Model) -> Coefficients:
        """The coefficients' posterior in one model."""
        return self.likelihood.coefficients([model], np.ones(1))

    def averaged(self) -> Coefficients:
        """The coefficients' posterior over all models."""
        shortlist = self.shortlist
        return self.likelihood.coefficients(shortlist.models, shortlist.weights)

    def median_model(self) -> tuple[Model, list[int]]:
        """The terms of probability one half or more, and those that it cannot hold.

        If together they are not allowed, or have no likelihood, the likeliest stay.
        """
        space, probs = self.problem.space, self.inclusion
        order = np.argsort(-probs.round(9), kind="stable")
        likely = order[probs[order] >= 0.5 - TIE].tolist()
        model = space.closure(likely)
        if not self._is_possible(model):
            model = space.always
            for term in likely:
                wider = space.closure([*model, term])
                model = wider if self._is_possible(wider) else model
        return model, [term for term in likely if term not in model]

    def _is_possible(self, model: Model) -> bool:
        return (
            self.problem.space.allows(model)
            and self.likelihood.log_evidences([model])[0] > -np.inf
            and self.prior.log_probs([model])[0] != -np.inf
        )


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
