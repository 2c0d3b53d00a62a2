"""The log density of every model that is one term above a base."""

import math

from dppreg.engine.gprior import PIECE_BITS
from dppreg.engine.likelihood import JEFFREYS, NORMAL, TABULATED
from dppreg.engine.problem import DEPENDENT
from dppreg.engine.sampler.layout import Fit
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH, Lanes, fill, if_above, larger, load, store
from dppreg.support.types import Floats

#: Squared pivots of the kernel below this count as zero.
_TINY = 1e-150


@inlined
def _log_fits(fit: Fit, k: int, rss: Lanes) -> Lanes:
    if fit.kind == TABULATED:
        rss = larger(if_above(rss, 1.0, 1.0, rss), fit.floor)
        x = (1.0 / rss - 1.0) * (fit.rate / 2) + 1.0
        first = min(k, len(fit.table) - 1) * fit.table.shape[1]  # k may be forbidden
        rows = lanes.piece(x, PIECE_BITS) + first
        return lanes.polynomial(fit.table, rows, lanes.position(x, PIECE_BITS))
    q = larger(rss, 0.0) * (1 - fit.u) + fit.u
    if fit.kind == JEFFREYS:
        return k * fit.half_log_u - lanes.log(q) * fit.rate
    return k * fit.half_log_u - q * fit.rate if fit.kind == NORMAL else fill(0.0)


@compiled
def log_fit(fit: Fit, k: int, rss: float) -> float:
    """The log likelihood of one model."""
    return lanes.lane(_log_fits(fit, k, fill(rss)), 0)


@compiled
def score_columns(
    fit: Fit,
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
