"""The covariance of estimates, from leaving out one cluster at a time.

Take coordinates in which the curvature of the log likelihood is the identity. If a cluster
has the score s and the share A'A of that curvature, one Newton step without it moves the
estimates by (I - A'A)^-1 s. For least squares that step is exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dppreg.support.types import Floats, Ints

#: A cluster with all but this much of the information in a direction has all of it.
_ALONE = 1e-8
NOTABLE_SHARE = 0.05
_BATCH = 2**17


class RowFit(NamedTuple):
    """A fit by maximum likelihood, on some basis."""

    theta: Floats
    #: Minus the second derivative of the log likelihood.
    curvature: Floats
    #: By row: a vector whose outer product is its share of that, and its share of the score.
    #: Where the second is a multiple of the first, `scores` may hold just that number.
    roots: Floats
    scores: Floats
    #: Pearson's statistic: the sum of the squared residuals over their variances.
    pearson: float


class Jackknife(NamedTuple):
    #: Zero in the directions `alone`.
    cov: Floats
    clusters: int
    #: In rows, the unit directions that one cluster alone determines; and its size.
    alone: Floats
    sizes: Ints
    #: The other directions in which a cluster has a notable share of the information, each
    #: times the root of that share.
    heavy: Floats


def jackknife(fit: RowFit, whiten: Floats, codes: Ints | None) -> Jackknife:
    """In the coordinates of ``basis @ whiten``. Without `codes` each row is a cluster."""
    width = len(whiten)
    total, count, alone, sizes, heavy = np.zeros((width, width)), 0, [], [], []
    for rows in _equal_clusters(codes, len(fit.roots), width):
        roots, own = fit.roots.take(rows, axis=0), fit.scores.take(rows, axis=0)
        sums = own.sum(axis=1) if own.ndim == 3 else (own[:, None] @ roots)[:, 0]
        scores, (shares, axes) = sums @ whiten, _principal(roots, whiten)
        lone = shares > 1 - _ALONE
        along = np.einsum("cij,cj->ci", axes, scores) / np.where(lone, -1, 1 - shares)
        steps = scores + np.einsum("ci,cij->cj", along, axes)
        total += steps.T @ steps
        count += len(rows)
        alone.append(axes[lone])
        heavy.append(axes[~lone & (shares > NOTABLE_SHARE)])
        sizes.append(np.full(lone.sum(), rows.shape[1]))
    cov = total * (count - 1) / count
    return Jackknife(cov, count, *map(np.concatenate, (alone, sizes, heavy)))


def _equal_clusters(codes: Ints | None, n: int, width: int) -> Iterator[Ints]:
    """Batches of clusters of one size, each with its rows."""
    codes = np.arange(n) if codes is None else codes
    sizes = np.bincount(codes)
    # NumPy sorts short integers in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes[sizes > 0]):
        own, step = starts[sizes == size], max(1, _BATCH // (size * max(width, 1)))
        for first in range(0, len(own), step):
            yield order[own[first : first + step, None] + np.arange(size)]


def _principal(roots: Floats, whiten: Floats) -> tuple[Floats, Floats]:
    """For each cluster, the eigenvalues of A'A, and its eigenvectors times their roots."""
    count, size, width = roots.shape
    if size >= width:
        shares, axes = np.linalg.eigh(
            whiten.T @ (roots.swapaxes(1, 2) @ roots) @ whiten
        )
        return shares, axes.swapaxes(1, 2) * np.sqrt(np.maximum(shares, 0))[..., None]
    A = (roots.reshape(count * size, width) @ whiten).reshape(roots.shape)
    if size == 1:
        return np.einsum("cij,cij->ci", A, A), A
    shares, turns = np.linalg.eigh(A @ A.swapaxes(1, 2))
    return shares, turns.swapaxes(1, 2) @ A
