"""Type II maximum likelihood: the search over the shape."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppreg.engine.degenerate import NoModelError, unless_beaten
from dppreg.engine.exact.bins import COARSE, FINE, Binning, bin_span, model_classes
from dppreg.engine.exact.enumerator import Enumerator, each_span
from dppreg.engine.exact.heads import Factor, data_factor, kernel_factor, reduce_heads
from dppreg.engine.exact.tails import Tree
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.optimise import Maximum, Node, Objective, Points
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.gpriors import MAX_G
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.support.types import Floats

#: The relative error of the condensed evidence that we hold ourselves to.
BINNING_TOLERANCE = 1e-9
#: Log evidences this close are equal, and the smaller shape or the bound is taken.
_LEVEL = 1e-9
#: A maximum on the grid is refined if it is within this of the best.
_CONTENDER = 2.0


@dataclass(eq=False)
class Search:
    """One response's search for the hyperparameters that `wanted` leaves free."""

    enumerator: Enumerator
    problem: Problem
    wanted: Hyper
    runner: Runner
    #: The least RSS of each class of models, once a pass has found it.
    _floors: Floats | None = None
    #: The last condensed pass: its shape and bits, points and half-widths.
    _binned: tuple[tuple[float, int], Points, Floats] | None = None

    def run(self) -> Fitted:
        if not self.wanted.free:
            return Fitted(self.wanted)
        fitted, best = self._fit()
        if fitted.binning_error > BINNING_TOLERANCE:
            self._binned = None  # again, now that the bins can start at the floors
            fitted, best = self._fit()
        fitted = unless_beaten(self.problem, self.wanted, fitted, best.log_evidence)
        return replace(
            fitted, screened=self.enumerator.searched is not self.problem.space
        )

    def at(
        self, shape: float, starts: Floats | None = None, bits: int = FINE
    ) -> Maximum:
        """The maximum for one shape, from the given starts or from all sizes."""
        log_c = self.enumerator.prior(shape).log_c(self.runner)
        node = Node(self._points(shape, bits), SizeSums(log_c))
        if starts is None:
            starts = self._objective.starts(node)
            if not len(starts):
                raise NoModelError
        return self._objective.maximise([node], starts)

    def find_floors(self) -> None:
        """Spend a pass so that all later bins start at their class's least RSS."""
        if not self.enumerator.listed and self._floors is None:
            self._condense(float(self.enumerator.grid[0]), COARSE)

    def _fit(self) -> tuple[Fitted, Maximum]:
        shape = self.wanted.shape
        shape, best = self._best_shape() if shape is None else (shape, self.at(shape))
        hyper = replace(best.hyper, shape=shape)
        return Fitted(hyper, best.at_limit, False, self._binning_error(hyper)), best

    def _best_shape(self) -> tuple[float, Maximum]:
        grid = self.enumerator.grid.tolist()
        self.find_floors()
        found = [self.at(shape, bits=COARSE) for shape in grid]
        values = [-np.inf, *(maximum.log_evidence for maximum in found), -np.inf]
        peaks = [
            i
            for i, value in enumerate(values[1:-1])
            if values[i] + _LEVEL < value >= values[i + 2] - _LEVEL
            and value >= max(values) - _CONTENDER
        ]
        shape, best = self._refine(grid, found, peaks[0])
        for i in peaks[1:]:
            other = self._refine(grid, found, i)
            if other[1].log_evidence > best.log_evidence + _LEVEL:
                shape, best = other
        return shape, best

    def _refine(
        self, grid: list[float], found: list[Maximum], i: int
    ) -> tuple[float, Maximum]:
        """Climb from a peak of the grid, between its neighbours."""
        left, right = max(i - 1, 0), min(i + 1, len(grid) - 1)
        # Neighbours may be on other branches of the maximum over g, w and sigma^2.
        others = [
            m.x for m in (found[left], found[right]) if abs(m.x - found[i].x).max() > 1
        ]
        starts = np.array([found[i].x, *others])
        here = found[i] if self.enumerator.listed else self.at(grid[i], starts)
        if i in (0, len(grid) - 1):
            inside = grid[i] + 1e-3 * (grid[left + right - i] - grid[i])
            if self.at(inside, starts).log_evidence <= here.log_evidence + 1e-12:
                return grid[i], here
        from scipy.optimize import minimize_scalar

        tried = {}

        def loss(fraction: float) -> float:
            shape = grid[left] + float(fraction) * (grid[right] - grid[left])
            tried[shape] = maximum = self.at(shape, starts)
            starts[0] = maximum.x if not others else starts[0]
            return -maximum.log_evidence

        minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 2e-6})
        shape, best = max(tried.items(), key=lambda item: item[1].log_evidence)
        if best.log_evidence > here.log_evidence + _LEVEL:
            return shape, best
        return grid[i], here

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.problem, self.wanted)

    @cached_property
    def _factor(self) -> Factor:
        return data_factor(self.enumerator.search_plan, self.problem.data)

    @cached_property
    def _listed_rss(self) -> tuple[Floats, Floats]:
        """Each listed model's RSS, and a log weight that rules out dependent ones."""
        plan, listing = self.enumerator.search_plan, self.enumerator.listing
        rss = reduce_heads(plan, self._factor, listing).blocks.ravel() ** 2
        dead = np.isnan(rss)
        return np.where(dead, 1.0, rss), np.where(dead, -np.inf, 0.0)

    def _points(self, shape: float, bits: int) -> Points:
        enumerator = self.enumerator
        if enumerator.listed:
            rss, alive = self._listed_rss
            log_weight = alive + enumerator.prior(shape).listed_log_dets
            return Points(*enumerator.listed_sizes, rss, log_weight, np.ones(len(rss)))
        if self._binned is None or self._binned[0] != (shape, bits):
            self._binned = (shape, bits), *self._condense(shape, bits)
        return self._binned[1]

    def _condense(self, shape: float, bits: int) -> tuple[Points, Floats]:
        plan, matrix = self.enumerator.search_plan, self.enumerator.prior(shape).matrix
        size, k = model_classes(plan)
        g, sigma2 = self.wanted.g, self.wanted.sigma2
        if self._floors is None:
            floor, least_q = np.full(len(k), self.problem.data.least_rss), 1e-6
        else:
            floor, least_q = self._floors, 1 / MAX_G
        floor = floor * (1 - 1e-9)
        # Over one unit the log likelihood falls by 16 at most.
        q = np.maximum(floor, 1 / (1 + g) if isinstance(g, float) else least_q)
        unit = 32 * (
            sigma2 + 0 * q
            if isinstance(sigma2, float)
            else q / (self.problem.data.n + 16)
        )
        # By interlacing, no k columns have a determinant above the top k eigenvalues'.
        tops = np.cumsum(np.append(0.0, matrix.log_eigenvalues))
        binning = Binning(
            size,
            k,
            floor,
            np.minimum(unit, 1),
            tops[np.minimum(k, len(tops) - 1)],
            bits,
        )
        tree = Tree(plan, self._factor, kernel_factor(plan, matrix))
        parts = each_span(bin_span, tree, binning, self.runner)
        moments, floors = next(parts)
        moments = moments.copy()
        for more, least in parts:
            moments += more
            floors = np.minimum(floors, least)
        self._floors = floors
        return binning.points(moments)

    def _binning_error(self, hyper: Hyper) -> float:
        """A bound on the relative error of the condensed evidence at `hyper`.

        Interpolating f at 8 Chebyshev points of a bin of half-width h errs by at most
        max|f^(8)| h^8 / (2^7 8!), and for each likelihood |f^(8)| <= slope^8 f.
        """
        if self.enumerator.listed:
            return 0.0
        assert hyper.shape is not None and hyper.w is not None
        points = self._points(hyper.shape, FINE)
        assert self._binned is not None
        half = self._binned[2]
        likelihood = self.problem.likelihood(hyper)
        log_a = size_weights(
            SizeSums(self.enumerator.prior(hyper.shape).log_c(self.runner)), hyper.w
        )
        logs = points.log_weight + log_a[points.size.astype(np.intp)]
        logs += likelihood.log(points.k.astype(np.intp), points.rss)
        logs -= logs.max()
        slope = np.full_like(half, likelihood.rate)
        if likelihood.t_dof < np.inf:
            least_q = 1 / (1 + hyper.g) if isinstance(hyper.g, float) else 1 / MAX_G
            slope = (slope + 7) / np.maximum(points.rss - 2 * half, least_q)
        reach = slope * half
        error = np.exp(np.minimum(logs + 2 * reach + 8 * np.log(reach), 600)).sum() / (
            2**7 * 40320
        )
        evidence = float(points.sign @ np.exp(logs))
        return float(error / (evidence - error)) if evidence > 2 * error else 1.0
