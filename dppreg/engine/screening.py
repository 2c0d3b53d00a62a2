"""The paper's screening: the terms that least angle regression enters first."""

from collections.abc import Iterator

import numpy as np

from dppreg.engine.problem import Problem
from dppreg.support.linalg import DEPENDENT, independent
from dppreg.support.types import Floats


def first_entered(problem: Problem, count: int) -> list[int]:
    """The first `count` optional terms to enter, with any that they need.

    The terms of `always` are regressed out first, and a term enters with the first
    of its columns.
    """
    data, space = problem.data, problem.space
    forced = data.X[:, space.columns(space.always)]
    basis = np.linalg.qr(forced[:, independent(forced)])[0]
    both = np.column_stack([data.X[:, space.columns(space.optional)], data.y])
    both -= basis @ (basis.T @ both)
    norms = np.linalg.norm(both, axis=0)
    both /= np.where(norms**2 > DEPENDENT, norms, np.inf)
    owners = np.repeat(space.optional, [space.widths[term] for term in space.optional])
    entered: set[int] = set()
    for column in least_angle(both[:, :-1], both[:, -1]):
        entered.add(int(owners[column]))
        if len(entered) == count:
            break
    return sorted({q for term in entered for q in (term, *space.parents[term])})


def least_angle(X: Floats, y: Floats) -> Iterator[int]:
    """The order in which unit columns enter (Efron, Hastie, Johnstone and Tibshirani).

    The fit moves towards least squares on the active columns, which shrinks all their
    correlations with the residual alike, until another column's is as large.

    >>> list(least_angle(np.eye(3), np.array([1.0, -3, 2])))
    [1, 2, 0]
    """
    basis, residual = np.empty((len(X), 0)), y
    rest = X.copy()
    column = int(np.abs(y @ X).argmax())
    while (level := abs(residual @ X[:, column])) > 1e-12:
        yield column
        new = rest[:, column] - basis @ (rest[:, column] @ basis)
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        rest -= np.outer(basis[:, -1], basis[:, -1] @ rest)
        waiting = np.flatnonzero(np.einsum("ij,ij->j", rest, rest) > DEPENDENT)
        if not len(waiting):
            return
        move = basis @ (residual @ basis)
        now, change = (residual @ X)[waiting], (move @ X)[waiting]
        # After a share t of the move the active ones have (1 - t) level.
        with np.errstate(divide="ignore", invalid="ignore"):
            times = [(level - sign * now) / (level - sign * change) for sign in (1, -1)]
        first = np.where(np.array(times) > -1e-12, times, np.inf).min(axis=0)
        column, residual = (
            int(waiting[first.argmin()]),
            residual - min(first.min(), 1) * move,
        )
