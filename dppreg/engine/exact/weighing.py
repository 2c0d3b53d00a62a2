"""Turn a block's RSS and determinants into unnormalised posterior probabilities."""

from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Plan
from dppreg.engine.exact.tails import Batch, cut_up, expand_block, kernel_det
from dppreg.likelihoods.normal import Form, log_fit
from dppreg.support.jit import compiled
from dppreg.support.lanes import exp, fill, if_above, larger, load, store
from dppreg.support.types import Floats


class Weighting(NamedTuple):
    """A prior by size and a likelihood, as kernels read them."""

    #: By size, padded with -inf so that a tail cannot run off its end.
    log_a: Floats
    max_columns: int
    form: Form

    @classmethod
    def of(cls, plan: Plan, log_a: Floats, form: Form) -> "Weighting":
        padded = np.concatenate([log_a, np.full(len(plan.tail), -np.inf)])
        return cls(padded, plan.space.max_columns, form)


class Weights(NamedTuple):
    """What `weigh` fills, for a block of eight heads. All are arrays of lanes."""

    #: The models' weights, over exp(`log_scale`).
    by_mask: Floats
    log_scale: Floats
    head_k: Floats
    #: By the size of the tail, the log prior weight less that of the determinant.
    levels: Floats

    @classmethod
    def of(cls, batch: Batch) -> "Weights":
        return cls(*cut_up(len(batch.bit_counts), 1, 1, batch.t + 1))


@compiled
def weigh(batch: Batch, block: int, weighting: Weighting, out: Weights) -> None:
    """Expand a block and weigh its models."""
    expand_block(batch, block)
    bits, weights, levels = batch.bit_counts, out.by_mask, out.levels
    for i in range(8):
        h = min(8 * block + i, len(batch.heads) - 1)
        size, k = batch.heads[h, 0], batch.heads[h, 1]
        out.head_k[0, i] = k
        for more in range(batch.t + 1):
            level = weighting.log_a[size + more] + (k + more) * batch.log_scale
            levels[more, i] = level if k + more <= weighting.max_columns else -np.inf
    top, head_k = fill(-1e300), load(out.head_k, 0)
    for mask in range(len(bits)):
        rss = load(batch.rss, mask)
        value = load(levels, bits[mask]) + log_fit(
            weighting.form, head_k + bits[mask], rss
        )
        value = if_above(rss, -1.0, value, -np.inf)
        store(weights, mask, value)
        top = larger(value, top)
    for mask in range(len(bits)):
        store(weights, mask, exp(load(weights, mask) - top) * kernel_det(batch, mask))
    store(out.log_scale, 0, top + load(batch.log_det, block))
