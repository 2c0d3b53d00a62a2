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

from dppreg.engine.blocks import RARE, correlations, find_blocks
from dppreg.engine.coverage import Coverage
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.priors.space import Model
from dppreg.support.types import Bools, Floats, Ints

#: Only this many of the likeliest terms are considered, beside those of blocks, and this
#: many for one set.
_MOST_TERMS, _MOST_MEMBERS = 20_000, 10_000
#: A term can start a set if it has this share of the level, or is the first of a block.
_LEAST_SHARE = 1 / 2000
#: A set grows by one term at a time, and by one more for every so many that it has.
_ONE_BY_ONE = 64
#: Terms whose correlations with the others are taken at once.
_CHUNK = 256
#: Work is counted in the terms of models that are read. One search turns back from dead
#: ends until it has done the first amount, and any search until failed ones have done
#: the second. A round ends when they have done the third, which takes about a second.
_TURN_BACK, _ANY_TURN_BACK, _GIVE_UP = 3e6, 1e7, 1e8
#: The largest error in a probability from an exact fit's shortlist, if all is sampled.
_SHORTLIST_ERROR = 0.02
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
    blocks = find_blocks(posterior.problem, probs * ~is_used)
    neighbourhoods = list(
        _neighbourhoods(posterior.problem, probs * ~is_used, blocks, level, min_corr)
    )
    if not neighbourhoods:
        return sets
    shortlist = posterior.shortlist
    coverage = posterior.coverage
    cutoff = level - _SHORTLIST_ERROR * max(1 - shortlist.exact_share, 0) ** 0.5 - 1e-6
    neighbourhoods = [
        near for near in neighbourhoods if coverage.prob_any(near) >= cutoff
    ]
    # Choosing terms by the few draws that each is in would flatter the set's probability.
    pools = blocks * (probs < RARE) * (posterior.precision is not None)
    for least_alone in 0.5, 0.0:
        wasted = 0.0
        for near in neighbourhoods:
            rest = near[~is_used[near]]
            if is_used[near[0]] or wasted > _GIVE_UP or probs[rest].sum() < cutoff:
                continue
            search = _SetSearch(
                posterior, rest, coverage.among(rest), pools[rest], level, cutoff
            )
            most_work = min(_TURN_BACK, _ANY_TURN_BACK - wasted)
            if found := search.run(min_corr - _ROUNDING, least_alone, most_work):
                sets.append(found)
                is_used[list(found.terms)] = True
            else:
                wasted += search.work
    return sorted(sets)


def _neighbourhoods(
    problem: Problem, probs: Floats, blocks: Ints, level: float, min_corr: float
) -> Iterator[Ints]:
    """Each term that could lead a set, followed by the less likely ones near it."""
    least, terms = min_corr - _ROUNDING, np.flatnonzero(probs > 1e-9)
    terms = terms[np.argsort(-probs[terms].round(9), kind="stable")]
    may_lead = probs[terms] >= level * _LEAST_SHARE
    blocks = blocks[terms]
    may_lead[np.unique(blocks, return_index=True)[1]] = True
    kept = (blocks > 0) | (np.arange(len(terms)) < _MOST_TERMS)
    terms, leaders = terms[kept], np.flatnonzero(may_lead[kept])
    for start in range(0, len(leaders), _CHUNK):
        some = leaders[start : start + _CHUNK]
        later = terms[some[0] :]
        if probs[later].sum() < level - _ROUNDING:
            return
        is_near = correlations(problem, terms[some], later, least) >= least
        for i, row in zip(some - some[0], is_near, strict=True):
            near = np.append(later[i], later[i + 1 :][row[i + 1 :]])[:_MOST_MEMBERS]
            if probs[near].sum() >= level - _ROUNDING:
                yield near


