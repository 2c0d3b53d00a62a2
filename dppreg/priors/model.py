"""The prior on models, once its hyperparameters are given or integrated out."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.determinants import Determinants, determinants, qr_diagonals
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import DEPENDENT, log_sum
from dppreg.support.types import Floats, Ints

#: The most numbers that one batch of determinants holds; it should fit the cache.
_BATCH = 2**18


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
        logs, odds = self.log_a[:, list(map(len, models))], self.space.log_odds
        if odds:
            logs += [sum(odds[term] for term in model) for model in models]
        if not self._determinants:
            return logs
        for some, columns in self._batches(models):
            dets = np.concatenate([run.logs(columns) for run in self._determinants])
            if len(self._singular):
                dets[self._singular[:, None], self._dependent(columns)] = -np.inf
            logs[:, some] += dets
        return logs

    def log_probs(self, models: Sequence[Model]) -> Floats:
        return log_sum(self.log_by_node(models), axis=0)

    @cached_property
    def _determinants(self) -> list[Determinants]:
        """Empty if they are all 1."""
        if all(matrix.is_identity for matrix in self.matrices):
            return []
        return determinants(self.matrices)

    @cached_property
    def _singular(self) -> Ints:
        """The nodes that give no weight to dependent columns."""
        return np.flatnonzero([not matrix.ridge for matrix in self.matrices])

    def _dependent(self, columns: Ints) -> Ints:
        """The rows of `columns` that are dependent; a determinant would hold noise."""
        pivots = qr_diagonals(self.kernel.correlation.root.T[columns]) ** 2
        return np.flatnonzero((pivots >= DEPENDENT).sum(axis=1) < columns.shape[1])

    def _batches(self, models: Sequence[Model]) -> Iterator[tuple[list[int], Ints]]:
        """Positions in `models`, and those models' columns."""
        space, rows = self.space, len(self.kernel.correlation.root)
        plain = space.starts[-1] == space.n_terms
        columns = models if plain else [space.columns(model) for model in models]
        by_width = defaultdict(list)
        for i, own in enumerate(columns):
            by_width[len(own)].append(i)
        by_width.pop(0, None)
        for k, places in by_width.items():
            step = max(1, _BATCH // (k * (k + rows) * len(self.shapes)))
            for some in (places[i : i + step] for i in range(0, len(places), step)):
                yield some, np.array([columns[i] for i in some])
