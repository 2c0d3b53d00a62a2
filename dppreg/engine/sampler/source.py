"""The data and the kernel as a factor reads them: columns, and their cross-products."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppreg.priors.correlation import MOST_GRAM_BYTES, Correlation, KernelMatrix
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats

#: From cross-products, a pivot or an RSS above this has about nine good digits.
HEALTHY = 1e-6
_NODE = np.dtype(
    [
        # Which of `roots` and of `grams` (-1 for none) it has, and the factor of that.
        ("root", np.int64), ("gram", np.int64), ("scale", float), ("ridge", float),
        # The pivots at which cross-products stop serving, and a column adds nothing.
        ("healthy", float), ("dependent", float),
        # The rounds of Gram-Schmidt that it needs.
        ("passes", np.int64),
    ],
    align=True,
)  # fmt: skip


class Source(NamedTuple):
    """For each node a matrix B'B + ridge I, where B is a root with its rows scaled."""

    nodes: Any
    #: By root, column and row.
    roots: Floats
    row_scales: Floats
    grams: Floats
    diagonals: Floats
    #: The response and its products with the columns; zeros for a kernel.
    y: Floats
    xy: Floats


class _ScaledRoot(NamedTuple):
    """B'B for a root whose rows have these scales, the largest of them 1."""

    root: Floats
    scales: Floats

    def is_like(self, other: "_ScaledRoot") -> bool:
        if self.root is not other.root:
            return False
        return bool((abs(self.scales - other.scales) <= 1e-13 * self.scales).all())


@dataclass(eq=False)
class Sources:
    """Makes sources, and keeps the cross-products that they can share."""

    X: Floats
    y: Floats
    R: Correlation
    #: Nominal seconds spent on cross-products.
    seconds: float = 0.0
    _grams: list[tuple[_ScaledRoot, Floats]] = field(default_factory=list)

    @cached_property
    def data(self) -> Source:
        source = self._stack([(self.X, np.ones(len(self.X)))], [0.0])
        source.nodes["dependent"] = DEPENDENT
        return source._replace(y=np.array(self.y), xy=self.y @ self.X)

    def kernel(self, matrices: Sequence[KernelMatrix]) -> Source:
        """With a node for each matrix."""
        parts, R = [matrix.factored for matrix in matrices], self.R
        # A multiple of R can share the data's cross-products, if it has their root.
        for i, matrix in enumerate(matrices):
            if (
                len(matrix.values)
                and R.root is self.X
                and matrix.vectors is R.spectrum[1]
            ):
                ratios = matrix.values / R.spectrum[0]
                if np.ptp(ratios) < 1e-13 * ratios[0]:
                    parts[i] = R.root, np.full(len(R.root), np.sqrt(ratios[0]))
        return self._stack(parts, [matrix.ridge for matrix in matrices])

    def _stack(self, parts: list[tuple[Floats, Floats]], ridges: list[float]) -> Source:
        width, rows = self.X.shape[1], max(len(scales) for _, scales in parts)
        nodes, row_scales = np.zeros(len(parts), _NODE), np.zeros((len(parts), rows))
        roots: dict[int, Floats] = {}
        distinct: list[_ScaledRoot] = []
        for node, ridge, (root, scales), row in zip(
            nodes, ridges, parts, row_scales, strict=True
        ):
            node["ridge"], row[: len(scales)] = ridge, scales
            if not scales.any():
                continue
            roots[id(root)], least, most = root, scales[scales > 0].min(), scales.max()
            matrix = _ScaledRoot(root, scales / most)
            if not any(map(matrix.is_like, distinct)):
                distinct.append(matrix)
            node["gram"] = [*map(matrix.is_like, distinct)].index(True)
            node["root"], node["scale"] = [*roots].index(id(root)), most**2
            node["passes"] = 2 + int(np.log10(most / least) / 14)
            if not ridge:  # a ridge keeps every pivot above itself
                sample = root[:, :: 1 + width // 1000] * scales[:, None]
                node["healthy"] = HEALTHY * (sample**2).sum(axis=0).max()
                node["dependent"] = min(1e-22, HEALTHY * least**2)
        if not distinct or 8 * width**2 * len(distinct) > MOST_GRAM_BYTES:
            nodes["gram"], distinct = -1, []
        grams = _stacked(
            [self._gram(matrix) for matrix in distinct], width * bool(distinct)
        )
        return Source(
            nodes, _stacked([root.T for root in roots.values()], rows), row_scales, grams,
            grams.diagonal(axis1=1, axis2=2).copy(), np.zeros(rows), np.zeros(width),
        )  # fmt: skip

    def _gram(self, matrix: _ScaledRoot) -> Floats:
        for known, gram in self._grams:
            if known.is_like(matrix):
                return gram
        root, scales = matrix
        self.seconds += root.shape[1] ** 2 * (4e-9 + 3e-11 * len(root))
        if root is self.R.root and (scales == 1).all() and self.R.matrix is not None:
            gram = self.R.matrix
        else:
            B = root * scales[:, None]
            gram = B.T @ B
        # The first is the data's, which a kernel may share.
        self._grams[1:] = [(matrix, gram)]
        return gram


def _stacked(arrays: list[Floats], columns: int) -> Floats:
    """Filled up with zeros to this many columns, and not copied if one will do."""
    if len(arrays) == 1:
        return np.require(arrays[0], requirements=["C", "W"])[None]
    out = np.zeros((max(len(arrays), 1), len(arrays[0]) if arrays else 0, columns))
    for place, array in zip(out, arrays, strict=False):
        place[:, : array.shape[1]] = array
    return out
