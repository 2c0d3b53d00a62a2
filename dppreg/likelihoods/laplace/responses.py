"""From the posterior of a row's linear predictor to that of its response.

The linear predictor is `level` plus a mixture of normal distributions.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from dppreg.likelihoods.laplace.families import Family
from dppreg.likelihoods.quantiles import Components, mixture_quantiles
from dppreg.support.types import Floats

#: A row that its model says next to nothing about, as in a level with no events, has a
#: posterior far from normal. A lognormal's mean would then be absurd, so the mean
#: response sees no more than this standard deviation of the linear predictor.
_WIDEST = 2.0
#: Up to each standard deviation, the nodes that give a mean to five digits or more.
_HERMITE = (0.25, 4), (0.8, 10), (_WIDEST, 28)


def moment(family: Family, level: Floats, mixtures: Components, power: int) -> Floats:
    """For each row, the posterior mean of this power of the mean response."""
    counts = np.diff(mixtures.starts)
    eta = mixtures.location + np.repeat(level, counts)
    scale, values, low = np.minimum(mixtures.scale, _WIDEST), np.empty(len(eta)), -1.0
    for high, count in _HERMITE:
        some = np.flatnonzero((low < scale) & (scale <= high))
        centre, width, low = eta[some], scale[some], high
        values[some] = sum(
            mass * family.mean(centre + z * width) ** power
            for z, mass in _hermite(count)
        )
    owners = np.repeat(np.arange(len(level)), counts)
    means = np.bincount(owners, mixtures.weight * values, len(level))
    return np.minimum(means, 1.0 if family.is_binomial else np.inf)


@cache
def _hermite(count: int) -> list[tuple[float, float]]:
    z, mass = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(z.tolist(), (mass / mass.sum()).tolist(), strict=True))


def new_quantiles(
    family: Family,
    level: Floats,
    mixtures: Components,
    trials: Floats,
    probs: Sequence[float],
) -> Floats:
    """Quantiles of a new count, or of a new proportion of so many trials."""
    from scipy.interpolate import PchipInterpolator

    # The linear predictor is a smooth function of a standard normal variable.
    reach = min(2.5 - special.ndtri(min(probs)), 7.5)
    knots, z = np.linspace(-reach, reach, 11), np.linspace(-reach, reach, 81)
    eta = mixture_quantiles(mixtures, np.inf, special.ndtr(knots).tolist())
    mu = family.mean(level[:, None] + PchipInterpolator(knots, eta, axis=1)(z))
    mass = special.softmax(-(z**2) / 2)
    trials = np.maximum(np.rint(trials), 1) if family.is_binomial else 1 + 0 * trials
    limits = []
    for prob in probs:
        low, high = np.full(len(mu), -1.0), np.ceil(trials * mu[:, len(z) // 2])
        todo, enough = np.arange(len(mu)), np.zeros(len(mu), dtype=bool)
        # Widen until `high` is enough, and then bisect.
        while len(todo):
            a, b = low[todo], high[todo]
            count = np.where(enough[todo], np.floor((a + b) / 2), b)
            own = family.below(count[:, None], mu[todo], trials[todo, None]) @ mass
            reached = ~(own < prob)
            enough[todo] |= reached
            low[todo] = np.where(reached, a, count)
            high[todo] = np.where(reached, count, np.where(enough[todo], b, 2 * b + 1))
            gap = high[todo] - low[todo]
            todo = todo[~enough[todo] | (gap > np.maximum(1, 1e-9 * high[todo]))]
        limits.append(high / trials)
    return np.column_stack(limits)
