"""Sums over the risk sets of Cox's model, without a subtraction.

Number the times of events, stratum after stratum. A row is at risk for a run of them:

    time    0  1  2  3
    row a   x  x  x  x
    row b   x  x
    row c      x  x  x

Rows a and b start together. So a *chain* goes from time 3 down to 0, each joins it on the
way, and its running sum is theirs. Row c could join too, and be subtracted at time 0. But
if its hazard dwarfed the others', their sum would be lost. So a late entry is cut in two at
the roundest number within it, here into 1 and 2 to 3. Each *piece* joins a chain that ends
at the cut, which it shares with all other pieces that end there.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppreg.support import lanes
from dppreg.support.jit import compiled_at_once, inlined
from dppreg.support.lanes import WIDTH, load, store
from dppreg.support.types import Bools, Floats, Ints


class RiskTable(NamedTuple):
    """The chains end to end, with a *link* for each time on them; and the weights.

    Of K times, K + k stands for the events that are tied at time k.
    """

    #: By piece: its row, and the link at which it joins.
    row: Any
    link: Any
    #: By link: its time, and whether it follows another on its chain.
    time: Any
    follows: Bools
    #: By event: its time, and the K + k of that; the share of the tied rows' hazards that
    #: its risk set has; and their mean weight.
    at: Any
    tied: Any
    shares: Floats
    counts: Floats
    #: By row.
    log_weights: Floats
    ones: Floats

    def room(self, models: int) -> "RiskWork":
        size = len(self.row) + 2 * len(self.time)
        factors = np.zeros((models, -(-size // WIDTH) * WIDTH))
        jumps, logs = np.empty((2, models, len(self.at)))
        by_link, by_time = np.empty(len(self.time)), np.empty(self.tied[-1] + 1)
        return RiskWork(factors, jumps, logs, by_link, by_time)


class RiskWork(NamedTuple):
    """A link counts in units of the highest hazard so far on its chain, and an event in
    those of the highest at risk. So nothing overflows, and nothing that counts underflows."""

    #: By model: from each piece to its link; and for each link, from the one before, and
    #: then to its time.
    factors: Floats
    #: By model and event, for the total hazard S of its risk set: count / S in its own unit,
    #: and log S.
    jumps: Floats
    logs: Floats
    by_link: Floats
    by_time: Floats


class RiskSets:
    """A row is at risk after its start, and up to its stop. `times` has both."""

    def __init__(self, times: Floats, is_event: Bools, strata: Ints) -> None:
        values, ranks = np.unique(times, return_inverse=True)
        keys = ranks.reshape(-1, 2) + strata[:, None] * len(values)
        own = np.flatnonzero(is_event)
        #: The rows of the events, in order.
        self.events = own[np.argsort(keys[own, 1], kind="stable")]
        #: By time, its first event and its number of them; and by event, its time.
        distinct, self.starts, self.at, self.ties = np.unique(
            keys[self.events, 1], True, True, True
        )
        #: A row is at risk from the time `first` to the one before `end`.
        self.first, self.end = distinct.searchsorted(keys.T, side="right")
        self.opening = distinct.searchsorted(strata * len(values))
        self.is_event, self.ever = is_event, self.first < self.end

    @cached_property
    def efron(self) -> Floats:
        """By event, the share of the tied rows that Efron takes to be still at risk."""
        return 1 - (np.arange(len(self.at)) - self.starts[self.at]) / self.ties[self.at]

    @cached_property
    def blocks(self) -> Ints:
        """By row that is ever at risk: groups that share no risk set, such as strata."""
        first, last, count = (
            self.first[self.ever],
            self.end[self.ever] - 1,
            len(self.ties),
        )
        across = np.bincount(first, None, count) - np.bincount(last, None, count)
        return np.r_[0, (across.cumsum() == 0).cumsum()][first]

    @cached_property
    def pairs(self) -> tuple[Ints, Ints, Bools]:
        """Events, rows at risk beside them, and whether the two are tied events.

        If each of these events has the higher hazard, every event has the highest of its
        risk set. One event stands for each time: the one that entered first. A row that is
        below it is below all the earlier events that this one is below.
        """
        order = np.lexsort((self.first[self.events], self.at))
        leaders, rows = self.events[order[self.starts]], np.arange(len(self.ever))
        time, found = self.end - 1 - np.isin(rows, leaders), [np.empty((2, 0), int)]
        while (going := time >= self.first[rows]).any():
            rows, above = rows[going], leaders[time[going]]
            found.append(np.array([above, rows]))
            time = self.first[above] - 1
        above, rows = np.hstack(found)
        return above, rows, self.is_event[rows] & (self.end[rows] == self.end[above])

    def table(self, weights: Floats, shares: Floats) -> RiskTable:
        count, tied = len(self.ties), self.events[self.ties[self.at] > 1]
        last = self.end - 1 - np.isin(np.arange(len(self.end)), tied)
        rows = np.flatnonzero(self.first <= last)
        first, last = self.first[rows], last[rows]
        bits = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        cut = np.where(first == self.opening[rows], first, last >> bits << bits)
        late, own = cut > first, count + self.end[tied] - 1
        row = np.r_[rows, rows[late], tied]
        ends, joins = np.r_[cut, cut[late] - 1, own], np.r_[last, first[late], own]
        keys, chain = np.unique(2 * ends + (joins < ends), return_inverse=True)
        lengths = np.zeros(len(keys), dtype=np.int64)
        np.maximum.at(lengths, chain, np.abs(joins - ends) + 1)
        stops = lengths.cumsum() - 1
        left = stops.repeat(lengths) - np.arange(lengths.sum())
        time = (keys // 2).repeat(lengths) + left * (1 - keys % 2 * 2).repeat(lengths)
        link, follows = stops[chain] - np.abs(joins - ends), np.roll(left, 1) > 0
        # Unsigned indices spare the kernels a test for negative ones.
        row, link, time, at = (v.astype(np.uint32) for v in (row, link, time, self.at))
        counts = (np.bincount(at, weights[self.events]) / self.ties)[at]
        return RiskTable(
            row, link, time, follows, at, at + np.uint32(count), shares, counts,
            np.log(weights), np.ones(len(weights)),
        )  # fmt: skip


@compiled_at_once
def expected_events(
    risks: RiskTable, work: RiskWork, etas: Floats, out: Floats
) -> None:
    for m in range(len(etas)):
        expect(risks, work, m, etas[m], out[m])


@compiled_at_once
def risk_means(risks: RiskTable, work: RiskWork, Z: Floats, out: Floats) -> None:
    for m in range(len(Z)):
        for j in range(Z.shape[1]):
            add_up(risks, work, m, Z[m, j], out[m, j])


@compiled_at_once
def spread(risks: RiskTable, work: RiskWork, values: Floats, out: Floats) -> None:
    for j in range(len(values)):
        _spread(risks, work, 0, values[j], out[j])


@inlined
def expect(risks: RiskTable, work: RiskWork, m: int, eta: Floats, out: Floats) -> None:
    """Fill in the work of model m, and give each row's expected number of events."""
    _scale(risks, work, m, eta)
    jumps, logs = work.jumps[m], work.logs[m]
    jumps[:] = 1.0
    add_up(risks, work, m, risks.ones, jumps)
    for i in range(len(jumps)):
        logs[i], jumps[i] = logs[i] + math.log(jumps[i]), risks.counts[i] / jumps[i]
    _spread(risks, work, m, jumps, out)


