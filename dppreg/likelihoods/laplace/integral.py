"""Laplace's approximation for a list of models, integrated over g; compiled.

The rule is the trapezoid's in log g, which converges geometrically. From a guess at the
peak it walks down and then up, each way until the rest cannot matter. A node starts from
the last one's derivatives, and those in the tails need so little precision that they
seldom read the rows again.

If the data leave as many directions free as the model has slopes, the coefficients have
no posterior mean, and the integral may diverge. Such a model is *cut*: it ends at a
certain node. The walk cuts a model there if it sees that every row is separated. If it
cannot tell it goes on, and leaves the question to `Laplace` if it turns out to matter.
"""

import math
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace import newton
from dppreg.likelihoods.laplace.newton import PRECISE, RowTable, Work
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH, by_reference
from dppreg.support.types import Bools, Floats, Ints

#: A mode that moves a linear predictor this far for each unit of log g is running away.
DRIFT = 0.5
#: Whether a model that went past its cut should have ended there.
NO, PERHAPS, SURELY = range(3)
#: Beyond its `reach`, a column's second peak is over or in sight by this log g.
FAR = math.log(300)
#: The tolerance to which the mode is followed where the evidence may rise again.
FOLLOWING = 0.2
#: A fall in the log evidence from one node to the next that is checked.
STEEP = 3.0


class Grid(NamedTuple):
    """Evenly spaced nodes of log g; a g that is given is the only one."""

    log_g: Floats
    #: The logs of the prior's mass at each node, and beyond it (below, then above).
    log_mass: Floats
    log_beyond: Floats
    #: By rank, `GPrior.log_least`.
    log_least: Floats
    #: How many nodes make one unit of log g, and how many the prior's own `step`.
    per_unit: float
    per_step: float
    #: The node near which a model of one coefficient would peak, and the last node of a
    #: model that is cut, before its `reach` is added.
    peak: int
    cut: int
    #: A model whose drift there is over this is cut without proof.
    cut_drift: float
    #: The most that a log evidence which has not yet peaked may gain as g grows.
    gain: float


class Found(NamedTuple):
    """By model. From `kept` on, the fields may be for no model at all."""

    #: Not yet relative to the null model. Of a model that `failed`, an upper bound.
    log_evidence: Floats
    rank: Ints
    #: The tolerance that it was found to; infinite if it failed.
    error: Floats
    overran: Ints
    #: As in `Work`.
    kept: Ints
    triangle: Floats
    #: By node of the grid, the log of its part of the evidence.
    by_node: Floats
    #: Neighbouring nodes share a slot: their part of the evidence, and their moments.
    log_weight: Floats
    mean: Floats
    cov: Floats

    @property
    def failed(self) -> Bools:
        """The models for which Newton's method found no mode."""
        return np.isinf(self.error)

    def like(self, errors: Floats) -> "Found":
        """Room for the same of other models, which may err by so much."""
        shapes = self.kept.shape[1], self.log_weight.shape[1], self.by_node.shape[1]
        other = Found.of(len(errors), *shapes)
        other.error[:] = errors
        return other

    def put(self, places: Ints, other: "Found") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[places[: len(part)]] = part

    @classmethod
    def of(cls, count: int, size: int = 0, slots: int = 0, nodes: int = 0) -> "Found":
        some = count * bool(slots)
        return cls(
            np.empty(count), np.empty(count, dtype=np.int64),
            np.empty(count), np.zeros(count, dtype=np.int64),
            np.zeros((some, size), dtype=np.int64), np.zeros((some, size, size)),
            np.full((some, nodes), -np.inf), np.full((some, slots), -np.inf),
            np.zeros((some, slots, size)), np.zeros((some, slots, size, size)),
        )  # fmt: skip


@compiled
def score(
    table: RowTable,
    grid: Grid,
    terms: Ints,
    ends: Ints,
    bars: Floats,
    work: Work,
    path: Ints,
    shift: Floats,
    found: Found,
) -> None:
    """Model i holds terms[ends[i] : ends[i + 1]], and may err by found.error[i].

    But its evidence may not err by more than exp(bars[i]), down to `PRECISE`. The
    evidence is NaN if Newton's method fails.

    A model's level is its number of terms. By level, `path` has the last term, and the
    nearest level at or below it that has been fitted. `shift` is room for an eta.
    """
    _score(
        by_reference(table), by_reference(grid), terms, ends, bars, by_reference(work),
        path, shift, by_reference(found),
    )  # fmt: skip


