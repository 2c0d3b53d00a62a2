"""A quadratic form in the coefficients, reduced to what every model needs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from dppreg.support.linalg import (
    DEPENDENT,
    independent,
    is_conditioned,
    lengths,
    triangle,
)
from dppreg.support.types import Bools, Floats, Ints

_BLOCK_ROWS = 2048
#: Cross-products are worth their checks from this many columns, and this much arithmetic.
_MANY_COLUMNS, _MUCH_WORK = 100, 1e9
#: They serve for unit columns with this pivot or more, and keep eleven of its digits.
_SOUND_PIVOT = 1e-5


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The regression on Z, the centred columns with a flat prior, in the data's units.

    Attributes
    ----------
    width, candidates, columns
        How many columns the design has; which of them are X; and which are Z, less
        any that are aliased.
    inverse
        The inverse of Z's triangular factor.
    on_x, on_y
        The least squares coefficients of X and of y on Z.
    unexplained
        The share of y's sum of squares that Z leaves.
    """

    width: int
    candidates: Ints
    columns: Ints
    mean: Floats
    inverse: Floats
    on_x: Floats
    on_y: Floats
    unexplained: float

    @classmethod
    def none(cls, width: int) -> "Adjustment":
        no, every = np.empty(0), np.arange(width)
        return cls(
            width, every, every[:0], no, np.empty((0, 0)), np.empty((0, width)), no, 1.0
        )


@dataclass(frozen=True, eq=False)
class Reduced:
    """At most P + 2 rows with the cross-products of the standardised data.

    Standardised means centred (if there is an intercept), weighted, freed of the
    adjusted terms, and scaled so that y and each column of X have unit length. The
    engines work in these units throughout: T = 1. A column that can never add anything
    to a model is zero, and so is a y that leaves nothing to explain. `n` is the number of
    rows less the adjusted terms' rank, or whatever gives `dof`.
    """

    X: Floats
    y: Floats
    n: int
    intercept: bool
    total_weight: float
    x_mean: Floats
    x_scale: Floats
    y_mean: float
    y_scale: float
    adjustment: Adjustment | None = None
    #: The n in a prior on g, if it does not follow from `n`.
    count: int | None = None

    @property
    def dof(self) -> int:
        return self.n - self.intercept

    @cached_property
    def flat(self) -> Adjustment:
        return self.adjustment or Adjustment.none(self.X.shape[1])

    @property
    def nobs(self) -> int:
        return self.count or self.n + len(self.flat.columns)

    @cached_property
    def least_rss(self) -> float:
        """A lower bound on every model's RSS: that of all the columns together."""
        if self.X.shape[0] <= self.X.shape[1]:
            return 0.0
        return float(triangle(np.column_stack([self.X, self.y]))[-1, -1] ** 2)

    @cached_property
    def independent(self) -> Bools:
        """Which columns do not depend on those before them."""
        return independent(self.X)

    @cached_property
    def deficiency(self) -> int:
        """At least the number of columns that others span."""
        rows, width = self.X.shape
        return width if rows < width else int((~self.independent).sum())

    def form(self, candidates: Bools) -> "Quadratic":
        """Undo the reduction, for the adjusted columns and then these candidates."""
        flat, root = self.flat, np.linalg.inv(self.flat.inverse)
        R = linalg.block_diag(root, (self.X * self.x_scale)[:, candidates])
        R[: len(root), len(root) :] = root @ flat.on_x[:, candidates]
        Z = np.append(root @ flat.on_y, self.y * self.y_scale)[:, None]
        x_mean, y_mean = np.append(flat.mean, self.x_mean[candidates]), [self.y_mean]
        return Quadratic(R, Z, x_mean, np.array(y_mean), self.total_weight, self.nobs)