@dataclass(eq=False)
class _SetSearch:
    """For a set that holds the first of `terms`. Members are places in `terms`."""

    posterior: Posterior
    terms: Ints
    coverage: Coverage
    #: As for `Coverage.alone`.
    pools: Ints
    level: float
    #: The posterior is asked, which can take a pass, if the shortlist gives this much.
    cutoff: float
    work: float = 0.0
    _asked: dict[Model, float] = field(default_factory=dict)

    def run(
        self, min_corr: float, least_alone: float, most_work: float
    ) -> CredibleSet | None:
        is_near = np.zeros((len(self.terms),) * 2, dtype=bool)
        for rows, corr in self._correlations(self.terms, min_corr):
            is_near[rows, rows.start :] = corr >= min_corr
        is_near |= is_near.T
        self.work += 5 * (is_near.size + self.coverage.held.nnz)
        members = self._grow(is_near, least_alone, most_work)
        if members is None:
            return None
        members = self._pruned(members)
        parts = self._correlations(self.terms[members], min_corr)
        weakest = min(corr.min() for _, corr in parts)
        return CredibleSet(self._model(members), self._prob(members), float(weakest))

    def _correlations(
        self, terms: Ints, least: float
    ) -> Iterator[tuple[slice, Floats]]:
        """Some rows at a time, from the diagonal on."""
        problem = self.posterior.problem
        for first in range(0, len(terms), 2 * _CHUNK):
            rows = slice(first, first + 2 * _CHUNK)
            yield rows, correlations(problem, terms[rows], terms[first:], least)

    def _grow(
        self, is_near: Bools, least_alone: float, most_work: float
    ) -> list[int] | None:
        """Depth first: with the best term that could join, or else without it."""
        coverage, stack = self.coverage, [([0], np.arange(len(is_near)) > 0)]
        while stack:
            members, is_open = stack.pop()
            self.work += coverage.held.nnz + 10_000
            if self._reaches(members):
                return members
            alone = coverage.alone(members, self.pools)
            is_open = is_open & (alone >= least_alone) & (alone > 1e-200)
            others = np.flatnonzero(is_open).tolist()
            if others and coverage.prob_any(members + others) >= self.cutoff:
                gains = (alone * coverage.inclusion)[others].round(12)
                order = np.argsort(-gains, kind="stable")[
                    : 1 + len(members) // _ONE_BY_ONE
                ]
                is_open[others[order[0]]] = False
                stack.append((members, is_open))
                stack.append(
                    _joined(members, [others[i] for i in order], is_open, is_near)
                )
            elif self.work > most_work:
                break
        return None

    def _pruned(self, members: list[int]) -> list[int]:
        """Without those that can be spared, the least likely first."""
        count, spare = 0, self._spare(members)
        while count != len(members):
            count = len(members)
            for member in sorted(members, reverse=True):
                if member not in spare:
                    continue
                fewer = [other for other in members if other != member]
                if self._reaches(fewer):
                    members, spare = fewer, self._spare(fewer)
        return members

    def _spare(self, members: list[int]) -> set[int]:
        """Those without which the shortlist gives enough."""
        is_spare = self.coverage.without_each(members) >= self._enough
        return set(np.array(members)[is_spare].tolist())

    def _reaches(self, members: list[int]) -> bool:
        most = self.coverage.inclusion[members].sum() + _ROUNDING
        if most < self.level or self.coverage.prob_any(members) < self._enough:
            return False
        return self._prob(members) >= self.level

    @property
    def _enough(self) -> float:
        """A sampled posterior knows no more than its shortlist."""
        return self.cutoff if self.posterior.precision is None else self.level - 1e-6

    def _prob(self, members: list[int]) -> float:
        model = self._model(members)
        if model not in self._asked:
            self._asked[model] = self.posterior.prob_any(model)
        return self._asked[model]

    def _model(self, members: list[int]) -> Model:
        return tuple(sorted(self.terms[members].tolist()))


def _joined(
    members: list[int], best: list[int], is_open: Bools, is_near: Bools
) -> tuple[list[int], Bools]:
    """The members with the first of `best` and such others as suit, and who is open then."""
    members, is_open = members.copy(), is_open.copy()
    for term in best:
        if term == best[0] or is_open[term]:
            members.append(term)
            is_open &= is_near[term]
            is_open[term] = False
    return members, is_open
