"""The pass for model-averaged means and covariances of the slopes.

Write a model's slopes as v, with v[0] = -s standing for y. The row that was dropped
when a column came in is one equation of back-substitution: that column's slope is
-rho . v, over y and the columns that came in later. The equation is linear and the
same for a whole subtree, so it can be applied to the subtree's *sums*. One sweep up
the tree thus averages all models, again at a constant cost for each.

For example, let y on a alone give the slope 2 and let b come in first with the row
rho = (0.5, 0.25) over (y, a). Then {b} and {a, b}, with weights 1 and 3 and s = 1,
have sums (-4, 6), and b's slopes sum to -(0.5 * -4 + 0.25 * 6) = 0.5.
"""

import operator
from typing import NamedTuple

import numpy as np

from dppreg.engine.exact.plan import Layout, Span
from dppreg.engine.exact.tails import Batch, Tree
from dppreg.engine.exact.thinning import Thinned, rng_of, thin_models
from dppreg.engine.exact.weighing import Weighting, Weights, weigh
from dppreg.likelihoods.quadratic.normal import shrinkage, variances
from dppreg.support import lanes
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import exp, fill, if_above, load, store
from dppreg.support.types import Floats, Ints

# A subtree's sums: its probability; that times sigma^2, and times s sigma^2; the
# sum of v; and the scatter of v about its mean, as a square.
_MASS, _SIGMA2, _NOISE, _SUM = range(4)
_SIDE = 13
_SCATTER = _SUM + _SIDE
_STATE = _SCATTER + _SIDE**2
#: The slot after the tree's own, for a single model.
_OWN = 12 * _STATE


class Averaging(NamedTuple):
    """What the pass needs beside the tree.

    Attributes
    ----------
    centre
        Empty for means alone. Otherwise second moments are taken about it: the mean
        for columns that are probably in, whose variance may be tiny beside it, and
        zero for the others, so that absent columns cost nothing.
    cutoff
        Unless it is negative, the pass also thins the models at this cutoff and sums them
        by node and size. With several nodes, weighing is most of the cost of any pass.
    """

    weighting: Weighting
    log_total: float
    t_variance: float
    shrinkage_tables: Floats
    centre: Floats
    cutoff: float


class Averages(NamedTuple):
    """Sums over some models; the last two are empty without a cutoff."""

    #: Of v, by column. Entry 0 is for y, and holds the sum for sigma squared instead.
    first: Floats
    #: Of v's products about the centre.
    second: Floats
    mass: float
    node_sizes: Floats
    thinned: list[Thinned]

    def plus(self, other: "Averages") -> "Averages":
        return Averages(*map(operator.add, self, other))


class _Subtree(NamedTuple):
    """One head's sum of v and its scatter, over the factor's columns `places`."""

    v: Floats
    scatter: Floats
    places: Ints


class _Sums(NamedTuple):
    """By column, the sums of v and of its products about the centre."""

    first: Floats
    second: Floats
    #: The columns whose centre is not zero, and room for one head's gap from it.
    centred: Ints
    gap: Floats


def average_span(tree: Tree, task: Averaging, span: Span) -> Averages:
    plan, centre, mass = tree.plan, task.centre, 0.0
    width, side = 1 + len(plan.columns), _SIDE + plan.largest_head[1]
    second = np.zeros((len(centre),) * 2)
    sums = _Sums(np.zeros(width), second, np.flatnonzero(centre), np.zeros(width))
    own = _Subtree(
        np.empty(side), np.empty((side, side)), np.empty(side + width, np.int64)
    )
    state = lanes.empty(_OWN + _STATE)
    state[:] = 0
    thins, thinned, rng = task.cutoff >= 0, [], rng_of(span)
    node_sizes = np.zeros_like(task.weighting.log_a[: len(tree.kernels) * thins])
    for batch, dropped in tree.batches(span, keep_rows=True):
        weights = Weights.of(batch, thins)
        probs = np.empty((len(batch.heads) * thins, len(plan.bit_counts)))
        mass += _average(
            batch,
            dropped,
            plan.layout,
            task,
            weights,
            state,
            own,
            sums,
            probs,
            node_sizes,
        )
        if thins:
            thinned.append(thin_models(plan, batch.heads, probs, task.cutoff, rng))
    return Averages(sums.first, sums.second, mass, node_sizes, thinned)


