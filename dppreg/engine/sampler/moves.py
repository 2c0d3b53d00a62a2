"""One step of the chain: add, drop or swap a term, in a single draw.

The model is a list of its terms, every order being equally likely. A step's base is
either the whole list or, after the first term has been moved to the end, the list
without that term. A base b of t terms is one of t! orders, and b + j one of (t + 1)!.
Given the base, the model is therefore

    b with weight p(b),  or  b + j with weight p(b + j) / (t + 1).

From the model (a, c) with base (c), drawing (c) is a drop and drawing (c, e) is a
swap. Since p(c, e) is large when e explains what a did, swaps follow the partial
correlations. The draw leaves out the current model, and is accepted with the ratio
of the weights left over before and after it, which moves more often than Gibbs would.

Which kind of base it is belongs to the state as a fair coin. Turning the coin over and
rotating the list both keep the distribution. So they are done in turn and not at
random: terms are reconsidered evenly, and a model that grew tries to grow again.
"""

import math

import numpy as np

from dppreg.engine.sampler import tableau
from dppreg.engine.sampler.layout import (
    BLOCKED,
    BLOCKS,
    COLUMNS,
    FORCED,
    GREW,
    K_ROWS,
    SIZE,
    SPECIAL,
    STAYED,
    X_ROWS,
    Density,
    Tuning,
    Walker,
)
from dppreg.engine.sampler.scores import exponentiate, log_fit, pick, score_columns
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH, load, store
from dppreg.support.linalg import DEPENDENT
from dppreg.support.types import Floats

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFTS = tuple(np.uint64(bits) for bits in (30, 27, 31, 11))


@compiled
def uniform(seed: np.ndarray) -> float:
    """A number in [0, 1) from the SplitMix64 generator."""
    seed[0] = z = seed[0] + _GOLDEN
    z = (z ^ (z >> _SHIFTS[0])) * _MIX[0]
    z = (z ^ (z >> _SHIFTS[1])) * _MIX[1]
    return float(np.int64((z ^ (z >> _SHIFTS[2])) >> _SHIFTS[3])) * 2.0**-53


@inlined
def width_of(density: Density, term: int) -> int:
    return density.starts[term + 1] - density.starts[term]


@inlined
def is_needed(density: Density, walker: Walker, m: int, term: int) -> bool:
    """Whether model m holds a child of the term."""
    if len(density.parents):
        for i in range(walker.counts[m, SIZE]):
            child = walker.terms[m, i]
            for at in range(density.parent_ends[child], density.parent_ends[child + 1]):
                if density.parents[at] == term:
                    return True
    return False


@inlined
def append_columns(walker: Walker, m: int, first: int, width: int) -> None:
    count = walker.counts[m]
    blocks, x_rows, k_rows = count[BLOCKS], count[X_ROWS], count[K_ROWS]
    for column in range(first, first + width):
        k = count[COLUMNS]
        tableau.append(walker.data[m], blocks, x_rows, k, column, walker.scratch)
        tableau.append(walker.kernel[m], blocks, k_rows, k, column, walker.scratch)
        walker.order[m, k] = column
        count[COLUMNS] = k + 1
        walker.work[0] += (max(x_rows - k, 0) + max(k_rows - k, 0)) * (blocks + 2) * 1.1
    walker.bonus[m, first] = -math.inf


@inlined
def rotate(density: Density, walker: Walker, m: int) -> None:
    """Move model m's first optional term to the end."""
    count, terms, order = walker.counts[m], walker.terms[m], walker.order[m]
    k, blocks, first, term = count[COLUMNS], count[BLOCKS], count[FORCED], terms[0]
    for i in range(1, count[SIZE]):
        terms[i - 1] = terms[i]
    terms[count[SIZE] - 1] = term
    for _ in range(width_of(density, term)):
        if count[X_ROWS]:
            tableau.sink(walker.data[m], blocks, order, first, k)
            walker.work[0] += (k - first) * (10 + blocks)
        if count[K_ROWS]:
            tableau.sink(walker.kernel[m], blocks, order, first, k)
            walker.work[0] += (k - first) * (10 + blocks)
        column = order[first]
        for i in range(first, k - 1):
            order[i] = order[i + 1]
        order[k - 1] = column


@inlined
def log_pivots(walker: Walker, m: int, low: int) -> float:
    """What the pivots from `low` onwards add to log det(K_model)."""
    count, log_det = walker.counts[m], 0.0
    if count[K_ROWS]:
        for i in range(low, count[COLUMNS]):
            at = (tableau.TOP + i) * count[BLOCKS] * WIDTH + walker.order[m, i]
            log_det += 2 * math.log(abs(walker.kernel[m, at]))
    return log_det


@inlined
def log_fit_of(density: Density, walker: Walker, m: int, low: int) -> float:
    """The log likelihood of model m's first `low` columns."""
    count = walker.counts[m]
    if not count[X_ROWS]:
        return 0.0
    width = count[BLOCKS] * WIDTH
    rss = walker.data[m, width - 1]
    for i in range(low, count[COLUMNS]):
        rss += walker.data[m, (tableau.TOP + i + 1) * width - 1] ** 2
    return log_fit(density.fit, low, rss)


