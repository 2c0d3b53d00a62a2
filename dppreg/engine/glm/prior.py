"""The prior on one model at all the nodes of its shape, in microseconds.

The kernels of a family share their eigenvectors. So with K = B' diag(values) B + ridge I,
the products of two columns of B serve every node, and eight nodes are factorised at once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model
from dppreg.support import lanes
from dppreg.support.jit import compiled
from dppreg.support.lanes import WIDTH, fill, if_above, load, store
from dppreg.support.types import Floats

#: Cross-products lose digits, so a pivot below this share of its entry is not trusted.
_LEAST_PIVOT = 1e-8


class QuickPrior(ModelPrior):
    """Where it cannot be quick and right, it is its parent."""

    def log_by_node(self, models: Sequence[Model]) -> Floats:
        if self.shared is None:
            return super().log_by_node(models)
        space, (array, values, ridges) = self.space, self.shared
        logs, dets = self.log_a.T[list(map(len, models))], np.empty(len(ridges))
        for row, model in zip(logs, models, strict=True):
            root = array[space.columns(model)]
            _log_dets(
                root, values, ridges, np.empty((len(root), len(root), WIDTH)), dets
            )
            row += dets[: len(row)]
            if not dets.sum() > -np.inf:
                row[:] = super().log_by_node([model])[:, 0]
            elif space.log_odds:
                row += sum(space.log_odds[term] for term in model)
        return logs.T

    @cached_property
    def shared(self) -> tuple[Floats, Floats, Floats] | None:
        """B with a row for each column; and the values and ridges, in lanes of nodes."""
        arrays, scales = zip(
            *(matrix.factored for matrix in self.matrices), strict=True
        )
        if any(array is not arrays[0] for array in arrays):
            return None
        nodes = np.minimum(np.arange(-(-len(arrays) // WIDTH) * WIDTH), len(arrays) - 1)
        values = np.array(scales)[nodes].reshape(
            len(nodes) // WIDTH, WIDTH, len(arrays[0])
        )
        ridges = np.array([matrix.ridge for matrix in self.matrices], dtype=float)[
            nodes
        ]
        return arrays[0].T.copy(), (values**2).transpose(0, 2, 1).copy(), ridges


@compiled
def _log_dets(
    root: Floats, values: Floats, ridges: Floats, L: Floats, out: Floats
) -> None:
    """By Cholesky's method. A determinant that is not to be trusted is minus infinity."""
    k, rank = root.shape
    for group in range(len(values)):
        own, log_det = values[group], fill(0.0)
        for i in range(k):
            for j in range(i + 1):
                even = odd = fill(0.0)
                for r in range(1, rank, 2):
                    even += root[i, r - 1] * root[j, r - 1] * load(own, r - 1)
                    odd += root[i, r] * root[j, r] * load(own, r)
                if rank % 2:
                    even += root[i, -1] * root[j, -1] * load(own, rank - 1)
                left = entry = even + odd + load(ridges, group) * (1.0 * (i == j))
                for m in range(j):
                    left -= load(L, i * k + m) * load(L, j * k + m)
                pivot = load(L, j * k + j) if j < i else lanes.sqrt(left)
                store(L, i * k + j, left / pivot)
            least = entry * _LEAST_PIVOT + 1e-140
            log_det += if_above(left, least, lanes.log(left), -np.inf)
        store(out, group, log_det)
