"""The response, the null fit, and the columns as that fit standardises them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dppreg.likelihoods.laplace.bases import RawColumns
from dppreg.likelihoods.laplace.loss import Counts, Loss
from dppreg.likelihoods.laplace.newton import RowTable
from dppreg.likelihoods.laplace.separation import Separation, separate
from dppreg.likelihoods.reduced import Reduced
from dppreg.likelihoods.units import linear_form
from dppreg.support import lanes
from dppreg.support.linalg import independent, lengths
from dppreg.support.types import Floats, Ints

_MOST_STEPS = 100
#: A standard deviation of up to this many median deviations is ordinary; a normal's is 1.5.
_ORDINARY = 3.0
#: Beyond this the other rows are lost in rounding error.
_MOST_REACH = 40.0


class NewtonError(ArithmeticError, ValueError):
    """A mode was not found."""


class Distribution(Protocol):
    """What is read in this room of a family; `families.glm.Glm` explains each."""

    @property
    def discrete(self) -> bool: ...
    @property
    def legacy(self) -> bool: ...
    @property
    def link(self) -> Any: ...
    def loss(self, y: Floats, weights: Floats) -> Loss: ...
    def count(self, weights: Floats) -> float: ...
    def trials(self, weights: Floats) -> Floats: ...
    def information(self, eta: Floats) -> Floats: ...
    def deviances(self, y: Floats, eta: Floats) -> Floats: ...
    def below(self, total: Floats, mu: Floats, trials: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Observed:
    """The response. `y` is per unit of weight, so for the binomial a proportion."""

    family: Distribution
    y: Floats
    weights: Floats
    offset: Floats

    @cached_property
    def loss(self) -> Loss:
        return self.family.loss(self.y, self.weights)

    @cached_property
    def n(self) -> float:
        """The number of observations, as a prior on g counts them."""
        return self.family.count(self.weights)

    @cached_property
    def shares(self) -> Floats:
        return self.weights / self.weights.sum()

    def basis(self, X: Floats, intercept: bool) -> Floats:
        """Columns that span X and any intercept, orthogonal and of mean square 1."""
        root = np.sqrt(self.shares)[:, None]
        if intercept:
            X = np.column_stack([np.ones(len(X)), X - self.shares @ X])
        sizes = lengths(X * root)
        unit = X * root / np.where(sizes > 0, sizes, 1)
        return np.linalg.qr(unit[:, independent(unit)])[0] / root

    def mode(
        self, Z: Floats, ridge: Floats | float = 0.0, eta: Floats | None = None
    ) -> tuple[Floats, float]:
        """The linear predictor at the mode, and Laplace's log evidence less a constant.

        Z is a `basis`, `ridge` its prior precisions, and `eta` a guess.
        """
        if eta is None:
            level = self.family.link(self.shares @ self.y)
            eta = self.offset - self.shares @ self.offset + level
        theta = self.shares * (eta - self.offset) @ Z
        prior = np.eye(len(theta)) * ridge

        def at(theta: Floats) -> tuple[Floats, Floats, Floats]:
            there, pull = self.loss.at(self.offset + Z @ theta), prior @ theta
            gradient, curvature = there.along(Z.T)
            return there.log - pull @ theta / 2, gradient - pull, curvature + prior

        (height, gradient, curvature), farthest = at(theta), 20.0
        for _ in range(_MOST_STEPS):
            try:
                step = np.linalg.solve(curvature, gradient)
            except np.linalg.LinAlgError:
                break
            moved = np.abs(Z @ step).max()
            if moved < 1e-7:
                log_det = np.linalg.slogdet(curvature)[1]
                return self.offset + Z @ (theta + step), float(height - log_det / 2)
            if not moved < np.inf:
                break
            step, moved = step * min(1, farthest / moved), min(moved, farthest)
            while (ahead := at(theta + step))[0] < height and moved > 0.1:
                step, moved = step / 2, moved / 2
            theta, (height, gradient, curvature) = theta + step, ahead
            # A far row of a skewed predictor may have thousands to go.
            farthest = max(farthest, 2 * moved)
        raise NewtonError

    def deviance(self, eta: Floats) -> float:
        return float(self.weights @ self.family.deviances(self.y, eta))

    def separation(self, Z: Floats) -> Separation:
        """Z has a row for each coefficient."""
        return separate(self.loss.compared(Z).T, self.loss.sides())

    def working(self, eta: Floats, least: float = 1e-200) -> tuple[Floats, Floats]:
        """The residuals on the scale of the link, and their weights."""
        weights = self.weights * np.maximum(self.family.information(eta), least)
        return self.loss.at(eta).slopes / weights, weights


def standardised(data: Reduced, X: Floats) -> tuple[Floats, Floats]:
    """For rows of the design: the null fit's linear predictor less its offset, and the
    columns of a `RowTable`, which are the flat ones and then the candidates."""
    flat = data.flat
    level, rows, root = linear_form(
        data,
        np.ones(len(X)),
        X[:, flat.columns] - flat.mean,
        X[:, flat.candidates] - data.x_mean,
    )
    return level, np.hstack([root[:, 1 - data.intercept :], rows])


def tabulate(
    observed: Observed,
    X: Floats,
    data: Reduced,
    weights: Floats,
    starts: Ints,
    uncentred: Floats | None = None,
) -> RowTable:
    """`data` is the reduction of X under the null fit's working `weights`.

    If X is centred within groups, `uncentred` is what it was before.
    """
    n, flat = len(X), data.intercept + len(data.flat.columns)
    width, groups = flat + data.X.shape[1], -(-n // lanes.WIDTH)
    block = lanes.empty(width + 4, groups).reshape(width + 4, -1)
    block[:, n:] = block[width:] = 0
    columns, (y, f, eta, w) = block[:width], block[width:]
    step = max(1, 2**18 // max(width, 1))
    for rows in (slice(i, min(i + step, n)) for i in range(0, n, step)):
        level, own = standardised(data, X[rows])
        eta[rows], columns[:, rows] = level + observed.offset[rows], own.T
    columns[flat:][~data.X.any(axis=0)] = 0
    w[:n], d = weights, np.nan
    if isinstance(loss := observed.loss, Counts):
        y[:n], f[:n], d = loss.y, loss.f, loss.d
    elif loss.risks:
        y[:n], f[:n], d = observed.weights * observed.y, 1.0, 0.0
    reach, given = np.zeros(width), X if uncentred is None else uncentred
    for j in () if observed.family.legacy else np.flatnonzero(data.X.any(axis=0)):
        sd = data.x_scale[j] / np.sqrt(data.total_weight)
        reach[flat + j] = _reach(given[:, data.flat.candidates[j]], sd)
    starts, raw = flat + starts.astype(np.int64), RawColumns.of(X, data)
    return RowTable(columns, n, flat, starts, y, f, d, eta, w, reach, raw, loss.risks)


def _reach(x: Floats, sd: float) -> float:
    """Zellner's prior scales a slope by `sd`, but the data by the spread of most rows.

    That is taken over distinct values, so that grouping the rows does not change it.
    """
    values = np.unique(x)
    gaps = np.sort(np.abs(values - values[(len(values) - 1) // 2]))
    if not (spread := gaps[len(gaps) // 2]):
        return 0.0
    return float(np.clip(2 * np.log(sd / spread / _ORDINARY), 0, _MOST_REACH))
