"""The prior's sums by size, c[s] of `sizes`, where they have a closed form.

Terms of one column that nothing ties together are *free*. Given `always` they form a
DPP, which picks a set of eigenvectors in proportion to the product of their
eigenvalues. So c[s] is an elementary symmetric polynomial.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from dppreg.priors.correlation import BLOCK, GRAM_SPREAD, SMALL, KernelMatrix, Product
from dppreg.priors.sizes import SizeSums
from dppreg.priors.space import ModelSpace
from dppreg.priors.symmetric import Symmetric
from dppreg.support.linalg import triangle
from dppreg.support.types import Floats, Ints

#: Unequal odds spoil a ridge's repeated eigenvalue; this many terms can do without it.
_DENSE = 400


@dataclass(frozen=True, eq=False)
class FreeTerms:
    """The free terms' kernel given `always`, with their odds.

    Given `always`, K is B'B + ridge I for B = scales * vectors. On the free columns,
    each times the root of its odds, the first `rank` rows of `vectors` are orthonormal
    and the rest are zero. All is exact unless a ridge and a rank meet unequal odds.
    """

    space: ModelSpace
    terms: Ints
    columns: Ints
    odds: Floats
    matrix: KernelMatrix
    scales: Floats
    vectors: Floats | Product
    rank: int = 0
    ridge: float = 1.0
    log_det_always: float = 0.0

    @classmethod
    def of(cls, space: ModelSpace, terms: Ints) -> "FreeTerms":
        """Under the identity kernel."""
        matrix = KernelMatrix(np.empty(0), np.empty((0, space.starts[-1])), 1.0)
        columns, odds = space.starts[terms], np.exp(log_odds(space)[terms])
        return cls(space, terms, columns, odds, matrix, matrix.values, matrix.vectors)

    def under(self, matrix: KernelMatrix, rough: bool = False) -> "FreeTerms":
        """Under another kernel. `rough` wants three digits, of what models can use."""
        space, terms, odds = self.space, self.terms, self.odds
        scales, vectors, ridge = np.sqrt(matrix.values), matrix.vectors, matrix.ridge
        free = FreeTerms(
            space, terms, self.columns, odds, matrix, scales, vectors, len(scales), ridge
        )  # fmt: skip
        if matrix.is_identity or (len(terms) == vectors.shape[1] and (odds == 1).all()):
            return free
        if vectors is self.matrix.vectors and not space.always:
            ratios = matrix.values / self.matrix.values
            if np.ptp(ratios) < 1e-12 * ratios[0]:
                scales = self.scales * np.sqrt(ratios[0])
                return replace(self, matrix=matrix, scales=scales, ridge=ridge)
        forced, mix = space.columns(space.always), np.diag(scales)
        if k := len(forced):
            # The Schur complement of `always` is again of low rank plus the ridge.
            stacked = np.vstack([mix @ vectors[:, forced], np.sqrt(ridge) * np.eye(k)])
            q, r = np.linalg.qr(stacked, mode="complete")
            mix = q[: len(scales), k : None if ridge else len(scales)].T * scales
            with np.errstate(divide="ignore"):
                free = replace(free, log_det_always=2 * np.log(abs(np.diag(r))).sum())
        used = matrix.values[: space.spare_terms + 1 if rough else None] + ridge
        if len(terms) > SMALL and used[0] < used[-1] * (1e11 if rough else GRAM_SPREAD):
            values, sides = np.linalg.eigh(mix @ free._cover() @ mix.T)
            values, sides = values[::-1], sides[:, ::-1]
            singular = np.sqrt(values[values > 1e-14 * values.max(initial=0)])
        else:
            singular, sides = _graded_svd(mix @ free._span())
        scales = np.append(singular, np.ones(len(mix) - len(singular)))
        turned = Product(sides.T @ mix / scales[:, None], vectors)
        return replace(free, scales=scales, vectors=turned, rank=len(singular))

    def _cover(self) -> Floats:
        """V Q V' for the odds Q, zero off the free columns. V V' is the identity."""
        usual, weights = np.median(self.odds), np.zeros(self.vectors.shape[1])
        weights[self.columns] = self.odds
        cover, unusual = usual * np.eye(self.rank), np.flatnonzero(weights != usual)
        for first in range(0, len(unusual), BLOCK):
            some = unusual[first : first + BLOCK]
            block = self.vectors[:, some]
            cover += block * (weights[some] - usual) @ block.T
        return cover

    def _span(self) -> Floats:
        """A root of `_cover` with independent columns."""
        sides, singular, _ = np.linalg.svd(self.vectors[:, self.columns], False)
        basis = sides[:, singular > 1e-13]
        block = basis.T @ self.vectors[:, self.columns] * np.sqrt(self.odds)
        return basis @ triangle(block.T[np.argsort(-self.odds)]).T

    def without_ridge(self) -> "FreeTerms":
        """The same kernel with the ridge among its rows: exact for any odds."""
        B = self.scales[:, None] * self.vectors[:, self.columns]
        stacked = np.vstack([B, np.sqrt(self.ridge) * np.eye(len(self.terms))])
        scales, sides = _graded_svd((stacked * np.sqrt(self.odds)).T)
        vectors = np.zeros((len(scales), self.vectors.shape[1]))
        vectors[:, self.columns] = sides.T[: len(scales)] / np.sqrt(self.odds)
        return replace(self, scales=scales, vectors=vectors, rank=len(scales), ridge=0)

    @cached_property
    def eigenvalues(self) -> tuple[Floats, float, int]:
        """The first `rank` and any unusual ones; then the usual one, and its count."""
        values, odds = self.scales[: self.rank] ** 2, self.odds
        if not self.ridge or not len(odds):
            return values, 0.0, 0
        if odds.min() == odds.max():
            usual = self.ridge * odds[0]
            return values + usual, usual, len(odds) - self.rank
        # An eigenvector lies on terms in proportion to their odds, and so its part of
        # the ridge is taken from terms that are spread likewise.
        ridges = self.ridge * odds[np.argsort(scattered(len(odds)) / odds)]
        usual, rest = self.ridge * float(np.median(odds)), ridges[self.rank :]
        values = np.append(values + ridges[: self.rank], rest[rest != usual])
        return values, usual, len(odds) - len(values)

    def log_z(self, log_w: Floats) -> Floats:
        """log det(I + w K)."""
        values, usual, copies = self.eigenvalues
        # A large w is taken out of each factor 1 + w x, which then cannot overflow.
        out = np.maximum(log_w, 0)
        factors = np.outer(np.exp(log_w - out), values)
        factors += np.exp(-out)[:, None]
        # Logs are slow, so as many factors as floating point can hold share one.
        many = int(700 / (1 + np.abs(np.log(values)).max(initial=0))) or 1
        products = np.multiply.reduceat(factors, np.arange(0, len(values), many), 1)
        logs = np.log(products).sum(axis=1) + len(values) * out
        return (
            logs + copies * np.logaddexp(0, log_w + np.log(usual)) if copies else logs
        )


def free_inclusion(parts: Iterable[tuple[FreeTerms, Floats]]) -> Floats:
    """The free terms' probabilities, from kernels with their masses by size."""
    probs: Floats = np.zeros(1)
    shared: dict[int, tuple[FreeTerms, Floats]] = {}
    for free, by_size in parts:
        values, usual, copies = free.eigenvalues
        polynomials = Symmetric(values, usual, copies, len(by_size) - 1)
        picked = polynomials.chances(by_size[None])[0][0]
        # A term's chance if it had only the ridge, and what each eigenvector adds.
        known = slice(free.rank, len(values) + (copies > 0))
        ridges, alone = np.append(values, usual)[known], picked[known]
        ranks = np.argsort(ridges)
        ridges, alone = np.append(0.0, ridges[ranks]), np.append(0.0, alone[ranks])
        probs = probs + np.interp(free.ridge * free.odds, ridges, alone)
        own = values[: free.rank] - free.scales[: free.rank] ** 2
        added = picked[: free.rank] - np.interp(own, ridges, alone)
        before = shared.get(id(free.vectors), (free, 0.0))[1]
        shared[id(free.vectors)] = free, before + added
    for free, added in shared.values():
        for first in range(0, len(free.terms) if len(added) else 0, BLOCK):
            some = slice(first, first + BLOCK)
            block = free.vectors[: free.rank, free.columns[some]]
            probs[some] += added @ block**2 * free.odds[some]
    return probs


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """A prior whose optional terms are all free, with at most a limit on their number."""

    space: ModelSpace
    matrix: KernelMatrix
    #: The same terms under any kernel, whose arrays are then shared.
    like: FreeTerms | None = None

    @cached_property
    def free(self) -> FreeTerms:
        like = self.like or FreeTerms.of(self.space, optional_terms(self.space))
        free = like.under(self.matrix)
        return free.without_ridge() if _is_dense(self.space, self.matrix) else free

    @cached_property
    def sums(self) -> SizeSums:
        space, free = self.space, self.free
        logs = Symmetric(*free.eigenvalues, space.spare_terms).logs
        limited = space.spare_terms < len(space.optional)
        log_c = with_always(space, logs + free.log_det_always)
        return SizeSums(log_c, self.log_z if limited else None)

    def log_c(self) -> Floats:
        return self.sums.log_c

    def log_z(self, log_w: Floats) -> Floats:
        """log sum(w**s c[s]) as if there were no limit."""
        always = with_always(self.space, np.array([self.free.log_det_always]))
        return always[-1] + (len(always) - 1) * log_w + self.free.log_z(log_w)

    def inclusion(self, log_a: Floats) -> Floats:
        """Each term's prior probability."""
        return closed_inclusion([self], log_a[None])


