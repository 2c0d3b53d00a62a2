"""Find columns that are constant, or that repeat what other columns already span."""

from __future__ import annotations

import numpy as np

from dppreg.support.types import Bools, Floats

# Differences below this share of a value's size are rounding, not information.
ROUNDING = 8 * np.finfo(np.float64).eps
# The relative residual norm below which a column is dependent, as in R's lm.
TOLERANCE = 1e-7
_HEAD = 32


def constant_columns(X: Floats, intercept: bool, suspect: Bools | bool = True) -> Bools:
    """Mark the ``suspect`` columns that are constant, or, without an intercept, zero.

    >>> X = np.array([[0.3, 1e9, 0.0], [0.1 + 0.2, 1e9 + 1, 1e-200]])
    >>> constant_columns(X, intercept=True)
    array([ True, False, False])
    """

    def flat(block: Floats) -> Bools:
        low, high = block.min(axis=0), block.max(axis=0)
        size = np.maximum(np.abs(low), np.abs(high))
        return high / 2 - low / 2 <= ROUNDING / 2 * size if intercept else size == 0

    # The first rows acquit nearly every column, and save a pass over the rest.
    constant = flat(X[:_HEAD]) & suspect
    for j in np.flatnonzero(constant):
        constant[j] = flat(X[:, j])
    return constant


def aliased_columns(
    block: Floats, first: int, intercept: bool, weights: Floats | None
) -> Bools:
    """Mark the columns from ``first`` on that the columns before them span.

    No column may be constant. Each is centred and scaled to unit length, so units and
    origin do not matter, except that a column far from zero has fewer digits left:
    ``noise`` is its rounding error on the new scale, and a residual that the noise of
    the columns involved could explain counts as none. ``block`` is overwritten.
    """
    np.ldexp(block, -np.frexp(np.abs(block).max(axis=0))[1], out=block)  # Exact.
    share = np.ones(len(block)) if weights is None else weights / weights.max()
    share = share / share.sum()
    size = np.sqrt(np.einsum("i,ij,ij->j", share, block, block))
    if intercept:
        for _ in range(2):  # The second pass removes the rounding of the first mean.
            block -= share @ block
    block *= np.sqrt(share)[:, None]
    length = np.maximum(np.linalg.norm(block, axis=0), np.finfo(np.float64).tiny)
    block /= length
    noise = ROUNDING / 4 * size / length

    R = np.asarray(np.linalg.qr(block, mode="r"))
    rank, width = R.shape
    basis = np.zeros((rank, rank))
    # Row i writes basis vector i in terms of the columns.
    recipe = np.zeros((rank, width))
    aliased = np.ones(width, dtype=bool)
    found = 0
    for j in range(width):
        if found == rank:
            break
        residual, parts = R[:, j].copy(), np.zeros(found)
        for _ in range(2):
            step = basis[:found] @ residual
            residual -= step @ basis[:found]
            parts += step
        combination = -parts @ recipe[:found]
        combination[j] = 1.0
        norm = np.linalg.norm(residual)
        floor = np.linalg.norm(combination * noise) if found else 0.0
        if norm > max(TOLERANCE, floor):
            basis[found], recipe[found] = residual / norm, combination / norm
            aliased[j] = False
            found += 1
    return aliased[first:]
