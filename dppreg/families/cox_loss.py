"""Cox's partial likelihood, with ties and weights as R's `coxph` has them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppreg.families.cox_risk import RiskSets
from dppreg.likelihoods.laplace.loss import Derivatives, Loss
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.types import Floats, Ints

#: A risk set whose hazard is less than this share of the highest is summed again, on a
#: scale of its own, since its digits may have underflowed.
_FAINT = 1e-150
_Band = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class PartialLoss(Loss):
    """The sum over the events of w eta - c log S, for the total hazard S of the risk set.

    c is the mean weight of the events at that time. Of their hazards S has only `shares`.
    """

    sets: RiskSets
    weights: Floats
    shares: Floats

    def at(self, eta: Floats) -> Derivatives:
        bands, observed = list(self._bands(eta)), self.weights * self.sets.is_event
        logs = sum(logs for _, _, logs in bands)
        first, *more = (
            hazards * self.sets.spread(self.counts * inverse, self.shares)
            for hazards, inverse, _ in bands
        )
        expected = sum(more, first).reshape(eta.shape)

        def coupling(Z: Floats) -> Floats:
            means = self._means(bands, Z, np.sqrt(self.counts))
            return means @ means.swapaxes(-1, -2)

        log = eta @ observed - (logs @ self.counts).reshape(eta.shape[:-1])
        return Derivatives(log, observed - expected, expected, coupling)

    def sides(self) -> Ints:
        return 1 - self.sets.pairs[2]

    def compared(self, Z: Floats) -> Floats:
        above, below, _ = self.sets.pairs
        return Z[..., above] - Z[..., below]

    @cached_property
    def counts(self) -> Floats:
        sets = self.sets
        return (np.bincount(sets.at, self.weights[sets.events]) / sets.ties)[sets.at]

    @property
    def breslow(self) -> "PartialLoss":
        """With all tied events at risk together."""
        return replace(self, shares=np.ones(len(self.shares)))

    @property
    def highest(self) -> float:
        """The log likelihood if the events were alone in their risk sets, and alike."""
        totals = self.counts * self.sets.ties[self.sets.at] * self.shares
        return float(-self.counts @ np.log(totals))

    def log_jumps(self, eta: Floats) -> Floats:
        """By event, the log of what it adds to the cumulative hazard where eta is 0."""
        return np.log(self.counts) - sum(logs[0] for _, _, logs in self._bands(eta))

    def schoenfeld(self, eta: Floats, Z: Floats) -> Floats:
        """By row of Z and event: its own value, less the mean of those at risk."""
        sets, means = self.sets, self._means(list(self._bands(eta)), Z, 1.0)
        pooled = np.add.reduceat(means, sets.starts, axis=1) / sets.ties
        return Z[:, sets.events] - pooled[:, sets.at]

    def by_row(self, eta: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """By row of Z and of the data: its part of the gradient, which is the score residual;
        and a root of its part of the curvature, less what the means' drift adds to that."""
        sets, bands, expected = self.sets, list(self._bands(eta)), self.at(eta).curves
        means, gaps = self._means(bands, Z, self.counts), Z * expected
        for hazards, inverse, _ in bands:
            gaps -= hazards * sets.spread(means * inverse, self.shares)
        scores = -gaps
        scores[:, sets.events] += self.weights[sets.events] * self.schoenfeld(eta, Z)
        return scores, gaps / np.sqrt(np.maximum(expected, _FAINT))

    def _means(self, bands: list[_Band], Z: Floats, factors: Floats | float) -> Floats:
        """Of Z over each event's risk set, weighted by hazard, times the event's factor."""
        stack = Z.reshape(len(bands[0][0]), *Z.shape[-2:])
        means, *more = (
            self.sets.sums(hazards, stack, self.shares, inverse * factors)
            for hazards, inverse, _ in bands
        )
        return sum(more, means).reshape(*Z.shape[:-1], len(self.shares))

    def _bands(self, eta: Floats) -> Iterator[_Band]:
        """The rows' hazards on some scale; and 1 / S on that scale and log S, for the events
        that it suits, or else zeros. One scale nearly always suits them all."""
        logs = eta.reshape(-1, eta.shape[-1]) + self._log_weights
        top, ones = (
            logs.max(axis=1, keepdims=True),
            np.ones((len(logs), 1, logs.shape[1])),
        )
        left = np.ones((len(logs), len(self.shares)))
        while True:
            hazards = np.exp(np.minimum(logs - top, 0))
            sums = self.sets.sums(hazards, ones, self.shares, left)[:, 0]
            later = (sums < _FAINT) * left
            now, sums = left - later, np.maximum(sums, _FAINT)
            yield hazards, now / sums, now * (np.log(sums) + top)
            if not (left := later).any():
                return
            lower = np.where(hazards < _FAINT * len(self.shares), logs, -np.inf)
            top = np.where(left.any(axis=1), lower.max(axis=1), top[:, 0])[:, None]

    @cached_property
    def _log_weights(self) -> Floats:
        return np.log(self.weights)


@dataclass(frozen=True, eq=False)
class ObservedTimes(Observed):
    """`y` marks the events. The baseline hazard makes them counts of the `family`."""

    sets: RiskSets

    @cached_property
    def loss(self) -> PartialLoss:
        return PartialLoss(self.sets, self.weights, self.sets.efron)

    @cached_property
    def n(self) -> float:
        return float(self.weights @ self.y)

    def deviance(self, eta: Floats) -> float:
        return 2 * (self.loss.highest - float(self.loss.at(eta).log))

    def working(self, eta: Floats, least: float = 1e-200) -> tuple[Floats, Floats]:
        """A row's weight is its expected number of events, by Breslow's estimate."""
        weights = np.maximum(self.loss.breslow.at(eta).curves, least * self.weights)
        return self.loss.at(eta).slopes / weights, weights
