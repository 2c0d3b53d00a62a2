"""The few pieces of arithmetic that several rooms need."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from dppreg.support.types import Bools, Floats

#: A unit column whose squared residual is below this depends on the others.
DEPENDENT = 1e-14
_BLOCK = 2**16
#: The columns whose dependence is settled one by one, between products of matrices.
_PANEL = 128


def log_sum(logs: Floats, axis: int | None = None) -> Any:
    """log sum exp. SciPy's takes ten times as long on the short arrays that we have."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def lengths(A: Floats) -> Floats:
    """Column norms that neither overflow nor underflow."""
    if (
        A.size > _BLOCK and A.shape[1] > 1
    ):  # or the copies below would treble the memory
        return np.concatenate([lengths(half) for half in np.array_split(A, 2, axis=1)])
    scale = np.abs(A).max(axis=0, initial=0.0)
    return scale * np.sqrt(((A / np.where(scale > 0, scale, 1)) ** 2).sum(axis=0))


def triangle(A: Floats) -> Floats:
    """The triangular factor of A, without the overhead of a full QR."""
    if not A.size:
        return np.zeros((0, A.shape[1]))
    packed = lapack.dgeqrf(A, lwork=64 * A.shape[1])[0]
    return np.triu(packed[: A.shape[1]])


def independent(A: Floats) -> Bools:
    """Which columns, of length 1 or less, do not depend on those before them.

    >>> independent(np.array([[1.0, 1, 0], [0, 0, 1]])).tolist()
    [True, False, True]
    """
    if A.shape[1] <= _PANEL:
        return _independent_panel(A)
    if _is_sound_triangle(A):
        return np.ones(A.shape[1], dtype=bool)
    kept = np.zeros(A.shape[1], dtype=bool)
    for first in range(0, len(kept), _PANEL):
        panel, A = A[:, :_PANEL], A[:, _PANEL:]
        own = kept[first : first + _PANEL] = _independent_panel(panel)
        if own.any() and A.size:
            q, tau, _, _ = lapack.dgeqrf(panel[:, own])
            A = lapack.dormqr("L", "T", q, tau, A, 128 * A.shape[1])[0][own.sum() :]
        if not A.size:
            break
    return kept


def is_conditioned(upper: Floats, least: float) -> bool:
    """Whether the eigenvalues of upper' upper are about `least` or more."""
    return bool(lapack.dpocon(upper, 1.0)[0] > least)


def _is_sound_triangle(A: Floats) -> bool:
    """Whether the columns, in some order, make a triangle that is far from singular."""
    heights = len(A) - (A[::-1] != 0).argmax(axis=0) if len(A) else 0
    if not np.array_equal(np.sort(heights, None), 1 + np.arange(A.shape[1])):
        return False
    return is_conditioned(A.T[np.argsort(heights), : A.shape[1]].T, 1e3 * DEPENDENT)


def _independent_panel(A: Floats) -> Bools:
    R = triangle(A)
    kept = np.zeros(A.shape[1], dtype=bool)
    kept[: len(R)] = np.logical_and.accumulate(np.diag(R) ** 2 >= DEPENDENT)
    # From the first dependent column on, the triangle has an arbitrary direction.
    first = int(kept.sum())
    basis, rank = np.empty((len(R) - first,) * 2), 0
    for j in range(first, len(kept)):
        column = R[first:, j]
        for _ in range(2):  # twice, or the residual would not be orthogonal
            column = column - basis[:rank] @ column @ basis[:rank]
        if column @ column >= DEPENDENT:
            basis[rank], kept[j] = column / np.linalg.norm(column), True
            rank += 1
    return kept


def weighted_sds(X: Floats, weights: Floats | None) -> Floats:
    """Each column's standard deviation."""
    share = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
    return lengths((X - share @ X) * np.sqrt(share)[:, None])
