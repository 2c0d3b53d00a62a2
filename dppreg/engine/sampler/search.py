"""Find the highest of the evidence's maxima, roughly.

The chains walk through the hyperparameters in steps so short that each sample
overlaps the last, which ties their evidences to one scale. They climb to a maximum,
walk along w to sparser and denser models, and then along the kernel's grid of shapes.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.sampler.chains import Bench, Chains
from dppreg.engine.sampler.prior import Normaliser, size_moments, w_for_size
from dppreg.engine.sampler.sample import GROUPS, Sample
from dppreg.engine.sampler.surface import Surface, bridge, number, shape_of
from dppreg.engine.sampler.warmup import scattered, settle, warm_up
from dppreg.likelihoods.gpriors import MAX_G
from dppreg.likelihoods.normal import Jeffreys
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.sizes import UniformW
from dppreg.priors.space import log_binomials

#: Walks start no new step once the fit has spent this many nominal seconds.
SEARCH_BUDGET = 30.0
_STAGE_SECONDS = 0.25
_MOST_MODELS = 8000
#: A walk ends this far below the best log evidence, once it has cost `_CHEAP`.
_DEEP = 8.0
_CHEAP = 0.5
#: The share of a sample that must be of use for a step, and for a maximum to stand.
_OVERLAP = 0.25
_TRUSTED = 0.5
#: The most samples between one shape of the grid and the next.
_MOST_STOPS = 5
#: A later maximum has to be higher by this much.
_LEVEL = 1e-3
#: Up to this many peaks that are this close to the best get a larger sample.
_CONTENDERS = 6
_CLOSE = 0.08


@dataclass(frozen=True, eq=False)
class Peak:
    """A maximum over some hyperparameters, and what is needed to go on from it."""

    log_evidence: float
    hyper: Hyper
    surface: Surface
    chains: Chains


class Ascent:
    """The chains, and the surface of the sample that they drew last."""

    def __init__(self, bench: Bench, wanted: Hyper) -> None:
        self.bench, self.wanted = bench, wanted
        self.normaliser = Normaliser(bench, wanted)
        #: What turns our log evidences into true ones, once a sample has shown it.
        self.offset: float | None = None
        self._surface: Surface | None = None
        self._peaks: list[Peak] = []
        hyper = self._first_guess()
        self.normaliser.prepare(shape_of(hyper), self._largest(hyper))
        log_a = self.normaliser.log_a(hyper)
        self.chains.drop_impossible(shape_of(hyper), log_a)
        warm_up(self.chains, bench.targets.posterior(hyper, log_a))
        self.visit(hyper)

    @property
    def surface(self) -> Surface:
        assert self._surface is not None
        return self._surface

    def run(self) -> Hyper:
        """The best maximum that was found; the chains are left near it."""
        best = self._walk_w(self._climb(self.wanted))
        if self.wanted.shape is None:
            grid = self.bench.targets.problem.kernel.grid().tolist()
            best, last = self._walk_shapes(best, best, grid[1:])
            # The other end may have a maximum on another branch in w.
            close = last.log_evidence > best.log_evidence - _DEEP / 4
            if last.hyper.shape == grid[-1] and (
                close or self.bench.spent < 10 * _CHEAP
            ):
                other = self._walk_w(last)
                if other.log_evidence > last.log_evidence + 0.02:
                    best, _ = self._walk_shapes(
                        other, _higher(best, other), grid[-2::-1]
                    )
        best = self._run_off(best)
        self._return_to(best)
        return best.hyper

    def visit(self, hyper: Hyper) -> None:
        """Move the chains to these hyperparameters and draw a small sample."""
        chains, shape, self._length = self.chains, shape_of(hyper), 1.0
        self.normaliser.prepare(shape, self._largest(hyper))
        log_a = self.normaliser.log_a(hyper)
        chains.drop_impossible(shape, log_a)
        density = self.bench.targets.posterior(hyper, log_a)
        chains.tune(chains.start(density, chains.sweeps_in(_STAGE_SECONDS / 5, 4, 100)))
        self.trace = chains.start(density, chains.sweeps_in(_STAGE_SECONDS, 16, 1000))
        self._look(
            Sample.of(self.bench, self.trace, _MOST_MODELS, shape, log_a, hyper),
        )

    def lengthen(self, factor: float, most_models: int) -> None:
        """Make the last visit's sample, and the prior's, this many times as long."""
        old = self.surface.sample
        self.chains.extend(self.trace, int((factor - 1) * self.trace.sweeps))
        # The prior's trace can outlive a visit, so factors must not compound there.
        self._length *= factor
        self.normaliser.improve(self._length)
        self._look(
            Sample.of(
                self.bench, self.trace, most_models, old.shape, old.log_a, old.hyper
            ),
        )

    def _look(self, sample: Sample) -> None:
        log_total = 0.0 if self._surface is None else bridge(self._surface, sample)
        if sample.coverage()[0] >= 0.5:
            known = float(sample.log_totals()[0])
            self.offset = known - log_total if self.offset is None else self.offset
            log_total = known - self.offset
        self._surface = Surface(sample, self.normaliser, log_total)

    def _largest(self, hyper: Hyper) -> float:
        """The largest size at which the normaliser matters."""
        size = float(self.chains.held[:, 0].sum(axis=1).max())
        if self.normaliser.is_sampled and not isinstance(hyper.w, Hyperprior):
            log_c = self.normaliser.log_c(shape_of(hyper))
            size = max(size, size_moments(log_c, np.log(number(hyper.w)))[0])
        return size

    def _first_guess(self) -> Hyper:
        """Start the chains under a prior that is uniform in size, and suit that."""
        wanted, targets = self.wanted, self.bench.targets
        data, space = targets.problem.data, targets.problem.space
        shape = wanted.shape or 0.0
        g = float(data.n) if wanted.g is None else wanted.g
        pilot = Hyper(g, UniformW(), shape, wanted.sigma2 or Jeffreys())
        counts = log_binomials(len(space.optional), space.spare_terms)
        log_a = np.append(np.full(len(space.always), -np.inf), -counts)
        self.chains = scattered(self.bench, GROUPS, replace(pilot, shape=0.0))
        density = targets.posterior(replace(pilot, shape=0.0), log_a)
        trace = settle(self.chains, density, 0.3, 100)
        sample = Sample.of(self.bench, trace, _MOST_MODELS, 0.0, log_a, pilot)
        weights = sample.counts.sum(axis=0) / sample.counts.sum()
        k, rss = float(weights @ sample.k), max(float(weights @ sample.rss), 1 / MAX_G)
        noise = rss / max(data.dof - k, 1)
        if wanted.sigma2 is not None and not isinstance(wanted.sigma2, Hyperprior):
            noise = wanted.sigma2
        if wanted.g is None:
            g = min(max((1 - rss) / max(k, 1) / noise - 1, 1.0), MAX_G)
        w, sigma2 = wanted.w, wanted.sigma2
        if sigma2 is None:
            sigma2 = (rss + (1 - rss) / (1 + number(g))) / data.n
        if w is None:
            size = max(float(weights @ sample.models.sizes), len(space.always) + 0.5)
            self.normaliser.prepare(shape, size)
            w = w_for_size(self.normaliser.log_c(shape), size)
        return Hyper(g, w, shape, sigma2)

    def _climb(self, wanted: Hyper) -> Peak:
        """Maximise over g, w and sigma2, as far as `wanted` frees them."""
        for stage in range(30):
            surface = self.surface
            goal, _ = surface.maximise(wanted, surface.hyper)
            goal = surface.within_reach(wanted, goal)
            value, share = surface.judge(goal)
            if share >= _TRUSTED:
                break
            for _ in range(8):
                if share >= _OVERLAP:
                    break
                goal = surface.towards(wanted, goal, 0.6)
                value, share = surface.judge(goal)
            if stage > 3 and self.bench.spent > SEARCH_BUDGET:
                break
            self.visit(goal)
        self._peaks.append(Peak(value, goal, surface, copy(self.chains)))
        return self._peaks[-1]

    def _run_off(self, best: Peak) -> Peak:
        """Measure the highest peaks again, since the best of many is partly luck."""
        close = [p for p in self._peaks if p.log_evidence > best.log_evidence - _CLOSE]
        close.sort(key=lambda peak: -peak.log_evidence)
        # Only a sample that covers the posterior measures the evidence afresh.
        covered = any(peak.surface.sample.coverage()[0] > 0.1 for peak in close)
        if len(close) < 2 or not covered or self.bench.spent > SEARCH_BUDGET / 4:
            return best
        again = []
        for peak in close[:_CONTENDERS]:
            self._return_to(peak)
            self.visit(peak.hyper)
            self.lengthen(4, 3 * _MOST_MODELS)
            again.append(self._climb(self.wanted))
        return max(again, key=lambda peak: peak.log_evidence)

    def _return_to(self, peak: Peak) -> None:
        self._surface, self.chains = peak.surface, copy(peak.chains)
        self.normaliser.prepare(shape_of(peak.hyper), self._largest(peak.surface.hyper))

    def _gives_up(self, peak: Peak, best: Peak, since: float) -> bool:
        deep = peak.log_evidence < best.log_evidence - _DEEP
        spent = self.bench.spent
        return spent > SEARCH_BUDGET or (deep and spent > since + _CHEAP)

    def _walk_w(self, start: Peak) -> Peak:
        """The best maximum at this shape, from a walk to each end of w."""
        if self.wanted.w is not None:
            return start
        best, shape = start, shape_of(start.hyper)
        for direction in (-1, 1):
            self._return_to(start)
            peak, since = start, self.bench.spent
            while not self._gives_up(peak, best, since):
                log_c = self.normaliser.log_c(shape)
                log_w = np.log(number(peak.hyper.w))
                size, spread = size_moments(log_c, log_w)
                w = w_for_size(log_c, size + direction * max(spread, 0.7))
                if direction * (np.log(w) - log_w) < 0.2 / max(spread, 1):
                    break
                self.visit(replace(peak.hyper, w=w))
                peak = self._climb(replace(self.wanted, w=w))
                best = _higher(best, peak)
        if best is start:
            return start
        self._return_to(best)
        return self._climb(self.wanted)

    def _walk_shapes(
        self, peak: Peak, best: Peak, shapes: list[float]
    ) -> tuple[Peak, Peak]:
        """Go through these shapes from `peak`; returns the best peak and the last."""
        self._return_to(peak)
        since = self.bench.spent
        for shape in shapes:
            for stops in range(_MOST_STOPS + 1):
                if peak.hyper.shape == shape:
                    break
                if self._gives_up(peak, best, since):
                    return best, peak
                here = shape_of(peak.hyper)
                # No short step helps where the prior jumps, so in the end we leap.
                shorter = [(here + shape) / 2, (3 * here + shape) / 4]
                for step in [shape, *shorter] if stops < _MOST_STOPS else [shape]:
                    hyper = self.surface.at_shape(self.wanted, peak.hyper, step)
                    if self.surface.judge(hyper)[1] >= _OVERLAP:
                        break
                self.visit(hyper)
                peak = self._climb(self.wanted)
                best = _higher(best, peak)
        return best, peak


def _higher(best: Peak, other: Peak) -> Peak:
    return other if other.log_evidence > best.log_evidence + _LEVEL else best