class Quadratic(NamedTuple):
    """For the slopes b, the intercept a, and each response's column of Z and y_mean,

        |Z - R b|^2 + total_weight (y_mean - a - x_mean b)^2.

    Least squares on n rows makes it, and so do estimates with their covariance.
    """

    R: Floats
    Z: Floats
    x_mean: Floats
    y_mean: Floats
    total_weight: float
    n: int

    @classmethod
    def of_rows(cls, X: Floats, Y: Floats, weights: Floats | None) -> "Quadratic":
        n, width = X.shape
        large = n > width >= _MANY_COLUMNS and n * width**2 >= _MUCH_WORK
        parts = _by_cholesky(X, Y, weights) if large else None
        parts = parts or (_centre if width >= n else _triangularise)(X, Y, weights)
        return cls(*parts, float(n if weights is None else weights.sum()), n)

    @classmethod
    def of_estimates(
        cls, params: Floats, cov: Floats, intercept: bool, df: int
    ) -> "Quadratic":
        """df + (b - params)' cov^-1 (b - params), where any intercept comes first."""
        # If cov = U U' for an upper triangle U, then U^-1 is the root that is wanted.
        upper = np.linalg.cholesky(cov[::-1, ::-1])[::-1, ::-1]
        root = linalg.solve_triangular(upper, np.eye(len(cov)))
        return cls.of_root(root, root @ params, intercept, df)

    @classmethod
    def of_root(cls, root: Floats, z: Floats, intercept: bool, df: int) -> "Quadratic":
        """df + |z - root b|^2, where any intercept comes first, and only in the first row."""
        if not intercept:
            root, z = linalg.block_diag(1.0, root), np.append(0.0, z)
        first = root[0, 0]
        R = np.asfortranarray(np.vstack([root[1:, 1:], np.zeros(root.shape[1] - 1)]))
        Z = np.append(z[1:], np.sqrt(df))[:, None]
        return cls(
            R, Z, root[0, 1:] / first, z[:1] / first, float(first**2), df + intercept
        )


def reduce_form(
    form: Quadratic,
    intercept: bool,
    candidates: Ints | None = None,
    adjusted: Ints | None = None,
) -> tuple[list[Reduced], Floats]:
    """Reduce the form, which is overwritten, for each response; the results share one X.

    Only the columns `candidates` are kept, once those `adjusted` are regressed out.
    Also returns the candidates centred whatever `intercept` is, for the kernel.
    """
    R, Z, x_mean, y_mean, total_weight, n = form
    adjusted = np.empty(0, dtype=np.intp) if adjusted is None else adjusted
    centred, level = R, np.sqrt(total_weight) * x_mean
    if not intercept:
        R, Z = np.vstack([level, R]), np.vstack([np.sqrt(total_weight) * y_mean, Z])
        x_mean, y_mean = 0 * x_mean, 0 * y_mean
        # Centring leaves only the rounding error of a constant column.
        centred = centred * (lengths(centred) > 1e-15 * np.abs(level))
        centred = _residuals(centred, Z[:0, :0], candidates, adjusted)[0]
    before = lengths(Z)
    unit, x_scale, Z, flat = _residuals(R, Z, candidates, adjusted)
    y_scale, reduced = lengths(Z), []
    for j, (mean, scale) in enumerate(
        zip(y_mean.tolist(), y_scale.tolist(), strict=True)
    ):
        left = (scale / (before[j] or 1)) ** 2
        own = replace(
            flat, mean=x_mean[flat.columns], on_y=flat.on_y[:, j], unexplained=left
        )
        reduced.append(
            Reduced(
                unit, Z[:, j] / (scale or 1), n - len(flat.columns), intercept, total_weight,
                x_mean[flat.candidates], x_scale, mean, scale, own,
            )
        )  # fmt: skip
    return reduced, unit if intercept else centred


