"""The posterior of a normal model's standardised slopes over a list of weighted models."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from dppreg.likelihoods.quantiles import Components, mixture_quantiles
from dppreg.likelihoods.scales import draw_scales, summarise_scales
from dppreg.likelihoods.squares import BATCH, least_squares, ranks_and_rss
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints

if TYPE_CHECKING:
    from dppreg.likelihoods.normal import Normal


class Moments(Protocol):
    """The first two moments of the standardised slopes."""

    @property
    def mean(self) -> Floats: ...

    @property
    def sigma2(self) -> float:
        """The posterior mean of the error variance."""

    def cov(self) -> Floats: ...

    def variances(self, rows: Floats | None = None) -> Floats:
        """Of each slope, or of each row's product with the slopes."""


@dataclass(frozen=True, eq=False)
class _Group:
    """Models with k columns each. The second axis of the last three is over g."""

    columns: Ints
    least_squares: Floats
    #: The inverse of each model's triangular factor.
    inverse: Floats
    weight: Floats
    shrinkage: Floats
    #: What stands for sigma squared.
    scale: Floats

    def project(self, rows: Floats) -> tuple[Floats, Floats]:
        """x'b and x'(X'X)^-1 x for every row (first axis) and model (second)."""
        x = rows[:, self.columns].transpose(1, 0, 2)
        fit = (x @ self.least_squares[:, :, None])[:, :, 0]
        return fit.T, ((x @ self.inverse) ** 2).sum(axis=2).T


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of normal or t distributions, one for each model and node of g."""

    likelihood: "Normal"
    models: Sequence[Model]
    weights: Floats

    @cached_property
    def _groups(self) -> list[_Group]:
        groups, likelihood = [], self.likelihood
        data, space = likelihood.data, likelihood.space
        for batch, columns, R in least_squares(data, space, self.models):
            inverse = np.linalg.inv(R[:, :-1, :-1])
            slopes = (inverse @ R[:, :-1, -1:])[:, :, 0]
            rss = R[:, -1, -1] ** 2
            budget = max(6, 200_000 // len(self.models))
            u, mass, scale = likelihood.given_g(columns.shape[1], rss, budget)
            weight = self.weights[batch, None] * mass
            groups.append(_Group(columns, slopes, inverse, weight, 1 - u, scale))
        return groups

    @property
    def _width(self) -> int:
        return self.likelihood.data.X.shape[1]

    def _by_column(self, group: _Group, values: Floats) -> Floats:
        sums = np.bincount(group.columns.ravel(), values.ravel(), self._width)
        return sums.astype(float)

    @cached_property
    def mean(self) -> Floats:
        total = np.zeros(self._width)
        for group in self._groups:
            factor = (group.weight * group.shrinkage).sum(axis=1, keepdims=True)
            total += self._by_column(group, factor * group.least_squares)
        return total

    @cached_property
    def sigma2(self) -> float:
        total = sum((group.weight * group.scale).sum() for group in self._groups)
        return float(total) * self.likelihood.inflation

    def cov(self) -> Floats:
        total = np.zeros((self._width, self._width))
        used = np.unique(np.concatenate([g.columns.ravel() for g in self._groups]))
        between = np.zeros((len(used), len(used)))
        for group in self._groups:
            mass = group.weight.sum(axis=1)
            s = (group.weight * group.shrinkage).sum(axis=1) / mass
            s_spread = (group.weight * (group.shrinkage - s[:, None]) ** 2).sum(axis=1)
            noise = (group.weight * group.shrinkage * group.scale).sum(axis=1)
            b = group.least_squares
            within = group.inverse @ group.inverse.transpose(0, 2, 1)
            within *= self.likelihood.inflation * noise[:, None, None]
            within += s_spread[:, None, None] * b[:, :, None] * b[:, None, :]
            pairs = group.columns[:, :, None], group.columns[:, None, :]
            np.add.at(total, pairs, within)
            gaps = np.tile(-self.mean[used], (len(b), 1))
            places = np.arange(len(b))[:, None], np.searchsorted(used, group.columns)
            gaps[places] += s[:, None] * b
            between += gaps.T @ (mass[:, None] * gaps)
        total[np.ix_(used, used)] += between
        return total

    def variances(self, rows: Floats | None = None) -> Floats:
        inflation = self.likelihood.inflation
        parts = self._slopes if rows is None else self._products(rows, 0.0)
        return np.concatenate([np.empty(0), *(c.variances(inflation) for c in parts)])

    def quantiles(
        self, probs: Sequence[float], rows: Floats | None, noise: Floats | float = 0.0
    ) -> Floats:
        """Of each slope, or of each row's product plus N(0, noise sigma^2).

        Returns a column for each of `probs`.
        """
        dof = self.likelihood.t_dof
        parts = self._slopes if rows is None else self._products(rows, noise)
        found = (mixture_quantiles(part, dof, probs) for part in parts)
        return np.concatenate([np.empty((0, len(probs))), *found])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of the slopes, in rows, and of sigma squared."""
        normal = self.likelihood
        picks = rng.choice(len(self.models), size, p=self.weights / self.weights.sum())
        drawn, counts = np.unique(picks, return_counts=True)
        models = [self.models[i] for i in drawn.tolist()]
        slopes, sigma2 = np.zeros((size, self._width)), np.empty(size)
        places, done = rng.permutation(size), 0
        for batch, columns, R in least_squares(normal.data, normal.space, models):
            k, inverse = columns.shape[1], np.linalg.inv(R[:, :-1, :-1])
            every = np.repeat(np.arange(len(batch)), counts[batch])
            for which in np.array_split(every, 1 + len(every) * k * k // BATCH):
                at, done = places[done : done + len(which)], done + len(which)
                u, sigma2[at] = draw_scales(normal, k, R[:, -1, -1] ** 2, which, rng)
                noise = rng.normal(size=(k, len(at))) * np.sqrt((1 - u) * sigma2[at])
                turned = (1 - u)[:, None] * R[which, :-1, -1] + noise.T
                found = np.einsum("mij,mj->mi", inverse[which], turned)
                slopes[at[:, None], columns[which]] = found
        return slopes, sigma2

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Floats]:
        """As `Coefficients.hyperparameters`, with sigma squared as a share of T."""
        normal = self.likelihood
        if normal.t_dof == np.inf:
            return {}
        k, rss = ranks_and_rss(normal.data, normal.space, self.models)
        return summarise_scales(normal, k, rss, self.weights, probs)

    @cached_property
    def _slopes(self) -> list[Components]:
        """Each slope's components; models without it make up the mass at zero."""
        fields = []
        for group in self._groups:
            s = group.shrinkage[:, None, :]
            unscaled = (group.inverse**2).sum(axis=2, keepdims=True)
            arrays = np.broadcast_arrays(
                group.columns[:, :, None],
                group.weight[:, None, :],
                group.least_squares[:, :, None] * s,
                np.sqrt(unscaled * s * group.scale[:, None, :]),
            )
            fields.append([array.ravel() for array in arrays])
        column, *rest = map(np.concatenate, zip(*fields, strict=True))
        order = np.argsort(column, kind="stable")
        starts = np.searchsorted(column[order], np.arange(self._width + 1))
        weight, location, scale = (array[order] for array in rest)
        # Summed over the models that lack the column, so that none gives exactly 0.
        lacking = np.zeros(self._width)
        for group in self._groups:
            mass = np.broadcast_to(
                group.weight.sum(axis=1)[:, None], group.columns.shape
            )
            absent = self._by_column(group, np.ones(mass.shape)) < len(mass)
            lacking += absent * (group.weight.sum() - self._by_column(group, mass))
        return [Components(starts, weight, location, scale, np.maximum(lacking, 0))]

    def _products(self, rows: Floats, noise: Floats | float) -> Iterator[Components]:
        groups = self._groups
        weight = np.concatenate([group.weight.ravel() for group in groups])
        widest = max(len(weight), *(group.columns.size for group in groups))
        step = max(1, BATCH // widest)
        extra = np.broadcast_to(noise, len(rows))[:, None, None]
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            locations, variances = [], []
            for group in groups:
                fit, leverage = group.project(some)
                spread = leverage[:, :, None] * group.shrinkage
                spread = (spread + extra[start : start + step]) * group.scale
                locations.append(
                    (fit[:, :, None] * group.shrinkage).reshape(len(some), -1)
                )
                variances.append(spread.reshape(len(some), -1))
            yield Components(
                np.arange(len(some) + 1) * len(weight),
                np.tile(weight, len(some)),
                np.hstack(locations).ravel(),
                np.sqrt(np.hstack(variances)).ravel(),
                np.zeros(len(some)),
            )
