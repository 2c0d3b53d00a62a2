"""The main pass: sums by size and by term, and where the best models are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dppreg.engine.exact.plan import Span
from dppreg.engine.exact.tails import NO_BLOCKS, Batch, Tree
from dppreg.engine.exact.weighing import Weighting, Weights, weigh
from dppreg.engine.posterior import TIE
from dppreg.priors.space import Model
from dppreg.support import lanes
from dppreg.support.jit import compiled
from dppreg.support.lanes import fill, larger, load, store
from dppreg.support.types import Floats, Ints

# What `head_sums` gives for each head: its log scale; then, in that scale, the sum
# and the largest of its weights, the sum for each tail term, and for each tail size.
SCALE, SUM, BEST, TERMS = range(4)
#: Heads that tie with the last leader are kept too, up to this many.
_MOST_TIES = 256


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums of unnormalised probabilities over some models.

    Attributes
    ----------
    by_term
        In the order of the plan's head and then its tail, divided by exp(`log_scale`).
    leaders, log_best
        The heads with the best models, and the log weight of each one's best.
    """

    log_by_size: Floats
    log_scale: float
    total: float
    by_term: Floats
    leaders: Ints
    log_best: Floats

    def with_best(self, count: int) -> "Tally":
        """Keep only the leaders that can hold the `count` best models."""
        kept = leading(self.log_best, count, lambda i: formula_order(self.leaders[i]))
        return replace(self, leaders=self.leaders[kept], log_best=self.log_best[kept])


def tally_span(tree: Tree, task: tuple[Weighting, int], span: Span) -> Tally:
    """Sum over a span, keeping the heads of so many of its best models."""
    weighting, count = task
    tallies = (_tally_batch(tree, weighting, batch) for batch, _ in tree.batches(span))
    return merge(tallies, count)


def merge(tallies: Iterable[Tally], count: int) -> Tally:
    def add(a: Tally, b: Tally) -> Tally:
        scale = max(a.log_scale, b.log_scale)
        to_a, to_b = np.exp(a.log_scale - scale), np.exp(b.log_scale - scale)
        # Most batches hold no new leader, and then there is nothing to sort.
        bar = a.log_best.min() - TIE if len(a.log_best) >= count > 0 else -np.inf
        new = np.flatnonzero(b.log_best >= (bar if count else np.inf))
        total = replace(
            a,
            log_by_size=np.logaddexp(a.log_by_size, b.log_by_size),
            log_scale=scale,
            total=a.total * to_a + b.total * to_b,
            by_term=a.by_term * to_a + b.by_term * to_b,
        )
        if not len(new):
            return total
        leaders = np.concatenate([a.leaders, b.leaders[new]])
        log_best = np.concatenate([a.log_best, b.log_best[new]])
        return replace(total, leaders=leaders, log_best=log_best).with_best(count)

    rest = iter(tallies)
    return reduce(add, rest, next(rest).with_best(count))


def leading(values: Floats, count: int, order: Callable[[Ints], Ints]) -> Ints:
    """The positions of the `count` largest finite values and their ties, in order.

    If the ties are too many to keep, `order` argsorts their positions by preference.
    """
    if not count:
        return np.empty(0, dtype=np.intp)
    bar = np.partition(values, -count)[-count] if len(values) > count else -np.inf
    if bar < -1e299:
        return np.flatnonzero(values > -1e299)
    ties = np.flatnonzero((values >= bar - TIE) & (values <= bar + TIE))
    if len(ties) > count + _MOST_TIES:
        ties = ties[order(ties)[: count + _MOST_TIES]]
    return np.sort(np.concatenate([np.flatnonzero(values > bar + TIE), ties]))


def formula_order(heads: Ints, masks: Ints | None = None) -> Ints:
    """Argsort models so that those with the earlier terms come first."""
    absent = np.arange(heads.shape[1] - 2) >= heads[:, :1]
    keys = [*np.where(absent, 2**30, heads[:, 2:]).T, np.zeros(len(heads))]
    if masks is not None:
        keys += [~masks >> bit & 1 for bit in range(int(masks.max()).bit_length())]
    return np.lexsort(keys[::-1])


def head_sums(
    batch: Batch, weighting: Weighting, weights: Floats = NO_BLOCKS
) -> Floats:
    """A row for each head; see SCALE. `weights`, if given, gets every block's."""
    n_blocks = len(batch.ranks) // lanes.WIDTH
    sums = lanes.empty(n_blocks, TERMS + 2 * batch.t + 1)
    _sum_blocks(batch, weighting, Weights.of(batch), sums, weights)
    return sums.transpose(0, 2, 1).reshape(-1, sums.shape[1])[: len(batch.heads)]


