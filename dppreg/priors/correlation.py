"""The correlation matrix of the terms, and a matrix that is a function of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.support.linalg import lengths
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation matrix R = root' root, which is never formed."""

    root: Floats

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """R's non-zero eigenvalues, largest first, and their eigenvectors as rows."""
        if not self.root.size:
            return np.empty(0), np.empty((0, self.root.shape[1]))
        _, singular, vectors = np.linalg.svd(self.root, full_matrices=False)
        # Rounding noise must be an exact zero: a small power would blow it up.
        real = singular > singular[0] * max(1e-13, 4e-16 * max(self.root.shape))
        return singular[real] ** 2, vectors[real]


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """K = vectors' diag(values) vectors + ridge I, with orthonormal rows in vectors."""

    values: Floats
    vectors: Floats
    ridge: float

    @property
    def is_identity(self) -> bool:
        return self.ridge == 1 and not len(self.values)

    @property
    def root(self) -> Floats:
        """B with K = B'B + ridge I. Its rows shrink downwards, as QR needs."""
        return np.sqrt(self.values)[:, None] * self.vectors

    def log_dets(self, columns: Ints) -> Floats:
        """log det of the submatrix for each row of `columns`."""
        count, k = columns.shape
        root = np.sqrt(self.values)[:, None] * self.vectors[:, columns].transpose(
            1, 0, 2
        )
        ridge = np.broadcast_to(np.sqrt(self.ridge) * np.eye(k), (count, k, k))
        if not k:
            return np.zeros(count)
        R = np.asarray(np.linalg.qr(np.concatenate([root, ridge], axis=1), mode="r"))
        with np.errstate(divide="ignore"):
            return 2 * np.log(np.abs(R.diagonal(axis1=1, axis2=2))).sum(axis=1)

    @cached_property
    def log_eigenvalues(self) -> Floats:
        """The logs of K's non-zero eigenvalues, largest first."""
        rest = self.vectors.shape[1] - len(self.values) if self.ridge else 0
        return np.log(np.concatenate([self.values, np.zeros(rest)]) + self.ridge)


def orthonormal_terms(centred: Floats, level: Floats, widths: Sequence[int]) -> Floats:
    """A root of R: the centred columns, orthonormal within each term.

    Without an intercept a term can span the constant, which centring removes. The
    constant itself then stands in for the lost direction, in a row of its own; it
    is orthogonal to every centred column and so leaves determinants as they are.
    """
    norms = lengths(centred)
    constant = norms <= 1e-15 * np.abs(level)
    root = np.vstack([centred / np.where(constant, np.inf, norms), constant])
    start = 0
    for width in widths:
        if width > 1:
            block = root[:, start : start + width]
            basis, singular, _ = np.linalg.svd(block, full_matrices=False)
            lost = singular < 1e-11
            basis[:, lost], basis[-1, lost] = 0, 1
            block[:] = basis
        start += width
    return root
