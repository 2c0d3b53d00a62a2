"""The chain's moves, compiled, for many terms of one column each and few rows.

There a chain seldom meets a model twice, and a fit takes less time than Python does. So
nothing is kept, and g and the shape are part of the state, where they need no integral.

A move is that of `chain`, but tests only a handful of terms: the one that was left out,
and others drawn from an urn. Dividing each one's chance by its share of the urn makes
that as valid as testing them all.
"""

import math
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace import newton
from dppreg.likelihoods.laplace.integral import (
    DRIFT,
    Grid,
    cut_of,
    drift,
    precision_at,
    separates_all,
)
from dppreg.likelihoods.laplace.newton import RowTable, Work
from dppreg.support.jit import called, compiled
from dppreg.support.lanes import WIDTH, by_reference, fill, load, store, total
from dppreg.support.types import Floats, Ints

#: The levels of `Work`.
_BASE, _WIDER = 0, 1
#: The share of the moves that change g and the shape.
_HYPER_SHARE = 0.12


class Prior(NamedTuple):
    """At node i, K = B'B + ridges[i] I, and column j of B is scales[i] * roots[j]."""

    roots: Floats
    scales: Floats
    ridges: Floats
    log_a: Floats
    log_odds: Floats
    #: By term, the log of the number of times that a move expects to draw it.
    log_draws: Floats


class State(NamedTuple):
    #: `always` comes first.
    terms: Ints
    forced: int
    #: The number of terms, and the nodes of g and of the shape.
    places: Ints
    #: The linear predictor at the mode, less the null fit's.
    shift: Floats
    #: Work space: by term tested, its log chance; an orthogonal basis for K's root; and
    #: by row, the log posterior's derivatives.
    chances: Floats
    directions: Floats
    slopes: Floats
    curves: Floats