@compiled
def _average(
    batch: Batch,
    dropped: Floats,
    layout: Layout,
    task: Averaging,
    weights: Weights,
    state: Floats,
    own: _Subtree,
    sums: _Sums,
    probs: Floats,
    node_sizes: Floats,
) -> float:
    t, squares = batch.t, len(task.centre) > 0
    v, scatter, places = own
    root, whole = t * _STATE, 0.0
    for block in range(len(batch.ranks) // 8):
        weigh(batch, block, task.weighting, weights)
        _climb_tail(batch, task, weights, state)
        if len(probs):
            _note_probs(batch, block, weights, task.log_total, probs, node_sizes)
        for h in range(8 * block, min(8 * block + 8, len(batch.heads))):
            mass = state[root + _MASS, h & 7]
            if not mass > 1e-290:
                continue
            whole += mass
            sums.first[0] += state[root + _SIGMA2, h & 7]
            for i in range(t + 1):
                v[i], places[i] = state[root + _SUM + i, h & 7], i
                for j in range((t + 1) * squares):
                    scatter[i, j] = state[root + _SCATTER + i * _SIDE + j, h & 7]
            # The same step as in the tail, for the head's columns, last first.
            m, k = t + 1, batch.heads[h, 1]
            for place in range(batch.heads[h, 0] - 1, -1, -1):
                term = batch.heads[h, 2 + place]
                end = layout.first_columns[term] + 1
                for column in range(end - layout.widths[term], end):
                    row = dropped[h, k + t - m]
                    rate = -1 / row[m] if row[m] else 0.0  # an aliased slope is 0
                    slope, spread = 0.0, state[root + _NOISE, h & 7] * rate * rate
                    for i in range(m):
                        slope += row[i] * v[i]
                        if squares:
                            cross = 0.0
                            for j in range(m):
                                cross += row[j] * scatter[i, j]
                            scatter[i, m] = scatter[m, i] = cross * rate
                            spread += row[i] * cross * rate * rate
                    v[m], scatter[m, m], places[m] = slope * rate, spread, column + 1
                    m += 1
            for i in range(1, m):
                sums.first[places[i]] += v[i]
            if squares:
                _add_products(mass, m, own, task.centre, sums)
        _clear(state, root, t + 1, squares)
    return whole


@inlined
def _note_probs(
    batch: Batch,
    block: int,
    weights: Weights,
    log_total: float,
    probs: Floats,
    node_sizes: Floats,
) -> None:
    """Note a block's probabilities by head and mask, and add them by node and size."""
    sizes = batch.t + 1
    for h in range(8 * block, min(8 * block + 8, len(batch.heads))):
        scale = np.exp(weights.log_scale[0, h & 7] - log_total)
        for mask in range(probs.shape[1]):
            probs[h, mask] = scale * weights.by_mask[mask, h & 7]
        for node in range(len(node_sizes)):
            for more in range(sizes):
                share = scale * weights.node_sums[node * sizes + more, h & 7]
                node_sizes[node, batch.heads[h, 0] + more] += share


@inlined
def _add_products(
    mass: float, m: int, own: _Subtree, centre: Floats, sums: _Sums
) -> None:
    """Add one head's products about the centre; the gap is zero before and after."""
    v, scatter, places = own
    _, second, centred, gap = sums
    for i in range(1, m):
        gap[places[i]] = 1.0
        for j in range(1, m):
            second[places[i], places[j]] += scatter[i, j]
    count = m
    for i in range(len(centred)):
        if gap[centred[i]] == 0:
            gap[centred[i]], places[count] = -centre[centred[i]], centred[i]
            count += 1
    for i in range(1, m):
        gap[places[i]] = v[i] / mass - centre[places[i]]
    for i in range(1, count):
        for j in range(1, count):
            second[places[i], places[j]] += mass * gap[places[i]] * gap[places[j]]
    for i in range(1, count):
        gap[places[i]] = 0.0


@compiled
def _climb_tail(batch: Batch, task: Averaging, weights: Weights, state: Floats) -> None:
    """Leave the sums over each head's tails in slot t. Counting the masks down
    meets every model after its descendants."""
    t, rows, form = batch.t, batch.rows, task.weighting.form
    squares = len(task.centre) > 0
    scale = exp(load(weights.log_scale, 0) - task.log_total)
    read = 3 * (1 << t) - t - 3
    for mask in range((1 << t) - 1, -1, -1):
        b = lanes.lowest_bit(mask | 1 << t)
        here = b * _STATE
        w = load(weights.by_mask, mask) * scale
        rss = if_above(w, 0.0, load(batch.rss, mask), 1.0)
        k = load(weights.head_rank, 0) + batch.bit_counts[mask]
        u, uu = shrinkage(form, task.shrinkage_tables, k, rss)
        sigma2, noise = variances(form, u, uu, rss)
        sigma2, noise = sigma2 * (w * task.t_variance), noise * (w * task.t_variance)
        if squares:
            store(state, _OWN + _MASS, w)
            store(state, _OWN + _SUM, w * (u - 1.0))
            _pool(state, _OWN, here, b + 1)
            spread = w * (uu - u * u) if len(form.table) else fill(0.0)
            _add(state, here + _SCATTER, spread)
            _add(state, here + _NOISE, noise)
        _add(state, here + _MASS, w)
        _add(state, here + _SIGMA2, sigma2)
        _add(state, here + _SUM, w * (u - 1.0))
        if not mask:
            break
        read -= b + 2
        parent = lanes.lowest_bit(mask & (mask - 1) | 1 << t) * _STATE
        mass, slope = load(state, here + _MASS), fill(0.0)
        for i in range(b + 1):
            slope -= load(rows, read + i) * load(state, here + _SUM + i)
        # A dependent model has no mass, and rows that may be NaN.
        store(state, here + _SUM + b + 1, if_above(mass, 0.0, slope, 0.0))
        if squares:
            own = load(state, here + _NOISE) * load(rows, read + b + 1)
            for i in range(b + 1):
                cross = fill(0.0)
                for j in range(b + 1):
                    cross -= load(rows, read + j) * load(
                        state, here + _SCATTER + i * _SIDE + j
                    )
                cross = if_above(mass, 0.0, cross, 0.0)
                own -= load(rows, read + i) * cross
                store(state, here + _SCATTER + i * _SIDE + b + 1, cross)
                store(state, here + _SCATTER + (b + 1) * _SIDE + i, cross)
            store(
                state,
                here + _SCATTER + (b + 1) * (_SIDE + 1),
                if_above(mass, 0.0, own, 0.0),
            )
            # Children come highest bit first, so the parent may hold more columns.
            _pool(state, here, parent, parent // _STATE + 1)
        for i in range(_SUM + b + 2):
            _add(state, parent + i, load(state, here + i))
        _clear(state, here, b + 2, squares)


@inlined
def _add(state: Floats, i: int, value: lanes.Lanes) -> None:
    store(state, i, load(state, i) + value)


@inlined
def _clear(state: Floats, slot: int, width: int, squares: bool) -> None:
    for i in range(_SUM + width):
        store(state, slot + i, 0.0)
    for i in range(width * squares):
        for j in range(width):
            store(state, slot + _SCATTER + i * _SIDE + j, 0.0)


@inlined
def _pool(state: Floats, source: int, target: int, width: int) -> None:
    """Add a scatter to another, with the gap between their means (Chan's update)."""
    a, b = load(state, source + _MASS), load(state, target + _MASS)
    per_a, per_b = if_above(a, 1e-290, 1.0 / a, 0.0), if_above(b, 1e-290, 1.0 / b, 0.0)
    share = if_above(a * per_a * b * per_b, 0.0, 1.0 / (per_a + per_b), 0.0)
    for i in range(width):
        gap = (
            load(state, source + _SUM + i) * per_a
            - load(state, target + _SUM + i) * per_b
        )
        for j in range(width):
            other = (
                load(state, source + _SUM + j) * per_a
                - load(state, target + _SUM + j) * per_b
            )
            cell = _SCATTER + i * _SIDE + j
            _add(state, target + cell, load(state, source + cell) + share * gap * other)