def _residuals(
    R: Floats, Z: Floats, candidates: Ints | None, adjusted: Ints
) -> tuple[Floats, Floats, Floats, Adjustment]:
    """The candidates' residuals at unit length, their lengths, and those of Z.

    R may be overwritten. The adjustment lacks what belongs to a single response.
    """
    width, norms = R.shape[1], lengths(R)
    Z = Z if Z.size else np.empty((len(R), 0))
    flat = replace(Adjustment.none(width), on_y=Z[:0])
    X, scale = R, norms
    if candidates is not None:
        X, scale = np.asfortranarray(R[:, candidates]), norms[candidates]
        flat = replace(flat, candidates=candidates, on_x=X[:0])
    if len(adjusted):
        sizes = np.where(norms > 0, norms, 1)[adjusted]
        columns = adjusted[independent(R[:, adjusted] / sizes)]
        q, r = np.linalg.qr(R[:, columns], mode="complete")
        rank, X, Z = len(columns), q.T @ X, q.T @ Z
        inverse = linalg.solve_triangular(r[:rank], np.eye(rank)) if rank else r[:0]
        on_x, on_y = inverse @ X[:rank], inverse @ Z[:rank]
        flat = replace(flat, columns=columns, inverse=inverse, on_x=on_x, on_y=on_y)
        X, Z = np.asfortranarray(X[rank:]), Z[rank:]
        X[:, lengths(X) < np.sqrt(DEPENDENT) * scale] = 0
        scale = lengths(X)
    scale = np.where(scale > 0, scale, 1)
    X /= scale
    return X, scale, Z, flat