@inlined
def add_up(risks: RiskTable, work: RiskWork, m: int, z: Floats, out: Floats) -> None:
    """By event, its jump times the sum of the hazards times z: its count times z's mean."""
    row, link, time, at, tied = risks.row, risks.link, risks.time, risks.at, risks.tied
    factors, by_link, by_time = work.factors[m], work.by_link, work.by_time
    carry, lift = factors[len(row) :], factors[len(row) + len(time) :]
    by_link[:], by_time[:], running = 0.0, 0.0, 0.0
    for i in range(len(row)):
        by_link[link[i]] += factors[i] * z[row[i]]
    for i in range(len(time)):
        running = running * carry[i] + by_link[i]
        by_time[time[i]] += running * lift[i]
    for i in range(len(at)):
        out[i] = (by_time[at[i]] + risks.shares[i] * by_time[tied[i]]) * work.jumps[
            m, i
        ]


@inlined
def _spread(
    risks: RiskTable, work: RiskWork, m: int, values: Floats, out: Floats
) -> None:
    """The other way: by row, its hazard times the sum of the values of its risk sets."""
    row, link, time, at, tied = risks.row, risks.link, risks.time, risks.at, risks.tied
    factors, by_link, by_time = work.factors[m], work.by_link, work.by_time
    carry, lift = factors[len(row) :], factors[len(row) + len(time) :]
    out[:], by_time[:], running = 0.0, 0.0, 0.0
    for i in range(len(at)):
        by_time[at[i]] += values[i]
        by_time[tied[i]] += values[i] * risks.shares[i]
    for i in range(len(time) - 1, -1, -1):
        by_link[i] = running = running + by_time[time[i]] * lift[i]
        running *= carry[i]
    for i in range(len(row)):
        out[row[i]] += by_link[link[i]] * factors[i]


@inlined
def _scale(risks: RiskTable, work: RiskWork, m: int, eta: Floats) -> None:
    """Find the factors, and put the log of each event's unit in `logs`."""
    row, link, time = risks.row, risks.link, risks.time
    factors, tops, units = work.factors[m], work.by_link, work.by_time
    carry, lift, count = len(row), len(row) + len(time), len(units) // 2
    tops[:], units[:], factors[-WIDTH:] = -np.inf, -np.inf, 0.0
    for i in range(len(row)):
        factors[i] = eta[row[i]] + risks.log_weights[row[i]]
        tops[link[i]] = max(tops[link[i]], factors[i])
    for i in range(len(time)):
        before = tops[i - 1] if risks.follows[i] else -np.inf
        tops[i], k = max(tops[i], before), time[i] - count * (time[i] >= count)
        factors[carry + i], units[k] = before - tops[i], max(units[k], tops[i])
    for i in range(len(row)):
        factors[i] -= tops[link[i]]
    for i in range(len(time)):
        factors[lift + i] = tops[i] - units[time[i] - count * (time[i] >= count)]
    for i in range(len(risks.at)):
        work.logs[m, i] = units[risks.at[i]]
    for b in range(len(factors) // WIDTH):
        store(factors, b, lanes.exp(load(factors, b)))
