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

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppreg.support.jit import compiled
from dppreg.support.types import Bools, Floats, Ints


class RiskChains(NamedTuple):
    """The chains end to end, with a *link* for each time on them.

    Of K times, K + k stands for the events that are tied at time k.
    """

    #: By piece: its row, and the link at which it joins.
    row: Any
    link: Any
    #: By link: its time, and whether it follows another on its chain.
    time: Any
    follows: Bools
    #: By event: its time, and the K + k of that.
    at: Any
    tied: Any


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

    def scaled(self, logs: Floats) -> tuple[Floats, Floats]:
        """For each model's log hazards: the factors that `sums` and `spread` multiply by; and
        by event, the log of the unit of their results, which is its highest hazard."""
        chains = self._chains
        factors = np.empty((len(logs), len(chains.row) + 2 * len(chains.time)))
        units = np.empty((len(logs), len(self.ties)))
        _scale(chains, logs, self._room()[0], units, factors)
        return np.exp(factors, out=factors), units[:, self.at]

    def sums(self, factors: Floats, Z: Floats, shares: Floats, by: Floats) -> Floats:
        """By model, row of Z and event: `by` times the sum of the hazards times Z.

        The rows that are tied with the event count with its share.
        """
        out, Z = np.empty((*Z.shape[:2], len(self.at))), np.ascontiguousarray(Z)
        _sums(self._chains, factors, Z, shares, by, *self._room(), out)
        return out

    def spread(self, factors: Floats, values: Floats, shares: Floats) -> Floats:
        """The transpose: by model and row, its hazard times the values of its risk sets."""
        out, values = (
            np.zeros((len(values), len(self.ever))),
            np.ascontiguousarray(values),
        )
        _spread(self._chains, factors, values, shares, *self._room(), out)
        return out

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

    @cached_property
    def _chains(self) -> RiskChains:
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
        return RiskChains(row, link, time, follows, at, at + np.uint32(count))

    def _room(self) -> tuple[Floats, Floats]:
        return np.empty(len(self._chains.time)), np.empty(2 * len(self.ties))


@compiled
def _scale(
    chains: RiskChains, logs: Floats, tops: Floats, units: Floats, out: Floats
) -> None:
    """A link counts in units of the highest hazard so far on its chain, so nothing overflows.

    `out` gets the logs of the factors: from each piece to its link; and for each link, from
    the one before, and to its time.
    """
    row, link, time, follows, _, _ = chains
    carry, lift, count = len(row), len(row) + len(time), units.shape[1]
    for m in range(len(logs)):
        tops[:], units[m] = -np.inf, -np.inf
        for i in range(len(row)):
            tops[link[i]] = max(tops[link[i]], logs[m, row[i]])
        for i in range(len(time)):
            before = tops[i - 1] if follows[i] else -np.inf
            tops[i], k = max(tops[i], before), time[i] - count * (time[i] >= count)
            out[m, carry + i], units[m, k] = before - tops[i], max(units[m, k], tops[i])
        for i in range(len(row)):
            out[m, i] = logs[m, row[i]] - tops[link[i]]
        for i in range(len(time)):
            out[m, lift + i] = tops[i] - units[m, time[i] - count * (time[i] >= count)]


@compiled
def _sums(
    chains: RiskChains,
    factors: Floats,
    Z: Floats,
    shares: Floats,
    by: Floats,
    by_link: Floats,
    by_time: Floats,
    out: Floats,
) -> None:
    row, link, time, _, at, tied = chains
    for m in range(len(Z)):
        carry, lift = factors[m, len(row) :], factors[m, len(row) + len(time) :]
        for j in range(Z.shape[1]):
            by_link[:], by_time[:], running = 0.0, 0.0, 0.0
            for i in range(len(row)):
                by_link[link[i]] += factors[m, i] * Z[m, j, row[i]]
            for i in range(len(time)):
                running = running * carry[i] + by_link[i]
                by_time[time[i]] += running * lift[i]
            for i in range(len(at)):
                out[m, j, i] = (by_time[at[i]] + shares[i] * by_time[tied[i]]) * by[
                    m, i
                ]


@compiled
def _spread(
    chains: RiskChains,
    factors: Floats,
    values: Floats,
    shares: Floats,
    by_link: Floats,
    by_time: Floats,
    out: Floats,
) -> None:
    row, link, time, _, at, tied = chains
    for m in range(len(values)):
        carry, lift = factors[m, len(row) :], factors[m, len(row) + len(time) :]
        by_time[:], running = 0.0, 0.0
        for i in range(len(at)):
            by_time[at[i]] += values[m, i]
            by_time[tied[i]] += values[m, i] * shares[i]
        for i in range(len(time) - 1, -1, -1):
            by_link[i] = running = running + by_time[time[i]] * lift[i]
            running *= carry[i]
        for i in range(len(row)):
            out[m, row[i]] += by_link[link[i]] * factors[m, i]
