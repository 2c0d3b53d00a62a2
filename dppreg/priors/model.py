"""The prior on models, once its hyperparameters are given or integrated out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, log_sum
from dppreg.support.types import Bools, Floats, Ints

#: The most numbers that one batch of determinants holds.
_BATCH = 2_000_000


def log_dets(
    space: ModelSpace, matrix: KernelMatrix, models: Sequence[Model]
) -> Floats:
    """For each model, the log of det(K_model) times its terms' prior odds."""
    logs = np.zeros(len(models))
    if space.log_odds:
        logs += [sum(space.log_odds[term] for term in model) for model in models]
    if not matrix.is_identity:
        for some, columns in _batches(space, models, len(matrix.values)):
            logs[some] += matrix.log_dets(columns)
    return logs


def _dependent(space: ModelSpace, root: Floats, models: Sequence[Model]) -> Bools:
    """Whether each model's columns are dependent; a determinant would hold noise."""
    dependent = np.zeros(len(models), dtype=bool)
    for some, columns in _batches(space, models, len(root)):
        R = np.asarray(np.linalg.qr(root.T[columns].transpose(0, 2, 1), mode="r"))
        pivots = R.diagonal(axis1=1, axis2=2) ** 2
        dependent[some] = (pivots >= DEPENDENT).sum(axis=1) < columns.shape[1]
    return dependent


def _batches(
    space: ModelSpace, models: Sequence[Model], rows: int
) -> Iterator[tuple[list[int], Ints]]:
    """Positions in `models`, and those models' columns."""
    by_width = defaultdict(list)
    for i, model in enumerate(models):
        by_width[sum(space.widths[term] for term in model)].append(i)
    by_width.pop(0, None)
    for k, places in by_width.items():
        step = max(1, _BATCH // (k * (k + rows)))
        for some in (places[i : i + step] for i in range(0, len(places), step)):
            plain = space.starts[-1] == space.n_terms
            yield (
                some,
                np.array(
                    [models[i] if plain else space.columns(models[i]) for i in some]
                ),
            )


@dataclass(frozen=True, eq=False)
class ModelPrior:
    """p(model) is the sum over nodes i of a[i, size] det(K_model) at shapes[i].

    A shape that is given is the one node; else a[i] includes the node's prior mass.
    `log_a` is NaN where it is not known.
    """

    space: ModelSpace
    kernel: Kernel
    shapes: Floats
    log_a: Floats

    @cached_property
    def matrices(self) -> list[KernelMatrix]:
        return [self.kernel.matrix(shape) for shape in self.shapes.tolist()]

    def log_by_node(self, models: Sequence[Model]) -> Floats:
        """log p(node, model), with a row for each node."""
        dets = np.array(
            [log_dets(self.space, matrix, models) for matrix in self.matrices]
        )
        if singular := [
            i for i, matrix in enumerate(self.matrices) if not matrix.ridge
        ]:
            dependent = _dependent(self.space, self.kernel.correlation.root, models)
            dets[np.ix_(np.array(singular), np.flatnonzero(dependent))] = -np.inf
        return self.log_a[:, [len(model) for model in models]] + dets

    def log_probs(self, models: Sequence[Model]) -> Floats:
        return log_sum(self.log_by_node(models), axis=0)
