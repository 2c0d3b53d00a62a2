"""The posterior of coefficients over many models, whatever the family.

A component belongs to a fit, with its centre b and its V, and has two numbers of its
own. It is normal or t, about s b, with the matrix s scale V'V for its squared scale.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from dppreg.likelihoods.quantiles import Components, mixture_quantiles
from dppreg.likelihoods.sparse import BATCH, MANY, ROWS, SparseFits, ranges
from dppreg.support.types import Bools, Floats, Ints

#: Maps a function over tasks that take about so many seconds, perhaps on threads.
Share = Callable[[Any, Any, float], Iterable[Any]]
#: From the probabilities, the rows' projections and their noises, to quantiles by noise,
#: probability and row. It may leave some NaN.
Shortcut = Callable[[Sequence[float], Floats, Floats, Floats], Floats]


class Nodes(NamedTuple):
    """Components, in the order of their fits."""

    fit: Ints
    weight: Floats
    #: For least squares these are g / (1 + g), and what stands for sigma squared.
    s: Floats
    scale: Floats

    def take(self, which: Ints | Bools) -> "Nodes":
        return Nodes(self.fit[which], *(field[which] for field in self[1:]))


def t_variance(dof: float) -> float:
    """The variance of a t distribution over its squared scale; 1 if it is infinite."""
    return dof / (dof - 2) if 2 < dof < np.inf else 1.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """A coefficient is zero in a fit that lacks its column."""

    fits: SparseFits
    nodes: Nodes
    dof: float = np.inf

    @classmethod
    def of_normals(cls, fits: SparseFits, weights: Floats) -> "Mixture":
        """One component for each fit, with mean b and covariance V'V."""
        ones = np.ones(len(weights))
        return cls(fits, Nodes(np.arange(len(weights)), weights, ones, ones))

    @cached_property
    def weights(self) -> Floats:
        """By fit."""
        return self._by_fit(self.nodes.weight)

    @cached_property
    def mean(self) -> Floats:
        fit, _, b, _ = self.fits.entries
        return self.fits.by_column(
            self._by_fit(self.nodes.weight * self.nodes.s)[fit] * b
        )

    @cached_property
    def noise_variance(self) -> float:
        """The variance that a noise of 1 adds to a row; for least squares, sigma^2."""
        return float(self.nodes.weight @ self.nodes.scale) * t_variance(self.dof)

    def cov(self) -> Floats:
        out = np.zeros((self.fits.width,) * 2)
        out[np.ix_(self.fits.used, self.fits.used)] = self._cov_of_used()
        return out

    def variances(self, rows: Floats | None = None) -> Floats:
        """Of each coefficient, or of each row's product with the coefficients."""
        fits, weight, (s, variance, noise) = self.fits, self.weights, self._shrinkage
        if rows is None:
            m, column, b, unscaled = fits.entries
            own = (s[m] * b - self.mean[column]) ** 2 + variance[m] * b**2
            total = fits.by_column(weight[m] * (own + noise[m] * unscaled))
            return total + self._at_zero * self.mean**2
        if len(weight) >= MANY and len(rows) > 2 * len(fits.used):
            x = rows[:, fits.used]
            return np.maximum(((x @ self._cov_of_used()) * x).sum(axis=1), 0)
        found = np.empty(len(rows))
        for some in self._blocks(len(rows)):
            fitted, leverage = fits.project(rows[some])
            between = weight @ (s[:, None] * fitted - rows[some] @ self.mean) ** 2
            within = (weight * variance) @ fitted**2 + (weight * noise) @ leverage
            found[some] = between + within
        return found

    def quantiles(self, probs: Sequence[float]) -> Floats:
        """A row for each coefficient and a column for each probability."""
        (fit, column, b, unscaled), width = self.fits.entries, self.fits.width
        found, counts = np.zeros((width, len(probs))), np.bincount(self.nodes.fit)
        starts, sizes = counts.cumsum() - counts, self.fits.by_column(counts[fit])
        # Most columns of a wide design are so seldom held that their limits are zero.
        wanted = self._at_zero <= max(max(p, 1 - p) for p in probs)
        parts = np.where(wanted, (sizes * wanted).cumsum() // (BATCH // 16), -1)
        order = np.flatnonzero(wanted[column])
        # NumPy sorts short integers in linear time.
        keys = column[order].astype(np.min_scalar_type(width))
        order = order[np.argsort(keys, kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(parts[column[order]])) + 1):
            columns, each = np.unique(column[own]), counts[fit[own]]
            _, weight, s, scale = self.nodes.take(ranges(starts[fit[own]], each))
            components = Components(
                np.append(0, sizes[columns].cumsum()).astype(np.intp),
                weight,
                s * np.repeat(b[own], each),
                np.sqrt(s * scale * np.repeat(unscaled[own], each)),
                self._at_zero[columns],
            )
            found[columns] = mixture_quantiles(components, self.dof, probs)
        return found

    def along(self, rows: Floats, noise: Floats | float = 0.0) -> Components:
        """The mixture of each row's product with the coefficients, plus N(0, noise scale)."""
        return self._components(*self.fits.project(rows), noise + np.zeros(len(rows)))

    def row_quantiles(
        self,
        probs: Sequence[float],
        rows: Floats,
        noises: Floats | None = None,
        shortcut: Shortcut | None = None,
        share: Share | None = None,
    ) -> Floats:
        """Of each row's product with the coefficients, plus N(0, noise scale).

        A row of the result has every probability for the first row of `noises`, then
        for the second, and so on.
        """
        noises = np.zeros((1, len(rows))) if noises is None else noises
        count, columns = len(self.nodes.fit), len(noises) * len(probs)
        step = max(1, BATCH // 4 // count)

        def solve(rows: Floats, noise: Floats) -> Floats:
            fitted, leverage = self.fits.project(rows)
            out = np.full((len(noise), len(probs), len(rows)), np.nan)
            if shortcut:
                out = shortcut(probs, fitted, leverage, noise)
            i, j = np.nonzero(np.isnan(out[:, 0]))
            for a, b in ((i[n:][:step], j[n:][:step]) for n in range(0, len(i), step)):
                parts = self._components(fitted[:, b], leverage[:, b], noise[a, b])
                out[a, :, b] = mixture_quantiles(parts, self.dof, probs)
            return out.reshape(columns, -1).T

        tasks = [(rows[some], noises[:, some]) for some in self._blocks(len(rows))]
        if share and len(tasks) > 1:
            found = share(solve, tasks, 1e-8 * len(rows) * count)
        else:
            found = starmap(solve, tasks)
        return np.concatenate([np.empty((0, columns)), *found])

    def draw(
        self,
        size: int,
        rng: np.random.Generator,
        scales: Callable[[Ints], tuple[Floats, Floats]] | None = None,
    ) -> tuple[Floats, Floats]:
        """Joint draws of the coefficients, in rows, and of the variance of a noise of 1.

        Nodes are only a quadrature, so `scales` draws s and that variance in the fits
        that it is given. Without it both are 1.
        """
        picks = rng.choice(len(self.weights), size, p=self.weights / self.weights.sum())
        s, variance = scales(picks) if scales else np.ones((2, size))
        draws = np.zeros((size, self.fits.width))
        for group, own in self.fits:
            every = np.flatnonzero((own.start <= picks) & (picks < own.stop))
            width = group.columns.shape[1]
            for at in np.array_split(every, 1 + len(every) * width**2 // BATCH):
                which, sds = picks[at] - own.start, np.sqrt(s[at] * variance[at])
                noise = rng.normal(size=(len(at), width)) * sds[:, None]
                found = s[at, None] * group.centres[which]
                found += group.times_roots(noise, which)
                draws[at[:, None], group.columns[which]] = found
        return draws, variance

    @cached_property
    def _shrinkage(self) -> tuple[Floats, Floats, Floats]:
        """By fit: the mean and variance of s, and the mean of the factor on V'V."""
        fit, weight, s, scale = self.nodes
        mass = weight / np.maximum(self.weights, 1e-300)[fit]
        mean = self._by_fit(mass * s)
        noise = self._by_fit(mass * s * scale) * t_variance(self.dof)
        return mean, self._by_fit(mass * (s - mean[fit]) ** 2), noise

    @cached_property
    def _at_zero(self) -> Floats:
        """The weight of the fits without each column; exactly 0 if there are none."""
        fits, weight = self.fits, self.weights
        rest = np.maximum(weight.sum() - fits.by_column(weight[fits.entries.fit]), 0)
        return rest * (fits.by_column() < len(weight))

    def _cov_of_used(self) -> Floats:
        used = self.fits.used
        total = np.zeros((len(used), len(used)))
        for group, own in self.fits:
            weight, b = self.weights[own], group.centres
            s, variance, noise = (field[own] for field in self._shrinkage)
            roots, places = group.roots(), np.searchsorted(used, group.columns)
            within = roots.transpose(0, 2, 1) @ roots * (weight * noise)[:, None, None]
            within += (weight * variance)[:, None, None] * b[:, :, None] * b[:, None, :]
            cells = places[:, :, None] * len(used) + places[:, None, :]
            np.add.at(total.reshape(-1), cells.ravel(), within.ravel())
            gaps = np.tile(-self.mean[used], (len(b), 1))
            gaps[np.arange(len(b))[:, None], places] += s[:, None] * b
            total += gaps.T @ (weight[:, None] * gaps)
        return total

    def _components(
        self, fitted: Floats, leverage: Floats, noise: Floats
    ) -> Components:
        """A mixture for each column of these projections."""
        fit, weight, s, scale = self.nodes
        return Components(
            np.arange(len(noise) + 1) * len(fit),
            np.tile(weight, len(noise)),
            (s * fitted.T[:, fit]).ravel(),
            np.sqrt((s * leverage.T[:, fit] + noise[:, None]) * scale).ravel(),
            np.zeros(len(noise)),
        )

    def _by_fit(self, values: Floats) -> Floats:
        return np.bincount(self.nodes.fit, values).astype(float)

    def _blocks(self, rows: int) -> list[slice]:
        step = ROWS * max(1, 2**13 // max(len(self.weights), self.fits.width // 4))
        return [slice(start, start + step) for start in range(0, rows, step)]
