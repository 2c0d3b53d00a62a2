"""Turn a block's RSS and determinants into unnormalised posterior probabilities."""

from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Plan
from dppreg.engine.exact.tails import (
    Batch,
    cut_up,
    expand_data,
    expand_kernel,
    kernel_det,
)
from dppreg.likelihoods.quadratic.normal import Form, log_fit
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import exp, fill, if_above, larger, load, store
from dppreg.support.types import Floats


class Weighting(NamedTuple):
    """A prior by size and a likelihood, as kernels read them."""

    #: By node and size, padded with -inf so that a tail cannot run off its end.
    log_a: Floats
    max_columns: int
    form: Form

    @classmethod
    def of(cls, plan: Plan, log_a: Floats, form: Form) -> "Weighting":
        padded = np.hstack([log_a, np.full((len(log_a), len(plan.tail)), -np.inf)])
        return cls(padded, plan.space.max_columns, form)


class Weights(NamedTuple):
    """What `weigh` fills, for a block of eight heads. All are arrays of lanes."""

    #: The models' weights, over exp(`log_scale`).
    by_mask: Floats
    log_scale: Floats
    head_rank: Floats
    #: The log prior weight, but for the tail's determinant: by node and size of tail,
    #: and by size of tail the largest of those.
    by_node: Floats
    levels: Floats
    #: By mask, the prior weight over exp(`levels`), when there are several nodes.
    priors: Floats
    #: If it is wanted, the sum of `by_mask` split as `by_node` is.
    node_sums: Floats

    @classmethod
    def of(cls, batch: Batch, node_sums: bool = False) -> "Weights":
        masks, sizes, nodes = len(batch.bit_counts), batch.t + 1, len(batch.log_scales)
        cells, mixed = nodes * sizes, masks * (nodes > 1)
        return cls(*cut_up(masks, 1, 1, cells, sizes, mixed, cells * node_sums))


@compiled
def weigh(batch: Batch, block: int, weighting: Weighting, out: Weights) -> None:
    """Expand a block and weigh its models."""
    bits, weights = batch.bit_counts, out.by_mask
    _set_levels(batch, block, weighting, out)
    expand_data(batch, block)
    top, rank = fill(-1e300), load(out.head_rank, 0)
    for mask in range(len(bits)):
        rss = load(batch.rss, mask)
        value = load(out.levels, bits[mask]) + log_fit(
            weighting.form, rank + bits[mask], rss
        )
        value = if_above(rss, -1.0, value, -np.inf)
        store(weights, mask, value)
        top = larger(value, top)
    store(out.log_scale, 0, top)
    if len(out.priors):
        for mask in range(len(bits)):
            store(weights, mask, exp(load(weights, mask) - top))
        _mix_nodes(batch, block, out)
        for mask in range(len(bits)):
            store(weights, mask, load(weights, mask) * load(out.priors, mask))
    else:
        expand_kernel(batch, block, 0)
        for mask in range(len(bits)):
            store(
                weights, mask, exp(load(weights, mask) - top) * kernel_det(batch, mask)
            )


@inlined
def _set_levels(batch: Batch, block: int, weighting: Weighting, out: Weights) -> None:
    sizes = batch.t + 1
    for more in range(sizes):
        store(out.levels, more, -np.inf)
    for i in range(8):
        out.head_rank[0, i] = batch.ranks[8 * block + i]
    for node in range(len(batch.log_scales)):
        for i in range(8):
            h = min(8 * block + i, len(batch.heads) - 1)
            size, columns = batch.heads[h, 0], batch.heads[h, 1]
            for more in range(sizes):
                level = (
                    weighting.log_a[node, size + more]
                    + batch.log_dets[node, 8 * block + i]
                )
                level += (columns + more) * batch.log_scales[node]
                fits = columns + more <= weighting.max_columns
                out.by_node[node * sizes + more, i] = level if fits else -np.inf
        for more in range(sizes):
            own = load(out.by_node, node * sizes + more)
            store(out.levels, more, larger(own, load(out.levels, more)))


@inlined
def _mix_nodes(batch: Batch, block: int, out: Weights) -> None:
    bits, sizes = batch.bit_counts, batch.t + 1
    for mask in range(len(bits)):
        store(out.priors, mask, 0.0)
    for cell in range(len(out.node_sums)):
        store(out.node_sums, cell, 0.0)
    for node in range(len(batch.log_scales)):
        first = node * sizes
        for more in range(sizes):
            share = exp(load(out.by_node, first + more) - load(out.levels, more))
            store(out.by_node, first + more, share)
        expand_kernel(batch, block, node)
        for mask in range(len(bits)):
            cell = first + bits[mask]
            prior = load(out.by_node, cell) * kernel_det(batch, mask)
            store(out.priors, mask, load(out.priors, mask) + prior)
            if len(out.node_sums):
                weight = prior * load(out.by_mask, mask)
                store(out.node_sums, cell, load(out.node_sums, cell) + weight)
