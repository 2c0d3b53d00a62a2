"""Terms whose columns overlap: a model's rank, and whether one of its terms is idle."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, independent, triangle
from dppreg.support.types import Bools, Floats, Ints


class Overlap(NamedTuple):
    """A model's columns, as those that count and those that earlier ones span."""

    kept: Ints
    aliased: Ints
    #: The terms that could be left out, with the model still allowed and its span the same.
    idle: Model


def null_space(X: Floats, counts: Bools) -> Floats:
    """For each column but those that are `independent`, a combination that is zero.

    X has columns of length 1 or 0. A combination has -1 for its aliased column, and that
    column's coefficients on those that count.

    >>> X = np.array([[1, 0, 0.6], [0, 1, 0.8]])
    >>> null_space(X, independent(X)).T.round(9).tolist()
    [[0.6, 0.8, -1.0]]
    """
    aliased = np.flatnonzero(~counts)
    zero = np.zeros((len(counts), len(aliased)))
    if len(aliased):
        if rank := counts.sum():
            R = triangle(X[:, np.argsort(~counts, kind="stable")])[:rank]
            zero[counts] = solve_triangular(
                R[:, :rank], R[:, rank:], check_finite=False
            )
        zero[aliased, np.arange(len(aliased))] = -1
    return zero


def overlap(X: Floats, space: ModelSpace, model: Model) -> Overlap:
    """X has columns of length 1 or 0.

    Each aliased column gives a combination of the columns that is zero. A term is
    spanned by the others if those combinations reach every direction among its own.

    With a + b = c, and d apart, the model of all four has three idle terms:

    >>> from dppreg.priors.space import build_space
    >>> X = np.array([[1, 0, 0.6, 0], [0, 1, 0.8, 0], [0, 0, 0, 1]])
    >>> overlap(X, build_space([1] * 4, [()] * 4), (0, 1, 2, 3)).idle
    (0, 1, 2)
    """
    order = space.in_order(model)
    columns = space.columns(order)
    counts = independent(X[:, columns])
    kept, aliased = columns[counts], columns[~counts]
    if not len(aliased):
        return Overlap(kept, aliased, ())
    zero = null_space(X[:, columns], counts)
    parts = np.split(zero, np.cumsum([space.widths[term] for term in order])[:-1])
    removable = space.removable(model)
    idle = (
        term
        for term, part in zip(order, parts, strict=True)
        if term in removable
        and np.linalg.matrix_rank(part, np.sqrt(DEPENDENT)) == len(part)
    )
    return Overlap(kept, aliased, tuple(idle))


def entangled(X: Floats, counts: Bools, space: ModelSpace) -> Model:
    """The terms with a column in some linear dependence."""
    involved = (null_space(X, counts) ** 2 > DEPENDENT).any(axis=1)
    owners = np.repeat(np.arange(space.n_terms), space.widths)
    return tuple(np.unique(owners[involved]).tolist())
