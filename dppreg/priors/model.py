"""The prior on models, once its hyperparameters are given or integrated out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: The most numbers that one batch of determinants holds.
_BATCH = 2_000_000


def log_dets(
    space: ModelSpace, matrix: KernelMatrix, models: Sequence[Model]
) -> Floats:
    """log det(K_model) for each model."""
    logs = np.zeros(len(models))
    if matrix.is_identity:
        return logs
    by_width = defaultdict(list)
    for i, model in enumerate(models):
        by_width[sum(space.widths[term] for term in model)].append(i)
    for k, places in by_width.items():
        step = max(1, _BATCH // (1 + k * (k + len(matrix.values))))
        for some in (places[i : i + step] for i in range(0, len(places), step)):
            columns = np.array([space.columns(models[i]) for i in some])
            logs[some] = matrix.log_dets(columns)
    return logs


@dataclass(frozen=True, eq=False)
class ModelPrior:
    """p(model) is the sum over nodes i of a[i, size] det(K_model) at shapes[i].

    A shape that is given is the one node. `log_a` is NaN where it is not known.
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
        dets = [log_dets(self.space, matrix, models) for matrix in self.matrices]
        return self.log_a[:, [len(model) for model in models]] + dets

    def log_probs(self, models: Sequence[Model]) -> Floats:
        return log_sum(self.log_by_node(models), axis=0)