def _centre(
    X: Floats, Y: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """The centred and weighted X and Y, and their means; for when QR would save no row."""
    share = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
    results = []
    for A in (X, Y):
        mean = share @ A
        A = np.subtract(A, mean, order="F")
        error = share @ A  # the rounding of the first mean
        A -= error
        if weights is not None:
            A *= np.sqrt(weights)[:, None]
        results.append((A, mean + error))
    (R, x_mean), (Z, y_mean) = results
    return R, Z, x_mean, y_mean


def _triangularise(
    X: Floats, Y: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """The same in P + 1 rows, by QR of [1, X] in blocks of rows that fit the cache.

    The last row holds the length of the part of Y that X cannot explain.
    """
    n, width = X.shape[0], X.shape[1] + 1
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    x_shift, y_shift = share @ X, share @ Y
    R, Z = np.empty((0, width)), np.empty((0, Y.shape[1]))
    unexplained = np.zeros(Y.shape[1])
    step = max(_BLOCK_ROWS, 4 * width)
    for start in range(0, n, step):
        rows = slice(start, min(start + step, n))
        done, height = len(R), len(R) + rows.stop - start
        A = np.empty((height, width), order="F")
        B = np.empty((height, Y.shape[1]), order="F")
        A[:done], A[done:, 0], B[:done] = R, 1.0, Z
        np.subtract(X[rows], x_shift, out=A[done:, 1:])
        np.subtract(Y[rows], y_shift, out=B[done:])
        if weights is not None:
            root = np.sqrt(weights[rows, None])
            A[done:] *= root
            B[done:] *= root
        A, tau, _, _ = lapack.dgeqrf(A, lwork=64 * width, overwrite_a=True)
        B, _, _ = lapack.dormqr("L", "T", A, tau, B, B.shape[1], overwrite_c=True)
        R, Z = np.triu(A[:width]), B[:width]
        unexplained = np.hypot(unexplained, lengths(B[width:]))
    # The first row belongs to the constant. It holds the rounding error of the
    # shifts, so the other rows are centred exactly.
    x_mean, y_mean = x_shift + R[0, 1:] / R[0, 0], y_shift + Z[0] / R[0, 0]
    R = np.asfortranarray(np.vstack([R[1:, 1:], np.zeros(width - 1)]))
    return R, np.vstack([Z[1:], unexplained]), x_mean, y_mean


def _by_cholesky(
    X: Floats, Y: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats, Floats] | None:
    """The same in a third of the time or less, unless too many digits would be lost.

    Cross-products serve only for the columns that are far from dependent. The others, and
    Y, are regressed on those, and their residuals in the rows go to QR. Of equal columns,
    as markers often are, only one is worked on.
    """
    kept, places = _distinct(X)
    n, width = len(X), len(kept)
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    x_mean, y_mean, total = (
        share @ X,
        share @ Y,
        n if weights is None else weights.sum(),
    )
    with np.errstate(all="ignore"):
        gram = _centred_products(X, kept, x_mean[kept], weights)
        sizes = np.sqrt(np.diag(gram))
        # Products are not scaled, and `x_mean` is only roughly taken out of them below.
        usable = (
            (sizes > 1e-100)
            & (sizes < 1e100)
            & (abs(x_mean[kept]) < 100 * sizes / total**0.5)
        )
    if not usable.all():
        return None
    U, order, rank, _ = lapack.dpstrf(gram / sizes / sizes[:, None], tol=_SOUND_PIVOT)
    U, order = np.triu(U[:rank]), order - 1
    if 2 * rank < width or not is_conditioned(U[:, :rank], _SOUND_PIVOT / width):
        return None
    U *= sizes[order]
    sound, rest = kept[order[:rank]], kept[order[rank:]]
    left = np.column_stack([X[:, rest] - x_mean[rest], Y - y_mean])
    weighted = left[:, len(rest) :] * (total * share[:, None])
    products = X.T @ weighted - np.outer(x_mean, weighted.sum(axis=0))
    Z = linalg.solve_triangular(U[:, :rank], products[sound], trans="T")
    slopes = np.zeros((X.shape[1], left.shape[1]))
    slopes[sound] = linalg.solve_triangular(U[:, :rank], np.hstack([U[:, rank:], Z]))
    left -= X @ slopes
    x_left, y_left = np.hsplit(left, [len(rest)])
    below, unexplained, _, _ = _triangularise(x_left, y_left, weights)
    R = np.zeros((X.shape[1] + 1, width), order="F")
    R[:rank, order], R[rank : width + 1, order[rank:]] = U, below
    Z = np.vstack([Z, unexplained, np.zeros((X.shape[1] - width, Y.shape[1]))])
    return R.T[places].T, Z, x_mean, y_mean


def _distinct(X: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal columns, and every column's place among those."""
    with np.errstate(all="ignore"):  # rounded, since equal sums can end in other digits
        keys = (np.random.default_rng(0).random(len(X)) @ X).astype(np.float32)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    like = firsts[groups]
    for j in np.flatnonzero(like != np.arange(len(like))):
        like[j] = like[j] if np.array_equal(X[:, j], X[:, like[j]]) else j
    return np.unique(like, return_inverse=True)


def _centred_products(
    X: Floats, columns: Ints, mean: Floats, weights: Floats | None
) -> Floats:
    """In the upper triangle."""
    gram, whole = np.zeros((len(mean), len(mean)), order="F"), weights is None
    for start in range(0, len(X), _BLOCK_ROWS):
        block = X[start : start + _BLOCK_ROWS].T[columns].T
        # Single precision is twice as fast, and exact for genotypes and dummies.
        if whole := whole and np.array_equal(
            codes := block.astype(np.uint8) & 3, block
        ):
            shift = np.round(mean).clip(0, 3)
            block = np.subtract(codes, shift, dtype=np.float32, order="F")
            gram += blas.ssyrk(1.0, block, trans=True)
            sums = block.sum(axis=0) + len(block) * (shift - mean) / 2
            gram = blas.dsyr2(1.0, sums, shift - mean, a=gram, overwrite_a=True)
            continue
        block = np.subtract(block, mean, order="F")
        if weights is not None:
            block *= np.sqrt(weights[start : start + _BLOCK_ROWS, None])
        gram = blas.dsyrk(1.0, block, 1.0, gram, trans=True, overwrite_c=True)
    return gram
