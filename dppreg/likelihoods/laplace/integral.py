"""Laplace's approximation for a list of models, integrated over g; compiled.

The rule is the trapezoid's in log g, which converges geometrically. From a guess at the
peak it walks down and then up, each way until the rest cannot matter. A node starts from
the last one's derivatives, and those in the tails need so little precision that they
seldom read the rows again.
"""

import math
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace import newton
from dppreg.likelihoods.laplace.newton import RowTable, Work
from dppreg.support.jit import compiled, inlined
from dppreg.support.lanes import WIDTH
from dppreg.support.types import Floats, Ints

#: A mode that moves a linear predictor this far for each unit of log g is running away.
DRIFT = 0.5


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
    #: model whose mode is running away.
    peak: int
    cut: int


class Found(NamedTuple):
    """By model. All but the first two may be for no model at all."""

    #: Not yet relative to the null model; NaN if Newton's method failed.
    log_evidence: Floats
    rank: Ints
    #: As in `Work`.
    kept: Ints
    triangle: Floats
    #: By node of the grid, the log of its part of the evidence.
    by_node: Floats
    #: Neighbouring nodes share a slot: their part of the evidence, and their moments.
    log_weight: Floats
    mean: Floats
    cov: Floats

    @classmethod
    def of(cls, count: int, size: int = 0, slots: int = 0, nodes: int = 0) -> "Found":
        some = count * bool(slots)
        return cls(
            np.empty(count), np.empty(count, dtype=np.int64),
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
    tolerances: Floats,
    work: Work,
    path: Ints,
    found: Found,
) -> None:
    """Model i holds terms[ends[i] : ends[i + 1]], and may err by tolerances[i].

    A model's level is its number of terms. By level, `path` has the last term, and the
    nearest level at or below it that has been fitted.
    """
    depth, path[0, 1] = 0, 0
    newton.evaluate(table, work, 0)
    for i in range(len(tolerances)):
        level = 0
        for term in terms[ends[i] : ends[i + 1]]:
            size, level = work.sizes[level], level + 1
            if level > depth or path[level, 0] != term:
                for column in range(table.starts[term], table.starts[term + 1]):
                    size = newton.extend(table, work, size, column)
                work.sizes[level], depth = size, level
                path[level, 0], path[level, 1] = term, path[level - 1, 1]
        if path[level, 1] < level:
            newton.inherit(work, path[level, 1], level)
        size, path[level, 1] = work.sizes[level], level
        found.rank[i] = size - table.flat
        found.log_evidence[i] = _walk(table, grid, work, level, tolerances[i], found, i)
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
    tolerance: float,
    found: Found,
    i: int,
) -> float:
    k, digits = work.sizes[level] - table.flat, math.log(2 + 2 / tolerance)
    # The integrand is like a gamma density of shape (k + 1) / 2, in log g.
    widest = grid.per_unit / math.sqrt((digits / 8.5) ** 2 + (k + 1) * digits / 39.5)
    stride = max(1, int(min(widest, grid.per_step * 36 / digits)))
    cut = cut_of(grid, k)
    gap = grid.cut - grid.peak + math.log(k + 1) * grid.per_unit
    first = max(cut - stride * round(gap / stride), 0)
    node, direction, log_total = first, -1, -np.inf
    last = at_first = -np.inf
    while True:
        precision = precision_at(grid, k, node)
        log_mass = grid.log_mass[node] + math.log(stride)
        value = newton.settle(
            table, work, level, precision, tolerance, log_total - log_mass
        )
        if math.isnan(value):
            return np.nan
        at_first = value if node == first else at_first
        runs_away = first < node == cut and drift(table, work, level, precision) > DRIFT
        part = value + log_mass - math.log(2) * runs_away
        if part > -np.inf:
            log_total = np.logaddexp(log_total, part)
            if len(found.kept):
                _record(work, level, part, found, i, node, (node - first) // stride)
        # Once the evidence is falling, it bounds what is left of the integral.
        rest = value + grid.log_beyond[(direction + 1) // 2, node] + 10 * (value > last)
        node, last = node + direction * stride, value
        if runs_away or rest < log_total - digits or not 0 <= node < len(grid.log_g):
            if direction > 0 or first + stride >= len(grid.log_g):
                return log_total
            node, direction, last = first + stride, 1, at_first


@inlined
def precision_at(grid: Grid, k: int, node: int) -> float:
    factor = math.exp(grid.log_least[k])
    return 1 / (math.exp(grid.log_g[node]) * factor + (factor - 1))


@inlined
def cut_of(grid: Grid, k: int) -> int:
    return grid.cut - int(grid.log_least[k] * grid.per_unit)


@inlined
def drift(table: RowTable, work: Work, level: int, precision: float) -> float:
    """The fastest that a row's linear predictor changes with log g."""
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
