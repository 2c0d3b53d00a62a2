"""The log likelihood at many values of the coefficients at once."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dppreg.likelihoods.laplace.bases import LEAST_SPARSE, SparseBasis
from dppreg.likelihoods.laplace.loss import MAX_ETA, Counts, Derivatives
from dppreg.likelihoods.laplace.newton import RowTable
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.types import Floats, Ints

#: Among many rows, those whose linear predictor has a smaller standard deviation are
#: summed into one quadratic. What is lost is their skewness, which is less than this.
_MANY, _NARROW = 1000, 0.15
#: The cells of the linear predictors in one batch, which should stay in the cache.
_CELLS = 2**15


class Surface:
    """For the table's columns `used`. `guesses` has a row for each rough draw."""

    def __init__(
        self, observed: Observed, table: RowTable, used: Ints, guesses: Floats
    ) -> None:
        self.centre, columns = guesses.mean(axis=0), table.columns[used, : table.n]
        eta, gaps = table.eta[: table.n] + self.centre @ columns, guesses - self.centre
        root = np.linalg.qr(gaps / np.sqrt(len(gaps)), mode="r")
        sd = np.linalg.norm(root @ columns, axis=0)
        narrow = (sd < _NARROW) & (len(eta) > _MANY)
        # Derivatives that are averaged over a row's range keep its pull on the mean.
        there = observed.loss.at(eta + np.outer([-1, 1], sd * narrow))
        # Sparse products cost too little for any row to be worth leaving out.
        sparse = len(used) >= LEAST_SPARSE and table.raw.transform.size > 0
        narrow &= there.coupling is None and not sparse
        self.gradient, self.curvature = Derivatives(
            there.log,
            there.slopes.mean(axis=0)[narrow],
            there.curves.mean(axis=0)[narrow],
        ).along(columns[:, narrow])
        if narrow.any():
            wide = ~narrow
            observed = replace(
                observed, y=observed.y[wide], weights=observed.weights[wide]
            )
            eta, columns = eta[wide], np.ascontiguousarray(columns[:, wide])
        self.loss, self.eta, self.shape = observed.loss, eta, columns.shape
        self.columns = (
            SparseBasis(table.raw, table.raw.transform[used]) if sparse else columns
        )

    @property
    def seconds(self) -> float:
        """The nominal cost of one value."""
        width, n = self.shape
        by_row = 6e-9 if isinstance(self.loss, Counts) else 8e-8
        return n * (by_row + 1e-10 * width) + 2e-8 * width + 5e-11 * width**2

    def logs(self, beta: Floats) -> Floats:
        gaps = beta - self.centre
        quadratic = ((self.gradient - gaps @ self.curvature / 2) * gaps).sum(axis=1)
        return quadratic + np.concatenate([*map(self._logs, self._etas(gaps))])

    def gradients(self, beta: Floats) -> Floats:
        gaps = beta - self.centre
        own = [(self.columns @ self._slopes(eta).T).T for eta in self._etas(gaps)]
        return self.gradient - gaps @ self.curvature + np.concatenate(own)

    def _etas(self, gaps: Floats) -> Iterator[Floats]:
        step = max(16, _CELLS // max(len(self.eta), 1))
        for i in range(0, len(gaps), step):
            yield gaps[i : i + step] @ self.columns + self.eta

    def _slopes(self, eta: Floats) -> Floats:
        """As `Loss.at` gives them, which for `Counts` takes ten times as long."""
        if not isinstance(loss := self.loss, Counts):
            return loss.at(eta).slopes
        e = np.exp(eta.clip(-MAX_ETA, MAX_ETA))
        return (loss.y - loss.f * e) / (1 + loss.d * e)

    def _logs(self, eta: Floats) -> Floats:
        if not isinstance(loss := self.loss, Counts):
            return loss.at(eta).log
        e, d = np.exp(eta.clip(-MAX_ETA, MAX_ETA)), loss.d
        cumulant = (np.log1p(d * e) + np.maximum(eta - MAX_ETA, 0)) / d if d else e
        return eta @ loss.y - cumulant @ (loss.f + d * loss.y)
