"""Turn a block's RSS and determinants into unnormalised posterior probabilities."""

from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Plan
from dppreg.engine.exact.tails import Batch, expand_block, kernel_det
from dppreg.engine.gprior import ORDER, PIECE_BITS, GPrior
from dppreg.engine.likelihood import FLAT, JEFFREYS, NORMAL, TABULATED, Likelihood
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import Lanes, exp, fill, if_above, larger, load, log, store
from dppreg.support.types import Floats


class Scoring(NamedTuple):
    """A prior and a `Likelihood`, less its constant, as kernels read them."""

    #: By size, padded with -inf so that a tail cannot run off its end.
    log_a: Floats
    max_columns: int
    kind: int
    per_column: float
    u: float
    rate: float
    table: Floats
    floor: float


def scoring(plan: Plan, log_a: Floats, likelihood: Likelihood | None) -> Scoring:
    """With no likelihood the weights are the prior's."""
    prior = (
        np.concatenate([log_a, np.full(len(plan.tail), -np.inf)]),
        plan.space.max_columns,
    )
    no_table = np.empty((0, 0, ORDER))
    if likelihood is None:
        return Scoring(*prior, FLAT, 0.0, 1.0, 0.0, no_table, 0.0)
    g, kind, rate = likelihood.g, likelihood.kind, likelihood.rate
    if isinstance(g, GPrior):
        return Scoring(*prior, kind, 0.0, 1.0, rate, g.log_bayes_factors, g.floor)
    return Scoring(*prior, kind, -np.log1p(g) / 2, likelihood.u, rate, no_table, 0.0)


def weight_space(batch: Batch) -> tuple[Floats, Floats]:
    """The two arrays that `weigh` fills."""
    return lanes.empty(len(batch.bit_counts)), lanes.empty(batch.t + 2)


@inlined
def look_up(table: Floats, score: Scoring, k: Lanes, rss: Lanes) -> Lanes:
    """Read one of `GPrior`'s tables. Forbidden and dependent models stay in range."""
    x = larger(1.0 + score.rate / 2 * (1.0 / larger(rss, score.floor) - 1.0), 1.0)
    row = if_above(len(table), k, k, 0.0) * table.shape[1] + lanes.piece(x, PIECE_BITS)
    return lanes.polynomial(table, row, lanes.position(x, PIECE_BITS))


@compiled
def weigh(
    batch: Batch, block: int, score: Scoring, weights: Floats, by_bits: Floats
) -> None:
    """Expand a block and fill `weights` by mask.

    Afterwards by_bits[0] is the log of each lane's scale, and by_bits[-1] its head's k.
    """
    expand_block(batch, block)
    t, bits, rss = batch.t, batch.bit_counts, batch.rss
    for i in range(8):
        h = min(8 * block + i, len(batch.heads) - 1)
        size, k = batch.heads[h, 0], batch.heads[h, 1]
        by_bits[t + 1, i] = k
        for more in range(t + 1):
            value = score.log_a[size + more] + (k + more) * (
                score.per_column + batch.log_scale
            )
            by_bits[more, i] = value if k + more <= score.max_columns else -np.inf
    top, head_k = fill(-1e300), load(by_bits, t + 1)
    for mask in range(len(bits)):
        value, r = load(by_bits, bits[mask]), load(rss, mask)
        if score.kind == JEFFREYS:
            value -= score.rate * log(r * (1 - score.u) + score.u)
        elif score.kind == NORMAL:
            value -= score.rate * (r * (1 - score.u) + score.u)
        elif score.kind == TABULATED:
            value += look_up(score.table, score, head_k + bits[mask], r)
        value = if_above(r, -1.0, value, -np.inf)
        store(weights, mask, value)
        top = larger(value, top)
    for mask in range(len(bits)):
        store(weights, mask, exp(load(weights, mask) - top) * kernel_det(batch, mask))
    store(by_bits, 0, top + load(batch.log_det, block))
