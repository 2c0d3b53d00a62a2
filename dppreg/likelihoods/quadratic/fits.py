"""The least squares fits of a long list of models, kept for their coefficients.

With R the triangular factor of a model's columns, (X'X)^-1 is V'V for the lower
triangle V = R'^-1.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from dppreg.likelihoods.quadratic.squares import least_squares
from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.sparse import BATCH, MANY, FitGroup, SparseFits, ranges
from dppreg.priors.space import Model, ModelSpace
from dppreg.support import jit
from dppreg.support.jit import compiled
from dppreg.support.linalg import DEPENDENT
from dppreg.support.thinning import thin
from dppreg.support.types import Floats, Ints

#: The most numbers kept in all the triangles together.
_ROOM = 2**24
#: Cross-products lose as many digits as the trace of their inverse has.
_LARGEST_TRACE = 1e7
_LARGEST_GRAM = 2500
#: Where a sample starts. At a half, rounding would choose among equal weights.
SAMPLE_START = 0.501
#: A group, with its models' positions in the list, their k and their RSS.
_Solved = tuple[FitGroup, Ints, Ints, Floats]


def fit_all(
    data: Reduced, space: ModelSpace, models: Sequence[Model]
) -> tuple[SparseFits, Ints, Ints, Floats]:
    """The fits, and for each its position in the list, its k and its RSS.

    They come from cross-products if the list is long and those are safe, and otherwise
    from QR. An aliased column has zeros, if it is there.
    """
    found: list[_Solved] = []
    left = np.ones(len(models), dtype=bool)
    if len(models) >= MANY and jit.ENABLED:
        found += _by_cross_products(data, *_columns(space, models))
    for _, positions, _, _ in found:
        left[positions] = False
    rest = np.flatnonzero(left)
    for batch, columns, R in least_squares(
        data, space, [models[i] for i in rest.tolist()]
    ):
        k, inverse = columns.shape[1], np.linalg.inv(R[:, :-1, :-1])
        slopes, (i, j) = (inverse @ R[:, :-1, -1:])[:, :, 0], np.tril_indices(k)
        packed = np.ascontiguousarray(inverse[:, j, i])
        group = FitGroup(columns, slopes, (inverse**2).sum(axis=2), packed)
        found.append((group, rest[batch], np.full(len(batch), k), R[:, -1, -1] ** 2))
    groups, *fields = zip(*found, strict=True)
    order, ranks, rss = map(np.concatenate, fields)
    return SparseFits(groups, data.X.shape[1]), order, ranks, rss


def within_room(
    space: ModelSpace, models: Sequence[Model], weights: Floats
) -> tuple[Sequence[Model], Floats]:
    """The list, or if its triangles would be too large a sample that stands for it."""
    if len(models) * space.most_columns * (space.most_columns + 1) / 2 <= _ROOM:
        return models, weights
    widths = np.diff(_columns(space, models)[1])
    sizes = widths * (widths + 1) / 2
    count = max(MANY, int(_ROOM / max(sizes.mean(), 1)))
    if count >= len(models):
        return models, weights
    # Neighbours in this order are alike, and the sample takes its share of each run.
    order = np.array(sorted(range(len(models)), key=models.__getitem__))
    kept, weights, _ = thin(weights[order], count, start=SAMPLE_START)
    return [models[i] for i in order[kept]], weights


def _columns(space: ModelSpace, models: Sequence[Model]) -> tuple[Ints, Ints]:
    """All the models' columns end to end, and where each model's begin and end."""
    ends = np.cumsum([0, *map(len, models)])
    ordered = map(space.in_order, models) if space.always else models
    terms = np.fromiter(chain.from_iterable(ordered), np.intp, ends[-1])
    if space.starts[-1] == space.n_terms:
        return terms, ends
    widths = np.diff(space.starts)[terms]
    return ranges(space.starts[terms], widths), np.append(0, widths.cumsum())[ends]


def _by_cross_products(data: Reduced, columns: Ints, ends: Ints) -> Iterator[_Solved]:
    """The fits of those models that this gives to nine digits."""
    held = np.bincount(columns, minlength=data.X.shape[1]) > 0
    A = np.vstack([data.X.T[held], data.y])
    places, widths = (held.cumsum() - 1)[columns], np.diff(ends)
    whole = len(A) <= _LARGEST_GRAM
    gram = A @ A.T if whole else A
    for width in np.unique(widths).tolist():
        every, size = np.flatnonzero(widths == width), width + 1
        step = max(1, BATCH // (size * (size if whole else A.shape[1])))
        for positions in np.split(every, range(step, len(every), step)):
            at, count = ends[positions, None] + np.arange(width), len(positions)
            index = np.column_stack([places[at], np.full(count, len(A) - 1)])
            k, rss = np.empty(count, np.intp), np.empty(count)
            packed = np.empty((count, width * size // 2))
            group = FitGroup(
                columns[at], np.empty(at.shape), np.empty(at.shape), packed
            )
            if whole:
                grams, own = gram[None], index
            else:
                part, own = A[index], np.tile(np.arange(size), (count, 1))
                grams = part @ part.transpose(0, 2, 1)
            room = np.empty((2, size, size)), np.empty(A.shape[1])
            _invert(grams, own, A, index, *room, k, rss, *group[1:])
            if (safe := k >= 0).any():
                group = group if safe.all() else FitGroup._make(a[safe] for a in group)
                yield group, positions[safe], k[safe], rss[safe]


@compiled
def _invert(
    grams: Floats, places: Ints, A: Floats, index: Ints, room: Floats, residual: Floats,
    k: Ints, rss: Floats, slopes: Floats, unscaled: Floats, triangles: Floats,
) -> None:  # fmt: skip
    """Border each model's V with one column after another, and last with y.

    For unit columns with a product of 0.6, V starts as [1]. The second column less 0.6
    of the first has length 0.8, so V gains the row [-0.6, 1] / 0.8. A model's vectors
    are the rows `index` of A, and their products stand at `places` in its Gram matrix,
    or in the only one. An unsafe model gets a k of -1.
    """
    V, transposed, width = room[0], room[1], slopes.shape[1]
    for m in range(len(k)):
        gram, rank, trace = grams[min(m, len(grams) - 1)], 0, 0.0
        for j in range(width + 1):
            products, row, along = gram[places[m, j]], V[j], transposed[width]
            for i in range(j):
                row[i] = along[i] = 0.0
            for i in range(j):
                _add(along[i:j], transposed[i, i:j], products[places[m, i]])
            left, row[j], size = products[places[m, j]], 1.0, 1.0
            for i in range(j):
                left -= along[i] * along[i]
                _add(row[: i + 1], V[i], -along[i])
            for i in range(j):
                size += row[i] * row[i]
            if j == width:
                safe = left > 0 and trace + size / left < _LARGEST_TRACE
                k[m], rss[m] = rank if safe else -1, left
                break
            if left * _LARGEST_TRACE > size:
                scale, rank, trace = 1 / np.sqrt(left), rank + 1, trace + size / left
            else:  # only the vectors themselves can tell whether it is aliased
                scale, left, residual[:] = 0.0, 0.0, 0.0
                for i in range(j + 1):
                    _add(residual, A[index[m, i]], row[i])
                for value in residual:
                    left += value * value
                trace += 0.0 if left < DEPENDENT else np.inf
            unscaled[m, j] = 0.0
            for i in range(j + 1):
                value = row[i] * scale
                row[i] = transposed[i, j] = triangles[m, j * (j + 1) // 2 + i] = value
                unscaled[m, i] += value * value
        for i in range(width):
            slopes[m, i] = 0.0 - V[width, i]


@jit.inlined
def _add(target: Floats, source: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]
