"""The correlation matrix of the terms, and a matrix that is a function of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dppreg.support.linalg import triangle
from dppreg.support.types import Floats

#: Above the first order an SVD is worth avoiding, and above the second so are eigenvectors.
SMALL, _LARGE = 150, 500
#: Cross-products that span no more than this give eigenvalues to nine digits.
GRAM_SPREAD = 1e7
#: The most columns of a wide matrix that are worked on at once.
BLOCK = 2048
#: Cross-products are stored if they take at most this many bytes.
MOST_GRAM_BYTES = 2e8


@dataclass(frozen=True, eq=False)
class Product:
    """left @ right, of which only the columns that are asked for are formed."""

    left: Floats
    right: "Floats | Product"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.squares), self.right.shape[1]

    @cached_property
    def squares(self) -> Floats:
        """Of the lengths of the rows of `left`."""
        return np.einsum("ij,ij->i", self.left, self.left)

    @cached_property
    def whole(self) -> Floats:
        """All of it, with each column in one piece of memory."""
        return (self.right[:, :].T @ self.left.T).T

    def __getitem__(self, key: tuple[slice, Any]) -> Floats:
        return (self.left @ self.right[:, key[1]])[key[0]]


class _Eigenvectors(Product):
    """Of root' root, with these values. They are not found until they are read."""

    def __init__(self, values: Floats, root: Floats) -> None:
        vars(self).update(right=root, squares=1 / values)

    @cached_property
    def left(self) -> Floats:  # type: ignore[override]
        root = self.right[:, :]
        sides = np.linalg.eigh(root @ root.T)[1].T[::-1]
        return sides[: len(self.squares)] * np.sqrt(self.squares)[:, None]


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation matrix R = root' root, which is never formed if it is wide."""

    root: Floats

    @cached_property
    def matrix(self) -> Floats | None:
        """R itself, if it is slow to form again and not far larger than its root."""
        rows, width = self.root.shape
        kept = _LARGE < width <= 2 * rows and 8 * width**2 <= MOST_GRAM_BYTES
        return self.root.T @ self.root if kept else None

    def block(self, first: Any, second: Any) -> Floats:
        """The correlations of some columns with others."""
        if self.matrix is not None:
            return self.matrix[np.ix_(first, second)]
        return self.root[:, first].T @ self.root[:, second]

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats | Product]:
        """R's non-zero eigenvalues, largest first, and their eigenvectors as rows."""
        root = self.root
        if not root.size:
            return np.empty(0), np.empty((0, root.shape[1]))
        if _LARGE < len(root) <= root.shape[1] + 1:
            # Most fits read only the values, which take a third of the time.
            some, products = np.einsum("ij,ij->i", root, root) > 1e-22, self.matrix
            # The rows' products have the same values, and pay only if they are fewer.
            if products is None or some.sum() < 0.9 * len(products):
                real = root if some.all() else root[some]
                products = real @ real.T
            values = np.linalg.eigvalsh(products)[::-1][: some.sum()].copy()
            if len(values) and values[-1] > values[0] / GRAM_SPREAD:
                return values, _Eigenvectors(values, root)
        if min(root.shape) > SMALL:
            wide = root.shape[1] > len(root)
            short = root if wide else root.T
            values, sides = np.linalg.eigh(short @ short.T)
            nulls = np.count_nonzero(values < values[-1] / GRAM_SPREAD)
            # Cross-products cannot tell a small eigenvalue from zero, but the root can.
            turn, small, _ = np.linalg.svd(triangle(short.T @ sides[:, :nulls]).T)
            values[:nulls], sides[:, :nulls] = small**2, sides[:, :nulls] @ turn
            order = np.argsort(-values)[: np.count_nonzero(values > 1e-22 * values[-1])]
            if (values[order] > 1e-13 * values[-1]).all():
                values, rows = values[order], sides.T[order]
                if wide:
                    return values, Product(rows / np.sqrt(values)[:, None], root)
                return values, rows
        _, singular, vectors = np.linalg.svd(root, full_matrices=False)
        # Rounding noise must be an exact zero: a small power would blow it up.
        real = singular > singular[0] * max(1e-13, 4e-16 * max(root.shape))
        return singular[real] ** 2, vectors[real]


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """K = vectors' diag(values) vectors + ridge I, with orthonormal rows in vectors."""

    values: Floats
    vectors: Floats | Product
    ridge: float

    @property
    def is_identity(self) -> bool:
        return self.ridge == 1 and not len(self.values)

    @property
    def root(self) -> Floats:
        """B with K = B'B + ridge I. Its rows shrink downwards, as QR needs."""
        return np.sqrt(self.values)[:, None] * self.vectors[:, :]

    @cached_property
    def factored(self) -> tuple[Floats, Floats]:
        """Some root of K - ridge I, as an array that shapes share and its row scales.

        A multiple of a wide R needs no eigenvectors: the array is then R's own root.
        """
        vectors = self.vectors
        if not isinstance(vectors, Product):
            return vectors, np.sqrt(self.values)
        multiples = self.values * vectors.squares
        if np.ptp(multiples) > 1e-12 * multiples[0]:
            return vectors.whole, np.sqrt(self.values)
        root = vectors.right
        assert not isinstance(root, Product)
        return root, np.full(len(root), np.sqrt(multiples[0]))

    @cached_property
    def log_eigenvalues(self) -> Floats:
        """The logs of K's non-zero eigenvalues, largest first."""
        rest = self.vectors.shape[1] - len(self.values) if self.ridge else 0
        return np.log(np.concatenate([self.values, np.zeros(rest)]) + self.ridge)