@compiled
def run(
    table: RowTable,
    grid: Grid,
    prior: Prior,
    work: Work,
    state: State,
    tolerance: float,
    randoms: Floats,
    draws: Ints,
    out: Ints,
) -> int:
    """Make a move for each row of `draws`, and fill the rows of `out` at even intervals
    with the number of terms and the terms. Returns how many moves were rejected because
    Newton's method failed."""
    # Copying these for each call would cost as much as the arithmetic on a few rows.
    rows, nodes, odds = by_reference(table), by_reference(grid), by_reference(prior)
    room, at = by_reference(work), by_reference(state)
    terms, forced, places = state.terms, state.forced, state.places
    least, most = table.flat, prior.log_a.shape[1] - 1
    for term in terms[:forced]:
        least = newton.extend(rows, room, least, table.starts[term])
    built, every, now, failures = forced, len(draws) // len(out), -np.inf, 0
    for move in range(len(draws)):
        count, node, shape, u = places[0], places[1], places[2], randoms[move]
        hyper, old = u[0] < _HYPER_SHARE or move == 0, -1
        place = forced + int(2 * u[1] * (count - forced))
        if not hyper and place < count:
            old, count, built = terms[place], count - 1, min(built, place)
            for i in range(place, count):
                terms[i] = terms[i + 1]
        for i in range(built, count):
            newton.extend(rows, room, least + i - forced, table.starts[terms[i]])
        built, work.sizes[_BASE] = count, least + count - forced
        newton.project(rows, room, _BASE, state.shift)
        if hyper and move > 0:
            node += round((4 * u[2] - 2) * grid.per_unit / math.sqrt(1 + count / 4))
            if u[1] < 0.5:
                shape = int(2 * u[1] * len(prior.ridges))
        log_base = _log_evidence(rows, nodes, room, _BASE, node, tolerance)
        new, log_new, log_ratio, level = -1, log_base, 0.0, _BASE
        if not hyper and count < most and (count > forced or old >= 0 or u[1] >= 0.5):
            precision = precision_at(grid, work.sizes[_BASE] - table.flat, node)
            if old >= 0:
                draws[move, 0] = old
            new, log_ratio = _choose(
                rows, odds, room, at, count, precision, draws[move], old, u[2]
            )
        if new >= 0 and new != old:
            size, level, log_new = work.sizes[_BASE], _WIDER, -np.inf
            terms[count] = new
            work.sizes[_WIDER] = newton.extend(rows, room, size, table.starts[new])
            if work.sizes[_WIDER] > size:
                newton.inherit(rows, room, _BASE, _WIDER)
                log_new = _log_evidence(rows, nodes, room, _WIDER, node, tolerance)
        failures += math.isnan(log_new)
        if hyper or new != old:
            log_new += _log_prior(odds, at, count + level, shape)
        if (hyper or new != old) and math.log1p(-u[3]) < log_new - now + log_ratio:
            now, built = log_new, count + level
            places[0], places[1], places[2] = count + level, node, shape
            for j in range(work.sizes[level]):
                work.step[j] += work.theta[level, j]
            newton.combine(
                work.basis,
                work.sizes[level],
                work.step,
                0,
                len(table.y) // WIDTH,
                state.shift,
            )
        elif old >= 0:
            terms[count] = old
        out[move // every, 0] = places[0]
        for i in range(places[0]):
            out[move // every, 1 + i] = terms[i]
    return failures


@called
def _log_evidence(
    table: RowTable, grid: Grid, work: Work, level: int, node: int, tolerance: float
) -> float:
    """Of the basis at this level and this node of g, with the node's prior mass."""
    if not 0 <= node < len(grid.log_g):
        return -np.inf
    k, reach = work.sizes[level] - table.flat, 0.0
    precision = precision_at(grid, k, node)
    log = newton.settle(table, work, level, precision, tolerance, -np.inf)
    for j in range(table.flat, work.sizes[level]):
        reach = max(reach, table.reach[work.kept[j]])
    if node > cut_of(grid, k) + int(reach * grid.per_unit) and not math.isnan(log):
        # With one slope, any separation leaves it free.
        drifting = drift(table, work, level, precision) > DRIFT
        if drifting and (k == 1 or separates_all(table, work.spare)):
            return -np.inf
    return log + grid.log_mass[node]


@called
def _log_prior(prior: Prior, state: State, count: int, shape: int) -> float:
    """Of the first `count` terms, and this node of the shape."""
    log = prior.log_a[shape, count]
    # Modified Gram and Schmidt on B, below which the i-th term has the ridge's i-th row.
    rank, groups = prior.roots.shape[1], (prior.roots.shape[1] + count - 1) // WIDTH + 1
    for i in range(count):
        own, term = state.directions[i], state.terms[i]
        for b in range(groups):
            inside = b < rank // WIDTH
            store(
                own,
                b,
                load(prior.roots[term], b) * load(prior.scales[shape], b)
                if inside
                else fill(0.0),
            )
        own[rank + i] = math.sqrt(prior.ridges[shape])
        for j in range(i):
            along = _dot(own, state.directions[j], groups)
            for b in range(groups):
                store(own, b, load(own, b) - along * load(state.directions[j], b))
        pivot = _dot(own, own, groups) + 1e-300
        log, scale = log + math.log(pivot) + prior.log_odds[term], 1 / math.sqrt(pivot)
        for b in range(groups):
            store(own, b, load(own, b) * scale)
    return log


@called
def _choose(
    table: RowTable,
    prior: Prior,
    work: Work,
    state: State,
    count: int,
    precision: float,
    drawn: Ints,
    old: int,
    where: float,
) -> tuple[int, float]:
    """A term to add to the base, or -1; and the log of Hastings' factor."""
    size, groups, shape = work.sizes[_BASE], len(table.y) // WIDTH, state.places[2]
    # Zellner's prior is a penalty on the distance from the null fit's linear predictor.
    newton.combine(work.basis, size, work.theta[_BASE], 0, groups, work.spare)
    for b in range(groups):
        pull = precision * load(table.weights, b)
        store(
            state.slopes, b, load(work.row_slope[_BASE], b) - pull * load(work.spare, b)
        )
        store(state.curves, b, load(work.row_curvature[_BASE], b) + pull)
    growth = max(prior.log_a[shape, count + 1] - prior.log_a[shape, count], -1e6)
    log_ways, ridge = math.log(count - state.forced + 1), prior.ridges[shape]
    logs, across, top = state.chances, work.scratch[0], 0.0
    for i, term in enumerate(drawn):
        logs[i], column = -np.inf, table.columns[table.starts[term]]
        held = False
        for other in state.terms[:count]:
            held |= other == term
        if held:
            continue
        across[:size] = 0.0
        newton.multiply(column, state.curves, 0, groups, work.spare)
        newton.add_products(work.basis, size, work.spare, 0, groups, across)
        whole, score = (
            _dot(column, work.spare, groups) + 1e-300,
            _dot(column, state.slopes, groups),
        )
        for j in range(size):
            score -= across[j] * work.step[j]
        share = max(1 - newton.solve(work.factor, size, across) / whole, 1e-12)
        factor = (ridge + (1 - ridge) * share) * math.sqrt(min(precision / whole, 1))
        logs[i] = (
            score * score / (2 * share * whole) + math.log(factor) + growth - log_ways
        )
        logs[i] += prior.log_odds[term] - prior.log_draws[term]
        top = max(top, logs[i])
    left = math.exp(-top)
    for i in range(len(drawn)):
        left += math.exp(logs[i] - top)
    left *= where
    log_ratio = logs[0] + prior.log_draws[old] + log_ways if old >= 0 else 0.0
    for i, term in enumerate(drawn):
        left -= math.exp(logs[i] - top)
        if left < 0:
            return term, log_ratio - logs[i] - prior.log_draws[term] - log_ways
    return -1, log_ratio


@called
def _dot(a: Floats, b: Floats, groups: int) -> float:
    products = fill(0.0)
    for i in range(groups):
        products += load(a, i) * load(b, i)
    return total(products)
