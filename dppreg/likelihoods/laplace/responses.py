"""From the posterior of a row's linear predictor to that of its response.

The linear predictor is `level` plus a mixture of normal distributions, or plus draws.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from dppreg.likelihoods.laplace.draws import Draws
from dppreg.likelihoods.laplace.null import Distribution
from dppreg.likelihoods.mixture import Mixture
from dppreg.support.types import Floats, Ints

#: An improbable model keeps its normal even if it says next to nothing about a row, as in
#: a level with no events. A lognormal's mean would then swamp the average, so the mean
#: response sees no more than this standard deviation of a normal linear predictor.
_WIDEST = 2.0
#: A row beyond the edge of separated counts has no finite mean, and one draw would set it.
#: So none counts as further than this above both the median and the null fit.
_HIGHEST = 5.0
#: Up to each standard deviation, the nodes that give a mean to five digits or more.
_HERMITE = (0.25, 4), (0.8, 10), (_WIDEST, 28)


def moment(
    family: Distribution, level: Floats, x: Floats, of: Mixture | Draws, power: int
) -> Floats:
    """For each row, the posterior mean of this power of the mean response."""
    most = family.link.mean(np.inf) ** power
    if isinstance(of, Draws):
        shifts = of.along(x)
        if most > 1:
            middle = np.median(shifts, axis=1, keepdims=True)
            shifts = np.minimum(shifts, np.maximum(middle, 0) + _HIGHEST)
        values = family.link.mean(level[:, None] + shifts) ** power
        return np.minimum(values @ of.weights, most)
    mixtures = of.along(x)
    counts = np.diff(mixtures.starts)
    eta = mixtures.location + np.repeat(level, counts)
    values = normal_moment(family.link, eta, mixtures.scale, power)
    owners = np.repeat(np.arange(len(level)), counts)
    means = np.bincount(owners, mixtures.weight * values, len(level))
    return np.minimum(means, most)


def normal_moment(link: Any, eta: Floats, sd: Floats, power: int) -> Floats:
    """The mean of this power of the mean response, for normal linear predictors."""
    scale, values, low = np.minimum(sd, _WIDEST), np.empty(len(eta)), -1.0
    for high, count in _HERMITE:
        some = np.flatnonzero((low < scale) & (scale <= high))
        centre, width, low = eta[some], scale[some], high
        values[some] = sum(
            mass * link.mean(centre + z * width) ** power for z, mass in _hermite(count)
        )
    return values


@cache
def _hermite(count: int) -> list[tuple[float, float]]:
    z, mass = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(z.tolist(), (mass / mass.sum()).tolist(), strict=True))


def new_quantiles(
    family: Distribution,
    level: Floats,
    quantiles: Callable[[Sequence[float]], Floats],
    weights: Floats,
    probs: Sequence[float],
) -> Floats:
    """Of a new observation with each of these weights, from the linear predictor's."""
    from scipy.interpolate import PchipInterpolator

    # The linear predictor is a smooth function of a standard normal variable.
    reach = min(2.5 - special.ndtri(min(probs)), 7.5)
    knots, z = np.linspace(-reach, reach, 11), np.linspace(-reach, reach, 81)
    eta = quantiles(special.ndtr(knots).tolist())
    mu = family.link.mean(level[:, None] + PchipInterpolator(knots, eta, axis=1)(z))
    mass = special.softmax(-(z**2) / 2)
    trials = family.trials(weights)

    def below(totals: Floats, rows: Ints) -> Floats:
        own = family.below(totals[:, None], mu[rows], trials[rows, None]) @ mass
        return np.where(family.discrete & (totals < 0), 0, own)

    start = trials * mu[:, len(z) // 2]
    limits = [_least_total(below, prob, start, family.discrete) for prob in probs]
    return np.column_stack(limits) / trials[:, None]


def _least_total(
    below: Callable[[Floats, Ints], Floats], prob: float, start: Floats, whole: bool
) -> Floats:
    """For each row, where `below` reaches `prob`: by widening a bracket, then halving."""
    width = np.ceil(start) + 1 if whole else np.where(start == 0, 1, np.abs(start))
    high = np.ceil(start) if whole else start.copy()
    low, every = high - width, np.arange(len(start))
    todo = every
    while len(todo := todo[below(low[todo], todo) >= prob]):
        low[todo], high[todo] = 3 * low[todo] - 2 * high[todo], low[todo]
    todo = every
    while len(todo := todo[(below(high[todo], todo) < prob) & (high[todo] < 1e300)]):
        low[todo], high[todo] = high[todo], 3 * high[todo] - 2 * low[todo]
    todo, least = every, 1.0 if whole else 1e-300
    while len(
        todo := todo[(high - low > np.maximum(least, 1e-9 * np.abs(high)))[todo]]
    ):
        middle = (low[todo] + high[todo]) / 2
        middle = np.floor(middle) if whole else middle
        short = below(middle, todo) < prob
        low[todo[short]], high[todo[~short]] = middle[short], middle[~short]
    return high
