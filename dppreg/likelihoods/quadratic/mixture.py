"""The posterior of a normal model's standardised slopes over a list of weighted models."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from dppreg.likelihoods.quadratic.fits import (
    MANY,
    ROWS,
    Fits,
    fit_all,
    project,
    ranges,
    within_room,
)
from dppreg.likelihoods.quadratic.nodes import Nodes, for_moments, for_quantiles
from dppreg.likelihoods.quadratic.scales import draw_scales, summarise_scales
from dppreg.likelihoods.quadratic.squares import BATCH
from dppreg.likelihoods.quadratic.sweeps import Sweeper
from dppreg.likelihoods.quantiles import Components, mixture_quantiles
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints

if TYPE_CHECKING:
    from dppreg.likelihoods.quadratic.normal import Normal

#: With fewer components, solving each row's mixture to the last digit is quick enough.
_FEWEST_SWEPT = 2**13
#: Beyond this probability in the tail, every node of g counts.
_FAR = 1e-3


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


class _Listed(NamedTuple):
    """The fits, and their models' values end to end."""

    groups: list[Fits]
    k: Ints
    rss: Floats
    weight: Floats


class _Shrinkage(NamedTuple):
    """By model: the posterior mean and variance of s, and the mean of s sigma^2."""

    mean: Floats
    variance: Floats
    noise: Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of normal or t distributions, one for each model and node of g."""

    likelihood: "Normal"
    models: Sequence[Model]
    weights: Floats
    #: Maps a function over tasks that take about so many seconds, perhaps on threads.
    share: Callable[[Any, Any, float], Iterable[Any]] | None = None

    @cached_property
    def mean(self) -> Floats:
        model, column, slope, _ = self._entries
        factor = self._listed.weight * self._shrinkage.mean
        return self._by_column(column, factor[model] * slope)

    @cached_property
    def sigma2(self) -> float:
        nodes = self._moment_nodes
        return float(nodes.weight @ nodes.scale) * self.likelihood.inflation

    def cov(self) -> Floats:
        out = np.zeros((self._width, self._width))
        out[np.ix_(self._used, self._used)] = self._cov()
        return out

    def _cov(self) -> Floats:
        used = self._used
        total = np.zeros((len(used), len(used)))
        for fits, own in self._groups():
            weight, b = self._listed.weight[own], fits.slopes
            s, variance, noise = (field[own] for field in self._shrinkage)
            roots, places = fits.roots(), np.searchsorted(used, fits.columns)
            within = roots.transpose(0, 2, 1) @ roots * (weight * noise)[:, None, None]
            within += (weight * variance)[:, None, None] * b[:, :, None] * b[:, None, :]
            cells = places[:, :, None] * len(used) + places[:, None, :]
            np.add.at(total.reshape(-1), cells.ravel(), within.ravel())
            gaps = np.tile(-self.mean[used], (len(b), 1))
            gaps[np.arange(len(b))[:, None], places] += s[:, None] * b
            total += gaps.T @ (weight[:, None] * gaps)
        return total

    def variances(self, rows: Floats | None = None) -> Floats:
        weight, (s, variance, noise) = self._listed.weight, self._shrinkage
        if rows is None:
            m, column, b, unscaled = self._entries
            own = (s[m] * b - self.mean[column]) ** 2 + variance[m] * b**2
            total = self._by_column(column, weight[m] * (own + noise[m] * unscaled))
            return total + self._lacking * self.mean**2
        if len(weight) >= MANY and len(rows) > 2 * len(self._used):
            x = rows[:, self._used]
            return np.maximum(((x @ self._cov()) * x).sum(axis=1), 0)
        found = np.empty(len(rows))
        for some in self._blocks(len(rows)):
            fit, leverage = project(self._listed.groups, rows[some])
            between = weight @ (s[:, None] * fit - rows[some] @ self.mean) ** 2
            within = (weight * variance) @ fit**2 + (weight * noise) @ leverage
            found[some] = between + within
        return found

    def slope_quantiles(self, probs: Sequence[float]) -> Floats:
        """A row for each slope and a column for each probability."""
        model, column, slope, unscaled = self._entries
        nodes, found = self._nodes(probs), np.zeros((self._width, len(probs)))
        counts = np.bincount(nodes.model)
        starts, sizes = counts.cumsum() - counts, self._by_column(column, counts[model])
        # Most columns of a wide design are so seldom held that their limits are zero.
        wanted = self._lacking <= max(max(p, 1 - p) for p in probs)
        parts = np.where(wanted, (sizes * wanted).cumsum() // (BATCH // 16), -1)
        order = np.flatnonzero(wanted[column])
        order = order[np.argsort(column[order].astype(self._small), kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(parts[column[order]])) + 1):
            columns, each = np.unique(column[own]), counts[model[own]]
            _, weight, s, scale = nodes.take(ranges(starts[model[own]], each))
            components = Components(
                np.append(0, sizes[columns].cumsum()).astype(np.intp),
                weight,
                s * np.repeat(slope[own], each),
                np.sqrt(s * scale * np.repeat(unscaled[own], each)),
                self._lacking[columns],
            )
            found[columns] = mixture_quantiles(components, self.likelihood.t_dof, probs)
        return found

    def quantiles(
        self, probs: Sequence[float], rows: Floats, noises: Floats, quick: bool
    ) -> Floats:
        """Of each row's product with the slopes plus N(0, noise sigma^2).

        The axes are the rows, those of `noises`, and the probabilities. If `quick`, an
        error of about 1e-5 standard deviations is accepted.
        """
        nodes, groups = self._nodes(probs), self._listed.groups
        quick &= len(nodes.model) >= _FEWEST_SWEPT and not self._is_exacting(probs)
        sweeper = self._sweeper if quick and self._sweeper.serves(probs) else None
        step = max(1, BATCH // 4 // len(nodes.model))

        def solve(rows: Floats, noise: Floats) -> Floats:
            fit, leverage = project(groups, rows)
            out = np.full((len(noise), len(probs), len(rows)), np.nan)
            if sweeper:
                out = sweeper.quantiles(probs, fit, leverage, noise)
            i, j = np.nonzero(np.isnan(out[:, 0]))
            for a, b in ((i[n:][:step], j[n:][:step]) for n in range(0, len(i), step)):
                parts = _components(nodes, fit[:, b].T, leverage[:, b].T, noise[a, b])
                out[a, :, b] = mixture_quantiles(parts, self.likelihood.t_dof, probs)
            return out.transpose(2, 0, 1)

        tasks = [(rows[some], noises[:, some]) for some in self._blocks(len(rows))]
        if self.share and len(tasks) > 1:
            found = self.share(solve, tasks, 1e-8 * len(rows) * len(nodes.model))
        else:
            found = starmap(solve, tasks)
        return np.concatenate([np.empty((0, len(noises), len(probs))), *found])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of the slopes, in rows, and of sigma squared."""
        _, k, rss, weight = self._listed
        picks = rng.choice(len(k), size, p=weight / weight.sum())
        u, sigma2 = draw_scales(self.likelihood, k, rss, picks, rng)
        slopes = np.zeros((size, self._width))
        for fits, own in self._groups():
            every = np.flatnonzero((own.start <= picks) & (picks < own.stop))
            width = fits.columns.shape[1]
            for at in np.array_split(every, 1 + len(every) * width**2 // BATCH):
                which, s = picks[at] - own.start, 1 - u[at, None]
                noise = rng.normal(size=(len(at), width)) * np.sqrt(
                    s * sigma2[at, None]
                )
                found = s * fits.slopes[which] + fits.times_roots(noise, which)
                slopes[at[:, None], fits.columns[which]] = found
        return slopes, sigma2

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Floats]:
        """As `Coefficients.hyperparameters`, with sigma squared as a share of T."""
        if self.likelihood.t_dof == np.inf:
            return {}
        return summarise_scales(self.likelihood, *self._listed[1:], probs)

    @cached_property
    def _listed(self) -> _Listed:
        data, space = self.likelihood.data, self.likelihood.space
        models, weights = within_room(space, self.models, self.weights)
        groups = fit_all(data, space, models)
        fields = zip(*((f.k, f.rss, weights[f.positions]) for f in groups), strict=True)
        return _Listed(groups, *map(np.concatenate, fields))

    def _groups(self) -> Iterator[tuple[Fits, slice]]:
        end = 0
        for fits in self._listed.groups:
            end += len(fits.k)
            yield fits, slice(end - len(fits.k), end)

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Floats, Floats]:
        """For every slope of every model: the model, the column, its least squares
        value and its entry in the diagonal of (X'X)^-1."""
        parts = (
            (
                np.arange(own.start, own.stop).repeat(f.columns.shape[1]),
                f.columns,
                f.slopes,
                f.unscaled,
            )
            for f, own in self._groups()
        )
        model, column, slope, unscaled = (
            np.concatenate(field, axis=None) for field in zip(*parts, strict=True)
        )
        return model, column, slope, unscaled

    @cached_property
    def _used(self) -> Ints:
        return np.flatnonzero(np.bincount(self._entries[1]))

    @cached_property
    def _lacking(self) -> Floats:
        """The weight of the models without each column; exactly 0 if there are none."""
        (model, column, _, _), weight = self._entries, self._listed.weight
        rest = np.maximum(weight.sum() - self._by_column(column, weight[model]), 0)
        return rest * (np.bincount(column, minlength=self._width) < len(weight))

    @cached_property
    def _moment_nodes(self) -> Nodes:
        return for_moments(self.likelihood, *self._listed[1:])

    @cached_property
    def _shrinkage(self) -> _Shrinkage:
        model, mass, s, scale = self._moment_nodes
        mass = mass / np.maximum(self._listed.weight, 1e-300)[model]
        mean = np.bincount(model, mass * s)
        noise = np.bincount(model, mass * s * scale) * self.likelihood.inflation
        variance = np.bincount(model, mass * (s - mean[model]) ** 2)
        return _Shrinkage(mean, variance, noise)  # type: ignore[arg-type]

    def _is_exacting(self, probs: Sequence[float]) -> bool:
        """Far tails allow no short cut, nor does a result of 0.1.0, which keeps its digits."""
        far = any(min(p, 1 - p) < _FAR for p in probs)
        return far or self.likelihood.space.full_rank

    def _nodes(self, probs: Sequence[float]) -> Nodes:
        if self._is_exacting(probs):
            return for_quantiles(self.likelihood, *self._listed[1:], far=True)
        return self._usual_nodes

    @cached_property
    def _usual_nodes(self) -> Nodes:
        return for_quantiles(self.likelihood, *self._listed[1:], far=False)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self._usual_nodes, self.likelihood.t_dof)

    @property
    def _width(self) -> int:
        return self.likelihood.data.X.shape[1]

    @property
    def _small(self) -> np.dtype:
        """NumPy sorts short integers in linear time."""
        return np.min_scalar_type(self._width)

    def _by_column(self, column: Ints, values: Floats | Ints) -> Floats:
        return np.bincount(column, values, self._width).astype(float)

    def _blocks(self, rows: int) -> list[slice]:
        step = ROWS * max(1, 2**13 // max(len(self._listed.k), self._width // 4))
        return [slice(start, start + step) for start in range(0, rows, step)]


def _components(
    nodes: Nodes, fit: Floats, leverage: Floats, noise: Floats
) -> Components:
    """A mixture for each row of `fit` and `leverage`, whose columns are the models."""
    model, weight, s, scale = nodes
    return Components(
        np.arange(len(fit) + 1) * len(model),
        np.tile(weight, len(fit)),
        (s * fit[:, model]).ravel(),
        np.sqrt((s * leverage[:, model] + noise[:, None]) * scale).ravel(),
        np.zeros(len(fit)),
    )
