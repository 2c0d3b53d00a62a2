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
    #: By link: its time, and 0 if it starts a chain, or else 1.
    time: Any
    carry: Floats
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

    def sums(
        self, hazards: Floats, Z: Floats, shares: Floats, scales: Floats
    ) -> Floats:
        """By model, row of Z and event: `scales` times the sum of `hazards` times Z.

        The rows that are tied with the event count with its share.
        """
        out = np.empty((*Z.shape[:2], len(self.at)))
        Z = np.ascontiguousarray(Z)
        _sums(self._chains, hazards, Z, shares, scales, *self._room(), out)
        return out

    def spread(self, values: Floats, shares: Floats) -> Floats:
        """The transpose: by model and row, the sum of the values of its risk sets."""
        out = np.zeros((len(values), len(self.ever)))
        _spread(self._chains, np.ascontiguousarray(values), shares, *self._room(), out)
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
        link, carry = stops[chain] - np.abs(joins - ends), 1.0 * (np.roll(left, 1) > 0)
        # Unsigned indices spare the kernels a test for negative ones.
        row, link, time, at = (v.astype(np.uint32) for v in (row, link, time, self.at))
        return RiskChains(row, link, time, carry, at, at + np.uint32(count))

    def _room(self) -> tuple[Floats, Floats]:
        return np.empty(len(self._chains.time)), np.empty(2 * len(self.ties))


@compiled
def _sums(
    chains: RiskChains,
    hazards: Floats,
    Z: Floats,
    shares: Floats,
    scales: Floats,
    by_link: Floats,
    by_time: Floats,
    out: Floats,
) -> None:
    row, link, time, carry, at, tied = chains
    for m in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            for i in range(len(by_link)):
                by_link[i] = 0.0
            for i in range(len(by_time)):
                by_time[i] = 0.0
            for i in range(len(row)):
                by_link[link[i]] += hazards[m, row[i]] * Z[m, j, row[i]]
            running = 0.0
            for i in range(len(time)):
                running = running * carry[i] + by_link[i]
                by_time[time[i]] += running
            for i in range(len(at)):
                total = by_time[at[i]] + shares[i] * by_time[tied[i]]
                out[m, j, i] = total * scales[m, i]


@compiled
def _spread(
    chains: RiskChains,
    values: Floats,
    shares: Floats,
    by_link: Floats,
    by_time: Floats,
    out: Floats,
) -> None:
    row, link, time, carry, at, tied = chains
    for m in range(len(values)):
        for i in range(len(by_time)):
            by_time[i] = 0.0
        for i in range(len(at)):
            by_time[at[i]] += values[m, i]
            by_time[tied[i]] += values[m, i] * shares[i]
        running = 0.0
        for i in range(len(time) - 1, -1, -1):
            by_link[i] = running = running + by_time[time[i]]
            running *= carry[i]
        for i in range(len(row)):
            out[m, row[i]] += by_link[link[i]]
