"""The regression, reduced by one pass over its rows to what every model needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dppreg.priors.kernels import KERNELS, Correlation, Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats

#: A unit column whose squared residual is below this depends on the others.
DEPENDENT = 1e-14
_BLOCK_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Reduced:
    """At most P + 2 rows with the cross-products of the standardised data.

    Standardised means centred (if there is an intercept), weighted, and scaled so
    that y and each column of X have unit length. The engine works in these units
    throughout: T = 1, and RSS = 1 - R^2.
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

    @property
    def dof(self) -> int:
        return self.n - self.intercept


@dataclass(frozen=True, eq=False)
class Problem:
    """All that fixes a posterior, apart from the hyperparameters."""

    data: Reduced
    space: ModelSpace
    kernel: Kernel


def reduce_rows(
    X: Floats, Y: Floats, weights: Floats | None, intercept: bool, widths: Sequence[int]
) -> tuple[list[Reduced], Correlation]:
    """Reduce X with each column of Y as the response; the results share one X."""
    n = len(X)
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    x_shift, y_shift = share @ X, share @ Y
    R, Z = _triangularise(X, Y, x_shift, y_shift, weights)
    # The first row belongs to the constant. It holds the rounding error of the
    # shifts, so the other rows are centred exactly.
    x_mean, y_mean = x_shift + R[0, 1:] / R[0, 0], y_shift + Z[0] / R[0, 0]
    total_weight = float(n if weights is None else weights.sum())
    correlation = Correlation(_orthonormal_terms(R[1:, 1:], x_mean * R[0, 0], widths))
    if intercept:
        R, Z = R[1:, 1:], Z[1:]
    else:
        R[0, 1:], Z[0] = x_mean * R[0, 0], y_mean * R[0, 0]
        R, x_mean, y_mean = R[:, 1:], 0 * x_mean, 0 * y_mean
    x_scale, y_scale = _lengths(R), _lengths(Z)
    unit = R / x_scale
    reduced = [
        Reduced(
            unit, z / scale, n, intercept, total_weight, x_mean, x_scale, mean, scale
        )
        for z, mean, scale in zip(Z.T, y_mean.tolist(), y_scale.tolist(), strict=True)
    ]
    return reduced, correlation


def _triangularise(
    X: Floats, Y: Floats, x_shift: Floats, y_shift: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """QR of [1, X] in blocks of rows that fit the cache. Returns R and Q'Y.

    A last row holds the length of the part of Y that X cannot explain.
    """
    n, width = X.shape[0], X.shape[1] + 1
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
        rank = len(tau)
        B = lapack.dormqr("L", "T", A[:, :rank], tau, B, B.shape[1], overwrite_c=True)[
            0
        ]
        R, Z = np.triu(A[:rank]), B[:rank]
        unexplained = np.hypot(unexplained, _lengths(B[rank:]))
    return np.vstack([R, np.zeros(width)]), np.vstack([Z, unexplained])


def _lengths(A: Floats) -> Floats:
    """Column norms that neither overflow nor underflow."""
    scale = np.abs(A).max(axis=0, initial=0.0)
    return scale * np.sqrt(((A / np.where(scale > 0, scale, 1)) ** 2).sum(axis=0))


def _orthonormal_terms(centred: Floats, level: Floats, widths: Sequence[int]) -> Floats:
    """A root of R: the centred columns, orthonormal within each term.

    Without an intercept a term can span the constant, which centring removes. The
    constant itself then stands in for the lost direction, in a row of its own; it
    is orthogonal to every centred column and so leaves determinants as they are.
    """
    lengths = _lengths(centred)
    constant = lengths <= 1e-15 * np.abs(level)
    root = np.vstack([centred / np.where(constant, np.inf, lengths), constant])
    start = 0
    for width in widths:
        if width > 1:
            block = root[:, start : start + width]
            basis, singular, _ = np.linalg.svd(block, full_matrices=False)
            lost = singular < 1e-11
            basis[:, lost], basis[-1, lost] = 0, 1
            block[:] = basis
        start += width
    return root


def triangle(A: Floats) -> Floats:
    """The triangular factor of A, without the overhead of a full QR."""
    if not A.size:
        return np.zeros((0, A.shape[1]))
    packed = lapack.dgeqrf(A, lwork=64 * A.shape[1])[0]
    return np.triu(packed[: A.shape[1]])


def problems(
    X: Floats,
    Y: Floats,
    weights: Floats | None,
    intercept: bool,
    space: ModelSpace,
    prior: str,
) -> list[Problem]:
    """A problem for each column of Y. They share one space, kernel and reduced X."""
    reduced, correlation = reduce_rows(X, Y, weights, intercept, space.widths)
    kernel = KERNELS[prior](correlation)
    return [Problem(data, space, kernel) for data in reduced]
