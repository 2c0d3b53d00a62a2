"""The exact posterior. Each costly quantity is one more pass, made when first asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.exact.averages import Averaging, average_span
from dppreg.engine.exact.enumerator import (
    KERNEL_COST,
    Enumerator,
    each_span,
    inclusion_of,
    tally,
)
from dppreg.engine.exact.heads import data_factor
from dppreg.engine.exact.limits import refuse_if_endless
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
from dppreg.likelihoods.mixture import Mixture
from dppreg.likelihoods.normal import Normal
from dppreg.likelihoods.squares import ranks_and_rss
from dppreg.likelihoods.units import NormalCoefficients
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.priors.space import Model
from dppreg.support.memory import require_room
from dppreg.support.types import Floats

#: Up to this many models, mixture quantiles use them all.
_MOST_DRAWN = 2**16
#: Beyond it, they use every model of this probability and a sample of the rest.
_DRAW_BAR = 2.0**-15
_FEWEST_LEADERS = 10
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
        self._leaders = 1000 if enumerator.plan.seconds > 0.5 else _FEWEST_LEADERS
        self._known = self._summarise() if known is None else known
        self.log_evidence = self._known["log_evidence"]
        self.inclusion = self._known["inclusion"]
        self.size_probs = self._known["size_probs"]

    def _summarise(self) -> dict[str, Any]:
        self._tally = sums = tally(
            self._tree, self._weighting, self._leaders, self._runner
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

    @property
    def _shape(self) -> float:
        assert self.fitted.hyper.shape is not None
        return self.fitted.hyper.shape

    @cached_property
    def _tree(self) -> Tree:
        plan = self._support.plan
        kernel = self._support.prior(self._shape).factor
        return Tree(plan, data_factor(plan, self.problem.data), kernel)

    @cached_property
    def _normal(self) -> Normal:
        assert isinstance(self.likelihood, Normal)
        return self.likelihood

    @property
    def _bounds(self) -> tuple[int, float]:
        return self.problem.space.most_columns, self.problem.data.least_rss

    @cached_property
    def _weighting(self) -> Weighting:
        log_a, form = (
            self._size_weights(self._support),
            self._normal.form(*self._bounds),
        )
        return Weighting.of(self._tree.plan, log_a, form)

    @property
    def _log_total(self) -> float:
        return float(self.log_evidence - self._normal.constant)

    def _size_weights(self, enumerator: Enumerator) -> Floats:
        assert self.fitted.hyper.w is not None
        log_c = enumerator.prior(self._shape).log_c(self._runner)
        return size_weights(SizeSums(log_c), self.fitted.hyper.w)

    @cached_property
    def prior(self) -> ModelPrior:
        if "size_weights" not in self._known:
            self._known["size_weights"] = self._size_weights(self._enumerator)
        problem, log_a = self.problem, self._known["size_weights"][None]
        return ModelPrior(problem.space, problem.kernel, np.array([self._shape]), log_a)

    def prior_inclusion(self) -> Floats:
        if "prior_inclusion" not in self._known:
            prior = self._enumerator.prior(self._shape)
            self._known["prior_inclusion"] = prior.inclusion(
                self.prior.log_a[0], self._runner
            )
        return self._known["prior_inclusion"]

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
            asked = max(count, _FEWEST_LEADERS)
            if self._tally is None or asked > self._leaders:
                self._tally = tally(self._tree, self._weighting, asked, self._runner)
                self._leaders = asked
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
        few = self._support.space.log_count <= np.log(_MOST_DRAWN + 0.5)
        task = self._weighting, self._log_total, 0.0 if few else _DRAW_BAR
        parts = list(each_span(thin_span, self._tree, task, self._runner))
        models = [model for part in parts for model in part[0]]
        weights = np.concatenate([part[1] for part in parts])
        share = 1.0 if few else min(1.0, float(sum(part[2] for part in parts)))
        # The sample's total is random; the exact weights should not pay for that.
        sampled = weights == task[2]
        if sampled.any():
            weights[sampled] = max(1 - share, 1e-300) / sampled.sum()
        return Shortlist(models, weights / weights.sum(), share)

    def averaged(self) -> Coefficients:
        @cache
        def mixture() -> Mixture:
            return Mixture(self._normal, self.shortlist.models, self.shortlist.weights)

        moments = _ExactMoments(self)
        return NormalCoefficients(
            self.problem.data, moments, mixture, self._normal.t_dof
        )

    def _means(self) -> tuple[Floats, float]:
        if "mean" not in self._known:
            first, _ = self._average(np.empty(0), cost=2)
            mean = np.zeros(self.problem.data.X.shape[1])
            mean[self._tree.plan.columns] = first[1:]
            self._known["mean"] = mean, float(first[0])
        return self._known["mean"]

    def _cov(self) -> Floats:
        if "cov" not in self._known:
            columns, mean = self._tree.plan.columns, self._means()[0]
            likely = np.repeat(self.inclusion, self.problem.space.widths) > 0.5
            centre = np.where(likely, mean, 0.0)
            _, second = self._average(np.append(0.0, centre[columns]), cost=12)
            cov = np.zeros((len(mean),) * 2)
            cov[np.ix_(columns, columns)] = second[1:, 1:]
            cov -= np.outer(mean - centre, mean - centre)
            self._known["cov"] = (cov + cov.T) / 2
        return self._known["cov"]

    def _average(self, centre: Floats, cost: float) -> tuple[Floats, Floats]:
        tables = self._normal.shrinkage_tables(*self._bounds)
        task = Averaging(
            self._weighting, self._log_total, self._normal.inflation, tables, centre
        )
        parts = each_span(average_span, self._tree, task, self._runner, cost)
        first, second, mass = next(parts)
        for more, products, part in parts:
            first, second, mass = first + more, second + products, mass + part
        # The mass is 1 but for the rounding of a log evidence that may be large.
        return first / mass, second / mass

    def profile(self, free: Sequence[str]) -> tuple[Floats, Floats]:
        wanted = replace(self.fitted.hyper, **dict.fromkeys({*free, "shape"}))
        own = self._enumerator
        enumerator = Enumerator(own.space, own.kernel, own.rows, None, own.space)
        shapes = enumerator.grid
        if enumerator.plan.seconds < 0.05:
            shapes = np.append(shapes, np.linspace(shapes[0], shapes[-1], 31))
        shapes = np.unique(np.append(shapes, self._shape))
        search = Search(enumerator, self.problem, wanted, self._runner)
        seconds = KERNEL_COST * len(shapes) * enumerator.plan.seconds
        refuse_if_endless(own.space, seconds, self._runner)
        with self._runner.watch(seconds):
            search.find_floors()
            return shapes, np.array(
                [search.at(s).log_evidence for s in shapes.tolist()]
            )

    def to_state(self) -> dict[str, Any]:
        # What a summary shows is stored, so that printing a loaded result is quick.
        self.top(self._leaders)
        self.prior  # noqa: B018
        return dict(self._known)

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "ExactPosterior":
        space, rows = problem.space, len(problem.data.y)
        enumerator = Enumerator(space, problem.kernel, rows, fitted.hyper.shape, space)
        return cls(enumerator, problem, fitted, runner, dict(state))


@dataclass(frozen=True, eq=False)
class _ExactMoments:
    posterior: ExactPosterior

    @property
    def mean(self) -> Floats:
        return self.posterior._means()[0]

    @property
    def sigma2(self) -> float:
        return self.posterior._means()[1]

    def cov(self) -> Floats:
        return self.posterior._cov()

    def variances(self, rows: Floats | None = None) -> Floats:
        cov = self.cov()
        values = np.diag(cov) if rows is None else ((rows @ cov) * rows).sum(axis=1)
        return np.maximum(values, 0)
