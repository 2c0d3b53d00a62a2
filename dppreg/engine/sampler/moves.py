"""One sweep of a chain, and a run of them.

Each sweep looks at a random subset of the terms: a term is *seen* at one rate if the
model holds it and at another if not, so that little time goes on those that are nearly
sure to be out, or in. Given who is seen, the posterior has a term's odds multiplied by
the ratio of its two rates, and the moves below keep that invariant.

- A *family* move adds a term with the parents that it lacks, or drops it with some.
- A *swap* redraws one of the model's terms from a window of those that resemble it.
- A *flip* adds or drops one term.

Swaps and flips know the conditional probability of each term that they look at. The sums
of either estimate the inclusion probabilities, better than counting would.
"""

from typing import Any, NamedTuple

import numpy as np

from dppreg.engine.sampler.walker import (
    Walker,
    add,
    become,
    drop,
    factor_kernel,
    has_room,
    log_density,
    log_likelihood,
    log_prior,
    may_enter,
    score,
    width_of,
)
from dppreg.support.jit import called, compiled_at_once, inlined
from dppreg.support.lanes import WIDTH, by_reference, exp, load, store
from dppreg.support.types import Floats, Ints

#: Sweeps between fresh factors of the data, which keep rounding errors from growing.
_REFRESH = 16
#: At 1 a flip is a Gibbs step. Less makes it bolder, and 0 could make it periodic.
_DAMPING = 0.25
FLIPS, SWAPS = range(2)
DRAW = np.dtype(
    [(name, np.int64) for name in ("chain", "size", "node", "k")]
    + [("rss", float), ("log_det", float)]
)


class SweepPlan(NamedTuple):
    """What tuning decides. None of it changes the posterior."""

    #: The optional terms, with similar ones side by side.
    order: Ints
    #: By term, its chance of being seen when it is out of the model and when it is in.
    rates: Floats
    #: By term, the log of its prior odds times the ratio of those rates.
    bias: Floats
    #: The powers of the likelihood, from 1 down, that a chain has a model for.
    powers: Floats
    #: A factor on the log of every ratio: 1 to sample, and large to climb.
    sharpness: float
    #: The chance that a term gets its swap in a sweep.
    swaps: float


class ChainState(NamedTuple):
    """A chain's state, with a row for each of its powers."""

    terms: Ints
    sizes: Ints
    nodes: Ints
    seed: Any


class RunLog(NamedTuple):
    """What a run puts on record, about the model at power 1."""

    #: By batch of sweeps, FLIPS or SWAPS, and term.
    sums: Floats
    #: By sweep, its batch and the number of its draw, or -1 if it is not kept.
    batches: Ints
    kept: Ints
    #: By draw, a record of type DRAW and a row of terms.
    draws: Any
    terms: Ints


class Scratch(NamedTuple):
    seen: Ints
    #: The places in `seen` of the model's terms.
    slots: Ints
    candidates: Ints
    weights: Floats
    #: The log likelihood at each power.
    fits: Floats
    #: Stands in for `RunLog.sums` at powers below 1.
    unused: Floats


