"""Estimate hyperparameters by reweighting draws, and measure what their errors cost.

Draws from one posterior give the evidence at other hyperparameters, up to a constant, as
the mean ratio of the two densities (Geyer and Thompson, 1992). The same ratios carry the
inclusion probabilities over to the maximum, or to a better estimate of the normaliser.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError, has_no_model
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.optimise import Node, Objective, Points
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.pool import HALVES, Pool
from dppreg.likelihoods.gpriors import HyperG
from dppreg.likelihoods.quadratic.normal import Jeffreys, Normal
from dppreg.priors.estimated import Estimate, Exact
from dppreg.priors.kernels import JUST_ABOVE_ZERO
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: Log evidences this close are equal, and the smaller shape is taken.
_TIE = 1e-6
#: The evidence is taken to be a parabola through shapes this many steps of the grid
#: apart, for three times as far.
_STENCIL = 0.2
#: The draws can tell the evidence where this share of them is of use.
_LEAST_OVERLAP = 0.3
#: A gain is real if it is so many standard errors.
SIGNIFICANT = 2.5


def nodes_of(problem: Problem, hyper: Hyper) -> tuple[Floats, Floats]:
    """Shapes with the log of their prior mass. A free shape has those of the grid."""
    if hyper.shape is not None:
        return problem.nodes(hyper.shape)
    grid = [x for x in problem.kernel.grid().tolist() if not has_no_model(problem, x)]
    if not grid:
        raise NoModelError
    return np.array(grid), np.full(len(grid), -np.log(len(grid)))


@dataclass(eq=False)
class Priors:
    """The priors on models at any hyperparameters, from one normaliser."""

    problem: Problem
    normaliser: Exact | Estimate
    refinements: int = 0
    _sums: dict[tuple[float, int | None], SizeSums] = field(default_factory=dict)
    _priors: dict[tuple[Any, ...], ModelPrior] = field(default_factory=dict)

    def sums(self, shape: float, leave_out: int | None = None) -> SizeSums:
        if (shape, leave_out) not in self._sums:
            self._sums[shape, leave_out] = self.normaliser.sums(shape, leave_out)
        return self._sums[shape, leave_out]

    def refine(self) -> None:
        self.normaliser.refine()
        self.refinements += 1
        self._sums.clear()
        self._priors.clear()

    def at(self, hyper: Hyper, leave_out: int | None = None) -> ModelPrior:
        """A free w has a wide prior, about uniform in log w."""
        if (key := (hyper.w, hyper.shape, leave_out)) not in self._priors:
            self._priors[key] = self._make(hyper, leave_out)
        return self._priors[key]

    def _make(self, hyper: Hyper, leave_out: int | None) -> ModelPrior:
        shapes, log_mass = nodes_of(self.problem, hyper)
        sums = [self.sums(shape, leave_out) for shape in shapes.tolist()]
        if hyper.w is None:
            log_a = np.array([_wide_weights(self.problem, some.log_c) for some in sums])
        else:
            log_a = np.array([size_weights(some, hyper.w) for some in sums])
        space, kernel = self.problem.space, self.problem.kernel
        return ModelPrior(space, kernel, shapes, log_a + log_mass[:, None])


def _wide_weights(problem: Problem, log_c: Floats) -> Floats:
    added = np.maximum(np.arange(len(log_c)) - len(problem.space.always), 0)
    mass = 1 / (1 + added) + 1 / (1 + len(problem.space.optional) - added)
    return np.where(log_c > -np.inf, np.log(mass) - log_c, -np.inf)


def wide_likelihood(problem: Problem, wanted: Hyper) -> Normal:
    """With wide priors on what is free, so that its draws suit any value."""
    if wanted.g is None:
        return problem.likelihood(replace(wanted, g=HyperG(), sigma2=Jeffreys()))
    return problem.likelihood(replace(wanted, sigma2=wanted.sigma2 or Jeffreys()))


@dataclass(frozen=True, eq=False)
class Solution:
    """Hyperparameters, with the pool's weights there."""

    fitted: Fitted
    #: The log of the evidence over that of the density that was drawn from.
    log_gain: float
    weights: Floats
    #: False if the maximum may be further off than the pool can see.
    enclosed: bool = True


