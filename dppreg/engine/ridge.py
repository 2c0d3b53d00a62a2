"""Ridge regression with its hyperparameters by type II maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dppreg.support.types import Floats

#: The search for log lambda goes this far beyond the squared singular values.
_MARGIN = 30.0


@dataclass(frozen=True, eq=False)
class RidgeFit:
    """`on_bound` is -1 or 1 if the evidence rises on towards lambda = 0 or infinity."""

    slopes: Floats
    lam: float
    sigma2: float
    log_evidence: float
    on_bound: int


def _graded_svd(X: Floats) -> tuple[Floats, Floats, Floats]:
    """The SVD, less its null space, with columns in small units kept accurate."""
    if not X.size:
        return X, np.empty(0), np.empty((0, 0))
    # Pivoting grades the rows, and lets each column be judged on its own scale.
    q, r, order = linalg.qr(X, mode="economic", pivoting=True)
    real = (np.abs(r) > 1e-13 * np.abs(r).max(axis=0)).any(axis=1)
    v, singular, ut = linalg.svd(r[real].T, full_matrices=False, lapack_driver="gesvd")
    return q[:, real] @ ut.T, singular, v[np.argsort(order)].T


def fit_ridge(
    X: Floats, y: Floats, n: int, lam: float | None, sigma2: float | None
) -> RidgeFit:
    """y ~ N(0, sigma2 (I + XX' / lam)) in n dimensions; X and y may be reduced."""
    u, singular, vt = _graded_svd(X)
    z, d = u.T @ y, singular**2
    rss = float(((y - u @ z) ** 2).sum())

    def evidence(log_lam: Floats) -> tuple[Floats, Floats, Floats]:
        """The log evidence, its slope in log lambda, and sigma squared."""
        ratio = d * np.exp(-log_lam)[:, None]
        left = 1 / (1 + ratio)
        q = rss + left @ z**2
        variance = q / n if sigma2 is None else np.full_like(q, sigma2)
        value = (
            n * np.log(2 * np.pi * variance)
            + np.log1p(ratio).sum(axis=1)
            + q / variance
        )
        fitted = ratio * left
        return (
            -value / 2,
            (fitted.sum(axis=1) - (fitted * left) @ z**2 / variance) / 2,
            variance,
        )

    on_bound = 0
    if lam is None and len(d):
        from scipy.optimize import brentq

        grid = np.arange(np.log(d[-1]) - _MARGIN, np.log(d[0]) + _MARGIN, 0.25)
        slope = evidence(grid)[1]
        peaks = [
            brentq(
                lambda x: evidence(np.array([x]))[1][0],
                grid[i],
                grid[i + 1],
                xtol=1e-12,
            )
            for i in np.flatnonzero((slope[:-1] > 1e-15) & (slope[1:] < -1e-15))
        ]
        candidates = np.array([*peaks, grid[-1], grid[0]])
        best = int(evidence(candidates)[0].argmax())
        lam = float(np.exp(candidates[best]))
        on_bound = (0, 1, -1)[max(0, best - len(peaks) + 1)]
    elif lam is None:
        lam, on_bound = 1.0, 1
    value, _, variance = evidence(np.log([lam]))
    if on_bound == 1:
        lam = np.inf
    slopes = vt.T @ (singular * z / (d + lam))
    return RidgeFit(slopes, lam, float(variance[0]), float(value[0]), on_bound)
