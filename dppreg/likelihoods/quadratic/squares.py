"""Least squares for many models, in batches."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.sparse import BATCH
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, independent
from dppreg.support.types import Floats, Ints

Batches = Iterator[tuple[Ints, Ints, Floats]]


def least_squares(data: Reduced, space: ModelSpace, models: Sequence[Model]) -> Batches:
    """Batches of positions in `models`, their columns, and the R of [X_model, y].

    Aliased columns are left out.
    """
    plain = space.starts[-1] == space.n_terms and not space.always
    columns = [m if plain else space.columns(space.in_order(m)) for m in models]
    again = {}
    for batch, index, R in _factors(data, dict(enumerate(columns))):
        full = (R.diagonal(axis1=1, axis2=2)[:, :-1] ** 2 >= DEPENDENT).all(axis=1)
        if full.any():
            yield batch[full], index[full], R[full]
        for position, some in zip(batch[~full].tolist(), index[~full], strict=True):
            again[position] = some[independent(data.X[:, some])]
    yield from _factors(data, again)


def _factors(data: Reduced, columns: Mapping[int, Sequence[int] | Ints]) -> Batches:
    by_k = defaultdict(list)
    for position, some in columns.items():
        by_k[len(some)].append(position)
    for k, positions in by_k.items():
        step = max(1, BATCH // ((k + 1) * max(len(data.y), 400)))
        for start in range(0, len(positions), step):
            batch = positions[start : start + step]
            index = np.array([columns[i] for i in batch], dtype=np.intp)
            both = np.empty((len(batch), k + 1, len(data.y)))
            both[:, :k], both[:, k] = data.X.T[index], data.y
            R = np.zeros((len(batch), k + 1, k + 1))
            R[:, : len(data.y)] = np.linalg.qr(both.transpose(0, 2, 1), mode="r")
            yield np.array(batch), index, R


def ranks_and_rss(
    data: Reduced, space: ModelSpace, models: Sequence[Model]
) -> tuple[Ints, Floats]:
    """Each model's k and RSS."""
    k, rss = np.empty(len(models), dtype=np.intp), np.empty(len(models))
    for batch, columns, R in least_squares(data, space, models):
        k[batch], rss[batch] = columns.shape[1], R[:, -1, -1] ** 2
    return k, rss
