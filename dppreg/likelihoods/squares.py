"""Least squares for many models, in batches."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, independent
from dppreg.support.types import Bools, Floats, Ints

#: The most numbers that one step of a batched computation holds.
BATCH = 2_000_000


def least_squares(
    data: Reduced, space: ModelSpace, models: Sequence[Model]
) -> Iterator[tuple[list[int], Ints, Floats]]:
    """Batches of positions in `models`, their columns, and the R of [X_model, y]."""
    grouped = space.starts[-1] > space.n_terms
    columns = [space.columns(model) if grouped else model for model in models]
    by_k = defaultdict(list)
    for position, some in enumerate(columns):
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
            yield batch, index, R


def ranks_and_rss(
    data: Reduced, space: ModelSpace, models: Sequence[Model]
) -> tuple[Ints, Floats, Bools]:
    """Each model's k and RSS, and whether its columns are independent."""
    k, rss = np.empty(len(models), dtype=np.intp), np.empty(len(models))
    alive = np.empty(len(models), dtype=bool)
    for batch, columns, R in least_squares(data, space, models):
        squares = R.diagonal(axis1=1, axis2=2) ** 2
        k[batch], rss[batch] = columns.shape[1], squares[:, -1]
        alive[batch] = (squares[:, :-1] >= DEPENDENT).all(axis=1)
    return k, rss, alive


def dependent_columns(data: Reduced) -> Ints:
    """Those that earlier ones span, unless the rows are so few that some must be."""
    if data.X.shape[1] > data.dof:
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(~independent(data.X))
