"""Whether a likelihood rises for ever along some direction of the coefficients.

Each row has a *side*, the way that its linear predictor may run at no loss: 1 for a
success, -1 for a failure or a count of zero, and 0 for the rest. Take

    x     1   2   2   3
    side -1  -1   1   1

The direction x - 2 moves the first and last rows their own way, and no row another way.
So those two are *separated*, and the middle two *overlap*.

With the rows times their sides as A, the directions are the cone A b >= 0. Rows overlap
if and only if positive multiples of them sum to zero, and all directions are then at
right angles to them. The slopes at a logistic fit's mode are such multiples. So that
fit settles most rows and columns cheaply, and a linear program decides what is left.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from dppreg.support.linalg import independent, lengths, triangle
from dppreg.support.types import Bools, Floats, Ints

#: In rows of length 1, anything smaller is taken for rounding error.
_TIE = 1e-8
#: Rows whose slopes are smaller are too near to rounding error to prove anything.
_FAINT = 1e-6
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Separation:
    """A column that depends on earlier ones has no coefficient, and takes no part."""

    #: The rows that some direction predicts perfectly. One direction serves them all.
    rows: Bools
    #: The directions are `span @ u`, for every u with `cone @ u >= 0`. Each coefficient
    #: is in a positive unit of its own.
    span: Floats
    cone: Floats

    def __bool__(self) -> bool:
        return bool(self.rows.any())

    @property
    def columns(self) -> Bools:
        """Those that take part in some direction: all, if every row is separated."""
        return np.any(self.span != 0, axis=1)

    @cached_property
    def unbounded(self) -> tuple[Bools, Bools]:
        """By column, whether some direction lowers its coefficient, and raises it."""
        aims, cone = np.vstack([-self.span, self.span]), self.cone
        reached = np.zeros(len(aims), dtype=bool)
        binding: Ints = np.zeros(1, dtype=np.intp)
        for j in np.flatnonzero(aims.any(axis=1)):
            if not reached[j]:
                direction, binding = _nearest(cone, aims[j], binding)
                reached |= aims @ direction > _TIE**1.5
        below, above = reached.reshape(2, -1)
        return below, above


def separate(Z: Floats, sides: Ints) -> Separation:
    """Z has a column for each coefficient. Any intercept should be the first.

    >>> Z = np.array([[1.0, 1], [1, 2], [1, 2], [1, 3]])
    >>> found = separate(Z, np.array([-1, -1, 1, 1]))
    >>> found.rows.tolist(), [way.tolist() for way in found.unbounded]
    ([True, False, False, True], [[True, False], [False, True]])
    """
    separated, width = np.zeros(len(Z), dtype=bool), Z.shape[1]
    if not (sides.any() and width):
        return Separation(separated, np.empty((width, 0)), np.empty((0, 0)))
    A, origin = _scaled(Z)
    span = _whitening(A)
    A = _unit(A @ span)
    rows, overlapping = np.arange(len(A)), sides == 0
    A *= np.where(overlapping, 1, sides)[:, None]
    while True:
        if overlapping.any():
            free = _spaces(A[overlapping])[1]
            A, span, rows = A[~overlapping] @ free, span @ free, rows[~overlapping]
        moving = np.linalg.norm(A, axis=1) > _TIE
        A, rows = _unit(A[moving]), rows[moving]
        if not len(rows) or not (overlapping := _overlapping(A)).any():
            break
    separated[rows] = True
    if not len(rows):
        return Separation(separated, np.empty((width, 0)), np.empty((0, 0)))
    span[np.linalg.norm(span, axis=1) < _TIE * np.linalg.norm(span)] = 0
    gross = np.linalg.norm(np.abs(span[0]) + np.abs(origin) @ np.abs(span))
    span[0] -= origin @ span
    span[0] *= np.linalg.norm(span[0]) > _TIE * gross
    return Separation(separated, _unit(span), A)


def _scaled(Z: Floats) -> tuple[Floats, Floats]:
    """Z with typical entries of 1, and then rows of length 1; and its columns' origins.

    Medians set both, since beside one far row all others would look alike.
    """
    A, origin = np.array(Z, dtype=float, order="F"), np.zeros(Z.shape[1])
    constant = Z[0, 0] != 0 and np.ptp(Z[:, 0]) <= 1e-14 * abs(Z[0, 0])
    for j, column in enumerate(A.T):
        rounding = 1e-14 * np.abs(column).max()
        centre = _median(column) if j and constant else 0.0
        column -= centre
        column[np.abs(column) <= rounding] = 0
        if column.any():
            scale = _median(np.abs(column[column != 0]))
            column /= scale
            origin[j] = centre / scale * np.sign(Z[0, 0])
    return _unit(A), origin


def _median(values: Floats) -> float:
    """One of the values, so that those which tie with it become exact zeros."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _unit(A: Floats) -> Floats:
    sizes = np.sqrt(np.einsum("ij,ij->i", A, A))
    return A / np.where(sizes > 0, sizes, 1)[:, None]


