"""Cox's partial likelihood, with ties and weights as R's `coxph` has them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dppreg.likelihoods.laplace.loss import Derivatives, Loss
from dppreg.likelihoods.laplace.null import Observed
from dppreg.likelihoods.laplace.risk import (
    RiskSets,
    RiskTable,
    RiskWork,
    expected_events,
    risk_means,
    spread,
)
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
        (work, expected), counts = self._worked(eta), self.risks.counts

        def coupling(Z: Floats) -> Floats:
            totals = self._totals(work, Z)
            return totals / counts @ totals.swapaxes(-1, -2)

        observed = self.weights * self.sets.is_event
        log = eta @ observed - (work.logs @ counts).reshape(eta.shape[:-1])
        return Derivatives(log, observed - expected, expected, coupling)

    def sides(self) -> Ints:
        return 1 - self.sets.pairs[2]

    def compared(self, Z: Floats) -> Floats:
        above, below, _ = self.sets.pairs
        return Z[..., above] - Z[..., below]

    @cached_property
    def risks(self) -> RiskTable:  # type: ignore[override]
        return self.sets.table(self.weights, self.shares)

    @cached_property
    def breslow(self) -> "PartialLoss":
        """With all tied events at risk together."""
        return replace(self, shares=np.ones(len(self.shares)))

    @property
    def highest(self) -> float:
        """The log likelihood if the events were alone in their risk sets, and alike."""
        counts, ties = self.risks.counts, self.sets.ties[self.sets.at]
        return float(-counts @ np.log(counts * ties * self.shares))

    def log_jumps(self, eta: Floats) -> Floats:
        """By event, the log of what it adds to the cumulative hazard where eta is 0."""
        return np.log(self.risks.counts) - self._worked(eta)[0].logs[0]

    def schoenfeld(self, eta: Floats, Z: Floats) -> Floats:
        """By row of Z and event: its own value, less the mean of those at risk."""
        sets, means = (
            self.sets,
            self._totals(self._worked(eta)[0], Z) / self.risks.counts,
        )
        pooled = np.add.reduceat(means, sets.starts, axis=1) / sets.ties
        return Z[:, sets.events] - pooled[:, sets.at]

    def by_row(self, eta: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """By row of Z and of the data: its part of the gradient, which is the score residual;
        and a root of its part of the curvature, less what the means' drift adds to that."""
        (work, expected), sets, risks = self._worked(eta), self.sets, self.risks
        gaps, means = np.empty(Z.shape), self._totals(work, Z) / risks.counts
        spread(risks, work, means * work.jumps, gaps)
        gaps = Z * expected - gaps
        scores = -gaps
        scores[:, sets.events] += self.weights[sets.events] * self.schoenfeld(eta, Z)
        return scores, gaps / np.sqrt(np.maximum(expected, 1e-200))

    def _worked(self, eta: Floats) -> tuple[RiskWork, Floats]:
        """With each row's expected number of events."""
        etas = np.array(eta.reshape(-1, eta.shape[-1]), order="C")
        work, expected = self.risks.room(len(etas)), np.empty(etas.shape)
        expected_events(self.risks, work, etas, expected)
        return work, expected.reshape(eta.shape)

    def _totals(self, work: RiskWork, Z: Floats) -> Floats:
        """By row of Z and event: its count times the mean over its risk set, by hazard."""
        stack = np.ascontiguousarray(Z.reshape(len(work.logs), *Z.shape[-2:]))
        out = np.empty((*stack.shape[:2], len(self.shares)))
        risk_means(self.risks, work, stack, out)
        return out.reshape(*Z.shape[:-1], len(self.shares))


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
