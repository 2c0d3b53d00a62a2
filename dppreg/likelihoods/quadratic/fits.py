"""The least squares fits of a long list of models, kept for their coefficients.

With R the triangular factor of a model's columns, (X'X)^-1 is V'V for the lower
triangle V = R'^-1. Its rows are stored end to end.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.quadratic.squares import BATCH, least_squares
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.space import Model, ModelSpace
from dppreg.support import jit, lanes
from dppreg.support.jit import compiled
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats, Ints

#: A shorter list is not worth a kernel.
MANY = 256
#: Rows are projected so many at a time.
ROWS = 4 * lanes.WIDTH
#: The most numbers kept in all the triangles together.
_ROOM = 2**24
#: Cross-products lose as many digits as the trace of their inverse has.
_LARGEST_TRACE = 1e7
_LARGEST_GRAM = 2500


class Fits(NamedTuple):
    """Models with equally many columns. An aliased one has zeros, if it is there."""

    #: Where each stands in the list.
    positions: Ints
    columns: Ints
    k: Ints
    rss: Floats
    slopes: Floats
    #: The diagonal of (X'X)^-1.
    unscaled: Floats
    triangles: Floats

    def roots(self) -> Floats:
        """Each model's V."""
        packed, width = self.triangles, self.columns.shape[1]
        out = np.zeros((len(packed), width, width))
        out[(slice(None), *np.tril_indices(width))] = packed
        return out

    def times_roots(self, vectors: Floats, which: Ints) -> Floats:
        """Each vector times the V of its model."""
        out = np.zeros(vectors.shape)
        for j in range(vectors.shape[1]):
            row = self.triangles[which, j * (j + 1) // 2 : (j + 1) * (j + 2) // 2]
            out[:, : j + 1] += vectors[:, j, None] * row
        return out


def fit_all(data: Reduced, space: ModelSpace, models: Sequence[Model]) -> list[Fits]:
    """By cross-products if the list is long and they are safe, and otherwise by QR."""
    found, left = [], np.ones(len(models), dtype=bool)
    if len(models) >= MANY and jit.ENABLED:
        for fits in _by_cross_products(data, *_columns(space, models)):
            found.append(fits)
            left[fits.positions] = False
    rest = np.flatnonzero(left)
    for batch, columns, R in least_squares(
        data, space, [models[i] for i in rest.tolist()]
    ):
        k, inverse = columns.shape[1], np.linalg.inv(R[:, :-1, :-1])
        i, j = np.tril_indices(k)
        found.append(
            Fits(
                rest[batch], columns, np.full(len(batch), k), R[:, -1, -1] ** 2,
                (inverse @ R[:, :-1, -1:])[:, :, 0], (inverse**2).sum(axis=2),
                np.ascontiguousarray(inverse[:, j, i]),
            )
        )  # fmt: skip
    return found


def project(groups: Sequence[Fits], rows: Floats) -> tuple[Floats, Floats]:
    """x'b and x'(X'X)^-1 x for every model (first axis) and row (second)."""
    ends = np.cumsum([len(fits.k) for fits in groups])
    quick = ends[-1] >= MANY and not jit.obstacle()
    x = np.zeros((rows.shape[1], len(rows) + quick * (-len(rows) % ROWS)))
    x[:, : len(rows)] = rows.T
    fit, leverage = np.empty((2, ends[-1], x.shape[1]))
    for fits, end in zip(groups, ends, strict=True):
        own = slice(end - len(fits.k), end)
        if quick:
            x8, *out = (
                a.reshape(-1, lanes.WIDTH) for a in (x, fit[own], leverage[own])
            )
            _project(fits.columns, fits.slopes, fits.triangles, x8, *out)
            continue
        roots = fits.roots()
        step = max(1, BATCH // max(fits.columns.size, 1))
        for some in (slice(i, i + step) for i in range(0, len(rows), step)):
            held = x[fits.columns, some]
            fit[own, some] = (fits.slopes[:, None, :] @ held)[:, 0]
            leverage[own, some] = ((roots @ held) ** 2).sum(axis=1)
    return fit[:, : len(rows)], leverage[:, : len(rows)]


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
    kept, weights = thin(weights[order], count)
    return [models[i] for i in order[kept]], weights


def thin(weights: Floats, count: int) -> tuple[Ints, Floats]:
    """About `count` positions and their weights: the heavy as they are, and a
    systematic sample of the others.

    >>> thin(np.array([0.1, 0.6, 0.1, 0.1, 0.1]), 3)[1].round(2).tolist()
    [0.2, 0.6, 0.2]
    """
    rising = np.sort(weights)
    if len(rising) <= count or not rising[-count - 1] > 0:
        return np.flatnonzero(weights), weights[weights > 0]
    # With i heavy ones, each of the sample stands for bars[i].
    bars = rising.cumsum()[: -count - 1 : -1] / np.arange(count, 0, -1)
    bar = bars[np.argmax(rising[: -count - 1 : -1] <= bars)]
    passed = np.floor(np.cumsum(np.where(weights > bar, 0, weights)) / bar + 0.501)
    kept = np.flatnonzero((weights > bar) | (np.diff(passed, prepend=0) > 0))
    return kept, np.maximum(weights[kept], bar)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The integers from each start, end to end."""
    return np.repeat(starts + counts - counts.cumsum(), counts) + np.arange(
        counts.sum()
    )


def _columns(space: ModelSpace, models: Sequence[Model]) -> tuple[Ints, Ints]:
    """All the models' columns end to end, and where each model's begin and end."""
    ends = np.cumsum([0, *map(len, models)])
    ordered = map(space.in_order, models) if space.always else models
    terms = np.fromiter(chain.from_iterable(ordered), np.intp, ends[-1])
    if space.starts[-1] == space.n_terms:
        return terms, ends
    widths = np.diff(space.starts)[terms]
    return ranges(space.starts[terms], widths), np.append(0, widths.cumsum())[ends]


def _by_cross_products(data: Reduced, columns: Ints, ends: Ints) -> Iterator[Fits]:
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
            fits = Fits(
                positions, columns[at], np.empty(count, np.intp), np.empty(count),
                np.empty(at.shape), np.empty(at.shape),
                np.empty((count, width * size // 2)),
            )  # fmt: skip
            room = np.empty((2, size, size)), np.empty(A.shape[1])
            if whole:
                _invert(gram[None], index, A, index, *room, *fits[2:])
            else:
                own = np.tile(np.arange(size), (count, 1))
                part = A[index]
                _invert(part @ part.transpose(0, 2, 1), own, A, index, *room, *fits[2:])
            safe = fits.k >= 0
            if safe.any():
                yield fits if safe.all() else Fits._make(field[safe] for field in fits)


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


@compiled
def _project(
    columns: Ints, slopes: Floats, triangles: Floats, x: Floats, fit: Floats,
    leverage: Floats,
) -> None:  # fmt: skip
    """As `project`; the last three are arrays of lanes."""
    blocks, width = len(fit) // len(columns), columns.shape[1]
    for m in range(len(columns)):
        for first in range(0, blocks, 4):
            out, own = m * blocks + first, (x, columns[m], blocks, first)
            z = _combine(*own, slopes[m], width)
            for i in range(4):
                lanes.store(fit, out + i, z[i])
            a = b = c = d = lanes.fill(0.0)
            for j in range(width):
                z = _combine(*own, triangles[m, j * (j + 1) // 2 :], j + 1)
                a, b, c, d = (
                    a + z[0] * z[0],
                    b + z[1] * z[1],
                    c + z[2] * z[2],
                    d + z[3] * z[3],
                )
            z = a, b, c, d
            for i in range(4):
                lanes.store(leverage, out + i, z[i])


@jit.inlined
def _combine(
    x: Floats, columns: Ints, blocks: int, first: int, factors: Floats, count: int
) -> tuple[lanes.Lanes, ...]:
    """Four blocks of rows, times the first factors on these columns."""
    a = b = c = d = lanes.fill(0.0)
    for i in range(count):
        at, factor = columns[i] * blocks + first, factors[i]
        a, b = a + lanes.load(x, at) * factor, b + lanes.load(x, at + 1) * factor
        c, d = c + lanes.load(x, at + 2) * factor, d + lanes.load(x, at + 3) * factor
    return a, b, c, d