def _whitening(A: Floats) -> Floats:
    """The combinations of A's independent columns that are orthonormal."""
    R = triangle(A)
    sizes = lengths(R)
    kept = independent(R / np.where(sizes > 0, sizes, 1))
    combinations = np.zeros((len(kept), kept.sum()))
    combinations[kept] = np.linalg.inv(triangle(R[:, kept]))
    return combinations


def _spaces(A: Floats) -> tuple[Floats, Floats]:
    """Combinations of A's columns that are orthonormal, and a basis of those that vanish."""
    _, values, vectors = np.linalg.svd(triangle(A))
    rank = int(np.sum(values > _TIE))
    return vectors[:rank].T / values[:rank], vectors[rank:].T


def _overlapping(A: Floats) -> Bools:
    """Some of the rows that overlap, if any do."""
    margins = _margins(A)
    if margins.min() > _TIE * np.abs(margins).max():
        return np.zeros(len(A), dtype=bool)
    slopes = expit(-margins)
    proven = slopes > _FAINT
    for _ in range(4):
        if not proven.any():
            break
        # By the normal equations, the multiples slopes * (1 - fitted) sum the rows to 0.
        Q, weights = A[proven] @ _spaces(A[proven])[0], slopes[proven]
        fitted = Q @ np.linalg.solve(Q.T * weights @ Q, weights @ Q)
        if fitted.max() < 0.5:
            return proven
        proven[proven] = fitted < 0.5
    return _by_program(A)


def _margins(A: Floats) -> Floats:
    """A b, as Newton's method leaves it for a logistic model in which all rows succeed."""
    margins, ridge = np.zeros(len(A)), 1e-11 * np.eye(A.shape[1])
    for _ in range(_MOST_STEPS):
        slopes = expit(-margins)
        weighted = A * np.sqrt(slopes * (1 - slopes))[:, None]
        step = A @ np.linalg.solve(weighted.T @ weighted + ridge, slopes @ A)
        if margins.min() > 0 or np.abs(step[slopes > _FAINT]).max(initial=0) < 0.1:
            break
        loss = np.logaddexp(0, -margins).sum()
        while step.min() < -1 and np.logaddexp(0, -margins - step).sum() > loss:
            step /= 2
        margins += step
    return margins


def _by_program(A: Floats) -> Bools:
    """All the rows that overlap: the most that can have multiples of 1 or more.

    A row's multiple is a part up to 1, whose sum is maximised, and a part beyond it.
    """
    from scipy.optimize import linprog

    count = len(A)
    Q = _unit(A @ _spaces(A)[0])
    found = linprog(
        np.repeat([-1.0, 0.0], count),
        A_eq=np.hstack([Q.T, Q.T]),
        b_eq=np.zeros(Q.shape[1]),
        bounds=np.repeat([[0, 1], [0, 1 / _TIE]], count, axis=0),
        method="highs",
    )
    if found.x is None:
        raise ArithmeticError(f"Separation could not be decided: {found.message}")
    return np.asarray(found.x[:count] > 0.5)


def _nearest(cone: Floats, aim: Floats, binding: Ints) -> tuple[Floats, Ints]:
    """The direction nearest to `aim`, and the rows that bind it, for the next to start from.

    By Moreau's decomposition that is a least squares problem in positive multiples of
    the rows. Few rows ever bind, so each is taken in only once it is violated.
    """
    from scipy.optimize import nnls

    while True:
        multiples = nnls(cone[binding].T, -aim, maxiter=100 * len(binding))[0]
        direction = aim + multiples @ cone[binding]
        margins = cone @ direction
        margins[binding] = 0
        worst = np.argsort(margins)[: len(aim)]
        if margins[worst[0]] > -1e-13:
            return direction, np.union1d([0], binding[multiples > 0])  # never empty
        binding = np.r_[binding, worst[margins[worst] < 0]]
