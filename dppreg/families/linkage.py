"""How z-scores sit with a matrix of correlations R that may be inexact.

Here z is the root of n - 1 times each marker's correlation with the response. With the
study's own R it is N(R b, R), for effects b on that scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dppreg.support.linalg import lengths
from dppreg.support.types import Floats, Ints

#: Forward selection takes at most so many markers, each with this many times the noise.
MOST_SIGNALS, _LEAST_GAIN = 10, 20
#: The log likelihood ratio at which a marker's alleles count as flipped.
_FLIPPED = 8
#: A marker with less correlation than this says next to nothing of another's sign.
_LINKED = 0.1


class Pivoted(NamedTuple):
    """R = root' root. The columns `order` of the root are a triangle, and then the rest."""

    root: Floats
    order: Ints

    @classmethod
    def of(cls, R: Floats, least: float, rounding: float = 0.0) -> "Pivoted | None":
        """Without pivots below `least`; None if R is too far from having such a root."""
        packed, order, rank, _ = lapack.dpstrf(R.T, tol=least, lower=True)
        order, upper = order - 1, np.tril(packed[:, :rank]).T
        for first in range(rank, len(R), 512):  # in bands, for the memory
            own, rest = slice(first, first + 512), slice(first, None)
            left = R[order[own]][:, order[rest]] - upper[:, own].T @ upper[:, rest]
            if np.abs(left).max() > np.sqrt(least) / 10:
                return None
        if rounding and rank < len(R):
            _restore_dependence(upper[:, :rank], upper[:, rank:], 30 * rounding)
        return cls(upper.T[np.argsort(order)].T, order)

    def solve(self, z: Floats) -> tuple[Floats, Floats]:
        """t with root' t = z at the pivots, and the variances of which it is the scores."""
        first = self.order[: len(self.root)]
        upper = self.root[:, first]
        t = solve_triangular(upper, z[first], trans="T", check_finite=False)
        return t, np.diag(upper) ** 2


def _restore_dependence(pivots: Floats, rest: Floats, slack: float) -> None:
    """Make each of `rest` depend only on the pivots that it needs, to within `slack`.

    Rounding leaves a marker that a few others determine with a trace of all the rest. A
    model of those few and it would then gain a whole direction that the data do not have.
    """
    slopes = solve_triangular(pivots, rest, check_finite=False)
    traces = pivots @ np.where(np.abs(slopes) < slack, slopes, 0)
    rest -= traces * (lengths(traces) < slack)


class Axes(NamedTuple):
    """R's eigenvalues above `floor`, the size of its errors, and their vectors as rows."""

    values: Floats
    vectors: Floats
    floor: float

    @classmethod
    def of(cls, R: Floats, pivoted: Pivoted | None) -> "Axes":
        if pivoted is not None and len(root := pivoted.root) < 0.8 * len(R):
            values, sides = np.linalg.eigh(root @ root.T)
            kept = values > 1e-10
            return cls(values[kept], (sides[:, kept] / values[kept] ** 0.5).T @ root, 0)
        values, vectors = np.linalg.eigh(R)
        if values[0] < -0.02 * values[-1]:
            raise ValueError(
                f"ld is not a matrix of correlations: it has an eigenvalue of "
                f"{values[0]:.3g}, far more negative than rounding or missing calls "
                "explain. Were small entries set to zero, or taken from different people?"
            )
        kept = values > (floor := max(-values[0], 0.0)) + 1e-10
        return cls(values[kept], vectors.T[kept], floor)

    @property
    def root(self) -> Floats:
        return np.sqrt(self.values)[:, None] * self.vectors

    def outside(self, z: Floats) -> tuple[Floats, int]:
        """The part of z that R rules out, and its number of dimensions."""
        return z - self.vectors @ z @ self.vectors, len(z) - len(self.values)

    def whitened(self, z: Floats, noise: float) -> tuple[Floats, Floats]:
        """Rows and a response of unit variance, if z is N(R b, R + noise I)."""
        sds = np.sqrt(self.values + noise)
        return (self.values / sds)[:, None] * self.vectors, self.vectors @ z / sds

    def noise(self, z: Floats) -> float:
        """The least variance of that noise that z allows, if its effects can be anywhere."""
        (rest, count), grid = self.outside(z), np.geomspace(1e-8, 10, 181)
        variances = self.values * (1 + self.values * (z * z).max() / 4) + grid[:, None]
        deviance = (np.log(variances) + (self.vectors @ z) ** 2 / variances).sum(axis=1)
        deviance += count * np.log(grid) + bool(count) * (rest @ rest) / grid
        return float(grid[deviance < deviance.min() + 4][0])


def flipped(z: Floats, R: Axes | Floats, noise: float, strict: bool) -> list[int]:
    """Markers whose z has the opposite sign to what the others predict.

    Real effects of opposite signs can do that too. If `strict`, the marker must be
    well predicted, and turning its sign must leave nothing to explain.
    """
    # The inverse of R + noise I is ridge I + scale A'A.
    if isinstance(R, Axes):
        A = np.sqrt(R.values / (R.values + noise))[:, None] * R.vectors
        ridge, scale = 1 / noise, -1 / noise
    else:
        lower = lapack.dpotrf((R + noise * np.eye(len(R))).T, lower=True)[0]
        A, ridge, scale = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0], 0, 1
    z, precision = z.copy(), ridge + scale * np.einsum("ij,ij->j", A, A)
    found: list[int] = []
    # One at a time, since a flip makes its neighbours look wrong too.
    while True:
        predicted = z - (ridge * z + scale * (A @ z @ A)) / precision
        ratios = -2 * z * predicted * precision
        if strict:
            ratios *= ((z + predicted) ** 2 * precision < 9) & (precision > 2)
        ratios[found] = 0
        if ratios[worst := int(ratios.argmax())] <= _FLIPPED:
            return found
        found.append(worst)
        z[worst] *= -1


def near_opposed_pairs(z: Floats, R: Floats) -> Ints:
    """The markers about any two near copies that disagree in sign by more than chance."""
    found = np.zeros(len(z), dtype=bool)
    for j in np.flatnonzero(np.abs(z) > 1):
        r = R[j, near := np.flatnonzero(np.abs(R[j]) > 0.8)]
        if (-2 * r * z[j] * z[near] > _FLIPPED * (1.01 - r * r)).any():
            found |= np.abs(R[j]) > _LINKED
    return np.flatnonzero(found)


def forward(
    rows: Floats, y: Floats, per_signal: float = 0.0, shrinkage: float = 0.0
) -> tuple[list[int], float, Floats]:
    """Forward selection: its markers, their chi-square Q, and each marker's beside them.

    The noise has variance 1 + `per_signal` Q. Cross-products between markers are
    reduced by the share `shrinkage`.
    """
    squares = np.einsum("ij,ij->j", rows, rows)
    left, products = squares.copy(), y @ rows
    chosen: list[int] = []
    total, basis = 0.0, np.empty((0, len(left)))
    while True:
        gains = products**2 / np.where(left > 1e-6 * squares, left, np.inf)
        j = int(gains.argmax())
        weak = gains[j] < _LEAST_GAIN * (1 + per_signal * total)
        if chosen and (weak or len(chosen) == MOST_SIGNALS):
            return chosen, total, gains
        column = (1 - shrinkage) * (rows[:, j] @ rows) - basis[:, j] @ basis
        column[j] = left[j]
        column /= np.sqrt(left[j])
        products = products - column * products[j] / column[j]
        left, basis = left - column**2, np.vstack([basis, column])
        chosen.append(j)
        total += gains[j]