@inlined
def _uniform(seed: Any) -> float:
    """SplitMix64, of Steele, Lea and Flood (2014)."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (seed[0] ^ (seed[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@inlined
def _accepts(seed: Any, log_ratio: float) -> bool:
    return np.log(_uniform(seed)) < log_ratio


@compiled_at_once
def run(
    walker: Walker, tuned: SweepPlan, chain: ChainState, log: RunLog, scratch: Scratch
) -> None:
    """Make a sweep for each entry of `log.batches`."""
    w, plan, s = by_reference(walker), by_reference(tuned), by_reference(scratch)
    rungs, now = len(plan.powers), w.now
    for sweep in range(len(log.batches)):
        for rung in range(rungs - 1, -1, -1):
            now.power = plan.powers[rung]
            if rungs > 1 or sweep % _REFRESH == 0:
                become(w, chain.terms[rung, : chain.sizes[rung]])
                factor_kernel(w, chain.nodes[rung])
            _move_node(w, chain.seed)
            sums = s.unused if rung else log.sums[log.batches[sweep]]
            if len(w.parents):
                _move_families(w, plan, chain.seed, s.candidates)
            seen = s.seen[: _draw_seen(w, plan, chain.seed, s.seen, sums)]
            _swap(w, plan, chain.seed, seen, s, sums[SWAPS])
            _flip(w, plan, chain.seed, seen, sums[FLIPS])
            chain.sizes[rung], chain.nodes[rung] = now.size, now.node
            for i in range(now.size):
                chain.terms[rung, i] = w.terms[i]
            s.fits[rung] = log_likelihood(w)
        if log.kept[sweep] >= 0:
            draw, fit = log.draws[log.kept[sweep]], w.data.now
            draw["size"], draw["node"], draw["k"] = now.size, now.node, fit.rank
            draw["rss"], draw["log_det"] = min(fit.rss, 1.0), w.kernel.now.log_det
            for i in range(now.size):
                log.terms[log.kept[sweep], i] = w.terms[i]
        for a in range(sweep % 2, rungs - 1, 2):
            b = a + 1
            gain = (plan.powers[a] - plan.powers[b]) * (s.fits[b] - s.fits[a])
            if _accepts(chain.seed, gain):
                chain.sizes[a], chain.sizes[b] = chain.sizes[b], chain.sizes[a]
                chain.nodes[a], chain.nodes[b] = chain.nodes[b], chain.nodes[a]
                for i in range(max(chain.sizes[a], chain.sizes[b])):
                    terms = chain.terms
                    terms[a, i], terms[b, i] = terms[b, i], terms[a, i]


@inlined
def _move_node(w: Walker, seed: Any) -> None:
    """Propose a node of the shape's quadrature, round a circle and more often near."""
    count, old, before = len(w.log_a), w.now.node, log_prior(w)
    if count > 1:
        step = 1 + int(count // 2 * _uniform(seed) ** 2)
        factor_kernel(
            w, (old + (step if _uniform(seed) < 0.5 else count - step)) % count
        )
        if not _accepts(seed, log_prior(w) - before):
            factor_kernel(w, old)


@called
def _move_families(w: Walker, plan: SweepPlan, seed: Any, moved: Ints) -> None:
    """For each term with parents, a move between having its family and not.

    Adding brings every parent that is missing. Dropping tosses a coin for each parent
    that is not needed when its turn comes, so the chance of that way back is a half to
    the power of the parents that the smaller model does not need.
    """
    here = log_density(w)
    for term in plan.order:
        parents, leaving = (
            w.parents[w.parent_starts[term] : w.parent_starts[term + 1]],
            w.held[term],
        )
        if not len(parents) or w.needed[term]:
            continue
        if _uniform(seed) > plan.rates[term, int(leaving)]:
            continue
        # The term's own bias has the ratio of its rates, which is what is wanted here.
        count, gain, width = 0, plan.bias[term], width_of(w, term)
        if leaving:
            drop(w, term)
        for i in range(len(parents) - 1, -1, -1):
            parent = parents[i]
            if w.needed[parent]:
                continue
            gain -= np.log(2.0)
            if _uniform(seed) < 0.5 if leaving else not w.held[parent]:
                moved[count], count, width = (
                    parent,
                    count + 1,
                    width + width_of(w, parent),
                )
                rates = plan.rates[parent]
                gain += plan.bias[parent] - np.log(rates[1] / rates[0])
                if leaving:
                    drop(w, parent)
        if not leaving and not (count and has_room(w, count + 1, width)):
            continue
        # With no parent moved it would be a flip, which comes later.
        if (
            leaving
            and count
            and _accepts(seed, plan.sharpness * (log_density(w) - here - gain))
        ):
            here = log_density(w)
            continue
        for i in range(count - 1, -1, -1):
            add(w, moved[i])
        add(w, term)
        if leaving or _accepts(seed, plan.sharpness * (log_density(w) - here + gain)):
            here = log_density(w)
            continue
        drop(w, term)
        for i in range(count):
            drop(w, moved[i])


@inlined
def _draw_seen(w: Walker, plan: SweepPlan, seed: Any, seen: Ints, sums: Floats) -> int:
    """Draw the terms that this sweep sees, and return their number."""
    count = 0
    for term in plan.order:
        held = w.held[term]
        seen[count], visible = term, _uniform(seed) < plan.rates[term, int(held)]
        count += visible
        if held and not visible:
            sums[FLIPS, term] += 1
            sums[SWAPS, term] += 1
    w.data.now.work += 500 + 3 * len(plan.order)
    return count


@inlined
def _toggle(w: Walker, term: int) -> None:
    if w.held[term]:
        drop(w, term)
    else:
        add(w, term)


@called
def _flip(w: Walker, plan: SweepPlan, seed: Any, seen: Ints, sums: Floats) -> None:
    here, held, scores, bias = log_density(w), w.held, w.scores, plan.bias
    for first in range(0, len(seen), WIDTH):
        group, scored = seen[first : first + WIDTH], False
        for i in range(len(group)):
            term, there = group[i], np.nan
            was_held = held[term]
            # An impossible model, which a start can be, only loses terms.
            if w.needed[term] or not (
                was_held or (here > -np.inf and may_enter(w, term))
            ):
                sums[term] += was_held
                continue
            if width_of(w, term) == 1 and here > -np.inf:
                if not scored:
                    score(w, group, i)
                there, scored = scores[i], True
            if np.isnan(there):
                _toggle(w, term)
                there = log_density(w)
            gain = there - here + (-bias[term] if was_held else bias[term])
            ratio = np.exp(min(max(plan.sharpness * gain, -700.0), 700.0))
            if here == -np.inf:
                ratio = 1e300
            sums[term] += (1.0 if was_held else ratio) / (1 + ratio)
            moves = _uniform(seed) * (max(ratio, 1) + _DAMPING * min(ratio, 1)) < ratio
            if moves == (held[term] == was_held):
                _toggle(w, term)
            if moves:
                here, scored = there, False
    w.data.now.work += 20 * len(seen)


@called
def _swap(
    w: Walker, plan: SweepPlan, seed: Any, seen: Ints, s: Scratch, sums: Floats
) -> None:
    """Redraw each of the model's terms in turn, in a random order.

    A window is one piece of a random partition of `seen`, so every term in it would have
    had the same one. Together the windows cover `seen` a few times.
    """
    slots = 0
    for place in range(len(seen)):
        if w.held[seen[place]]:
            other = int(_uniform(seed) * (slots + 1))
            s.slots[slots] = s.slots[other]
            s.slots[other], slots = place, slots + 1
    for place in s.slots[:slots]:
        term, length = seen[place], max(WIDTH, len(seen) // slots)
        while length < len(seen) and _uniform(seed) < 0.4 * plan.sharpness:
            length *= 2
        first = place - int(_uniform(seed) * length)
        if length >= len(seen):
            first = 0
        if w.needed[term] or _uniform(seed) > plan.swaps:
            sums[term] += 1
            continue
        drop(w, term)
        if log_density(w) == -np.inf:  # the term's parents are idle without it
            add(w, term)
            sums[term] += 1
            continue
        count = 0
        for other in range(max(first, 0), min(first + length, len(seen))):
            s.candidates[count] = seen[other]
            count += may_enter(w, seen[other])
        candidates, weights = s.candidates[:count], s.weights
        top = _weigh(w, plan, candidates, weights)
        if top > -np.inf:
            for group in range((count + WIDTH - 1) // WIDTH):
                store(
                    weights, group, exp((load(weights, group) - top) * plan.sharpness)
                )
            total = 0.0
            for i in range(count):
                total += weights[i]
            left = _uniform(seed) * total
            for i in range(count):
                sums[candidates[i]] += weights[i] / total
                term = candidates[i] if left > 0 and weights[i] > 0 else term
                left -= weights[i]
        add(w, term)
        w.data.now.work += 10 * length


@inlined
def _weigh(w: Walker, plan: SweepPlan, candidates: Ints, logs: Floats) -> float:
    """The log density with each candidate; returns the largest."""
    top = -np.inf
    for first in range(0, len(candidates), WIDTH):
        group, scored = candidates[first : first + WIDTH], False
        for i, term in enumerate(group):
            value = np.nan
            if width_of(w, term) == 1:
                if not scored:
                    score(w, group, np.int64(0))
                value, scored = w.scores[i], True
            if np.isnan(value):
                add(w, term)
                value = log_density(w)
                drop(w, term)
            logs[first + i] = value + plan.bias[term]
            top = max(top, logs[first + i])
    return top