def closed_inclusion(forms: list[ClosedForm], log_a: Floats) -> Floats:
    """Each term's prior probability, with a row of `log_a` for each form."""
    space = forms[0].space
    masses = np.exp(log_a + [form.log_c() for form in forms])[:, len(space.always) :]
    probs = np.zeros(space.n_terms)
    probs[list(space.always)] = 1
    frees = [form.free for form in forms]
    probs[frees[0].terms] = free_inclusion(zip(frees, masses, strict=True))
    return np.clip(probs, 0, 1)


def closed_form(space: ModelSpace, matrix: KernelMatrix) -> ClosedForm | None:
    """The prior in closed form, or None where it has to be summed or estimated."""
    if not space.only_size_limits or (space.has_groups and not matrix.is_identity):
        return None
    if len(space.optional) > _DENSE and _is_dense(space, matrix):
        return None
    return ClosedForm(space, matrix)


def _is_dense(space: ModelSpace, matrix: KernelMatrix) -> bool:
    if not (matrix.ridge and len(matrix.values) and space.log_odds):
        return False
    return len({space.log_odds[term] for term in space.optional}) > 1


def log_odds(space: ModelSpace) -> Floats:
    return np.array(space.log_odds or np.zeros(space.n_terms))


def optional_terms(space: ModelSpace) -> Ints:
    return np.array(space.optional, dtype=np.intp)


def with_always(space: ModelSpace, logs: Floats) -> Floats:
    """Sums by the number of optional terms, as sums by size."""
    always = list(space.always)
    return np.append(
        np.full(len(always), -np.inf), logs + log_odds(space)[always].sum()
    )


def scattered(count: int) -> Floats:
    """Numbers that fill (0, 1) evenly, with neighbours far apart."""
    return (np.arange(count) + 1) * (np.sqrt(5) - 1) / 2 % 1


def _graded_svd(A: Floats) -> tuple[Floats, Floats]:
    """The non-zero singular values, and all the left vectors.

    Jacobi's method keeps the digits of small values if rows or columns vary in scale.
    """
    if not A.size:
        return np.empty(0), np.eye(len(A))
    tall = len(A) >= A.shape[1]
    singular, left, right, work, _, info = lapack.dgejsv(
        A if tall else A.T, joba=2, jobu=1 if tall else 0, jobv=0, jobr=0, jobp=0
    )
    if info:
        raise np.linalg.LinAlgError("The SVD of the prior's kernel did not converge.")
    return singular[singular > 0] * (work[0] / work[1]), left if tall else right