@dataclass(eq=False)
class Evidence:
    """The evidence as a pool shows it, as a function of what `wanted` leaves free."""

    pool: Pool
    priors: Priors
    wanted: Hyper
    #: The hyperparameters that the pool was drawn at; None for the wide priors.
    drawn: Hyper | None

    @cached_property
    def best(self) -> Solution:
        if self.drawn is not None:
            return self._within_sight(self._solve(None, None), self.drawn)
        if self.wanted.shape is not None:
            return self._solve(None, None)
        problem, grid = self.priors.problem, self.pool.chains.prior.shapes
        self.pool.log_dets(grid)
        found = [
            self._maximise(shape, self.pool.weights(), None) for shape in grid.tolist()
        ]
        top = max(solution.log_gain for solution in found)
        best = next(s for s in found if s.log_gain > top - _TIE)
        # If the full model has probability one, the shape makes no difference.
        full = (
            best.weights[self.pool.models.sizes == problem.space.n_terms].sum() > 0.999
        )
        best = found[0] if full and "w" in found[0].fitted.at_limit else best
        shape_range = top - min(solution.log_gain for solution in found)
        return replace(best, fitted=replace(best.fitted, shape_range=shape_range))

    @cached_property
    def overlap(self) -> float:
        """The share of the draws that is of use at the maximum."""
        return self._overlap(self.best)

    @property
    def is_reweighted(self) -> bool:
        return bool(self.wanted.free)

    @property
    def is_settled(self) -> bool:
        """Whether the maximum lies well within what the draws can show."""
        return self.overlap > 0.4 and self.best.enclosed

    def _overlap(self, solution: Solution) -> float:
        return float(1 / (solution.weights**2 / self.pool.weights().clip(1e-300)).sum())

    def _within_sight(self, solution: Solution, drawn: Hyper) -> Solution:
        """As far towards `solution` as the draws can tell the evidence.

        Where that is flat, noise can put their maximum far from the true one.
        """
        end, share = solution.fitted.hyper, 1.0
        while self._overlap(solution) < _LEAST_OVERLAP and (share := share / 2) > 1e-3:
            hyper = _between(drawn, end, self.wanted.free, share)
            solution = self._maximise(hyper.shape, self.pool.weights(), None, hyper)
        return solution if share == 1 else replace(solution, enclosed=False)

    @cached_property
    def is_uphill(self) -> bool:
        """Whether the best surely gains on the hyperparameters that were drawn at."""
        error = self.gap_error(self.best.weights, self.pool.weights())
        return self.best.log_gain > SIGNIFICANT * error

    def gap_error(self, first: Floats, second: Floats) -> float:
        """That of the gap between two log evidences, given the pool's weights at each."""
        ratios = np.stack([first, second]).clip(0) / self.pool.weights().clip(1e-300)
        totals = np.array([ratios @ self.pool.weights(h) for h in range(len(HALVES))])
        if not (totals > 0).all():
            return np.inf
        gaps = np.diff(np.log(totals / (ratios @ self.pool.weights())))
        return float(np.sqrt(np.mean(gaps**2)))

    def shift(self, solution: Solution, half: int | None = None) -> Floats:
        """What moving to this solution does to the inclusion probabilities."""
        change = solution.weights - self.pool.weights(half)
        return self.pool.models.inclusion(change, self.priors.problem.space.n_terms)

    def shifts_by_half(self) -> Floats:
        """The shifts to the maximum that each half of the draws shows."""
        return np.array(
            [self.shift(self._solve(h, None), h) for h in range(len(HALVES))]
        )

    def shifts_by_replicate(self) -> Floats:
        """The shifts when each of the normaliser's replicates is left out."""
        groups = range(self.priors.normaliser.groups)
        return np.array([self.shift(self._solve(None, g)) for g in groups])

    def _solve(self, half: int | None, sums_out: int | None) -> Solution:
        weights, shapes = self.pool.weights(half), self._stencil
        found = [self._maximise(shape, weights, sums_out) for shape in shapes]
        heights = np.array([solution.log_gain for solution in found])
        if len(found) == 1 or not np.ptp(heights) > _TIE / 10:
            return found[0]
        if not np.isfinite(heights).all():
            return found[heights.argmax()]
        # Interpolate everything to where the parabola through the three is highest.
        centre, span, (low, high) = shapes[0], np.ptp(shapes), self._grid[[0, -1]]
        places = np.linspace(
            max(centre - 1.5 * span, low), min(centre + 1.5 * span, high), 601
        )
        basis = np.linalg.inv(np.vander((np.array(shapes) - centre) / span))
        mixes = np.vander((places - centre) / span, 3) @ basis
        mix = mixes[at := (mixes @ (heights - heights[0])).argmax()]
        hypers, nearest = [s.fitted.hyper for s in found], found[mix.argmax()].fitted
        values = {
            name: float(np.exp(mix @ np.log([getattr(h, name) for h in hypers])))
            for name in self.wanted.free
            if name != "shape"
        }
        if any(s.fitted.at_limit for s in found):  # a limit is no point on a curve
            return found[heights.argmax()]
        return Solution(
            Fitted(replace(nearest.hyper, shape=float(places[at]), **values)),
            mix @ heights,
            mix @ [solution.weights for solution in found],
            0 < at < len(places) - 1 or places[at] in (low, high),
        )

    @cached_property
    def _grid(self) -> Floats:
        """The grid on this side of a jump: draws from above it lack dependent models."""
        grid = nodes_of(self.priors.problem, self.wanted)[0]
        if JUST_ABOVE_ZERO not in grid:
            return grid
        return grid[1:] if self.pool.chains.prior.shapes[0] else grid[:1]

    @cached_property
    def _stencil(self) -> list[Any]:
        """The shape that was drawn at, and if it is free, two more near it."""
        if self.wanted.shape is not None:
            return [self.wanted.shape]
        centre, grid = float(self.pool.chains.prior.shapes[0]), self._grid
        if len(grid) == 1:
            return [centre]
        steps = np.diff(grid)
        step = _STENCIL * np.interp(centre, grid[:-1] + steps / 2, steps)
        ways = (1, 2) if centre - step < grid[0] else (-1, 1)
        ways = (-1, -2) if centre + step > grid[-1] else ways
        return [centre, *(float(centre + way * step) for way in ways)]

    def _maximise(
        self, shape: Any, weights: Floats, sums_out: int | None, at: Hyper | None = None
    ) -> Solution:
        """Over all but the shape; or over nothing, `at` these values."""
        pool, problem = self.pool, self.priors.problem
        size, k, rss = pool.draws["size"], pool.draws["k"], pool.draws["rss"]
        fitted = Fitted(hyper := at or replace(self.wanted, shape=shape))
        shapes, log_mass = nodes_of(problem, hyper)
        with np.errstate(divide="ignore"):
            logs = np.log(weights) - pool.log_fits
        if self.wanted.shape is None:
            node, logs = 0 * size, logs + pool.log_dets(shapes)[0] - pool.log_priors
        else:
            node, logs = pool.draws["node"], logs - pool.log_a
        # A likelihood with nothing free goes into the weights, and keeps its tables.
        if fixed := not {"g", "sigma2"} & {*self.wanted.free}:
            logs, k, rss = logs + pool.log_fits, 0 * k, np.ones(len(k))
        if hyper.free:
            nodes = []
            for i in np.flatnonzero(np.bincount(node)):
                own = node == i
                points = Points.of(size[own], k[own], rss[own], logs[own] + log_mass[i])
                nodes.append(Node(points, self.priors.sums(shapes[i], sums_out)))
            objective = Objective(problem, replace(hyper, g=1.0) if fixed else hyper)
            found = objective.maximise(nodes, self._starts(objective, nodes))
            hyper = replace(found.hyper, g=hyper.g) if fixed else found.hyper
            fitted = Fitted(hyper, found.at_limit)
        logs = logs + self.priors.at(hyper, sums_out).log_a[node, size]
        if not fixed:
            logs += problem.likelihood(hyper).log(k, rss)
        log_gain = float(log_sum(logs))
        return Solution(fitted, log_gain, np.exp(logs - log_gain))

    def _starts(self, objective: Objective, nodes: list[Node]) -> Floats:
        if self.drawn is not None:
            return objective.start_at(self.drawn)
        starts = objective.starts(max(nodes, key=lambda node: len(node.points.k)))
        return starts[np.unique(np.linspace(0, len(starts) - 1, 6, dtype=int))]


def _between(start: Hyper, end: Hyper, free: tuple[str, ...], share: float) -> Hyper:
    """This share of the way, in the logs of all but the shape."""
    values = {}
    for name in free:
        a, b = getattr(start, name), getattr(end, name)
        values[name] = a + share * (b - a) if name == "shape" else a * (b / a) ** share
    return replace(start, **values)
