"""A weighted sample of models whose weights sum, size by size, to those of all models.

The terms are decided in turn, and each partial model, or *particle*, branches in two.
It carries the triangular root of the undecided columns' kernel given the terms that it
holds, so the next term's factor in the determinant is on its diagonal. When a size has
too many particles, the heavy ones stay and a systematic sample stands for the light
(Fearnhead and Clifford, 2003). That is unbiased. It is exact if there are few models,
and also if the terms do not affect each other.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaln

from dppreg.priors.normaliser import log_odds, scattered
from dppreg.priors.space import ModelSpace
from dppreg.priors.triangles import Triangles
from dppreg.support.jit import compiled
from dppreg.support.linalg import log_sum
from dppreg.support.thinning import systematic
from dppreg.support.types import Bools, Floats, Ints

#: The independent samples that one run draws.
GROUPS = 4
#: Up to this many columns a particle carries them all, and otherwise a block of them.
_ALL_COLUMNS, _BLOCK_COLUMNS = 400, 24
#: What NumPy's calls cost for a term, however few the particles.
_STEP_SECONDS = 3e-4


class Particles(NamedTuple):
    held: Bools
    group: Ints
    log_weight: Floats


@dataclass(frozen=True, eq=False)
class ParticleFilter:
    """The ways to choose up to `largest` of `terms`, which hold their own parents."""

    space: ModelSpace
    terms: Ints
    largest: int
    #: False under the identity kernel, when there is nothing to carry.
    has_kernel: bool
    #: The nominal cost of what the caller does with each particle at the end.
    last_seconds: float

    @cached_property
    def widths(self) -> Ints:
        return np.diff(self.space.starts)[self.terms]

    @cached_property
    def columns(self) -> Ints:
        return self.space.columns(self.terms.tolist())

    @cached_property
    def children(self) -> list[list[int]]:
        place = {term: j for j, term in enumerate(self.terms.tolist())}
        children: list[list[int]] = [[] for _ in place]
        for term, j in place.items():
            for parent in self.space.parents[term]:
                children[place[parent]].append(j)
        return children

    @cached_property
    def carried(self) -> Ints:
        """How many columns a particle carries as it comes to each term."""
        ends = np.cumsum(self.widths)
        block = (ends - 1) // _BLOCK_COLUMNS * (len(self.columns) > _ALL_COLUMNS)
        last = np.searchsorted(block, block, side="right") - 1
        return (ends[last] - ends + self.widths) * self.has_kernel

    @cached_property
    def step_seconds(self) -> Floats:
        """The nominal cost of each term for one particle."""
        carried, widths = self.carried, self.widths
        seconds = 4e-7 + 1e-9 * carried * (carried / 2 + widths * (4 + carried / 12))
        if self.has_kernel and len(self.columns) > _ALL_COLUMNS:
            k = np.minimum(np.cumsum(widths), self.largest * widths.mean())
            seconds += 5e-11 * (k / 2 + _BLOCK_COLUMNS) ** 3 * widths / _BLOCK_COLUMNS
        seconds[-1:] += self.last_seconds
        return seconds

    @cached_property
    def _log_factorials(self) -> Floats:
        """Infinite at a negative index, so that an impossible choice has no ways."""
        count = len(self.terms)
        return np.append(gammaln(np.arange(count + 1) + 1), np.full(count, np.inf))

    def quotas(self, effort: float) -> tuple[Ints, float]:
        """The particles kept of each size after each term, and their nominal cost."""
        sizes = np.minimum(np.arange(len(self.terms)) + 2, self.largest + 1)
        quota = effort * (self.largest + 1) / sizes / np.sqrt(self.step_seconds * 1e6)
        quota = np.maximum(quota.astype(np.intp), 2)
        every = 2.0 ** np.minimum(np.arange(len(sizes)) + 1, 40)
        seconds = GROUPS * np.minimum(quota * sizes, every) @ self.step_seconds
        return quota, float(seconds) + _STEP_SECONDS * len(sizes)

    def sample(self, roots: Triangles, effort: float, seed: int) -> Particles:
        """One run. With one seed, kernels that are alike have errors that are alike."""
        count, widths, space = len(self.terms), self.widths, self.space
        quotas, rng = self.quotas(effort)[0], np.random.default_rng(seed)
        repulsion, odds = self._log_repulsion(roots.gram), log_odds(space)[self.terms]
        # 1 for a term that is held, and 2 for one that lacks a parent.
        state = np.zeros((GROUPS, count), dtype=np.uint8)
        group = np.arange(GROUPS)
        log_weight: Floats = np.zeros(GROUPS)
        size, used, open_ = 0 * group, 0 * group, 0 * group + count
        for j, width in enumerate(widths.tolist()):
            is_open, children = state[:, j] == 0, self.children[j]
            grown = log_weight + odds[j]
            if self.has_kernel:
                if not roots.carried:
                    held = np.repeat(state[:, :j] == 1, widths[:j], axis=1)
                    roots.start(held, self.carried[j])
                grown += roots.log_gains(width)
            fits = is_open & (size < self.largest) & (grown > -np.inf)
            fits &= used + width <= space.spare_columns
            source = np.append(np.arange(len(size)), np.flatnonzero(fits))
            takes = np.arange(len(source)) >= len(size)
            open_ = (open_ - is_open)[source]
            if children:
                open_[~takes] -= (state[:, children] == 0).sum(axis=1)
            size, used = size[source] + takes, used[source] + width * takes
            group, log_weight = group[source], np.append(log_weight, grown[fits])
            # The log of what the remaining terms may multiply each weight by.
            look_ahead = self._log_completions(j, size, used, open_, log_weight)
            if repulsion is not None:
                done = ((state[:, :j] == 1) @ repulsion[:j, j])[source] + repulsion[
                    j, j
                ] * takes
                rate = np.minimum(1.3, 2 * (size + 1) / (j + 2))
                look_ahead += done * rate * open_ / max(count - j - 1, 1)
            cell = size * GROUPS + group
            uniforms = rng.random(GROUPS * (self.largest + 1))
            kept, log_weight = _resample(
                cell, log_weight, look_ahead, quotas[j], uniforms
            )
            source, takes = source[kept], takes[kept]
            group, size, used, open_ = group[kept], size[kept], used[kept], open_[kept]
            state = state[source]
            state[:, j] = takes
            if children:
                state[np.flatnonzero(~takes)[:, None], children] = 2
            if self.has_kernel:
                roots.advance(source, takes, width)
        return Particles(state == 1, group, log_weight)

    def _log_completions(
        self, j: int, size: Ints, used: Ints, open_: Ints, log_weight: Floats
    ) -> Floats:
        """The log of how much each particle stands to gain from the terms after j.

        With m of them open to it, it can grow by u in C(m, u) ways. Each final size
        has an equal say.
        """
        spare = self.space.spare_columns
        if not self.space.has_heredity and spare < len(self.columns):
            narrowest = np.cumsum(np.sort(self.widths[j + 1 :]))
            open_ = narrowest.searchsorted(spare - used, side="right")
        span = open_.max() + 1
        if open_.min() == span - 1:
            return np.zeros(len(size))
        kind = size * span + open_
        best = np.full(kind.max() + 1, -np.inf)
        np.maximum.at(best, kind, log_weight)
        kinds = np.flatnonzero(best > -np.inf)[:, None]
        m, more = kinds % span, np.arange(self.largest + 1) - kinds // span
        logs = self._log_factorials
        growth = logs[m] - logs[more] - logs[m - more]
        shares = growth - (growth + best[kinds]).max(axis=0).clip(-1e100)
        best[kinds[:, 0]] = log_sum(shares, axis=1)
        return best[kind]

    def _log_repulsion(self, gram: Floats) -> Floats | None:
        """Roughly, the log of the factor by which term i costs the terms after j.

        It is taken at w = 1 in two ways that both overstate it: as if those terms did
        not affect each other, and as if they could be held column by column.
        """
        if not 0 < len(gram) <= _ALL_COLUMNS:
            return None
        firsts, add = np.cumsum(self.widths) - self.widths, np.add.reduceat
        scale = np.diag(gram) + 1e-300
        overlap = add(add(gram**2 / scale / scale[:, None], firsts), firsts, axis=1)
        rank = np.minimum.outer(self.widths, self.widths)
        each = np.log((1 + np.maximum(1 - overlap / rank, 0) ** rank) / 2)
        by_pairs = each.sum(axis=1)[:, None] - np.cumsum(each, axis=1)
        # The variance of a column given others, each seen with noise of variance 1.
        noisy = gram + (1 + 1e-12 * scale.max()) * np.eye(len(gram))
        precision = np.cumsum(lapack.dtrtri(np.linalg.cholesky(noisy), 1)[0] ** 2, 0)
        left = 1 / np.maximum(precision[firsts + self.widths - 1].T, 1e-300) - 1
        logs = add(np.log(np.maximum(left, 1e-12)), firsts)
        return np.maximum(by_pairs, logs[:, -1:] - logs)


def order(space: ModelSpace, terms: Ints) -> Ints:
    """Parents first; then wide terms, while there are few particles to carry them."""
    parents = {q for term in terms.tolist() for q in space.parents[term]}
    depth = [len(space.parents[t]) if t in parents else np.inf for t in terms.tolist()]
    # Neighbours are often alike, and the first terms should be typical of the rest.
    widths = np.diff(space.starts)[terms]
    return terms[np.lexsort((scattered(len(terms)), -widths, np.array(depth)))]


def _resample(
    cell: Ints, log_weight: Floats, look_ahead: Floats, quota: int, uniforms: Floats
) -> tuple[Ints, Floats]:
    """The particles to keep, at most `quota` in a cell, and their new weights."""
    within = (look_ahead - look_ahead.min()) / (np.ptp(look_ahead) + 1)
    ranks = np.argsort(cell + within, kind="stable")
    log_weight, chances = log_weight[ranks], np.empty(len(ranks))
    _chances(
        log_weight + look_ahead[ranks], np.cumsum(np.bincount(cell)), quota, chances
    )
    kept = systematic(chances, uniforms[cell[ranks]])
    return ranks[kept], log_weight[kept] - np.log(chances[kept])


@compiled
def _chances(log_importance: Floats, ends: Ints, quota: int, out: Floats) -> None:
    """In each cell, min(1, importance / cutoff), at the cutoff that fills the quota."""
    for cell in range(len(ends)):
        first = ends[cell - 1] if cell else 0
        logs, p = log_importance[first : ends[cell]], out[first : ends[cell]]
        top = -np.inf
        for x in logs:
            top = max(top, x)
        for i in range(len(p)):
            p[i] = math.exp(max(logs[i] - top, -600.0))
        cutoff, sure = (0.0, 0) if len(p) <= quota else (np.inf, -1)
        while cutoff:
            heavy, light = 0, 0.0
            for x in p:
                heavy += x > cutoff
                light += x * (x <= cutoff)
            if heavy == sure or heavy >= quota:
                break
            cutoff, sure = light / (quota - heavy), heavy
        for i in range(len(p)):
            p[i] = 1.0 if p[i] >= cutoff else p[i] / cutoff
