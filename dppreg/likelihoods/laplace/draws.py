"""Where a normal about the mode is poor, weighted draws stand for the true posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import special

from dppreg.likelihoods.laplace import hamiltonian
from dppreg.likelihoods.laplace.fitter import Fitter
from dppreg.likelihoods.mixture import Mixture
from dppreg.priors.space import Model
from dppreg.support.thinning import thin
from dppreg.support.types import Bools, Floats, Ints

#: The normal is poor if it puts a 95% limit out by so many standard deviations.
POOR = 0.35
#: More chains stand for more models, but each needs its burn-in and its matrices. So
#: there are fewer once those have so many cells in all.
_CHAINS, _CELLS = (32, 128), 2**21
#: Too few chains hold a term that is less probable than this.
RARE = 0.01
#: No quantile is read from fewer draws than this.
_TAIL = 10


def normal_error(likelihood: Fitter, normals: Mixture, flat: Floats) -> float:
    """How far out each normal's worst 95% limit is, in standard deviations: the root mean
    square over the mixture. The rows of `flat` give the coefficients with a flat prior.

    Let row i's log likelihood have the third derivative t, its linear predictor the
    variance v, and the covariance a with a standardised coefficient. That then has the
    mean sum(t v a) / 2 and the skewness sum(t a**3), which moves a limit by 0.47 times
    as much (Cornish and Fisher). A difference over two standard deviations gives t, and
    so meets any wall within them.
    """
    table, errors = likelihood.table, []
    for group, _ in normals.fits:
        for columns, centre, root in zip(*group[:2], group.roots(), strict=True):
            Z = table.columns[columns, : table.n]
            eta, along = table.eta[: table.n] + centre @ Z, root @ Z
            v = (along**2).sum(axis=0) + 1e-300
            etas = eta + np.outer([-2, 0, 2], np.sqrt(v))
            tv = [0.25, -0.5, 0.25] @ likelihood.observed.loss.at(etas).slopes
            own = np.vstack([flat[:, columns] @ root.T, root.T[table.flat :]])
            a = own / np.linalg.norm(own, axis=1, keepdims=True) @ along
            limits = np.abs(a @ tv) / 2 + 0.47 * np.abs(a * a * a / v @ tv)
            errors.append(min(limits.max(initial=0), 3))
    return float(np.sqrt(normals.weights @ np.square(errors)))


@dataclass(frozen=True, eq=False)
class Draws:
    """It answers as a `Mixture` does."""

    #: A row for each draw, in the columns `used`.
    values: Floats
    used: Ints
    weights: Floats
    #: By column, its probability if that is `RARE`, or else zero. Those columns' own
    #: moments and limits are the `normals`'.
    rare: Floats
    normals: Callable[[], Mixture]
    #: The models that were drawn from, and their weights.
    models: Sequence[Model]
    shares: Floats

    @classmethod
    def of(
        cls,
        likelihood: Fitter,
        models: Sequence[Model],
        weights: Floats,
        normals: Callable[[], Mixture],
    ) -> "Draws":
        space = likelihood.space
        terms = np.fromiter(chain.from_iterable(models), int)
        each = np.repeat(weights, [len(model) for model in models])
        probs = np.bincount(terms, each, space.n_terms) / weights.sum()
        size = likelihood.table.flat + probs @ space.widths
        chains = int(np.clip(_CELLS / (size**2 + likelihood.table.n), *_CHAINS))
        kept, shares, _ = thin(weights, chains, 1e-3)
        few = [models[i] for i in kept]
        held = np.array([np.isin(np.arange(len(probs)), model) for model in few])
        shares = _raked(shares, held, probs)
        counts = np.maximum(np.rint(shares * chains).astype(int), 1)
        owners = np.repeat(np.arange(len(few)), counts)
        used, values = hamiltonian.sample(likelihood, few, owners)
        weights = np.tile((shares / counts)[owners] / len(values), len(values))
        rare = np.repeat(probs * ((probs < RARE) | ~held.any(axis=0)), space.widths)
        rare = np.append(np.zeros(likelihood.table.flat), rare)
        values = values.reshape(len(weights), -1)
        return cls(values, used, weights, rare, normals, few, shares)

    @cached_property
    def mean(self) -> Floats:
        own = self._widened(self.weights @ self.values)
        return np.where(self.rare, self.normals().mean, own) if self.rare.any() else own

    def cov(self) -> Floats:
        own = self._gaps.T * self.weights @ self._gaps
        return self._widened(self._widened(own).T) + np.diag(self._rare_variances)

    def variances(self, rows: Floats | None = None) -> Floats:
        if rows is None:
            return self._widened(self.weights @ self._gaps**2) + self._rare_variances
        gaps = self._gaps @ rows[:, self.used].T
        return self.weights @ gaps**2 + rows**2 @ self._rare_variances

    def quantiles(self, probs: Sequence[float]) -> Floats:
        own = (
            self._widened(self.limits(self.values.T, probs)) * (self.rare == 0)[:, None]
        )
        if self.rare.max() > min(min(probs), 1 - max(probs)):
            own[self.rare > 0] = self.normals().quantiles(probs)[self.rare > 0]
        return own

    def along(self, rows: Floats) -> Floats:
        """The draws of each row's product with the coefficients."""
        return rows[:, self.used] @ self.values.T

    def row_quantiles(self, probs: Sequence[float], rows: Floats) -> Floats:
        return self.limits(self.along(rows), probs)

    def limits(self, values: Floats, probs: Sequence[float]) -> Floats:
        """For each row of draws. Beyond the last few, the tail goes on as a normal's."""
        wanted, edge = special.ndtri(probs), -special.ndtri(_TAIL / len(self.weights))
        read = wanted.clip(-edge, edge)
        points = special.ndtr([read, read - np.sign(read)])
        found = np.empty((len(values), *points.shape))
        for out, row in zip(found, values, strict=True):
            order = row.argsort()
            out[:] = row[order[self.weights[order].cumsum().searchsorted(points)]]
        return found[:, 0] + np.abs(wanted - read) * (found[:, 0] - found[:, 1])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        picks = rng.choice(len(self.weights), size, p=self.weights)
        return self._widened(self.values[picks].T).T, np.ones(size)

    def thinned(self, most: int) -> "Draws":
        # The chains take turns, so an even stride could miss some altogether.
        kept = np.random.default_rng(0).permutation(len(self.weights))[:most]
        weights = self.weights[kept] / self.weights[kept].sum()
        return replace(self, values=self.values[kept], weights=weights)

    @cached_property
    def _gaps(self) -> Floats:
        return (self.values - self.weights @ self.values) * (self.rare[self.used] == 0)

    @cached_property
    def _rare_variances(self) -> Floats:
        some = self.rare > 0
        return self.normals().variances() * some if some.any() else 0.0 * some

    def _widened(self, values: Floats) -> Floats:
        """From the columns `used` to all, along the first axis."""
        out = np.zeros((len(self.rare), *values.shape[1:]))
        out[self.used] = values
        return out


def _raked(shares: Floats, held: Bools, probs: Floats) -> Floats:
    """A sample's weights, scaled term by term until each term has its probability."""
    mixed = held.any(axis=0) & ~held.all(axis=0) & (probs >= RARE) & (probs < 1)
    shares = shares / shares.sum()
    for term in np.tile(np.flatnonzero(mixed), 20):
        own, prob = held[:, term], probs[term]
        shares[own] *= prob / shares[own].sum()
        shares[~own] *= (1 - prob) / shares[~own].sum()
    return shares
