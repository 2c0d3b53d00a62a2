"""How far each row lies from a fit, and how much it pulls on it."""

from typing import NamedTuple

import numpy as np

from dppreg.support.linalg import independent, lengths
from dppreg.support.types import Floats, Ints


class Residuals(NamedTuple):
    """By observation, of which a row may stand for several."""

    rows: Ints
    values: Floats
    name: str
    #: Standard normal if the model holds.
    scaled: Floats
    scaled_name: str


class Influence(NamedTuple):
    """By row. The last two are NaN where a row is fitted exactly, whatever its y."""

    leverage: Floats
    standardised: Floats
    cooks: Floats


def influence(
    X: Floats,
    intercept: bool,
    weights: Floats,
    scaled: Floats,
    scale: float | None,
    copies: Floats | float = 1.0,
) -> Influence:
    """For the weighted fit on X, from residuals times the roots of their weights.

    The residuals may be those of shrunk coefficients. `scale` is their standard
    deviation, or None to estimate it. If a row stands for several `copies` of itself,
    the result is that of one of them.

    >>> x, ones = np.array([[0.0], [0], [1]]), np.ones(3)
    >>> influence(x, True, ones, np.array([1.0, -1, 0]), None).leverage.round(9).tolist()
    [0.5, 0.5, 1.0]
    """
    if intercept:
        X = np.column_stack([np.ones(len(X)), X - weights @ X / weights.sum()])
    X = X * np.sqrt(weights)[:, None]
    X /= np.maximum(lengths(X), np.finfo(float).tiny)
    basis = np.linalg.qr(X[:, independent(X)])[0] if X.size else X
    leverage, rank = np.minimum((basis**2).sum(axis=1), 1), basis.shape[1]
    resid = scaled - basis @ (basis.T @ scaled)
    if scale is None:
        scale = float(lengths(resid[:, None])[0]) / np.sqrt(max(len(X) - rank, 1))
    leverage, resid = leverage / copies, resid / np.sqrt(copies)
    free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
    standardised = resid / (scale or 1) / np.sqrt(free)
    cooks = standardised**2 * leverage / free / max(rank, 1)
    return Influence(leverage, standardised, cooks)
