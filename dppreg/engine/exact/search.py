"""Type II maximum likelihood: the search over the shape."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dppreg.engine.degenerate import has_no_model, unless_beaten
from dppreg.engine.exact.bins import COARSE, FINE, Binning, bin_span, model_classes
from dppreg.engine.exact.enumerator import Enumerator, each_span
from dppreg.engine.exact.heads import (
    TriangularFactor,
    data_factor,
    kernel_factor,
    reduce_heads,
)
from dppreg.engine.exact.tails import Tree
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.optimise import Maximum, Node, Objective, Points
from dppreg.engine.problem import Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.gpriors import MAX_G
from dppreg.priors.kernels import ShapePrior
from dppreg.priors.sizes import size_weights
from dppreg.support.types import Floats

#: The relative error of the condensed evidence that we hold ourselves to.
BINNING_TOLERANCE = 1e-9
#: Log evidences this close are equal, and the smaller shape or the bound is taken.
_TIE = 1e-9
#: A maximum on the grid is refined if it is within this of the best.
_NEAR_BEST = 2.0


@dataclass(eq=False)
class Search:
    """One response's search for the hyperparameters that `wanted` leaves free."""

    enumerator: Enumerator
    problem: Problem
    wanted: Hyper
    runner: Runner
    #: The least RSS of each class of models, once a pass has found it.
    _floors: Floats | None = None
    #: By shape and bits, the last passes' points and the half-widths of their bins.
    _binned: dict[tuple[float, int], tuple[Points, Floats]] = field(
        default_factory=dict
    )

    def run(self) -> Fitted:
        if not self.wanted.free:
            return Fitted(self.wanted)
        fitted, best = self._fit()
        if fitted.binning_error > BINNING_TOLERANCE:
            self._binned = {}  # again, now that the bins can start at the floors
            fitted, best = self._fit()
        fitted = unless_beaten(self.problem, self.wanted, fitted, best.log_evidence)
        return replace(
            fitted, screened=self.enumerator.searched is not self.problem.space
        )

    def at(
        self, shape: float | ShapePrior, starts: Floats | None = None, bits: int = FINE
    ) -> Maximum:
        """The maximum for a shape or its prior, from these starts or from all sizes."""
        if has_no_model(self.problem, shape):
            return Maximum(-np.inf, self.wanted, np.zeros(3), ())
        nodes = self._nodes(shape, bits)
        if starts is None:
            starts = self._objective.starts(nodes[len(nodes) // 2])
        return self._objective.maximise(nodes, starts)

    def find_floors(self) -> None:
        """Spend a pass so that all later bins start at their class's least RSS."""
        if not self.enumerator.listed and self._floors is None:
            self._condense(float(self.enumerator.grid[0]), COARSE)

    def _fit(self) -> tuple[Fitted, Maximum]:
        shape, spread = self.wanted.shape, np.inf
        if shape is None:
            shape, best, spread = self._best_shape()
        else:
            best = self.at(shape)
        hyper = replace(best.hyper, shape=shape)
        error = self._binning_error(hyper)
        return Fitted(hyper, best.at_limit, False, error, shape_range=spread), best

    def _best_shape(self) -> tuple[float, Maximum, float]:
        """Also how far the lowest shape of the grid lies below the maximum."""
        grid = self.enumerator.grid.tolist()
        self.find_floors()
        found = [self.at(shape, bits=COARSE) for shape in grid]
        values = [-np.inf, *(maximum.log_evidence for maximum in found), -np.inf]
        peaks = [
            i
            for i, value in enumerate(values[1:-1])
            if values[i] + _TIE < value >= values[i + 2] - _TIE
            and value >= max(values) - _NEAR_BEST
        ]
        shape, best = self._refine(grid, found, peaks[0])
        for i in peaks[1:]:
            other = self._refine(grid, found, i)
            if other[1].log_evidence > best.log_evidence + _TIE:
                shape, best = other
        return shape, best, best.log_evidence - min(values[1:-1])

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
        if best.log_evidence > here.log_evidence + _TIE:
            return shape, best
        return grid[i], here

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.problem, self.wanted)

    @cached_property
    def _factor(self) -> TriangularFactor:
        return data_factor(self.enumerator.search_plan, self.problem.data)

    @cached_property
    def _listed(self) -> tuple[Points, Floats]:
        """The listed models but for their determinants, and -inf where terms overlap."""
        enumerator = self.enumerator
        found = reduce_heads(enumerator.search_plan, self._factor, enumerator.listing)
        rss = found.blocks.ravel() ** 2
        idle = np.isnan(rss)
        return Points(
            enumerator.listed_sizes, found.rank.astype(float), np.where(idle, 1.0, rss),
            np.where(idle, -np.inf, 0.0), np.ones(len(rss)),
        ), np.where(found.overlaps, -np.inf, 0.0)  # fmt: skip

    def _nodes(self, shape: float | ShapePrior, bits: int) -> list[Node]:
        shapes, log_mass = (part.tolist() for part in self.problem.nodes(shape))
        if not self.enumerator.listed:
            keys = [(own, bits) for own in shapes]
            self._binned = {k: self._binned.get(k) or self._condense(*k) for k in keys}
        nodes = []
        for own, mass in zip(shapes, log_mass, strict=True):
            prior = self.enumerator.prior(own)
            if self.enumerator.listed:
                points, overlapping = self._listed
                mass = (
                    mass
                    + prior.listed_log_dets
                    + (0 if prior.matrix.ridge else overlapping)
                )
            else:
                points = self._binned[own, bits][0]
            points = points._replace(log_weight=points.log_weight + mass)
            nodes.append(Node(points, prior.sums(self.runner)))
        return nodes

    def _condense(self, shape: float, bits: int) -> tuple[Points, Floats]:
        plan, matrix = self.enumerator.search_plan, self.enumerator.prior(shape).matrix
        space, data = plan.space, self.problem.data
        may_overlap = space.has_groups or space.has_heredity or space.always
        size, k = model_classes(plan, data.deficiency if may_overlap else 0)
        g, sigma2 = self.wanted.g, self.wanted.sigma2
        if self._floors is None:
            floor, least_q = np.full(len(k), data.least_rss), 1e-6
        else:
            floor, least_q = self._floors, 1 / MAX_G
        floor = floor * (1 - 1e-9)
        # Over one unit the log likelihood falls by 16 at most.
        q = np.maximum(floor, 1 / (1 + g) if isinstance(g, float) else least_q)
        unit = 32 * (
            sigma2 + 0 * q
            if isinstance(sigma2, float)
            else q / (max(data.n, data.dof) + 16)
        )
        # By interlacing, no k columns have a determinant above the top k eigenvalues'.
        tops = np.cumsum(np.append(0.0, matrix.log_eigenvalues))
        odds = np.cumsum([0.0, *sorted(space.log_odds, reverse=True)])
        binning = Binning(
            size,
            k,
            floor,
            np.minimum(unit, 1),
            tops[np.minimum(k, len(tops) - 1)] + odds[np.minimum(size, len(odds) - 1)],
            bits,
        )
        tree = Tree.of(plan, self._factor, kernel_factor(plan, matrix))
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
        nodes, likelihood = (
            self._nodes(hyper.shape, FINE),
            self.problem.likelihood(hyper),
        )
        points = Points(
            *map(np.concatenate, zip(*(n.points for n in nodes), strict=True))
        )
        half = np.concatenate([half for _, half in self._binned.values()])
        log_a = [
            size_weights(sums, hyper.w)[own.size.astype(np.intp)] for own, sums in nodes
        ]
        logs = points.log_weight + np.concatenate(log_a)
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
