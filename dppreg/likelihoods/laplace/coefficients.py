"""The coefficients of generalised linear models: a mixture of normal distributions.

There is one for each model and each g. For most purposes, those of a model are merged
into the one with their mean and covariance.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dppreg.likelihoods.base import Coefficients, Rows, Summary
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace.families import Family
from dppreg.likelihoods.laplace.likelihood import PRECISE, Laplace
from dppreg.likelihoods.laplace.null import standardised
from dppreg.likelihoods.laplace.responses import moment, new_quantiles
from dppreg.likelihoods.quantiles import Components, mixture_quantiles
from dppreg.likelihoods.units import flat_form, in_design_order
from dppreg.priors.space import Model
from dppreg.support.thinning import thin
from dppreg.support.types import Floats, Ints

#: The most models that coefficients are averaged over, and predictions; see `thin`.
MOST_AVERAGED, _MOST_PREDICTING = 2**15, 2**9
#: In quantiles and draws, this many of the best models keep their values of g apart.
_APART, _APART_PREDICTING, _SLOTS = 128, 16, 64
_BATCH = 2**19


class _Group(NamedTuple):
    """Normal distributions, mean + root @ e, each on as many of a `Table`'s columns."""

    weight: Floats
    columns: Ints
    mean: Floats
    root: Floats


