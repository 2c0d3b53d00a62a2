"""The regression, reduced by one pass over its rows to what every model needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from dppreg.priors.correlation import Correlation, orthonormal_terms
from dppreg.support.linalg import lengths, triangle
from dppreg.support.types import Floats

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

    @cached_property
    def least_rss(self) -> float:
        """A lower bound on every model's RSS: that of all the columns together."""
        if self.X.shape[0] <= self.X.shape[1]:
            return 0.0
        return float(triangle(np.column_stack([self.X, self.y]))[-1, -1] ** 2)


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
    correlation = Correlation(orthonormal_terms(R[1:, 1:], x_mean * R[0, 0], widths))
    if intercept:
        R, Z = R[1:, 1:], Z[1:]
    else:
        R[0, 1:], Z[0] = x_mean * R[0, 0], y_mean * R[0, 0]
        R, x_mean, y_mean = R[:, 1:], 0 * x_mean, 0 * y_mean
    x_scale, y_scale = lengths(R), lengths(Z)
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
        unexplained = np.hypot(unexplained, lengths(B[rank:]))
    return np.vstack([R, np.zeros(width)]), np.vstack([Z, unexplained])
