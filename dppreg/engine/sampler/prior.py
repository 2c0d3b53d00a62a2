"""The prior's normaliser by size, c[s]: in closed form, or from chains on the prior.

Those chains sample a[s] det(K_model) with a[s] near 1 / c[s], so that they wander
over all sizes. Each step knows its chance of growing, and the balance of those chances
gives c[s + 1] / c[s]. The draws are then reweighted to nearby shapes, which makes the
estimate smooth in the shape.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.sampler.chains import Bench, Chains, Trace
from dppreg.engine.sampler.layout import BLOCKED, GREW, STAYED
from dppreg.engine.sampler.sample import GROUPS, Sample
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.normaliser import closed_form
from dppreg.priors.sizes import SizeSums, log_w_range, size_weights
from dppreg.priors.space import log_binomials
from dppreg.support.types import Floats

_STAGE_SECONDS = 0.15
_MOST_MODELS = 16_000
_MOST_ROUNDS = 40
#: The cost of wandering over all sizes grows at least as the cube of the largest.
_FURTHEST = 200
#: A size whose core has this share of its draws is normalised from the core.
_WELL_COVERED = 0.8


def size_moments(log_c: Floats, log_w: float) -> tuple[float, float]:
    """The prior mean and standard deviation of the size."""
    sizes = np.arange(len(log_c))
    logs = log_c + sizes * log_w
    probs = np.exp(logs - logs.max())
    mean = probs @ sizes / probs.sum()
    return float(mean), float(np.sqrt(probs @ (sizes - mean) ** 2 / probs.sum()))


def w_for_size(log_c: Floats, size: float) -> float:
    """The w with this prior mean size, or the nearest that leaves a choice of sizes."""
    possible = np.flatnonzero(log_c > -np.inf)
    size = min(max(size, possible[0] + 0.15), possible[-1] - 0.15)
    low, high = np.add(log_w_range(log_c), (-4, 4))
    while high - low > 1e-3:
        middle = (low + high) / 2
        if size_moments(log_c, middle)[0] < size:
            low = middle
        else:
            high = middle
    return float(np.exp(low))


@dataclass(eq=False)
class Normaliser:
    """log c[s] at any shape, from size zero to the largest."""

    bench: Bench
    wanted: Hyper
    _closed: dict[float, Floats | None] = field(default_factory=dict)
    _trace: Trace | None = None
    _sample: Sample | None = None
    #: The chains sample models of up to this many optional terms.
    _reach: int = 0
    _first_sweeps: int = 0

    @cached_property
    def is_sampled(self) -> bool:
        """Whether the fit depends on a normaliser that has no closed form."""
        shape, w = self.wanted.shape, self.wanted.w
        if shape is None:
            shape = float(self.bench.targets.problem.kernel.grid()[-1])
        elif w is not None and not isinstance(w, Hyperprior):
            return False
        return self._closed_form(shape) is None

    def log_a(self, hyper: Hyper, leave_out: int | None = None) -> Floats:
        assert hyper.shape is not None and hyper.w is not None
        return size_weights(SizeSums(self.log_c(hyper.shape, leave_out)), hyper.w)

    def log_c(self, shape: float, leave_out: int | None = None) -> Floats:
        """With a group of draws left out, if there are draws."""
        if not self.is_sampled:
            known = self._closed_form(shape)
            if known is not None:
                return known
            if self.wanted.shape is not None:
                # With w and the shape both given it is a constant, and any will do.
                return self._from_always(np.zeros(len(self._binomial_ratios) + 1))
            self.is_sampled = True
        if self._sample is None:
            self.prepare(shape, 0)
        return self._from_always(self._estimate(shape, leave_out))

    def prepare(self, shape: float, largest: float) -> None:
        """Be precise near this shape, for priors and models up to this size."""
        if not self.is_sampled:
            return
        space = self.bench.targets.problem.space
        size = max(largest - len(space.always), 0)
        reach = min(int(size + 4 * np.sqrt(size)) + 6, space.spare_terms)
        if reach > _FURTHEST:
            raise ValueError(
                "With factors, interactions or `always`, the sampler has to estimate "
                f"the prior's normaliser, and cannot for models of about {size:.0f} "
                f"terms. Set max_size to at most {_FURTHEST}, or give numbers for w "
                "and for theta or alpha."
            )
        if self._sample is None:
            log_c = np.append(0.0, np.cumsum(self._binomial_ratios))
        elif shape != self._sample.shape or reach > self._reach:
            log_c = self._estimate(shape, None)
        else:
            return
        self._reach = min(reach + reach // 4, space.spare_terms, _FURTHEST)
        self._flatten(shape, log_c)

    def improve(self, length: float) -> None:
        """Make the trace at least this many times as long as it was at first."""
        trace, sample = self._trace, self._sample
        if trace is not None and sample is not None:
            more = int(length * self._first_sweeps) - trace.sweeps
            if more > 0:
                self._chains.extend(trace, more)
                self._keep(trace, sample.shape, sample.log_a)

    def _closed_form(self, shape: float) -> Floats | None:
        if shape not in self._closed:
            problem = self.bench.targets.problem
            form = closed_form(problem.space, problem.kernel.matrix(shape))
            self._closed[shape] = None if form is None else form.log_c()
        return self._closed[shape]

    def _from_always(self, logs: Floats) -> Floats:
        always = self.bench.targets.problem.space.always
        return np.append(np.full(len(always), -np.inf), logs)

    @cached_property
    def _chains(self) -> Chains:
        return Chains.empty(self.bench, GROUPS)

    @cached_property
    def _binomial_ratios(self) -> Floats:
        space = self.bench.targets.problem.space
        return np.diff(log_binomials(len(space.optional), space.spare_terms))

    def _flatten(self, shape: float, log_c: Floats) -> None:
        """Adapt a[s] from this guess until the chains visit all sizes alike."""
        chains, reach, targets = self._chains, self._reach, self.bench.targets
        chains.tuning = chains.tuning._replace(length=reach + 8)
        for round_ in range(_MOST_ROUNDS):
            with np.errstate(invalid="ignore"):
                ratios = self._filled(np.diff(log_c))
            flat = -np.append(0.0, np.cumsum(ratios))
            flat[reach + 1 :] = -np.inf
            log_a = self._from_always(flat)
            chains.drop_impossible(shape, log_a)
            density = targets.prior(shape, log_a)
            trace = chains.start(density, 2 * reach + 4 * round_ + 8)
            ratios = _log_ratios(trace.flows.sum(axis=0), flat)
            log_c = np.append(0.0, np.cumsum(self._filled(ratios)))
            known = np.isfinite(ratios[:reach])
            complete = known.all() or ratios[known.argmin()] == -np.inf
            steps = (ratios[:reach] + np.diff(flat[: reach + 1]))[known]
            if complete and np.ptp(np.append(0.0, np.cumsum(steps))) < 2:
                break
        self._first_sweeps = chains.sweeps_in(_STAGE_SECONDS, 4 * reach + 8, 600)
        self._keep(chains.start(density, self._first_sweeps), shape, log_a)

    def _keep(self, trace: Trace, shape: float, log_a: Floats) -> None:
        self._trace = trace
        self._sample = Sample.of(self.bench, trace, _MOST_MODELS, shape, log_a, None)

    def _filled(self, ratios: Floats) -> Floats:
        """Continue the known log ratios as those of binomial coefficients would go."""
        excess = np.append(0.0, ratios - self._binomial_ratios)
        last = np.maximum.accumulate(np.isfinite(excess) * np.arange(len(excess)))
        return excess[last[1:]] + self._binomial_ratios

    def _estimate(self, shape: float, leave_out: int | None) -> Floats:
        """log c by number of optional terms; beyond the reach it is a guess."""
        sample, trace = self._sample, self._trace
        assert sample is not None and trace is not None
        first = len(self.bench.targets.problem.space.always)
        flat = sample.log_a[first:]
        flows = trace.flows[np.arange(GROUPS) != leave_out].sum(axis=0)
        ratios = _log_ratios(flows, flat)
        log_c = np.append(0.0, np.cumsum(self._filled(ratios)))
        # Sizes with few models are known from their cores, and the rest from them.
        covered = sample.coverage(leave_out)[first:] >= _WELL_COVERED
        totals = sample.log_totals(leave_out)[first:][covered] - flat[covered]
        if covered.any():
            places = np.flatnonzero(covered)
            log_c += np.interp(np.arange(len(flat)), places, totals - log_c[covered])
        log_c[1:][np.cumsum(ratios == -np.inf) > 0] = -np.inf
        if shape == sample.shape:
            return log_c
        moved = sample.log_density(shape, sample.log_a, None) - sample.logs
        log_weights = sample.log_weights(leave_out)
        drawn = np.flatnonzero(sample.log_sums(log_weights)[first:] > -np.inf)
        shifts = sample.log_sums(log_weights + moved)[first:]
        nearest = np.searchsorted(drawn, np.arange(len(flat)))
        return log_c + shifts[drawn[np.minimum(nearest, len(drawn) - 1)]]


def _log_ratios(flows: Floats, log_a: Floats) -> Floats:
    """log c[s + 1] / c[s]: -inf if nothing can be added, and NaN if it is unknown."""
    stayed, grew = flows[STAYED, :-1], flows[GREW, :-1] + flows[BLOCKED, 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(grew / stayed) - np.diff(log_a)
    return np.where((stayed > 0) & (log_a[1:] > -np.inf), ratios, np.nan)
