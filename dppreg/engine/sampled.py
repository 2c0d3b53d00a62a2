"""The sampled posterior."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.blocks import RARE
from dppreg.engine.diagnostics import Precision
from dppreg.engine.hyper import Fitted
from dppreg.engine.models import Models
from dppreg.engine.posterior import Posterior, Shortlist
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.base import Coefficients
from dppreg.priors.estimated import Estimate, Exact, size_sums
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints


class SampledPosterior(Posterior):
    """A posterior that is known through a sample of its models.

    `state` is also the saved form. It holds

    inclusion, size_probs
        As the attributes.
    sampling
        The fields of `Precision`.
    draws, top
        Each a list of models, as `terms` end to end and their `sizes`, with `probs`.
    node_sizes, log_a
        Optional: the posterior and the prior's weights, by node and size.
    blocks
        Optional: each term's block, if `inclusion` is more precise than the draws.
    normaliser
        Optional: what `normaliser_from` needs to repeat the fit's own.
    """

    engine = method = "mcmc"
    log_evidence = float("nan")

    def __init__(
        self,
        problem: Problem,
        fitted: Fitted,
        state: dict[str, Any],
        normaliser: Exact | Estimate | None = None,
    ) -> None:
        self.problem, self.fitted, self._state = problem, fitted, state
        self.inclusion, self.size_probs = state["inclusion"], state["size_probs"]
        self.precision = Precision(**state["sampling"])
        if normaliser is not None:
            self._normaliser = normaliser

    def top(self, count: int) -> tuple[list[Model], Floats]:
        models, probs = _unpack(self._state["top"])
        return models.take(np.arange(min(count, len(models)))).tuples(), probs[:count]

    @cached_property
    def shortlist(self) -> Shortlist:
        models, probs = _unpack(self._state["draws"])
        return Shortlist(models.tuples(), probs, 0.0)

    @cached_property
    def _normaliser(self) -> Exact | Estimate | None:
        """None for a fit of 0.1.0 that had no closed form."""
        problem = self.problem
        shapes = problem.nodes(self.fitted.hyper.shape)[0]
        usual = {"shapes": shapes, "seed": 0, "reach": None, "seconds": 3.0}
        found = normaliser_from(problem, self._state.get("normaliser", usual))
        return None if found.groups and problem.space.full_rank else found

    def averaged(self) -> Coefficients:
        return super().averaged().of_sample()

    def size_sums(self) -> list[SizeSums] | None:
        shapes = self.problem.nodes(self.fitted.hyper.shape)[0].tolist()
        normaliser = self._normaliser
        return None if normaliser is None else list(map(normaliser.sums, shapes))

    @cached_property
    def prior(self) -> ModelPrior:
        space, hyper = self.problem.space, self.fitted.hyper
        assert hyper.w is not None
        shapes, log_mass = self.problem.nodes(hyper.shape)
        log_a = self._state.get("log_a")
        if log_a is None and (sums := self.size_sums()):
            log_a = [size_weights(some, hyper.w) for some in sums] + log_mass[:, None]
        elif log_a is None:
            log_a = np.full((1, space.largest_size + 1), np.nan)
        return ModelPrior(space, self.problem.kernel, shapes, log_a)

    def prior_inclusion(self) -> Floats:
        space, w = self.problem.space, self.fitted.hyper.w
        if w != 0 and self._normaliser is not None:
            return self._normaliser.inclusion(self.prior.shapes, self.prior.log_a)
        probs = np.zeros(space.n_terms)
        probs[list(space.always)] = 1
        probs[list(space.optional)] = 0 if w == 0 else np.nan
        return probs

    def node_sizes(self) -> Floats:
        if "node_sizes" in self._state:
            return self._state["node_sizes"]
        # Where one model is certain, the data say nothing of the shape.
        log_mass = self.problem.nodes(self.fitted.hyper.shape)[1]
        return np.exp(log_mass)[:, None] * super().node_sizes()

    def joint_inclusion(self) -> Floats:
        held = self.coverage.held
        joint = (held.multiply(self.coverage.weights[:, None]).T @ held).toarray()
        if "blocks" in self._state:
            _rescale(joint, self.inclusion, self._state["blocks"])
        np.minimum(joint, self.inclusion, out=joint)
        np.minimum(joint, self.inclusion[:, None], out=joint)
        # Two terms whose probabilities sum to more than one have the excess in common.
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


def _rescale(joint: Floats, probs: Floats, blocks: Ints) -> None:
    """Make each pair's share of the draws agree with the less likely term's probability.

    Only capping it would lose probability wherever a term is drawn less often than it
    should be. One that was never drawn goes with what its block's rare terms go with.
    """
    shares = joint.diagonal().copy()
    for block in np.unique(blocks[shares == 0]):
        rare = (blocks == block) & (probs < RARE)
        undrawn = (blocks == block) & (shares == 0)
        joint[undrawn] = rare @ joint - rare * shares  # no term pairs with itself
        shares[undrawn] = shares[rare].sum()
    joint *= (probs / np.maximum(shares, 1e-300))[:, None]
    order = np.argsort(probs, kind="stable")
    for place, term in enumerate(order):
        likelier = order[place:]
        joint[likelier, term] = joint[term, likelier]


def normaliser_from(problem: Problem, recipe: dict[str, Any]) -> Exact | Estimate:
    normaliser = size_sums(
        problem.space, problem.kernel, recipe["shapes"],
        np.random.default_rng(recipe["seed"]), recipe["reach"], recipe["seconds"],
    )  # fmt: skip
    for _ in range(recipe.get("refinements", 0)):
        normaliser.refine()
    return normaliser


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