@inlined
def _score(
    table: RowTable,
    grid: Grid,
    terms: Ints,
    ends: Ints,
    bars: Floats,
    work: Work,
    path: Ints,
    shift: Floats,
    found: Found,
) -> None:
    depth = level = path[0, 1] = 0
    best, work.notes[newton.MOMENTS] = -1, len(found.kept) > 0
    newton.evaluate(table, work, 0)
    for i in range(len(bars)):
        model, shared = terms[ends[i] : ends[i + 1]], 0
        while shared < min(depth, len(model)) and path[shared + 1, 0] == model[shared]:
            shared += 1
        orphan = level > 0 and path[shared, 1] < len(model) - 1
        if orphan:
            size, groups = work.sizes[level], len(shift) // WIDTH
            newton.combine(work.basis, size, work.theta[level], 0, groups, shift)
        for level in range(shared + 1, len(model) + 1):
            size, term = work.sizes[level - 1], model[level - 1]
            for column in range(table.starts[term], table.starts[term + 1]):
                size = newton.extend(table, work, size, column)
            work.sizes[level], depth = size, level
            path[level, 0], path[level, 1] = term, path[level - 1, 1]
        level = len(model)
        size, near = work.sizes[level], path[level, 1]
        if orphan:
            newton.project(table, work, level, shift)
        if near < level and not (orphan and work.fit[level] > work.fit[near]):
            newton.inherit(table, work, near, level)
        found.rank[i], path[level, 1] = size - table.flat, level
        given = len(grid.log_g) == 1  # then no choice of nodes waits on the tolerance
        work.notes[newton.BUDGET] = bars[i] if given else np.inf
        while True:
            log, best = _walk(table, grid, work, level, best, found, i)
            if given and not math.isnan(log):
                found.error[i] = work.notes[newton.TOLERANCE]
                break
            wanted = max(math.exp(bars[i] - log - found.error[i]), PRECISE)
            if not wanted < found.error[i] or math.isnan(log):
                break
            found.error[i] = min(wanted / 2, 0.1) if wanted > 2 * PRECISE else PRECISE
        found.log_evidence[i] = log
        if math.isnan(log) and level:
            path[level, 1], level = path[level - 1, 1], 0
        for j in range(size if len(found.kept) else 0):
            found.kept[i, j] = work.kept[j]
            for q in range(j + 1):
                found.triangle[i, j, q] = work.triangle[j, q]


