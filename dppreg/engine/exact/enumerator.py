"""The part of an exact fit that depends on X alone, which many responses can share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from dppreg.engine.exact.heads import TriangularFactor, kernel_factor, reduce_heads
from dppreg.engine.exact.limits import refuse_if_endless
from dppreg.engine.exact.plan import Plan, Span, make_plan
from dppreg.engine.exact.tails import Tree
from dppreg.engine.exact.tally import Tally, merge, tally_span
from dppreg.engine.exact.weighing import Weighting
from dppreg.engine.hyper import Hyper
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.quadratic.normal import FLAT
from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.estimated import Estimate, Exact, size_sums
from dppreg.priors.kernels import Kernel, ShapePrior
from dppreg.priors.normaliser import closed_form
from dppreg.priors.sizes import SizeSums, log_polynomial
from dppreg.priors.space import ModelSpace
from dppreg.support import lanes
from dppreg.support.types import Floats, Ints

Result = TypeVar("Result")

#: Up to this many models the search holds them all; beyond, it condenses them.
MOST_LISTED = 2**15
#: About how many passes the search for a shape makes beyond its grid.
_REFINING_PASSES = 12
_CACHED_SHAPES = 48
#: Beyond these, the prior's sums over the models that the limits rule out are estimated.
_MOST_UNLIMITED, _UNLIMITED_SECONDS = 2.0**34, 10.0
#: What a kernel adds to the cost of a pass without one.
KERNEL_COST = 0.4


@dataclass(frozen=True, eq=False)
class Enumerator:
    """Plans and priors for one space and kernel.

    Attributes
    ----------
    rows
        The number of rows of the reduced data.
    shape
        The shape or its prior, and None if it will be searched for.
    searched
        The models whose sum the hyperparameters maximise: `space`, unless screened.
    """

    space: ModelSpace
    kernel: Kernel
    rows: int
    shape: float | ShapePrior | None
    searched: ModelSpace
    _priors: dict[float, "PriorAtShape"] = field(default_factory=dict)

    @cached_property
    def grid(self) -> Floats:
        """The shapes that are searched, or mixed, or given."""
        if isinstance(self.shape, ShapePrior):
            return self.kernel.nodes(self.space)[0]
        return self.kernel.grid() if self.shape is None else np.array([self.shape])

    @cached_property
    def plan(self) -> Plan:
        return self._plan(self.space)

    @cached_property
    def search_plan(self) -> Plan:
        if self.listed:
            return Plan(self.searched, (), self.rows)
        return self.plan if self.searched is self.space else self._plan(self.searched)

    @cached_property
    def listed(self) -> bool:
        return bool(self.searched.log_count <= np.log(MOST_LISTED + 0.5))

    @cached_property
    def listing(self) -> Ints:
        """Every searched model, as a head with no tail."""
        return np.concatenate(list(self.search_plan.heads()))

    @cached_property
    def listed_sizes(self) -> Floats:
        """The size of each model of `listing`, as lanes."""
        return lanes.padded(self.listing[:, 0], 0.0)

    @cached_property
    def unlimited(self) -> "Enumerator":
        """For the space without its limits on size."""
        space = self.space.unlimited
        return Enumerator(space, self.kernel, self.rows, self.shape, space)

    @cached_property
    def beyond_limits(self) -> Exact | Estimate | None:
        """The prior's sums without the limits on size; None if passes are to give them."""
        found = size_sums(self.space, self.kernel, self.grid, np.random.default_rng(0))
        few = self.space.unlimited.log_count < np.log(_MOST_UNLIMITED)
        quick = (
            few and len(self.grid) * self.unlimited.plan.seconds < _UNLIMITED_SECONDS
        )
        return None if found.groups and quick else found

    @cached_property
    def smallest(self) -> "Enumerator":
        """For the space that holds the smallest model alone."""
        space = self.space.within(())
        return Enumerator(space, self.kernel, self.rows, self.shape, space)

    def prior(self, shape: float) -> "PriorAtShape":
        prior = self._priors.pop(shape, None) or PriorAtShape(self, shape)
        self._priors[shape] = prior
        if len(self._priors) > _CACHED_SHAPES:
            self._priors.pop(next(iter(self._priors)), None)  # the least recently used
        return prior

    def seconds(self, wanted: Hyper) -> float:
        """The nominal cost of a fit, on one core."""
        typical = self.kernel.matrix(float(self.grid[len(self.grid) // 2]))
        kernel = KERNEL_COST * bool(self.space.log_odds or not typical.is_identity)
        prior = (closed_form(self.space, typical) is None) * self.plan.seconds
        nodes = 1 if wanted.shape is None else len(self.grid)
        seconds = (1 + nodes * kernel) * self.plan.seconds + nodes * prior
        if wanted.free:
            passes = len(self.grid) + _REFINING_PASSES * (wanted.shape is None)
            seconds += (
                passes * (1 + kernel) * self.search_plan.seconds
                + (passes - nodes) * prior
            )
        elif nodes > 1:  # the summary takes a pass for each
            seconds += nodes * (1 + kernel) * self.plan.seconds
        return seconds

    def _plan(self, space: ModelSpace) -> Plan:
        extreme = self.kernel.matrix(float(self.grid[-1]))
        # A ridge adds a row for each column to the kernel's root.
        ridged = len(self.grid) > 1 and self.kernel.matrix(float(self.grid[1])).ridge
        tall = ridged or (extreme.ridge and not extreme.is_identity)
        return make_plan(space, sum(space.widths) if tall else self.rows, extreme)


@dataclass(eq=False)
class PriorAtShape:
    """The prior's sums at one shape."""

    enumerator: Enumerator
    shape: float
    _log_c: Floats | None = None

    @cached_property
    def matrix(self) -> KernelMatrix:
        return self.enumerator.kernel.matrix(self.shape)

    @cached_property
    def factor(self) -> TriangularFactor | None:
        return kernel_factor(self.enumerator.plan, self.matrix)

    @cached_property
    def listed_log_dets(self) -> Floats:
        """log det(K) for each model of the enumerator's listing, as lanes."""
        plan, listing = self.enumerator.search_plan, self.enumerator.listing
        factor = kernel_factor(plan, self.matrix)
        if factor is None:
            return lanes.padded(np.zeros(len(listing)), -np.inf)
        k = lanes.padded(listing[:, 1], 0.0)
        return reduce_heads(plan, factor, listing).log_det + factor.log_scale * k

    def log_c(self, runner: Runner) -> Floats:
        if self._log_c is None:
            closed = closed_form(self.enumerator.space, self.matrix)
            if closed is not None:
                self._log_c = closed.log_c()
            else:
                # Undoing the kernel's scale keeps all sizes within floating point.
                scale = 0.0 if self.factor is None else self.factor.log_scale
                log_a = -scale * np.arange(self.enumerator.space.largest_size + 1)
                self._log_c = self._tally(log_a, runner).log_by_size - log_a
        return self._log_c

    def sums(self, runner: Runner) -> SizeSums:
        """`log_z` does its work only if a prior on w calls it."""
        enumerator = self.enumerator

        def log_z(log_w: Floats) -> Floats:
            if enumerator.beyond_limits is not None:
                return enumerator.beyond_limits.sums(self.shape).unlimited(log_w)
            return log_polynomial(
                enumerator.unlimited.prior(self.shape).log_c(runner), log_w
            )

        limited = enumerator.space.unlimited is not enumerator.space
        return SizeSums(self.log_c(runner), log_z if limited else None)

    def inclusion(self, log_a: Floats, runner: Runner) -> Floats:
        closed = closed_form(self.enumerator.space, self.matrix)
        if closed is not None:
            return closed.inclusion(log_a)
        return inclusion_of(self.enumerator.plan, self._tally(log_a, runner))

    def _tally(self, log_a: Floats, runner: Runner) -> Tally:
        plan = self.enumerator.plan
        return tally(
            Tree.of(plan, None, self.factor),
            Weighting.of(plan, log_a[None], FLAT),
            0,
            runner,
        )


def each_span(
    task: Callable[[Tree, Any, Span], Result],
    tree: Tree,
    argument: Any,
    runner: Runner,
    cost: float = 1.0,
) -> Iterator[Result]:
    """Run a pass: task(tree, argument, span) for each span, `cost` times the tally's."""
    plan = tree.plan
    cost *= 1 + KERNEL_COST * bool(tree.kernels and tree.data)
    cost += KERNEL_COST * len(tree.kernels[1:])
    refuse_if_endless(plan.space, cost * plan.seconds, runner)
    count = max(1, round(cost))
    if plan.n_tasks(count) > 1:
        _keep_freed_memory()
    tasks = ((tree, argument, span) for span in plan.spans(count))
    return runner.map(task, tasks, plan.n_tasks(count), cost * plan.seconds)


@cache
def _keep_freed_memory() -> None:
    # Once it has freed a block this large, glibc keeps smaller ones for reuse.
    # Otherwise every batch's work space is paged in afresh.
    np.empty(2**21)


def tally(tree: Tree, weighting: Weighting, count: int, runner: Runner) -> Tally:
    """Sum over all models, keeping the heads of the `count` best."""
    return merge(each_span(tally_span, tree, (weighting, count), runner), count)


def inclusion_of(plan: Plan, sums: Tally) -> Floats:
    probs = np.zeros(plan.space.n_terms)
    probs[[*plan.head, *plan.tail]] = np.minimum(sums.by_term / sums.total, 1)
    probs[list(plan.space.always)] = 1
    return probs