@dataclass(frozen=True, eq=False)
class NormalMixture(Coefficients):
    likelihood: Laplace
    models: Sequence[Model]
    weights: Floats

    @property
    def mean(self) -> Floats:
        level, rows = self._flat
        return self._arranged(level + rows @ self._mean, self._mean)

    def sd(self) -> Floats:
        squares, lacking = np.zeros(len(self._mean)), self._lacking(self._merged)
        for weight, columns, mean, root in self._merged:
            own = (mean - self._mean[columns]) ** 2 + (root**2).sum(axis=2)
            squares += self._by_column(columns, weight[:, None] * own)
        flat = self._components(self._merged, self._flat[1]).variances(1.0)
        return self._arranged(np.sqrt(flat), np.sqrt(squares + lacking * self._mean**2))

    def cov(self) -> Floats:
        groups = self._merged
        used = np.unique(np.concatenate([group.columns.ravel() for group in groups]))
        cov = np.zeros((len(used),) * 2)
        for weight, columns, mean, root in groups:
            at = np.searchsorted(used, columns)
            gaps = np.tile(-self._mean[used], (len(weight), 1))
            np.put_along_axis(gaps, at, mean - self._mean[columns], axis=1)
            within = weight[:, None, None] * root @ root.transpose(0, 2, 1)
            np.add.at(cov, (at[:, :, None], at[:, None, :]), within)
            cov += gaps.T * weight @ gaps
        units = np.zeros((len(self._mean), len(used)))
        units[used, np.arange(len(used))] = 1
        change = self._arranged(self._flat[1][:, used], units)
        return change @ cov @ change.T

    def quantiles(self, probs: Sequence[float]) -> Floats:
        groups, (level, rows) = self._apart, self._flat
        fields = [
            (g.columns, np.broadcast_to(g.weight[:, None], g.mean.shape), g.mean,
             np.linalg.norm(g.root, axis=2))
            for g in groups
        ]  # fmt: skip
        column, *rest = (
            np.concatenate([a.ravel() for a in field])
            for field in zip(*fields, strict=True)
        )
        order = np.argsort(column, kind="stable")
        starts = np.searchsorted(column[order], np.arange(len(self._mean) + 1))
        weight, location, scale = (array[order] for array in rest)
        own = Components(starts, weight, location, scale, self._lacking(groups))
        flat = mixture_quantiles(self._components(groups, rows), np.inf, probs)
        return self._arranged(
            level[:, None] + flat, mixture_quantiles(own, np.inf, probs)
        )

    def linear(self, rows: Rows) -> Floats:
        parts = self._rows(rows, 1)
        return np.concatenate([level + x @ self._mean for _, level, x in parts])

    def linear_limits(self, rows: Rows, probs: Sequence[float]) -> Floats:
        groups, limits = self._few_apart, []
        for _, level, x in self._rows(rows, sum(group.mean.size for group in groups)):
            mixtures = self._components(groups, x)
            limits.append(level[:, None] + mixture_quantiles(mixtures, np.inf, probs))
        return np.concatenate(limits)

    def predict(self, rows: Rows) -> Floats:
        groups, means = self._few, []
        for _, level, x in self._rows(rows, sum(group.mean.size for group in groups)):
            means.append(moment(self._family, level, self._components(groups, x), 1))
        return np.concatenate(means)

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        family, tables = self._family, []
        cells = sum(group.mean.size for group in self._few_apart)
        for some, level, x in self._rows(rows, max(cells, 256)):
            merged = self._components(self._few, x)
            mean, square = (moment(family, level, merged, power) for power in (1, 2))
            mixtures = self._components(self._few_apart, x)
            limits = level[:, None] + mixture_quantiles(mixtures, np.inf, probs)
            new = new_quantiles(family, level, mixtures, weights[some], probs)
            sd = np.sqrt(np.maximum(square - mean**2, 0))
            tables.append(np.column_stack([sd, family.mean(limits), new]))
        return np.concatenate(tables)

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        groups, (level, rows) = self._apart, self._flat
        weights = np.concatenate([group.weight for group in groups])
        picks = rng.choice(len(weights), size, p=weights / weights.sum())
        draws = np.zeros((len(self._mean), size))
        for weight, columns, mean, root in groups:
            places = np.flatnonzero((picks >= 0) & (picks < len(weight)))
            for at in np.array_split(places, 1 + len(places) * root[0].size // _BATCH):
                own = picks[at]
                noise = root[own] @ rng.normal(size=(len(at), root.shape[2], 1))
                draws[columns[own], at[:, None]] = mean[own] + noise[:, :, 0]
            picks = picks - len(weight)
        return self._arranged(level[:, None] + rows @ draws, draws).T, {}

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        from scipy.interpolate import CubicSpline

        likelihood, grid = self.likelihood, self.likelihood.grid
        if not isinstance(likelihood.g, GPrior):
            return {}
        mean, below = 0.0, np.zeros(len(grid.log_g))
        kept, weights, _ = thin(self.weights, 128, 1e-4)
        for i, weight in zip(kept, weights, strict=True):
            found = likelihood.fit([self.models[i]], PRECISE, slots=1, by_node=True)
            nodes = np.flatnonzero(found.by_node[0] > -np.inf)
            fine = np.arange(nodes[0], nodes[-1] + 1)
            # The evidence is smoother than the prior, and so is what is interpolated.
            spline = CubicSpline(nodes, found.by_node[0, nodes] - grid.log_mass[nodes])
            logs = spline(fine) + grid.log_mass[fine]
            mass = np.exp(logs - logs.max())
            mass *= weight / mass.sum()
            least = grid.log_least[found.rank[0]]
            log_g = np.logaddexp(grid.log_g[fine] + least, _log_expm1(least))
            mean += mass @ special.expit(log_g)
            below += np.interp(grid.log_g, log_g, np.cumsum(mass) - mass / 2, 0, weight)
        limits = special.expit(np.interp(probs, below, grid.log_g))
        return {"g": np.append(mean, limits)}

    @property
    def _family(self) -> Family:
        return self.likelihood.observed.family

    @cached_property
    def _merged(self) -> list[_Group]:
        return self._groups(MOST_AVERAGED, 1e-14, 0)

    @cached_property
    def _apart(self) -> list[_Group]:
        return self._groups(MOST_AVERAGED, 1e-9, _APART)

    @cached_property
    def _few(self) -> list[_Group]:
        return self._groups(_MOST_PREDICTING, 1e-8, 0)

    @cached_property
    def _few_apart(self) -> list[_Group]:
        return self._groups(_MOST_PREDICTING, 1e-6, _APART_PREDICTING)

    def _groups(self, most: int, least: float, apart: int) -> list[_Group]:
        likelihood, alike = self.likelihood, defaultdict(list)
        kept, weights, _ = thin(self.weights, most, least)
        mixed, widths = isinstance(likelihood.g, GPrior), likelihood.space.widths
        best = set(kept[np.argsort(-weights)[: apart * mixed]].tolist())
        for i, weight in zip(kept.tolist(), weights.tolist(), strict=True):
            model = self.models[i]
            slots = _SLOTS if i in best else 1
            alike[sum(widths[term] for term in model), slots].append((model, weight))
        return [
            group
            for (_, slots), pairs in alike.items()
            for some in likelihood.batches(len(pairs))
            for group in _fitted(likelihood, pairs[some], slots)
        ]

    @cached_property
    def _mean(self) -> Floats:
        return sum(
            self._by_column(group.columns, group.weight[:, None] * group.mean)
            for group in self._merged
        )  # type: ignore[return-value]

    def _by_column(self, columns: Ints, values: Floats) -> Floats:
        values = np.broadcast_to(values, columns.shape).ravel()
        width = len(self.likelihood.table.columns)
        return np.bincount(columns.ravel(), values, width).astype(float)

    def _lacking(self, groups: list[_Group]) -> Floats:
        """By column, the weight of the models without it; exactly 0 if there is none."""
        lacking = np.zeros(len(self._mean))
        for weight, columns, _, _ in groups:
            absent = self._by_column(columns, np.ones(1)) < len(weight)
            lacking += absent * (
                weight.sum() - self._by_column(columns, weight[:, None])
            )
        return np.maximum(lacking, 0)

    @cached_property
    def _flat(self) -> tuple[Floats, Floats]:
        """The coefficients with a flat prior, as `standardised` gives rows."""
        data = self.likelihood.data
        level, rows, root = flat_form(data)
        return level, np.hstack([root[:, 1 - data.intercept :], rows])

    def _arranged(self, flat: Floats, by_column: Floats) -> Floats:
        """In the design's order and units, along the first axis."""
        data = self.likelihood.data
        return in_design_order(data, flat, (by_column[len(flat) :].T / data.x_scale).T)

    def _rows(self, rows: Rows, cells: int) -> Iterator[tuple[slice, Floats, Floats]]:
        """Batches of standardised rows. The level of one that lacks a value is NaN."""
        step = max(1, _BATCH // max(cells, rows.X.shape[1], 1))
        for start in range(0, max(len(rows.X), 1), step):
            some = slice(start, start + step)
            X = rows.X[some]
            level, x = standardised(self.likelihood.data, np.nan_to_num(X))
            level[np.isnan(X[:, rows.used]).any(axis=1)] = np.nan
            yield some, level if rows.offset is None else level + rows.offset[some], x

    @staticmethod
    def _components(groups: list[_Group], rows: Floats) -> Components:
        """The mixture of each row's product with the coefficients."""
        locations, variances = [], []
        for _, columns, mean, root in groups:
            own = rows.T[columns].transpose(0, 2, 1)
            locations.append((own @ mean[:, :, None])[:, :, 0])
            spread = own @ root
            variances.append(np.einsum("mrk,mrk->mr", spread, spread))
        weight = np.concatenate([group.weight for group in groups])
        return Components(
            np.arange(len(rows) + 1) * len(weight),
            np.tile(weight, len(rows)),
            np.concatenate(locations).T.ravel(),
            np.sqrt(np.concatenate(variances).T.ravel()),
            np.zeros(len(rows)),
        )


def _fitted(
    likelihood: Laplace, pairs: list[tuple[Model, float]], slots: int
) -> Iterator[_Group]:
    """A group for each rank among these models."""
    weights = np.array([weight for _, weight in pairs])
    tolerances = np.maximum(1e-10 / np.maximum(weights, 1e-8), PRECISE)
    found = likelihood.fit([model for model, _ in pairs], tolerances, slots)
    shares = special.softmax(found.log_weight, axis=1)
    for rank in np.unique(found.rank):
        size = likelihood.table.flat + rank
        i, slot = np.nonzero((shares > 1e-12) & (found.rank == rank)[:, None])
        back = np.linalg.inv(found.triangle[i, :size, :size].transpose(0, 2, 1))
        yield _Group(
            weights[i] * shares[i, slot],
            found.kept[i, :size],
            (back @ found.mean[i, slot, :size, None])[:, :, 0],
            back @ np.linalg.cholesky(found.cov[i, slot, :size, :size]),
        )


def _log_expm1(x: float) -> float:
    return float(np.log(np.expm1(x))) if x > 0 else -np.inf