@inlined
def _walk(
    table: RowTable,
    grid: Grid,
    work: Work,
    level: int,
    guess: int,
    found: Found,
    i: int,
) -> tuple[float, int]:
    """The log evidence and its best node, for which `guess` is the last model's."""
    tolerance, reach = found.error[i], 0.0
    k, digits = work.sizes[level] - table.flat, math.log(2 + 2 / tolerance)
    for j in range(table.flat, work.sizes[level]):
        reach = max(reach, table.reach[work.kept[j]])
    # The integrand is like a gamma density of shape (k + 1) / 2, in log g.
    widest = grid.per_unit / math.sqrt((digits / 8.5) ** 2 + (k + 1) * digits / 39.5)
    stride = max(1, int(min(widest, grid.per_step * 36 / digits)))
    cut = cut_of(grid, k) + int(reach * grid.per_unit)
    usual = cut_of(grid, k) - grid.cut + grid.peak - math.log(k + 1) * grid.per_unit
    # A start above the valley between two peaks would miss the lower one.
    highest = usual + grid.per_unit * (0 if reach > 2 else 4)
    start = min(guess, highest) if guess >= 0 else usual
    first = max(cut - stride * round((cut - start) / stride), 0)
    node, direction, best, drifting = first, -1, first, False
    log_total = at_cut = at_best = last = at_first = -np.inf
    while True:
        precision = precision_at(grid, k, node)
        log_mass = grid.log_mass[node] + math.log(stride)
        early = direction > 0 and reach > 0 and grid.log_g[node] < reach + FAR
        if early or first < cut <= node:
            # However little the node counts, only its mode shows what lies beyond.
            newton.settle(table, work, level, precision, FOLLOWING, -np.inf)
        value = newton.settle(
            table, work, level, precision, tolerance, log_total - log_mass
        )
        if node == first + stride and value < at_first - STEEP:
            # Where the walk turns, the last mode may be too far off to show the next.
            value = newton.settle(table, work, level, precision, tolerance, -np.inf)
        if math.isnan(value):
            found.overran[i] = PERHAPS * (node > cut)
            return np.nan, -1
        at_first, ends = value if node == first else at_first, False
        if first < cut <= node:
            rate = drift(table, work, level, precision)
            drifting = rate > DRIFT
            ends = drifting and separates_all(table, work.spare)
            if ends and node > cut and grid.cut_drift == np.inf:
                found.overran[i] = SURELY
                return log_total, best
            ends = node == cut and (ends or rate > grid.cut_drift)
        part = value + log_mass - math.log(2) * ends
        if part > -np.inf:
            log_total = np.logaddexp(log_total, part)
            if len(found.kept):
                _record(work, level, part, found, i, node, (node - first) // stride)
        at_cut = log_total if node < cut else at_cut
        if part > at_best:
            best, at_best = node, part
        # Once the evidence is falling, it bounds what is left of the integral.
        rest = value + grid.log_beyond[(direction + 1) // 2, node]
        rest += (grid.gain if direction > 0 else 10.0) * (early or value > last)
        node, last = node + direction * stride, value
        if ends or rest < log_total - digits or not 0 <= node < len(grid.log_g):
            if direction > 0 or first + stride >= len(grid.log_g):
                matters = log_total - at_cut > tolerance / 4
                found.overran[i] = PERHAPS * (drifting and matters and not ends)
                return log_total, best if k else guess
            node, direction, last = first + stride, 1, at_first


@inlined
def separates_all(table: RowTable, rates: Floats) -> bool:
    """Whether every row's eta is moving the way that `Counts.sides` allows."""
    for i in range(table.n):
        if not (rates[i] > 0 and table.f[i] == 0 or rates[i] < 0 and table.y[i] == 0):
            return False
    return True


@inlined
def precision_at(grid: Grid, k: int, node: int) -> float:
    factor = math.exp(grid.log_least[k])
    return 1 / (math.exp(grid.log_g[node]) * factor + (factor - 1))


@inlined
def cut_of(grid: Grid, k: int) -> int:
    return grid.cut - int(grid.log_least[k] * grid.per_unit)


@inlined
def drift(table: RowTable, work: Work, level: int, precision: float) -> float:
    """The fastest that a row's linear predictor changes with log g; all are in `spare`."""
    size, rates = work.sizes[level], work.scratch[0]
    for j in range(size):
        rates[j] = precision * (work.theta[level, j] + work.step[j]) * (j >= table.flat)
    newton.solve(work.factor, size, rates)
    return newton.combine(work.basis, size, rates, 0, len(table.y) // WIDTH, work.spare)


@inlined
def _record(
    work: Work, level: int, part: float, found: Found, i: int, node: int, away: int
) -> None:
    """Merge the node's normal distribution into its slot, `away` from the middle one."""
    size, slots = work.sizes[level], found.log_weight.shape[1]
    slot = min(max(slots // 2 + away, 0), slots - 1)
    if found.by_node.shape[1]:
        found.by_node[i, node] = part
    found.log_weight[i, slot] = np.logaddexp(found.log_weight[i, slot], part)
    share = math.exp(part - found.log_weight[i, slot])
    mean, cov = found.mean[i, slot], found.cov[i, slot]
    gap, own = work.scratch[0], work.scratch[1]
    for a in range(size):
        gap[a] = work.theta[level, a] + work.step[a] - mean[a]
        mean[a] += share * gap[a]
    for a in range(size):
        for b in range(size):
            own[b] = a == b
        newton.solve(work.factor, size, own)
        for b in range(size):
            between = cov[a, b] + share * gap[a] * gap[b]
            cov[a, b] = (1 - share) * between + share * own[b]
