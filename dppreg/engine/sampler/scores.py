"""The log density of every model that is one term above a base."""

import math

from dppreg.likelihoods import normal
from dppreg.likelihoods.normal import Form
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH, Lanes, fill, if_above, larger, load, store
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats

#: Squared pivots of the kernel below this count as zero.
_TINY = 1e-150


@inlined
def _log_fits(fit: Form, k: int, rss: Lanes) -> Lanes:
    return normal.log_fit(fit, fill(k), larger(rss, 0.0))


@compiled
def log_fit(fit: Form, k: int, rss: float) -> float:
    """The log likelihood of one model."""
    return lanes.lane(_log_fits(fit, k, fill(rss)), 0)


@compiled
def score_columns(
    fit: Form,
    k: int,
    blocks: int,
    data: Floats,
    kernel: Floats,
    has_data: bool,
    has_kernel: bool,
    beta: float,
    level: float,
    bonus: Floats,
    scores: Floats,
) -> None:
    """beta (log fit + log pivot) + level + bonus, for adding each column to k others.

    `data` and `kernel` begin with the d and c of the base. Two loops, because the
    processor overlaps the passes of a short one.
    """
    rss = data[blocks * WIDTH - 1]
    for b in range(blocks):
        score = load(bonus, b) + level
        if has_data:
            d, c = load(data, b), load(data, blocks + b)
            score += _log_fits(fit, k + 1, rss - c * c / d) * beta
            score = if_above(d, DEPENDENT, score, -math.inf)
        store(scores, b, score)
    if has_kernel:
        for b in range(blocks):
            d = load(kernel, b)
            score = load(scores, b) + lanes.log(d) * beta
            store(scores, b, if_above(d, _TINY, score, -math.inf))


@compiled
def exponentiate(scores: Floats, blocks: int, least: float) -> tuple[float, float]:
    """Turn scores into weights, relative to the best or to `least` if that is higher.

    Returns that reference and the weights' sum.
    """
    best = fill(least)
    for b in range(blocks):
        best = larger(load(scores, b), best)
    top = least
    for i in range(WIDTH):
        top = max(top, lanes.lane(best, i))
    sums = fill(0.0)
    for b in range(blocks):
        weights = lanes.exp(load(scores, b) - top)
        store(scores, b, weights)
        sums += weights
    return top, lanes.total(sums)


@compiled
def pick(weights: Floats, blocks: int, mark: float) -> int:
    """The first place at which the running sum of the weights passes `mark`."""
    block = 0
    for b in range(blocks):
        mass = lanes.total(load(weights, b))
        if mass > 0:
            block = b
            if mark < mass:
                break
            mark -= mass
    place = 0
    for i in range(block * WIDTH, (block + 1) * WIDTH):
        if weights[i] > 0:
            place = i
            mark -= weights[i]
            if mark < 0:
                break
    return place
