"""The evidence near the hyperparameters that a sample was drawn at.

A sample with probabilities f from the density p / Z estimates the evidence at other
hyperparameters, with density q, as Z sum(f q / p): Monte Carlo maximum likelihood.
That is a weighted sum over models, so the exact engine's optimiser can maximise it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.optimise import Maximum, Node, Objective, Points
from dppreg.engine.sampler.prior import Normaliser, size_moments, w_for_size
from dppreg.engine.sampler.sample import Sample
from dppreg.priors.sizes import SizeSums
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: The optimiser's coordinates are the logs of these.
_NAMES = "g", "w", "sigma2"
#: Chains are run at no smaller g, where they can still tell which way is uphill.
_LEAST_G = 0.02
#: Nominal seconds that one maximisation takes for each model.
_SECONDS_A_MODEL = 1e-7


def shape_of(hyper: Hyper) -> float:
    assert hyper.shape is not None
    return hyper.shape


def number(value: object) -> float:
    """A hyperparameter that is known to be neither free nor integrated."""
    assert isinstance(value, float)
    return value


@dataclass(frozen=True, eq=False)
class Surface:
    """The log evidence as one sample sees it; `log_total` is its log Z."""

    sample: Sample
    normaliser: Normaliser
    log_total: float

    @property
    def hyper(self) -> Hyper:
        assert self.sample.hyper is not None
        return self.sample.hyper

    def _log_ratios(self, hyper: Hyper, leave_out: int | None = None) -> Floats:
        log_a = self.normaliser.log_a(hyper, leave_out)
        return self.sample.log_density(shape_of(hyper), log_a, hyper) - self.sample.logs

    def judge(self, hyper: Hyper) -> tuple[float, float]:
        """The log evidence, and the share of the sample that is still of use there."""
        ratios, weights = self._log_ratios(hyper), self.sample.log_weights()
        first, second = log_sum(weights + ratios), log_sum(weights + 2 * ratios)
        share = np.exp(2 * first - second) if first > -np.inf else 0.0
        return self.log_total + first, float(share)

    def inclusion(self, hyper: Hyper, leave_out: int | None) -> Floats:
        logs = self.sample.log_weights(leave_out) + self._log_ratios(hyper, leave_out)
        n_terms = self.sample.bench.targets.problem.space.n_terms
        return self.sample.models.inclusion(np.exp(logs - log_sum(logs)), n_terms)

    def at_shape(self, wanted: Hyper, hyper: Hyper, shape: float) -> Hyper:
        """Change the shape, and a free w with it so that the prior mean size stays."""
        if wanted.w is None and shape != hyper.shape:
            log_c = self.normaliser.log_c(shape_of(hyper))
            size = size_moments(log_c, np.log(number(hyper.w)))[0]
            hyper = replace(hyper, w=w_for_size(self.normaliser.log_c(shape), size))
        return replace(hyper, shape=shape)

    def maximise(
        self, wanted: Hyper, start: Hyper, leave_out: int | None = None
    ) -> tuple[Hyper, Maximum]:
        """The nearest maximum in what is free of g, w and sigma2, at start's shape."""
        sample, shape = self.sample, shape_of(start)
        logs = sample.log_weights(leave_out) - sample.logs + sample.log_dets(shape)
        points = Points.of(
            sample.models.sizes, sample.k, sample.rss, logs + self.log_total
        )
        sample.bench.spent += _SECONDS_A_MODEL * len(logs)
        node = Node(points, SizeSums(self.normaliser.log_c(shape, leave_out)))
        objective = Objective(
            sample.bench.targets.problem, replace(wanted, shape=shape)
        )
        best = objective.maximise([node], objective.start_at(start))
        return best.hyper, best

    def within_reach(self, wanted: Hyper, hyper: Hyper) -> Hyper:
        """The nearest hyperparameters from which a sample can find its way back."""
        if wanted.g is None:
            hyper = replace(hyper, g=max(number(hyper.g), _LEAST_G))
        if wanted.w is None:
            log_c = self.normaliser.log_c(shape_of(hyper))
            low, high = w_for_size(log_c, 0), w_for_size(log_c, np.inf)
            hyper = replace(hyper, w=min(max(number(hyper.w), low), high))
        return hyper

    def towards(self, wanted: Hyper, goal: Hyper, fraction: float) -> Hyper:
        """Part of the way from the sample's g, w and sigma2 to the goal's."""
        values = {}
        for name in set(_NAMES) & set(wanted.free):
            old, new = getattr(self.hyper, name), getattr(goal, name)
            values[name] = old * (new / old) ** fraction
        return replace(goal, **values)


def bridge(old: Surface, new: Sample) -> float:
    """log Z of the new sample's density, through the geometric mean of the two."""
    one = old.sample
    there = one.log_density(new.shape, new.log_a, new.hyper) - one.logs
    back = new.log_density(one.shape, one.log_a, one.hyper) - new.logs
    forwards = log_sum(one.log_weights() + there / 2)
    return old.log_total + forwards - log_sum(new.log_weights() + back / 2)
