"""The coefficients of generalised linear models: a mixture of normal distributions.

There is one for each model and each g. Except in the best models, those of a model are
merged into the one with their mean and covariance. Where they are poor, `Draws` replace them.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from dppreg.likelihoods.base import Coefficients, Rows, Summary
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace.draws import POOR, RARE, Draws, normal_error
from dppreg.likelihoods.laplace.fitter import Fitter
from dppreg.likelihoods.laplace.newton import PRECISE
from dppreg.likelihoods.laplace.null import standardised
from dppreg.likelihoods.laplace.responses import moment, new_quantiles
from dppreg.likelihoods.laplace.unbounded import unbounded_shares
from dppreg.likelihoods.mixture import Mixture
from dppreg.likelihoods.sparse import FitGroup, SparseFits
from dppreg.likelihoods.units import flat_form, in_design_order
from dppreg.priors.space import Model
from dppreg.support.thinning import thin
from dppreg.support.types import Bools, Floats

#: The most models that coefficients are averaged over, and predictions; see `thin`.
MOST_AVERAGED, MOST_PREDICTING = 2**15, 2**9
#: In quantiles and draws, this many of the best models keep their values of g apart.
_APART, _APART_PREDICTING, _SLOTS = 128, 16, 64
#: The error allowed in a log evidence, and the most models, where their weights have
#: Monte Carlo errors anyway.
_SAMPLE_TOLERANCE, _MOST_SAMPLED = 3e-3, 2**11
#: The models whose normals are checked, and the draws that a prediction reads.
_CHECKED, _PREDICTING_DRAWS = 32, 2**13
_BATCH = 2**19


@dataclass(frozen=True, eq=False)
class LaplaceCoefficients(Coefficients):
    """Its mixtures are on the columns of `standardised`, which include the flat ones."""

    likelihood: Fitter
    models: Sequence[Model]
    weights: Floats
    is_sample: bool = False

    def of_sample(self) -> Coefficients:
        return replace(self, is_sample=not self.likelihood.observed.family.legacy)

    @cached_property
    def mean(self) -> Floats:
        (level, rows), mean = self._flat, self._whole.mean
        mean = self._arranged(level + rows @ mean, mean)
        if self.is_median.any():
            return np.where(self.is_median, self.quantiles([0.5])[:, 0], mean)
        return mean

    @property
    def is_median(self) -> Bools:
        return (self._unbounded[:, 2] > RARE) & isinstance(self.likelihood.g, GPrior)

    def set_by_prior(self, tail: float) -> Bools:
        found = self._unbounded[:, :2] > tail
        if found.any():  # the prior's scale cannot move a limit across zero
            found &= self.quantiles([tail, 1 - tail]) * [-1, 1] > 0
        return found

    def sd(self) -> Floats:
        flat, own = self._whole.variances(self._flat[1]), self._whole.variances()
        return self._arranged(np.sqrt(flat), np.sqrt(own))

    def cov(self) -> Floats:
        rows, cov = self._flat[1], self._whole.cov()
        half = self._arranged(rows @ cov, cov).T
        return self._arranged(rows @ half, half)

    def quantiles(self, probs: Sequence[float]) -> Floats:
        level, rows = self._flat
        flat = level[:, None] + self._whole.row_quantiles(probs, rows)
        return self._arranged(flat, self._whole.quantiles(probs))

    def linear(self, rows: Rows) -> Floats:
        if self.is_median.any():  # the median of a sum is not the sum of the medians
            return self.linear_limits(rows, [0.5])[:, 0]
        mean = self._whole.mean
        return np.concatenate([level + x @ mean for _, level, x in self._rows(rows)])

    def linear_limits(self, rows: Rows, probs: Sequence[float]) -> Floats:
        limits = [
            level[:, None] + self._few_apart.row_quantiles(probs, x)
            for _, level, x in self._rows(rows, len(self._few_apart.weights))
        ]
        return np.concatenate(limits)

    def predict(self, rows: Rows) -> Floats:
        means = [
            moment(self.likelihood.observed.family, level, x, self._few, 1)
            for _, level, x in self._rows(rows, len(self._few.weights))
        ]
        return np.concatenate(means)

    def spread(self, rows: Rows, weights: Floats, probs: Sequence[float]) -> Floats:
        family, tables = self.likelihood.observed.family, []
        for some, level, x in self._rows(rows, max(len(self._few_apart.weights), 256)):
            mean, square = (moment(family, level, x, self._few, n) for n in (1, 2))
            quantiles = partial(self._few_apart.row_quantiles, rows=x)
            limits = level[:, None] + quantiles(probs)
            new = new_quantiles(family, level, quantiles, weights[some], probs)
            sd = np.sqrt(np.maximum(square - mean**2, 0))
            tables.append(np.column_stack([sd, family.link.mean(limits), new]))
        return np.concatenate(tables)

    def draw(
        self, size: int, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        (level, rows), draws = self._flat, self._whole.draw(size, rng)[0].T
        return self._arranged(level[:, None] + rows @ draws, draws).T, {}

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Summary]:
        from scipy.interpolate import CubicSpline

        likelihood, grid = self.likelihood, self.likelihood.grid
        if not isinstance(likelihood.g, GPrior):
            return {}
        mean, below = 0.0, np.zeros(len(grid.log_g))
        kept, weights, _ = thin(self.weights, 128, 1e-4)
        found = likelihood.fit([self.models[i] for i in kept], self._tolerance, 1, True)
        for parts, rank, weight in zip(found.by_node, found.rank, weights, strict=True):
            nodes = np.flatnonzero(parts > -np.inf)
            fine = np.arange(nodes[0], nodes[-1] + 1)
            # The evidence is smoother than the prior, and so is what is interpolated.
            spline = CubicSpline(nodes, parts[nodes] - grid.log_mass[nodes])
            logs = spline(fine) + grid.log_mass[fine]
            mass = np.exp(logs - logs.max())
            mass *= weight / mass.sum()
            least = grid.log_least[rank]
            log_g = np.logaddexp(grid.log_g[fine] + least, _log_expm1(least))
            mean += mass @ special.expit(log_g)
            below += np.interp(grid.log_g, log_g, np.cumsum(mass) - mass / 2, 0, weight)
        limits = special.expit(np.interp(probs, below, grid.log_g))
        return {"g": np.append(mean, limits)}

    def by_model(self) -> tuple[Floats, Floats]:
        """The weights of the models that predict, and a row for the mean of each's normal."""
        mixture, (level, rows) = self._mixture(MOST_PREDICTING, 1e-8, 0), self._flat
        fit, column, mean, _ = mixture.fits.entries
        means = np.zeros((mixture.fits.width, len(mixture.weights)))
        means[column, fit] = mean
        return mixture.weights, self._arranged(level[:, None] + rows @ means, means).T

    @cached_property
    def normal_is_poor(self) -> bool:
        normals = self._mixture(_CHECKED, 1e-3, 0)
        return normal_error(self.likelihood, normals, self._flat[1]) > POOR

    @cached_property
    def _draws(self) -> Draws | None:
        if self.likelihood.observed.family.legacy or not self.normal_is_poor:
            return None
        # These serve only terms that are too rare to be drawn, and need little precision.
        rough = replace(self, is_sample=True)
        normals = cache(partial(rough._mixture, MOST_AVERAGED, 1e-14, 0))
        return Draws.of(self.likelihood, self.models, self.weights, normals)

    @cached_property
    def _unbounded(self) -> Floats:
        likelihood, draws, flat = self.likelihood, self._draws, self._flat[1]
        shares: Floats = np.zeros((flat.shape[1], 3))
        if draws:
            shares = unbounded_shares(likelihood, draws.models, draws.shares, flat)
        return in_design_order(
            likelihood.data, shares[: len(flat)], shares[len(flat) :]
        )

    @cached_property
    def _few_draws(self) -> Draws | None:
        return self._draws and self._draws.thinned(_PREDICTING_DRAWS)

    @property
    def _tolerance(self) -> float:
        return _SAMPLE_TOLERANCE if self.is_sample else PRECISE

    @cached_property
    def _whole(self) -> Mixture | Draws:
        return self._draws or self._mixture(MOST_AVERAGED, 1e-14, _APART)

    @cached_property
    def _few(self) -> Mixture | Draws:
        if self.is_sample:
            return self._few_apart
        return self._few_draws or self._mixture(MOST_PREDICTING, 1e-8, 0)

    @cached_property
    def _few_apart(self) -> Mixture | Draws:
        return self._few_draws or self._mixture(
            MOST_PREDICTING, 1e-6, _APART_PREDICTING
        )

    def _mixture(self, most: int, least: float, apart: int) -> Mixture:
        likelihood, alike = self.likelihood, defaultdict(list)
        most = min(most, _MOST_SAMPLED) if self.is_sample else most
        kept, weights, _ = thin(self.weights, most, least)
        mixed, widths = isinstance(likelihood.g, GPrior), likelihood.space.widths
        best = set(kept[np.argsort(-weights)[: apart * mixed]].tolist())
        for i, weight in zip(kept.tolist(), weights.tolist(), strict=True):
            model = self.models[i]
            slots = _SLOTS if i in best else 1
            alike[sum(widths[term] for term in model), slots].append((model, weight))
        parts = (
            part
            for (_, slots), pairs in alike.items()
            for some in likelihood.batches(len(pairs))
            for part in _fitted(likelihood, pairs[some], slots, self._tolerance)
        )
        groups, shares = zip(*parts, strict=True)
        fits = SparseFits(groups, len(likelihood.table.columns))
        return Mixture.of_normals(fits, np.concatenate(shares))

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

    def _rows(
        self, rows: Rows, cells: int = 1
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Batches of standardised rows. The level of one that lacks a value is NaN."""
        step = max(1, _BATCH // max(cells, rows.X.shape[1]))
        for start in range(0, max(len(rows.X), 1), step):
            some = slice(start, start + step)
            X = rows.X[some]
            level, x = standardised(self.likelihood.data, np.nan_to_num(X))
            level[np.isnan(X[:, rows.used]).any(axis=1)] = np.nan
            yield some, level if rows.offset is None else level + rows.offset[some], x


def _fitted(
    likelihood: Fitter, pairs: list[tuple[Model, float]], slots: int, tolerance: float
) -> Iterator[tuple[FitGroup, Floats]]:
    """A group for each rank among these models, and its weights."""
    weights = np.array([weight for _, weight in pairs])
    allowed = 1e-10 if likelihood.observed.family.legacy else 1e-8
    tolerances = np.maximum(allowed / np.maximum(weights, 100 * allowed), tolerance)
    models, precise = [model for model, _ in pairs], tolerance <= PRECISE
    found = likelihood.fit(models, tolerances, slots, False, precise)
    shares = special.softmax(found.log_weight, axis=1)
    for rank in np.unique(found.rank):
        size = likelihood.table.flat + rank
        i, slot = np.nonzero((shares > 1e-12) & (found.rank == rank)[:, None])
        back = np.linalg.inv(found.triangle[i, :size, :size].transpose(0, 2, 1))
        mean = (back @ found.mean[i, slot, :size, None])[:, :, 0]
        root = back @ np.linalg.cholesky(found.cov[i, slot, :size, :size])
        packed = root.transpose(0, 2, 1).reshape(len(i), size * size)
        group = FitGroup(found.kept[i, :size], mean, (root**2).sum(axis=2), packed)
        yield group, weights[i] * shares[i, slot]


def _log_expm1(x: float) -> float:
    return float(np.log(np.expm1(x))) if x > 0 else -np.inf
