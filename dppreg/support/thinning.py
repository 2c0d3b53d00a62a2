"""Systematic samples, which stand for long weighted lists.

Lay the chances 0.3, 0.5, 0.4 and 0.8 end to end, from a start of 0.5. They end at 0.8,
1.3, 1.7 and 2.5, so the second and the fourth pass a whole number, and are kept. Every
run of neighbours thus gets its share of the sample, to within one.
"""

from typing import NamedTuple

import numpy as np

from dppreg.support.types import Floats, Ints


class Sample(NamedTuple):
    kept: Ints
    weights: Floats
    #: Whatever weighed at least this is kept, with its own weight.
    cutoff: float


def systematic(chances: Floats, start: float | Floats) -> Ints:
    """The positions kept. With a uniform `start`, each is kept with its chance.

    A chance of 1 or more is certain. Runs whose other chances sum to whole numbers may
    each have their own start, and are then independent.

    >>> systematic(np.array([0.3, 0.5, 0.4, 0.8]), 0.5).tolist()
    [1, 3]
    """
    certain = chances >= 1
    passed = np.floor(np.cumsum(np.where(certain, 0, chances)) + start)
    return np.flatnonzero(certain | (np.diff(passed, prepend=0) > 0))


def thin(weights: Floats, most: int, least: float = 0.0, start: float = 0.5) -> Sample:
    """At most `most` positions: the heavy, and a sample that has the others' weight.

    A weight below `least` is never heavy.

    >>> thin(np.array([0.05, 0.6, 0.1, 0.15, 0.1]), 3).weights.round(2).tolist()
    [0.6, 0.2, 0.2]
    """
    rising = np.sort(weights)
    heaviest, rest = rising[::-1][:most], rising.cumsum()[::-1][:most]
    # With i heavy ones, each of the sample would stand for cutoffs[i].
    cutoffs = np.maximum(rest / (most - np.arange(len(rest))), least)
    cutoff = float(cutoffs[heaviest <= cutoffs][:1].sum())
    heavy = (weights >= cutoff) & (weights > 0)
    if not (light := weights[~heavy].sum()):
        return Sample(np.flatnonzero(heavy), weights[heavy], cutoff)
    each = light / max(1, int(light / cutoff + 1e-9))
    kept = systematic(np.where(heavy, each, weights) / each, start)
    return Sample(kept, np.where(heavy[kept], weights[kept], each), cutoff)
