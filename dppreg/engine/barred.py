"""Find the terms, and the pairs of terms, that no model of any probability holds."""

from collections.abc import Iterator
from enum import Enum, auto
from itertools import combinations

import numpy as np

from dppreg.engine.problem import Problem
from dppreg.priors.overlap import entangled, null_space, overlap
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, independent, lengths
from dppreg.support.types import Floats

#: Pairs are tried among this many terms, whose models have at most this many cells.
_MOST_PAIRED = 40
_MOST_CELLS = 3e7
#: An adjusted column is in a combination if it makes up this much of it. That is ten
#: times the residual that counts as zero, which could bring in any column.
_LEAST_PART = 10 * DEPENDENT**0.5


class Bar(Enum):
    #: The smallest model that holds them is beyond the limits on size.
    SIZE = auto()
    #: One of them is idle there.
    IDLE = auto()
    #: They overlap, and the kernel gives dependent columns no weight.
    PRIOR = auto()


def barred(problem: Problem, singular: bool) -> Iterator[tuple[Model, Bar]]:
    """`singular` says that the kernel has no ridge.

    Among more columns than rows, only the terms of several columns are paired.
    """
    space, X = problem.space, problem.data.X
    if not space.spare_terms:
        return
    needed = {q for term in space.optional for q in space.parents[term]}
    suspects, alone = _suspects(problem), set()
    for term in space.optional:
        plain = space.widths[term] == 1 and not space.parents[term]
        if not plain and not space.allows(space.closure([term])):
            alone.add(term)
            yield (term,), Bar.SIZE
        elif term in suspects and (bar := _bar(X, space, (term,), singular, needed)):
            alone.add(term)
            yield (term,), bar
    wide = X.shape[1] >= len(X)
    paired = [
        t for t in suspects if t not in alone and (space.widths[t] > 1 or not wide)
    ]
    cells = len(X) * (sum(space.widths[t] for t in space.always) + max(space.widths))
    most = min(_MOST_PAIRED, 2 + int(np.sqrt(2 * _MOST_CELLS / cells)))
    for pair in combinations(sorted(paired)[:most], 2):
        allowed = space.allows(space.closure(pair))
        if allowed and (bar := _bar(X, space, pair, singular, needed)):
            yield pair, bar


def _suspects(problem: Problem) -> set[int]:
    """The optional terms that may overlap with others."""
    space, X = problem.space, problem.data.X
    if X.shape[1] < len(X):
        return {*entangled(X, problem.data.independent, space)} - {*space.always}
    forced = X[:, space.columns(space.always)]
    explained = np.linalg.qr(forced[:, independent(forced)])[0].T @ X
    left = np.einsum("ij,ij->j", X, X) - np.einsum("ij,ij->j", explained, explained)
    spanned = left[space.starts[:-1]] < 100 * DEPENDENT
    return {t for t in space.optional if spanned[t] or space.widths[t] > 1}


def _bar(
    X: Floats, space: ModelSpace, terms: Model, singular: bool, needed: set[int]
) -> Bar | None:
    found = overlap(X, space, space.closure(terms))
    # A term that another needs is not idle beside that one.
    if set(found.idle) - needed:
        return Bar.IDLE
    return Bar.PRIOR if singular and X[:, found.aliased].any() else None


def confounded(problem: Problem, X: Floats) -> Iterator[tuple[int, set[int]]]:
    """Terms that can enter but are in part spanned by `adjust`, each with the adjusted
    columns of the design X whose coefficients it leaves undetermined."""
    data, flat, space = problem.data, problem.data.flat, problem.space
    for term, width in enumerate(space.widths if len(flat.columns) else ()):
        if width == 1 or not data.X[:, space.columns([term])].any():
            continue
        held = space.columns([*(t for t in space.closure([term]) if t != term), term])
        if independent(data.X[:, held])[-width:].all():
            continue
        # The reduced data have zeros for such columns, and so cannot say what spans them.
        Z = X[:, flat.columns] - flat.mean
        own = X[:, flat.candidates[held]] - data.x_mean[held]
        sizes = np.maximum(lengths(own), 1e-300)
        on_z = flat.on_x[:, held] / sizes
        counts = independent(left := own / sizes - Z @ on_z)
        zero = null_space(left, counts)[:, np.flatnonzero(~counts) >= len(held) - width]
        parts = lengths(Z)[:, None] * np.abs(on_z @ zero)
        involved = (parts > _LEAST_PART * np.abs(zero).sum(axis=0)).any(axis=1)
        yield term, set(flat.columns[involved].tolist())
