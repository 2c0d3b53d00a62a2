"""The determinants of many models under several kernels at once.

The kernels of a family share an array B: each is B' diag(values) B + ridge I. If their
values are also in proportion, as under "ldpp", then one set of eigenvalues for each
model serves them all. Otherwise each has its Cholesky factor. Both ways form
cross-products, so a determinant that would lose digits is left to QR.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from dppreg.priors.correlation import KernelMatrix
from dppreg.support.types import Bools, Floats, Ints

#: The least eigenvalue over the largest, and the least pivot over its diagonal entry,
#: that are trusted. Lower ones would spare QR, but leave a log fewer than nine decimals.
_LEAST_EIGENVALUE, _LEAST_PIVOT = 1e-6, 1e-4


def determinants(matrices: Sequence[KernelMatrix]) -> list["Determinants"]:
    """One for each run of kernels that share their array."""
    runs = groupby(matrices, key=lambda matrix: id(matrix.factored[0]))
    return [Determinants(list(run)) for _, run in runs]


class Determinants:
    def __init__(self, matrices: Sequence[KernelMatrix]) -> None:
        self._by_column = matrices[0].factored[0].T
        self._values = np.array([matrix.factored[1] for matrix in matrices]) ** 2
        self._ridges = np.array([matrix.ridge for matrix in matrices])[:, None, None]
        # If they are in proportion, the values are multiples of the common ones.
        tops = self._values.max(axis=1, keepdims=True, initial=1e-300)
        self._multiples, self._common = tops[:, None], self._values[0] / tops[0]
        alike = np.allclose(tops * self._common, self._values, rtol=1e-13, atol=0)
        self._proportional = alike and len(matrices) > 1

    def logs(self, columns: Ints) -> Floats:
        """With a row for each kernel, log det of the submatrix on each row of `columns`."""
        B = self._by_column[columns]
        quick = self._by_eigenvalues if self._proportional else self._by_cholesky
        logs, doubtful = quick(B)
        if doubtful.any():
            kernels, models = np.nonzero(doubtful)
            logs[doubtful] = self._by_qr(B[models], kernels)
        return logs

    def _by_eigenvalues(self, B: Floats) -> tuple[Floats, Bools]:
        own = np.linalg.eigvalsh(B * self._common @ B.transpose(0, 2, 1))
        values = self._multiples * own + self._ridges
        doubtful = values[:, :, 0] <= _LEAST_EIGENVALUE * values[:, :, -1]
        return np.log(np.maximum(values, 1e-300)).sum(axis=2), doubtful

    def _by_cholesky(self, B: Floats) -> tuple[Floats, Bools]:
        K = B * self._values[:, None, None] @ B.transpose(0, 2, 1)
        diagonal = np.einsum("nmii->nmi", K)  # a view of K
        diagonal += self._ridges
        try:
            pivots = np.linalg.cholesky(K).diagonal(axis1=2, axis2=3) ** 2
        except np.linalg.LinAlgError:
            return np.empty(K.shape[:2]), np.ones(K.shape[:2], dtype=bool)
        return np.log(pivots).sum(axis=2), (pivots <= _LEAST_PIVOT * diagonal).any(
            axis=2
        )

    def _by_qr(self, B: Floats, kernels: Ints) -> Floats:
        """Each model under its own kernel. The root's rows shrink downwards, as QR needs."""
        ridge = np.sqrt(self._ridges[kernels]) * np.eye(B.shape[1])
        root = np.concatenate([B * np.sqrt(self._values)[kernels, None], ridge], axis=2)
        with np.errstate(divide="ignore"):
            return 2 * np.log(np.abs(qr_diagonals(root))).sum(axis=1)


def qr_diagonals(vectors: Floats) -> Floats:
    """For each list of vectors, their signed distances from the span of those before."""
    packed = np.linalg.qr(vectors.transpose(0, 2, 1), mode="raw")[0]
    return packed.diagonal(axis1=1, axis2=2)
