"""Cox's partial likelihood, with ties and weights as R's `coxph` has them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppreg.families.cox_risk import RiskSets
from dppreg.likelihoods.laplace.loss import Derivatives, Loss
from dppreg.likelihoods.laplace.null import Observed
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class PartialLoss(Loss):
    """The sum over the events of w eta - c log S, for the total hazard S of the risk set.

    c is the mean weight of the events at that time. Of their hazards S has only `shares`.
    """

    sets: RiskSets
    weights: Floats
    shares: Floats

    def at(self, eta: Floats) -> Derivatives:
        (factors, sums, logs), sets = self._totals(eta), self.sets
        observed, roots = self.weights * sets.is_event, np.sqrt(self.counts)
        expected = sets.spread(factors, self.counts / sums, self.shares).reshape(
            eta.shape
        )

        def coupling(Z: Floats) -> Floats:
            stack = Z.reshape(len(factors), *Z.shape[-2:])
            means = sets.sums(factors, stack, self.shares, roots / sums)
            return (means @ means.swapaxes(1, 2)).reshape(*Z.shape[:-1], Z.shape[-2])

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
        return np.log(self.counts) - self._totals(eta)[2][0]

    def schoenfeld(self, eta: Floats, Z: Floats) -> Floats:
        """By row of Z and event: its own value, less the mean of those at risk."""
        (factors, sums, _), sets = self._totals(eta), self.sets
        (means,) = sets.sums(factors, Z[None], self.shares, 1 / sums)
        pooled = np.add.reduceat(means, sets.starts, axis=1) / sets.ties
        return Z[:, sets.events] - pooled[:, sets.at]

    def by_row(self, eta: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """By row of Z and of the data: its part of the gradient, which is the score residual;
        and a root of its part of the curvature, less what the means' drift adds to that."""
        (factors, sums, _), sets = self._totals(eta), self.sets
        (means,) = sets.sums(factors, Z[None], self.shares, self.counts / sums**2)
        expected = self.at(eta).curves
        gaps = Z * expected - sets.spread(factors.repeat(len(Z), 0), means, self.shares)
        scores = -gaps
        scores[:, sets.events] += self.weights[sets.events] * self.schoenfeld(eta, Z)
        return scores, gaps / np.sqrt(np.maximum(expected, 1e-200))

    def _totals(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """By model: the `RiskSets.scaled` factors, each event's S in its unit, and log S."""
        factors, units = self.sets.scaled(eta.reshape(-1, eta.shape[-1]) + self._logs)
        ones = np.ones((len(factors), 1, eta.shape[-1]))
        sums = self.sets.sums(factors, ones, self.shares, np.ones(units.shape))[:, 0]
        return factors, sums, np.log(sums) + units

    @cached_property
    def _logs(self) -> Floats:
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