def model_weights(
    tree: Tree, weighting: Weighting, heads: Ints
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Batches of these heads, their `head_sums`, and their weights by mask."""
    masks = len(tree.plan.bit_counts)
    step = max(64, 2**15 // masks)
    for start in range(0, len(heads), step):
        some = heads[start : start + step]
        weights = np.empty((-(-len(some) // lanes.WIDTH), masks, lanes.WIDTH))
        sums = head_sums(tree.batch(some)[0], weighting, weights)
        yield some, sums, weights.transpose(0, 2, 1).reshape(-1, masks)[: len(some)]


def best_models(
    tree: Tree, weighting: Weighting, sums: Tally, count: int
) -> tuple[list[Model], Floats]:
    """At least the `count` best models of a tally, unsorted, and their log weights."""
    models, logs = [], []
    for heads, own, weights in model_weights(
        tree, weighting, sums.with_best(count).leaders
    ):
        with np.errstate(divide="ignore"):
            values = (np.log(weights) + own[:, SCALE, None]).ravel()
        t = len(tree.plan.tail)

        def split(i: Ints, heads: Ints = heads, t: int = t) -> tuple[Ints, Ints]:
            return heads[i >> t], i % 2**t

        kept = leading(values, count, lambda i: formula_order(*split(i)))
        models += tree.plan.models(*split(kept))
        logs.append(values[kept])
    return models, np.concatenate(logs)


def _tally_batch(tree: Tree, weighting: Weighting, batch: Batch) -> Tally:
    plan, t = tree.plan, batch.t
    sums = head_sums(batch, weighting)
    by_term = np.zeros(len(plan.head) + t)
    scales = np.full(batch.heads.shape[1] - 1, -1e300)
    by_size = np.full(weighting.log_a.shape[1], -np.inf)
    log_best = np.empty(len(sums))
    grid = np.zeros((len(scales), t + 1))
    scale, total = _gather(
        batch.heads,
        np.ascontiguousarray(sums),
        scales,
        grid,
        by_size,
        by_term,
        log_best,
    )
    return Tally(
        by_size[: len(by_size) - t], scale, total, by_term, batch.heads, log_best
    )


@compiled
def _sum_blocks(
    batch: Batch, weighting: Weighting, weights: Weights, sums: Floats, kept: Floats
) -> None:
    t, bits, w = batch.t, batch.bit_counts, weights.by_mask
    for block in range(len(sums)):
        weigh(batch, block, weighting, weights)
        if len(kept):
            for mask in range(len(bits)):
                store(kept, block * len(bits) + mask, load(w, mask))
        out = block * sums.shape[1]
        sizes = out + TERMS + t
        for i in range(sums.shape[1]):
            store(sums, out + i, 0.0)
        store(sums, out + SCALE, load(weights.log_scale, 0))
        best = load(w, 0)
        if t == 0:
            store(sums, sizes, best)
        else:
            # Eight masks at a time, which leaves w[group] as the sum of each eight.
            first = second = third = fill(0.0)
            for group in range(len(bits) >> 3):
                m = 8 * group
                w0, w1, w2, w3 = (
                    load(w, m),
                    load(w, m + 1),
                    load(w, m + 2),
                    load(w, m + 3),
                )
                w4, w5, w6, w7 = (
                    load(w, m + 4),
                    load(w, m + 5),
                    load(w, m + 6),
                    load(w, m + 7),
                )
                low = larger(larger(w0, w1), larger(w2, w3))
                best = larger(best, larger(low, larger(larger(w4, w5), larger(w6, w7))))
                first += (w1 + w3) + (w5 + w7)
                second += (w2 + w3) + (w6 + w7)
                third += (w4 + w5) + (w6 + w7)
                one, two, size = w1 + w2 + w4, w3 + w5 + w6, sizes + bits[group]
                store(sums, size, load(sums, size) + w0)
                store(sums, size + 1, load(sums, size + 1) + one)
                store(sums, size + 2, load(sums, size + 2) + two)
                store(sums, size + 3, load(sums, size + 3) + w7)
                store(w, group, (w0 + one) + (two + w7))
            store(sums, out + TERMS, first)
            store(sums, out + TERMS + 1, second)
            store(sums, out + TERMS + 2, third)
            # The upper half holds the top bit; fold it onto the lower and go on.
            for bit in range(t - 1, 2, -1):
                half, upper = 1 << (bit - 3), fill(0.0)
                for group in range(half):
                    upper += load(w, half + group)
                    store(w, group, load(w, group) + load(w, half + group))
                store(sums, out + TERMS + bit, upper)
        store(sums, out + SUM, load(w, 0))
        store(sums, out + BEST, best)


@compiled
def _gather(
    heads: Ints,
    sums: Floats,
    scales: Floats,
    grid: Floats,
    log_by_size: Floats,
    by_term: Floats,
    log_best: Floats,
) -> tuple[float, float]:
    """Add up the heads. Each size of head has its own scale, because the prior's
    sums by size can span more than floating point does."""
    t = grid.shape[1] - 1
    scale, total = -1e300, 0.0
    for h in range(len(heads)):
        log_best[h] = sums[h, SCALE] + np.log(sums[h, BEST])
        scales[heads[h, 0]] = max(scales[heads[h, 0]], log_best[h])
        scale = max(scale, log_best[h])
    for h in range(len(heads)):
        if log_best[h] > -1e299:
            size = heads[h, 0]
            factor = np.exp(log_best[h] - scales[size]) / sums[h, BEST]
            for more in range(t + 1):
                grid[size, more] += factor * sums[h, TERMS + t + more]
            factor *= np.exp(scales[size] - scale)
            total += factor * sums[h, SUM]
            for i in range(size):
                by_term[heads[h, 2 + i]] += factor * sums[h, SUM]
            for i in range(t):
                by_term[len(by_term) - t + i] += factor * sums[h, TERMS + i]
    for size in range(len(scales)):
        for more in range(t + 1):
            if grid[size, more] > 0:
                value = scales[size] + np.log(grid[size, more])
                log_by_size[size + more] = np.logaddexp(log_by_size[size + more], value)
    return scale, total