@inlined
def score_candidates(
    density: Density,
    tuning: Tuning,
    walker: Walker,
    m: int,
    low: int,
    beta: float,
    level: float,
) -> None:
    """Score each term that is outside model m, as an addition to its first columns.

    Parents are looked up in `held`. Scores leave out the base's log determinant.
    """
    count, scores = walker.counts[m], walker.scores
    k, blocks = count[COLUMNS], count[BLOCKS]
    x_rows, k_rows = count[X_ROWS], count[K_ROWS]
    if x_rows:
        tableau.release(walker.data[m], blocks, low, k, walker.data_base)
    if k_rows:
        tableau.release(walker.kernel[m], blocks, low, k, walker.kernel_base)
    walker.work[0] += 110 + blocks * (5 + 8 * (x_rows > 0) + 6 * (k_rows > 0))
    if low >= density.max_columns or level == -math.inf:
        for b in range(blocks):
            store(scores, b, -math.inf)
        return
    score_columns(
        density.fit,
        low,
        blocks,
        walker.data_base,
        walker.kernel_base,
        x_rows > 0,
        k_rows > 0,
        beta,
        level,
        walker.bonus[m],
        scores,
    )
    walker.work[0] += 4 * count[SPECIAL]
    for i in range(count[SPECIAL]):
        column = walker.special[m, i]
        term = walker.term_at[m, column]
        width = width_of(density, term)
        allowed = low + width <= density.max_columns and not walker.held[m, term]
        for at in range(density.parent_ends[term], density.parent_ends[term + 1]):
            allowed = allowed and walker.held[m, density.parents[at]] > 0
        if not allowed:
            scores[column] = -math.inf
        elif width > 1:
            gain = 0.0
            if x_rows:
                _, least, rss = tableau.try_group(
                    walker.data[m], blocks, x_rows, low, column, width, walker.scratch
                )
                fit = log_fit(density.fit, low + width, rss)
                gain = fit if least > DEPENDENT else -math.inf
            if k_rows:
                gain += tableau.try_group(
                    walker.kernel[m], blocks, k_rows, low, column, width, walker.scratch
                )[0]
            scores[column] = beta * gain + level - math.log(tuning.rates[term])
            walker.work[0] += (width + 1) * (x_rows + k_rows + 60) * (0.5 + width / 16)


@compiled
def take_steps(
    density: Density,
    tuning: Tuning,
    walker: Walker,
    m: int,
    beta: float,
    steps: int,
    flows: Floats,
) -> None:
    """Move model m at the power `beta`, and add the steps' chances to `flows`."""
    count, scores = walker.counts[m], walker.scores
    blocks = count[BLOCKS]
    nothing = blocks * WIDTH - 1  # y's place stands for the base itself
    shrink = uniform(walker.seed) < 0.5
    for _ in range(steps):
        size, low, k = count[SIZE], count[COLUMNS], count[COLUMNS]
        current, term = nothing, -1
        shrink = not shrink
        if shrink:
            if size == 0:
                continue
            term = walker.terms[m, 0]
            rotate(density, walker, m)
            if is_needed(density, walker, m, term):
                flows[BLOCKED, size] += 1
                continue
            size, low = size - 1, k - width_of(density, term)
            current = walker.order[m, low]
            walker.held[m, term] = 0
        level = beta * density.log_a[size + 1] + (1 - beta) * tuning.log_odds
        level -= math.log(size + 1)
        score_candidates(density, tuning, walker, m, low, beta, level)
        own = beta * (log_fit_of(density, walker, m, low) + density.log_a[size])
        log_rate = 0.0
        if term >= 0:
            scores[nothing], scores[current] = own, -math.inf
            log_rate = math.log(tuning.rates[term])
            own = log_fit_of(density, walker, m, k) + log_pivots(walker, m, low)
            own = beta * own + level - log_rate
            walker.held[m, term] = 1
        top, others = exponentiate(scores, blocks, own)
        weight = math.exp(own - top)
        stayed = weight if term < 0 else scores[nothing]
        grew = others if term < 0 else weight + max(others - stayed, 0.0)
        flows[STAYED, size] += stayed / (stayed + grew)
        flows[GREW, size] += grew / (stayed + grew)
        if not others > 0:
            continue
        chosen = pick(scores, blocks, others * uniform(walker.seed))
        if uniform(walker.seed) * (others - scores[chosen] + weight) >= others:
            continue
        shrink = chosen != nothing
        if term >= 0:
            walker.held[m, term] = 0
            count[SIZE], count[COLUMNS] = size, low
            if k - low == 1:
                walker.bonus[m, current] = -log_rate
            for b in range(2 * blocks):
                store(walker.data[m], b, load(walker.data_base, b))
                store(walker.kernel[m], b, load(walker.kernel_base, b))
        if chosen != nothing:
            term = walker.term_at[m, chosen]
            append_columns(walker, m, chosen, width_of(density, term))
            walker.held[m, term], walker.terms[m, size] = 1, term
            count[SIZE] = size + 1


@compiled
def add_chances(
    density: Density, tuning: Tuning, walker: Walker, m: int, chances: Floats
) -> None:
    """Add each term's probability given the other terms and the candidates."""
    count, scores = walker.counts[m], walker.scores
    size, k, blocks = count[SIZE], count[COLUMNS], count[BLOCKS]
    own = log_fit_of(density, walker, m, k) + density.log_a[size]
    score_candidates(density, tuning, walker, m, k, 1.0, density.log_a[size + 1] - own)
    top, _ = exponentiate(scores, blocks, 0.0)
    base = math.exp(-top)
    for column in range(blocks * WIDTH - 1):
        if scores[column] > 0:
            chances[walker.term_at[m, column]] += scores[column] / (
                scores[column] + base
            )
    walker.work[0] += 10 * blocks + 60 * size
    for _ in range(size):
        term = walker.terms[m, 0]
        rotate(density, walker, m)
        if is_needed(density, walker, m, term):
            chances[term] += 1
        else:
            low = k - width_of(density, term)
            without = log_fit_of(density, walker, m, low) + density.log_a[size - 1]
            against = math.exp(without - own - log_pivots(walker, m, low))
            chances[term] += 1 / (1 + against * tuning.rates[term])
