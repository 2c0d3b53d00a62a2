"""The prior's sums by size at a few shapes, when not all terms are free.

The other terms are *tied*: by having several columns, a parent, a child or odds of
their own. Particles choose among those, and the free terms are summed for each choice.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.normaliser import FreeTerms, free_inclusion, log_odds, optional_terms
from dppreg.priors.particles import GROUPS, ParticleFilter, Particles, order
from dppreg.priors.space import ModelSpace
from dppreg.priors.symmetric import Symmetric
from dppreg.priors.triangles import Triangles, factor
from dppreg.support.linalg import log_sum
from dppreg.support.types import Bools, Floats, Ints

#: Fewer free terms than this are left to the particles, which have no bias.
_FEWEST_FREE = 60
#: The terms with the largest unusual odds are tied, up to this many.
_MOST_UNUSUAL = 12
#: The numbers of free terms at which their effect on the tied ones is worked out.
_POINTS = 10


@dataclass(eq=False)
class TiedSums:
    """Sums by the number of optional terms, up to `top`, and for each matrix.

    Sizes beyond `reach` are left out if they would cost anything.
    """

    space: ModelSpace
    matrices: list[KernelMatrix]
    reach: int
    #: The free terms' kernels, which do not depend on the limits and so are shared.
    known: dict[bytes, list[FreeTerms]]
    #: For each run and matrix: the logs by group and size, and what `_tally` holds.
    _logs: list[list[Floats]] = field(default_factory=list)
    _held: list[list[Floats]] = field(default_factory=list)

    @cached_property
    def sampler(self) -> ParticleFilter:
        space, terms = self.space, optional_terms(self.space)
        has_kernel = not all(matrix.is_identity for matrix in self.matrices)
        is_tied = np.zeros(space.n_terms, dtype=bool)
        if has_kernel or not limits_only_terms(space):
            is_tied = np.diff(space.starts) > 1
        for term in space.optional if space.has_heredity else ():
            if space.parents[term]:
                is_tied[[term, *space.parents[term]]] = True
        free = terms[~is_tied[terms]]
        if has_kernel and len(free) < _FEWEST_FREE:
            is_tied[free] = True
        elif has_kernel and any(matrix.ridge for matrix in self.matrices):
            odds = log_odds(space)[free]
            unusual = np.flatnonzero(odds != np.median(odds))
            unusual = unusual[np.argsort(-odds[unusual])[:_MOST_UNUSUAL]]
            is_tied[free[unusual]] = True
        tied = order(space, terms[is_tied[terms]])
        largest = min(len(tied), space.spare_terms, self.reach)
        k = np.diff(space.starts)[tied].sum() * largest / max(len(tied), 1)
        last = has_kernel * (len(tied) < len(terms)) * _POINTS * 3e-11 * (k + 12) ** 3
        return ParticleFilter(space, tied, largest, has_kernel, last)

    @cached_property
    def top(self) -> int:
        whole = self.sampler.largest == len(self.sampler.terms)
        return self.space.spare_terms if whole else self.sampler.largest

    @cached_property
    def _frees(self) -> list[FreeTerms]:
        terms = np.setdiff1d(optional_terms(self.space), self.sampler.terms)
        frees = self.known.setdefault(terms.tobytes(), [])
        for matrix in self.matrices[len(frees) :]:
            last = frees[-1] if frees else FreeTerms.of(self.space, terms)
            frees.append(last.under(matrix, rough=True))
        return frees

    @property
    def runs(self) -> int:
        return len(self._logs)

    def run(self, effort: float, seed: int) -> None:
        roots, logs, held = Triangles(), [], []
        for matrix, free in zip(self.matrices, self._frees, strict=True):
            sampler = self.sampler
            columns = sampler.columns[: None if sampler.has_kernel else 0]
            root = free.scales[:, None] * free.vectors[:, columns]
            is_singular = (
                not matrix.ridge and len(matrix.values) < matrix.vectors.shape[1]
            )
            floor = is_singular * 1e-20 * matrix.values.min(initial=1)
            roots.use(root, matrix.ridge, floor)
            particles = sampler.sample(roots, effort, seed)
            by_size, shares = self._tally(particles, free, root)
            logs.append(by_size + free.log_det_always)
            held.append(shares)
        self._logs.append(logs)
        self._held.append(held)

    def logs(self, leave_out: int | None) -> Floats:
        """A row for each matrix."""
        logs = np.array(self._logs)[:, :, np.arange(GROUPS) != leave_out]
        return log_sum(log_sum(logs, axis=2), axis=0) - np.log(
            self.runs * logs.shape[2]
        )

    def inclusion(self, masses: Floats) -> Floats:
        """The optional terms' probabilities, given the mass by matrix and size."""
        tied, probs = self.sampler.terms, np.zeros(self.space.n_terms)
        held = masses[:, :, None] * np.mean(self._held, axis=0)
        probs[tied] = held[:, :, : len(tied)].sum(axis=(0, 1))
        by_free = np.zeros_like(masses)
        for count in range(self.sampler.largest + 1):
            by_free[:, : self.top + 1 - count] += held[:, count:, len(tied) + count]
        frees = self._frees
        probs[frees[0].terms] = free_inclusion(zip(frees, by_free, strict=True))
        return probs

    def _tally(
        self, particles: Particles, free: FreeTerms, root: Floats
    ) -> tuple[Floats, Floats]:
        """log c by group and size; and by size, each tied term's and count's share."""
        held, sampler = particles.held, self.sampler
        counts = held.sum(axis=1)
        logs = np.full((len(held), self.top + 1), -np.inf)
        extra = self._free_logs(held, free, root) + particles.log_weight[:, None]
        room = self.space.spare_columns - held @ sampler.widths
        extra[np.arange(extra.shape[1]) > room[:, None]] = -np.inf
        for count in np.unique(counts):
            part = extra[counts == count, : self.top + 1 - count]
            logs[counts == count, count : count + part.shape[1]] = part
        tops = np.maximum(logs.max(axis=0), -1e300)
        weights = np.exp(logs - tops)
        by_group = np.eye(GROUPS)[particles.group].T @ weights
        marks = np.hstack([held, np.eye(sampler.largest + 1)[counts]])
        shares = weights.T @ marks / np.maximum(by_group.sum(axis=0), 1)[:, None]
        with np.errstate(divide="ignore"):
            return np.log(by_group) + tops, shares

    def _free_logs(self, held: Bools, free: FreeTerms, root: Floats) -> Floats:
        """For each particle, log c[t] of the free terms given those that it holds.

        Picking an eigenvector u of the free terms takes a multiple of u u' from the
        tied columns' kernel. We take the mean of that over the picks of t vectors,
        which is exact for one tied column, and correct it to second order for more.
        """
        polynomials = Symmetric(*free.eigenvalues, min(self.top, len(free.terms)))
        logs = polynomials.logs[polynomials.logs > -np.inf]
        if not (free.rank and root.size):
            return np.tile(logs, (len(held), 1))
        from scipy.interpolate import PchipInterpolator

        points = np.ceil(np.linspace(0, 1, _POINTS) ** 2 * (len(logs) - 1))
        points, sizes = np.unique(points).astype(np.intp), np.arange(len(logs))
        if len(points) < 2:
            return np.zeros((len(held), 1))
        by_size = points[:, None] == np.arange(polynomials.degree + 1)
        picked, passed = polynomials.chances(1.0 * by_size)
        values, rank = polynomials.values[: free.rank], free.rank
        ridges = np.maximum(1 - free.scales[:rank] ** 2 / values, 0)
        left = np.ones((len(points), len(root)))
        left[:, :rank] = passed[:, :rank] + picked[:, :rank] * ridges
        models, places = _distinct(np.repeat(held, self.sampler.widths, axis=1))
        ridge, nothing = free.ridge * np.eye(root.shape[1]), np.empty((len(models), 0))
        dets = [factor(root.T * row @ root + ridge, models, nothing, 0) for row in left]
        known = np.maximum(dets, -1e4)
        effect = PchipInterpolator(points, (known - known[0]).T, axis=1)
        # At a fixed t the picks are not independent: their covariance sums to zero.
        spread = picked * passed
        variance = spread[:, :-1].sum(axis=1) + polynomials.copies * spread[:, -1]
        pairs = 1 - 1 / np.maximum(models.sum(axis=1, keepdims=True), 1)
        second = pairs * np.interp(sizes, points, variance) * effect(sizes, 1) ** 2 / 2
        return logs + (effect(sizes) - second)[places]


def _distinct(rows: Bools) -> tuple[Bools, Ints]:
    _, firsts, places = np.unique(
        np.packbits(rows, axis=1), axis=0, return_index=True, return_inverse=True
    )
    return rows[firsts], places.ravel()


def limits_only_terms(space: ModelSpace) -> bool:
    """Whether any `spare_terms` optional terms fit within the limit on columns."""
    widest = np.sort(np.diff(space.starts)[optional_terms(space)])[::-1]
    return bool(widest[: space.spare_terms].sum() <= space.spare_columns)
