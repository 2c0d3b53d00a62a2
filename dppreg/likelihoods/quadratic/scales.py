"""The posterior of g and of sigma squared, which sees only each model's k and RSS."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy import special

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.quadratic.gtable import GTable
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.space import ModelSpace
from dppreg.support.types import Floats, Ints

#: Values within this many posterior standard deviations of each other are merged.
_BIN = 0.03
#: A curve is drawn through this many points to each step of its grid.
_FINE = 16
_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3)))


class NormalModel(Protocol):
    """What the coefficients' posterior reads of a `Normal`."""

    @property
    def data(self) -> Reduced: ...
    @property
    def space(self) -> ModelSpace: ...
    @property
    def g(self) -> float | GPrior: ...
    @property
    def sigma2(self) -> float | Hyperprior: ...
    @property
    def t_dof(self) -> float: ...
    @property
    def rate(self) -> float: ...
    def table(self, max_k: int, min_rss: float) -> GTable: ...


def draw_scales(
    normal: NormalModel, k: Ints, rss: Floats, picks: Ints, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A draw of g / (1 + g) and of sigma squared in each of the models `picks`."""
    u = np.empty(len(picks))
    for size in np.unique(k[picks]).tolist():
        own = np.flatnonzero(k[picks] == size)
        drawn, row = np.unique(picks[own], return_inverse=True)
        grid, mass = _grid(normal, size, rss[drawn])
        # With its row's number added, each model's distribution function is in one list.
        below = np.minimum(mass.cumsum(axis=1), 1) + np.arange(len(drawn))[:, None]
        place = np.searchsorted(below.ravel(), row + rng.random(len(row)))
        u[own] = grid[np.clip(place - row * len(grid), 0, len(grid) - 1)]
    dof = normal.t_dof
    if dof == np.inf:
        return 1 - u, np.full(len(u), normal.sigma2)
    return 1 - u, (rss[picks] * (1 - u) + u) / rng.chisquare(dof, len(u))


def summarise_scales(
    normal: NormalModel, k: Ints, rss: Floats, weights: Floats, probs: Sequence[float]
) -> dict[str, Floats]:
    """The mean and quantiles of sigma squared and of g / (1 + g), if they have priors."""
    dof, found = normal.t_dof, {}
    grids, squares, masses = [], [], []
    for u, mass, some in _by_k(normal, k, rss, weights):
        grids.append((u, mass.sum(axis=0)))
        counts = mass > 1e-17
        squares.append((some[:, None] * (1 - u) + u)[counts])
        masses.append(mass[counts])
    if isinstance(normal.g, GPrior):
        found["g"] = _shrinkage(grids, probs)
    if dof == np.inf:
        return found
    every = np.concatenate(squares)
    q, mass = _merged(np.log(every) * np.sqrt(dof / 2), every, np.concatenate(masses))

    def below(log_sigma2: float) -> float:
        return float(mass @ special.chdtrc(dof, q / np.exp(log_sigma2)))

    ends = np.log([q.min() / special.chdtri(dof, 1e-14), q.max() * 1e30])
    mean = mass @ q / (dof - 2) if dof > 2 else np.inf
    found["sigma2"] = np.append(mean, np.exp(_roots(below, ends, probs)))
    return found


def cubic_shares(offsets: Floats) -> Floats:
    """The weights of values at -1, 0, 1 and 2 in the cubic through them, by offset."""
    return np.vander(offsets, 4) @ _CUBIC


def refined(values: Floats) -> Floats:
    """Many more points on a smooth curve, from its second to its last but one."""
    windows = np.lib.stride_tricks.sliding_window_view(values, 4)
    return (windows @ cubic_shares(np.arange(_FINE) / _FINE).T).ravel()


def _grid(normal: NormalModel, k: int, rss: Floats) -> tuple[Floats, Floats]:
    """Falling values of u, and with a row for each model their posterior mass."""
    if not isinstance(normal.g, GPrior):
        return np.array([1 / (1 + normal.g)]), np.ones((len(rss), 1))
    log_u, mass = normal.table(k, rss.min()).posterior(k, rss)
    return np.exp(log_u), mass


def _by_k(
    normal: NormalModel, k: Ints, rss: Floats, weights: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Values of u, their joint mass with some values of RSS (rows), and those."""
    # Like a t statistic, this moves by about 1 where either posterior changes much.
    left = np.clip(rss, 1e-300, 1)
    gain = 1 - left if normal.t_dof == np.inf else -np.log(left)
    signal = np.sqrt(2 * normal.rate * gain)
    for size in np.unique(k[weights > 0]).tolist():
        own = (k == size) & (weights > 0)
        some, weight = _merged(signal[own], rss[own], weights[own])
        u, mass = _grid(normal, size, some)
        yield u, weight[:, None] * mass, some


def _merged(place: Floats, values: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """The mean value and the mass in each occupied bin of `place`."""
    bins = np.unique(np.floor(place / _BIN), return_inverse=True)[1]
    total = np.bincount(bins, mass).astype(float)
    return np.bincount(bins, mass / total[bins] * values).astype(float), total


def _shrinkage(grids: list[tuple[Floats, Floats]], probs: Sequence[float]) -> Floats:
    """The summary of 1 - u, from its masses on trapezoid rules."""
    curves = []
    for u, mass in grids:
        density = np.exp(refined(np.log(np.maximum(mass, 1e-300))))
        log_u = refined(np.log(u))
        area = density.cumsum() - density / 2 - np.gradient(density) / 12
        curves.append((np.maximum.accumulate(-log_u), area * mass.sum() / area[-1]))

    def below(x: float) -> float:
        return float(sum(np.interp(x, *curve, left=0) for curve in curves))

    limits = -np.expm1(-_roots(below, np.array([-1.0, 200.0]), probs))
    return np.append(1 - sum(u @ mass for u, mass in grids), np.maximum(limits, 0))


def _roots(
    below: Callable[[float], float], ends: Floats, probs: Sequence[float]
) -> Floats:
    from scipy.optimize import brentq

    total = below(ends[1])
    return np.array(
        [brentq(lambda x, p=p: below(x) - p * total, *ends, xtol=1e-9) for p in probs]
    )
