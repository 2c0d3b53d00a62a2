"""Credible sets: groups of substitutes of which the model holds at least one.

A set grows from its likeliest member, by the term that adds most to its probability,
and then loses the members that it can spare. The first round admits only terms that
mostly come without the members so far. That keeps two effects apart even if they are
correlated. The second round takes any set that is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dppreg.engine.coverage import Coverage
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.priors.space import Model
from dppreg.support.types import Bools, Floats, Ints

#: Only this many of the likeliest terms are considered, and this many for one set.
_MOST_TERMS, _MOST_MEMBERS = 20_000, 2_000
#: Work is counted in the terms of models that are read. One search turns back from dead
#: ends until it has done the first amount, and any search until failed ones have done
#: the second. A round ends when they have done the third, which takes about a second.
_TURN_BACK, _ANY_TURN_BACK, _GIVE_UP = 3e6, 1e7, 1e8
#: The largest error in a probability from an exact fit's shortlist, if all is sampled.
_DOUBT = 0.02
_ROUNDING = 1e-12


class CredibleSet(NamedTuple):
    terms: Model
    prob: float
    min_corr: float


def credible_sets(
    posterior: Posterior, level: float, min_corr: float
) -> list[CredibleSet]:
    """The sets, in the order of their first terms."""
    probs = posterior.inclusion
    is_used = probs >= level
    sets = [
        CredibleSet((j,), float(probs[j]), 1.0)
        for j in np.flatnonzero(is_used).tolist()
    ]
    terms = np.flatnonzero(~is_used & (probs > 1e-9))
    terms = terms[np.argsort(-probs[terms].round(9), kind="stable")][:_MOST_TERMS]
    circles = list(_circles(posterior.problem, terms, probs, level, min_corr))
    if not circles:
        return sets
    shortlist = posterior.shortlist
    coverage = posterior.coverage
    hope = level - _DOUBT * max(1 - shortlist.exact_share, 0) ** 0.5 - 1e-6
    circles = [circle for circle in circles if coverage.prob_any(circle) >= hope]
    for least_alone in 0.5, 0.0:
        wasted = 0.0
        for circle in circles:
            rest = circle[~is_used[circle]]
            if is_used[circle[0]] or wasted > _GIVE_UP or probs[rest].sum() < hope:
                continue
            search = _Search(posterior, rest, coverage.among(rest), level, hope)
            patience = min(_TURN_BACK, _ANY_TURN_BACK - wasted)
            if found := search.run(min_corr - _ROUNDING, least_alone, patience):
                sets.append(found)
                is_used[list(found.terms)] = True
            else:
                wasted += search.work
    return sorted(sets)


def correlations(problem: Problem, first: Ints, second: Ints, least: float) -> Floats:
    """The terms' first canonical correlations. Those below `least` are upper bounds."""
    space, root = problem.space, problem.kernel.correlation.root
    cross = root[:, space.columns(first.tolist())].T
    cross = cross @ root[:, space.columns(second.tolist())]
    heights, widths = np.diff(space.starts)[first], np.diff(space.starts)[second]
    if cross.shape == (len(first), len(second)):
        return np.minimum(np.abs(cross), 1)
    # A term's columns are orthonormal, so it is a block's largest singular value.
    tops, lefts = np.cumsum(heights) - heights, np.cumsum(widths) - widths
    sizes = np.sqrt(np.add.reduceat(np.add.reduceat(cross**2, tops), lefts, axis=1))
    for height in np.unique(heights[heights > 1]):
        for width in np.unique(widths[widths > 1]):
            alike = (heights == height)[:, None] & (widths == width)
            i, j = np.nonzero(alike & (sizes >= least))
            rows = tops[i, None, None] + np.arange(height)[:, None]
            blocks = cross[rows, lefts[j, None, None] + np.arange(width)]
            sizes[i, j] = np.linalg.svd(blocks, compute_uv=False)[:, 0]
    return np.minimum(sizes, 1)


def _circles(
    problem: Problem, terms: Ints, probs: Floats, level: float, min_corr: float
) -> Iterator[Ints]:
    """Each term that could lead a set, followed by the less likely ones near it."""
    least = min_corr - _ROUNDING
    leaders = np.count_nonzero(probs[terms] >= level / _MOST_MEMBERS)
    for start in range(0, leaders, 256):
        later = terms[start:]
        if probs[later].sum() < level - _ROUNDING:
            return
        is_near = (
            correlations(problem, later[: min(256, leaders - start)], later, least)
            >= least
        )
        for i, row in enumerate(is_near):
            circle = np.append(later[i], later[i + 1 :][row[i + 1 :]])[:_MOST_MEMBERS]
            if probs[circle].sum() >= level - _ROUNDING:
                yield circle


@dataclass(eq=False)
class _Search:
    """For a set that holds the first of `terms`. Members are places in `terms`."""

    posterior: Posterior
    terms: Ints
    coverage: Coverage
    level: float
    #: The posterior is asked, which can take a pass, if the shortlist gives this much.
    hope: float
    work: float = 0.0
    _asked: dict[Model, float] = field(default_factory=dict)

    def run(
        self, min_corr: float, least_alone: float, patience: float
    ) -> CredibleSet | None:
        corr = correlations(self.posterior.problem, self.terms, self.terms, min_corr)
        self.work += 5 * (corr.size + self.coverage.held.nnz)
        members = self._grow(corr >= min_corr, least_alone, patience)
        if members is None:
            return None
        members = self._pruned(members)
        weakest = corr[np.ix_(members, members)].min()
        return CredibleSet(self._model(members), self._prob(members), float(weakest))

    def _grow(
        self, is_near: Bools, least_alone: float, patience: float
    ) -> list[int] | None:
        """Depth first: with the best term that could join, or else without it."""
        coverage, stack = self.coverage, [([0], np.arange(len(is_near)) > 0)]
        while stack:
            members, is_open = stack.pop()
            self.work += coverage.held.nnz + 10_000
            if self._reaches(members):
                return members
            alone = coverage.alone(members)
            is_open = is_open & (alone >= least_alone) & (alone > 1e-200)
            others = np.flatnonzero(is_open).tolist()
            if others and coverage.prob_any(members + others) >= self.hope:
                best = others[(alone * coverage.inclusion)[others].round(12).argmax()]
                is_open[best] = False
                stack.append((members, is_open))
                stack.append(([*members, best], is_open & is_near[best]))
            elif self.work > patience:
                break
        return None

    def _pruned(self, members: list[int]) -> list[int]:
        """Without those that can be spared, the least likely first."""
        count = 0
        while count != len(members):
            count = len(members)
            for member in sorted(members, reverse=True):
                fewer = [other for other in members if other != member]
                if self._reaches(fewer):
                    members = fewer
        return members

    def _reaches(self, members: list[int]) -> bool:
        most = self.coverage.inclusion[members].sum() + _ROUNDING
        if most < self.level or self.coverage.prob_any(members) < self.hope:
            return False
        return self._prob(members) >= self.level

    def _prob(self, members: list[int]) -> float:
        model = self._model(members)
        if model not in self._asked:
            self._asked[model] = self.posterior.prob_any(model)
        return self._asked[model]

    def _model(self, members: list[int]) -> Model:
        return tuple(sorted(self.terms[members].tolist()))
