"""The exact posterior. Each costly quantity is one more pass, made when first asked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.exact.enumerator import (
    KERNEL_COST,
    Enumerator,
    PriorAtShape,
    each_span,
    inclusion_of,
    tally,
)
from dppreg.engine.exact.heads import data_factor, kernel_factor
from dppreg.engine.exact.limits import refuse_if_endless
from dppreg.engine.exact.moments import ExactMoments, MomentPasses
from dppreg.engine.exact.search import Search
from dppreg.engine.exact.tails import Tree
from dppreg.engine.exact.tally import Tally, best_models
from dppreg.engine.exact.thinning import pairs_span, thin_span
from dppreg.engine.exact.weighing import Weighting
from dppreg.engine.hyper import Fitted
from dppreg.engine.posterior import TIE, Posterior, Shortlist, rank
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.base import Coefficients
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.likelihoods.quadratic.listed import ListedSlopes
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, WPrior, size_weights
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.memory import require_room
from dppreg.support.types import Floats

#: Up to this many models, the shortlist holds them all.
_MOST_COMPLETE = 2**16
#: Beyond it, it has every model of this probability and a sample of the rest.
_CUTOFF = 2.0**-15
_FEWEST_RANKED = 10
_LARGEST_TIE = 1e-4


class ExactPosterior(Posterior):
    """Sums over every allowed model.

    `known` holds what has been computed, as plain values; it is the saved state.
    """

    engine = method = "exact"

    def __init__(
        self,
        enumerator: Enumerator,
        problem: Problem,
        fitted: Fitted,
        runner: Runner,
        known: dict[str, Any] | None = None,
    ) -> None:
        self.problem, self.fitted = problem, fitted
        self._enumerator, self._runner = enumerator, runner
        self._tally: Tally | None = None
        # Where a pass is slow, it pays to note more models than are usually asked for.
        self._ranked = 1000 if enumerator.plan.seconds > 0.5 else _FEWEST_RANKED
        self._known = known or {}
        if not known:
            self._known |= self._summarise()
        self.log_evidence = self._known["log_evidence"]
        self.inclusion = self._known["inclusion"]
        self.size_probs = self._known["size_probs"]

    def _summarise(self) -> dict[str, Any]:
        self._tally = sums = tally(
            self._tree, self._weighting, self._ranked, self._runner
        )
        if not sums.total > 0:
            raise NoModelError
        log_total = sums.log_scale + float(np.log(sums.total))
        size_probs = np.zeros(self.problem.space.n_terms + 1)
        by_size = np.exp(sums.log_by_size - sums.log_by_size.max())
        size_probs[: len(by_size)] = by_size / by_size.sum()
        return {
            "log_evidence": log_total + self._normal.constant,
            "inclusion": inclusion_of(self._tree.plan, sums),
            "size_probs": size_probs,
        }

    @cached_property
    def _support(self) -> Enumerator:
        """The models that have posterior probability."""
        return (
            self._enumerator.smallest if self.fitted.unidentified else self._enumerator
        )

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        return self.problem.nodes(self.fitted.hyper.shape)

    def _priors(self, enumerator: Enumerator) -> list[PriorAtShape]:
        return [enumerator.prior(shape) for shape in self._nodes[0].tolist()]

    @cached_property
    def _tree(self) -> Tree:
        plan, priors = self._support.plan, self._priors(self._support)
        return Tree.of(
            plan, data_factor(plan, self.problem.data), *(p.factor for p in priors)
        )

    @cached_property
    def _normal(self) -> Normal:
        assert isinstance(self.likelihood, Normal)
        return self.likelihood

    @cached_property
    def _weighting(self) -> Weighting:
        if (
            self.fitted.unidentified
        ):  # the smallest model has all the weight at each node
            log_c = np.array(
                [p.log_c(self._runner) for p in self._priors(self._support)]
            )
            log_a = np.where(log_c > -np.inf, self._nodes[1][:, None] - log_c, -np.inf)
        else:
            log_a = self.prior.log_a
        space, data = self.problem.space, self.problem.data
        form = self._normal.form(space.most_columns, data.least_rss)
        return Weighting.of(self._tree.plan, log_a, form)

    @property
    def _log_total(self) -> float:
        return float(self.log_evidence - self._normal.constant)

    def size_sums(self) -> list[SizeSums]:
        return [prior.sums(self._runner) for prior in self._priors(self._enumerator)]

    @cached_property
    def prior(self) -> ModelPrior:
        w, (shapes, log_mass) = self.fitted.hyper.w, self._nodes
        assert w is not None
        if "size_weights" not in self._known:
            log_a = np.array([size_weights(sums, w) for sums in self.size_sums()])
            self._known["size_weights"] = log_a + log_mass[:, None]
        log_a = np.atleast_2d(self._known["size_weights"])
        return ModelPrior(self.problem.space, self.problem.kernel, shapes, log_a)

    def prior_inclusion(self) -> Floats:
        if "prior_inclusion" not in self._known:
            log_mass, priors = self._nodes[1], self._priors(self._enumerator)
            pairs = zip(priors, self.prior.log_a - log_mass[:, None], strict=True)
            by_node = [prior.inclusion(log_a, self._runner) for prior, log_a in pairs]
            probs = np.minimum(np.exp(log_mass) @ by_node, 1)
            probs[list(self.problem.space.always)] = 1
            self._known["prior_inclusion"] = probs
        return self._known["prior_inclusion"]

    @property
    def prior_is_estimated(self) -> bool:
        w, space = self.fitted.hyper.w, self.problem.space
        if not (isinstance(w, WPrior) and w.ignores_limits) or space.unlimited is space:
            return False
        beyond = self._enumerator.beyond_limits
        return beyond is not None and beyond.groups > 0

    def node_sizes(self) -> Floats:
        if not self._has_nodes:
            return super().node_sizes()
        if "node_sizes" not in self._known:
            sizes = self._moments.combined.node_sizes[:, : self.prior.log_a.shape[1]]
            self._known["node_sizes"] = sizes / self._moments.combined.mass
        return self._known["node_sizes"]

    def prob_any(self, terms: Sequence[int]) -> float:
        """One less the sum over the models that hold none of them."""
        probs, space = self.inclusion[list(terms)], self.problem.space
        if len(set(terms)) == 1 or probs.max() in (0, 1):
            return float(probs.max())
        rest = space.within(set(space.optional).difference(terms))
        plan = replace(self._enumerator, space=rest, searched=rest, _priors={}).plan
        kernels = (kernel_factor(plan, matrix) for matrix in self.prior.matrices)
        tree = Tree.of(plan, data_factor(plan, self.problem.data), *kernels)
        weighting = Weighting.of(plan, self.prior.log_a, self._weighting.form)
        logs = tally(tree, weighting, 0, self._runner).log_by_size
        found = -np.expm1(log_sum(logs) - self._log_total)
        return float(np.clip(found, probs.max(), probs.sum()))

    def top(self, count: int) -> tuple[list[Model], Floats]:
        asked, models, probs = self._known.get("top", (0, [], None))
        if count > asked:
            listed = min(count, np.exp(min(self._support.space.log_count, 700)))
            require_room(
                listed * (300 + 16 * self.problem.space.largest_size),
                f"A table of {listed:,.0f} models",
                "Ask for fewer.",
            )
            # A few more are ranked, since rounding may have split a tie.
            asked = max(count, _FEWEST_RANKED)
            if self._tally is None or asked > self._ranked:
                self._tally = tally(self._tree, self._weighting, asked, self._runner)
                self._ranked = asked
            models, logs = best_models(self._tree, self._weighting, self._tally, asked)
            models, logs = rank(models, logs, self._rounding(models, logs))
            probs = np.exp(np.minimum(logs - self._log_total, 0))
            probs = np.ones(1) if len(models) == 1 else probs[:asked]
            self._known["top"] = asked, models[:asked], probs
        return models[:count], probs[:count]

    def _rounding(self, models: list[Model], logs: Floats) -> float:
        """How far apart two equal models' log weights can be.

        The root of RSS has an absolute error of a few 1e-16, which counts for much
        when there are many rows and the fit is close.
        """
        problem = self.problem
        if np.count_nonzero(logs > logs.max() - _LARGEST_TIE) < 2:
            return TIE
        rss = ranks_and_rss(problem.data, problem.space, [models[logs.argmax()]])[1]
        moved = np.append(rss, (np.sqrt(rss) + 2e-15) ** 2)
        gap = np.ptp(self._normal.log(np.ones(2, dtype=np.intp), moved))
        return float(np.clip(gap, TIE, _LARGEST_TIE))

    def joint_inclusion(self) -> Floats:
        if "joint_inclusion" not in self._known:
            task = self._weighting, self._log_total
            pairs = sum(each_span(pairs_span, self._tree, task, self._runner, cost=3))
            order = [*self._tree.plan.head, *self._tree.plan.tail]
            joint = np.zeros((len(self.inclusion),) * 2)
            joint[np.ix_(order, order)] = pairs
            joint = np.minimum(joint, np.minimum.outer(self.inclusion, self.inclusion))
            np.fill_diagonal(joint, self.inclusion)
            self._known["joint_inclusion"] = joint
        return self._known["joint_inclusion"]

    @cached_property
    def shortlist(self) -> Shortlist:
        if self._has_nodes:
            parts = self._moments.combined.thinned
        else:
            task = self._weighting, self._log_total, self._cutoff
            parts = list(each_span(thin_span, self._tree, task, self._runner))
        models = [model for part in parts for model in part[0]]
        weights = np.concatenate([part[1] for part in parts])
        share = min(1.0, float(sum(part[2] for part in parts))) if self._cutoff else 1.0
        # The sample's total is random; the exact weights should not pay for that.
        sampled = weights == self._cutoff
        if sampled.any():
            weights[sampled] = max(1 - share, 1e-300) / sampled.sum()
        return Shortlist(models, weights / weights.sum(), share)

    def averaged(self) -> Coefficients:
        @cache
        def listed() -> ListedSlopes:
            models, weights = self.shortlist.models, self.shortlist.weights
            return ListedSlopes(self._normal, models, weights, self._runner.on_threads)

        moments = ExactMoments(
            self._means, self._cov, lambda: listed().moments, not self._cutoff
        )
        return NormalCoefficients(
            self.problem.data, moments, listed, self._normal.t_dof
        )

    def _means(self) -> tuple[Floats, float]:
        if "mean" not in self._known:
            self._known["mean"] = self._moments.means()
        return self._known["mean"]

    def _cov(self) -> Floats:
        if "cov" not in self._known:
            self._known["cov"] = self._moments.cov(self._means()[0])
        return self._known["cov"]

    def _centre(self) -> Floats:
        best = ListedSlopes(self._normal, self.top(1)[0], np.ones(1)).moments.mean
        return best * (np.repeat(self.inclusion, self.problem.space.widths) > 0.5)

    @cached_property
    def _moments(self) -> MomentPasses:
        return MomentPasses(
            self._tree, self._weighting, self._log_total, self._normal, self._runner,
            self._cutoff, self._centre,
        )  # fmt: skip

    @property
    def _cutoff(self) -> float:
        few = self._support.space.log_count <= np.log(_MOST_COMPLETE + 0.5)
        return 0.0 if few else _CUTOFF

    @property
    def _has_nodes(self) -> bool:
        return len(self._tree.kernels) > 1

    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        wanted = replace(self.fitted.hyper, **dict.fromkeys({*free, "shape"}))
        own = self._enumerator
        enumerator = Enumerator(own.space, own.kernel, own.rows, None, own.space)
        shapes = enumerator.grid
        if enumerator.plan.seconds < 0.05:
            shapes = np.append(shapes, np.linspace(shapes[0], shapes[-1], 31))
        shapes = np.unique(np.append(shapes, self._nodes[0]))
        search = Search(enumerator, self.problem, wanted, self._runner)
        seconds = (1 + KERNEL_COST) * len(shapes) * enumerator.plan.seconds
        refuse_if_endless(own.space, seconds, self._runner)
        with self._runner.watch(seconds):
            search.find_floors()
            return shapes, np.array(
                [search.at(s).log_evidence for s in shapes.tolist()]
            )

    def to_state(self) -> dict[str, Any]:
        # What a summary shows is stored, so that printing a loaded result is quick.
        self.top(self._ranked)
        self.prior  # noqa: B018
        return dict(self._known)

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "ExactPosterior":
        space, rows = problem.space, len(problem.data.y)
        enumerator = Enumerator(space, problem.kernel, rows, fitted.hyper.shape, space)
        return cls(enumerator, problem, fitted, runner, dict(state))
