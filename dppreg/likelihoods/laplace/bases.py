"""The products with models' orthonormal bases that `plain` needs.

A basis is dense even where the design is nearly all zeros, as for a factor of hundreds of
levels. So for those the products are taken with the design's own columns, and then
transformed. An argument `some` lists the models that a call is about.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppreg.likelihoods.laplace.loss import Derivatives
from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.units import linear_form
from dppreg.support.types import Floats, Ints

#: With fewer columns than this that are mostly zeros, dense products are as quick.
LEAST_SPARSE = 48
#: Beyond these numbers of columns, and of pairs of entries in a row, they are again.
_MOST_COLUMNS, _MOST_PAIRS = 2000, 100


class RawColumns(NamedTuple):
    """A table's columns are `transform @ [dense, sparse]'`. All is empty if that is no gain."""

    transform: Floats
    #: Orthonormal, so that their collinearity costs no digits.
    dense: Floats
    #: The other columns, as compressed rows.
    values: Floats
    places: Ints
    ends: Ints

    @classmethod
    def of(cls, X: Floats, data: Reduced) -> "RawColumns":
        flat, none = data.flat, np.empty(0, dtype=np.int64)
        empty = cls(np.empty((0, 0)), np.empty((0, 0)), np.empty(0), none, none)
        order = np.r_[flat.columns, flat.candidates]
        if not LEAST_SPARSE <= len(order) <= _MOST_COLUMNS:
            return empty
        held = (X != 0)[:, order]
        sparse = held.mean(axis=0) < 0.1
        counts = held[:, sparse].sum(axis=1)
        worth = sparse.sum() >= max(LEAST_SPARSE, (~sparse).sum())
        if not worth or np.mean(counts**2.0) > _MOST_PAIRS:
            return empty
        means, r = np.r_[flat.mean, data.x_mean], len(flat.columns)
        centred = X[:, order[~sparse]] - means[~sparse]
        dense, R = np.linalg.qr(np.column_stack([np.ones(len(X)), centred]))
        unit = np.eye(len(order))
        units = np.vstack(
            [R[:, :1] * -means * sparse + R[:, 1:] @ unit[~sparse], unit[sparse]]
        )
        ones = np.r_[R[:, 0], np.zeros(sparse.sum())]
        _, own, root = linear_form(data, ones, units[:, :r], units[:, r:])
        transform = np.hstack([root[:, 1 - data.intercept :], own]).T
        rows, places = np.nonzero(held[:, sparse])
        values, ends = X[rows, order[sparse][places]], np.r_[0, counts.cumsum()]
        parts = transform, dense, values, places.astype(np.int64), ends.astype(np.int64)
        return cls(*map(np.ascontiguousarray, parts))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class DenseBases:
    """By model, column and row."""

    cells: Floats

    def shifts(self, some: Ints, theta: Floats) -> Floats:
        return (theta[:, None, :] @ self._of(some))[:, 0]

    def products(self, vector: Floats) -> Floats:
        return self.cells @ vector

    def along(self, some: Ints, there: Derivatives) -> tuple[Floats, Floats]:
        return there.along(self._of(some))

    def variances(self, some: Ints, cov: Floats) -> Floats:
        """Of each row's linear predictor."""
        own = self._of(some)
        return np.einsum("mjn,mjn->mn", cov @ own, own)

    def _of(self, some: Ints) -> Floats:
        return self.cells if len(some) == len(self.cells) else self.cells[some]


@dataclass(frozen=True, eq=False)
class SparseBasis:
    """As `DenseBases`, for one model and independent rows: `transform @ [dense, sparse]'`."""

    raw: RawColumns
    transform: Floats

    #: So that NumPy leaves `array @ basis` to the basis.
    __array_ufunc__ = None

    def __matmul__(self, by_row: Floats) -> Floats:
        raw = np.concatenate([self.raw.dense.T @ by_row, self._sparse.T @ by_row])
        return self.transform @ raw

    def __rmatmul__(self, theta: Floats) -> Floats:
        first, rest = np.split(theta @ self.transform, [self.raw.dense.shape[1]], 1)
        return first @ self.raw.dense.T + (self._sparse @ rest.T).T

    def shifts(self, some: Ints, theta: Floats) -> Floats:
        return theta @ self

    def products(self, vector: Floats) -> Floats:
        return (self @ vector)[None]

    def along(self, some: Ints, there: Derivatives) -> tuple[Floats, Floats]:
        dense, curves = self.raw.dense, there.curves[0]
        weighted = dense * curves[:, None]
        across = self._sparse.T @ weighted
        within = (self._pairs.T @ curves).reshape(len(across), -1)
        raw = np.block([[dense.T @ weighted, across.T], [across, within]])
        curvature = self.transform @ raw @ self.transform.T
        return self.products(there.slopes[0]), curvature[None]

    def variances(self, some: Ints, cov: Floats) -> Floats:
        dense, d = self.raw.dense, self.raw.dense.shape[1]
        raw = self.transform.T @ cov[0] @ self.transform
        half = dense @ raw[:d, :d] + self._sparse @ (2 * raw[d:, :d])
        return (np.einsum("nj,nj->n", half, dense) + self._pairs @ raw[d:, d:].ravel())[
            None
        ]

    @cached_property
    def _sparse(self) -> Any:
        from scipy.sparse import csr_array

        raw = self.raw
        shape = len(raw.dense), raw.transform.shape[1] - raw.dense.shape[1]
        return csr_array((raw.values, raw.places, raw.ends), shape)

    @cached_property
    def _pairs(self) -> Any:
        """Each sparse row's outer product with itself, flattened."""
        from scipy.sparse import csr_array

        raw, (n, width) = self.raw, self._sparse.shape
        counts = np.diff(raw.ends)
        ends, rows = np.r_[0, (counts**2).cumsum()], np.repeat(np.arange(n), counts**2)
        a, b = raw.ends[rows] + np.divmod(
            np.arange(len(rows)) - ends[rows], counts[rows]
        )
        places = raw.places[a] * width + raw.places[b]
        return csr_array((raw.values[a] * raw.values[b], places, ends), (n, width**2))
