"""The distinct models of a trace, as an importance sample for other densities."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.models import Models
from dppreg.engine.sampler.chains import Bench, Trace
from dppreg.support.types import Bools, Floats, Ints

#: The draws are cut into this many consecutive groups, for the jackknife.
GROUPS = 8


def distinct(trace: Trace, most: int) -> tuple[Models, Floats]:
    """At most `most` models, by thinning, and their counts in each group."""
    keys = np.concatenate(trace.keys)
    kept = np.arange(len(keys))
    while True:
        _, first, index = np.unique(keys[kept], return_index=True, return_inverse=True)
        if len(first) <= most:
            break
        fewer = int(0.9 * len(kept) * most / len(first))
        kept = np.linspace(0, len(keys) - 1, fewer).astype(np.intp)
    cells = np.arange(len(kept)) * GROUPS // len(kept) * len(first) + index
    counts = np.bincount(cells, minlength=GROUPS * len(first)).reshape(GROUPS, -1)
    return Models.join(trace.models).take(kept[first]), counts.astype(float)


@dataclass(eq=False)
class Sample:
    """Models drawn from the density a[size] det(K_model), times the likelihood if any.

    A model's frequency is noisy, but its density is known exactly. So the models that
    are too likely to have been missed, the `core`, share their total frequency in
    proportion to their density; and that total gives the density's normaliser.

    With `by_size`, each size is a stratum that is normalised by itself.
    """

    bench: Bench
    models: Models
    counts: Floats
    shape: float
    log_a: Floats
    #: The hyperparameters of the likelihood, or None for a sample of the prior.
    hyper: Hyper | None
    by_size: bool = False
    _log_dets: dict[float, Floats] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        bench: Bench,
        trace: Trace,
        most: int,
        shape: float,
        log_a: Floats,
        hyper: Hyper | None,
    ) -> "Sample":
        models, counts = distinct(trace, most)
        models = models.including(bench.targets.problem.space.always)
        return cls(bench, models, counts, shape, log_a, hyper, by_size=hyper is None)

    @cached_property
    def k(self) -> Ints:
        return self.bench.targets.columns(self.models)

    @cached_property
    def rss(self) -> Floats:
        return self._paid(lambda: self.bench.targets.factor_data(self.models)[1])

    def log_dets(self, shape: float) -> Floats:
        if shape not in self._log_dets:
            logs = self._paid(lambda: self.bench.targets.log_dets(self.models, shape))
            self._log_dets[shape] = logs
        return self._log_dets[shape]

    def _paid(self, factor: Callable[[], Floats]) -> Floats:
        rows = self.bench.targets.X.shape[1]
        self.bench.spent += 1e-9 * rows * float(self.k @ (1 + self.k / 12))
        return factor()

    def log_density(self, shape: float, log_a: Floats, hyper: Hyper | None) -> Floats:
        """Of each model, under the same or other hyperparameters."""
        logs = log_a[self.models.sizes] + self.log_dets(shape)
        if hyper is None:
            return logs
        return logs + self.bench.targets.likelihood(hyper).log(self.k, self.rss)

    @cached_property
    def logs(self) -> Floats:
        """The density that the models were drawn from."""
        # A pivot at the edge of rounding can be positive in one order and not another.
        return np.maximum(self.log_density(self.shape, self.log_a, self.hyper), -1e300)

    @cached_property
    def _strata(self) -> Ints:
        return self.models.sizes * self.by_size

    def _sums(self, values: Floats) -> Floats:
        count = len(self.log_a) if self.by_size else 1
        return np.bincount(self._strata, values, count).astype(float)

    def _maxima(self, values: Floats) -> Floats:
        tops = np.full(len(self.log_a) if self.by_size else 1, -np.inf)
        np.maximum.at(tops, self._strata, values)
        return tops

    def log_sums(self, logs: Floats) -> Floats:
        """log sum exp within each stratum."""
        tops = np.maximum(self._maxima(logs), -1e300)
        with np.errstate(divide="ignore"):
            return tops + np.log(self._sums(np.exp(logs - tops[self._strata])))

    @cached_property
    def core(self) -> Bools:
        """The models above every one that fewer than three groups have seen."""
        rare = np.count_nonzero(self.counts, axis=0) < 3
        bar = self._maxima(np.where(rare, self.logs, -1e300))
        return self.logs > bar[self._strata] + 1e-9

    @cached_property
    def _log_core(self) -> Floats:
        return self.log_sums(np.where(self.core, self.logs, -np.inf))

    def _counts(self, leave_out: int | None) -> Floats:
        counts = self.counts.sum(axis=0)
        return counts if leave_out is None else counts - self.counts[leave_out]

    def coverage(self, leave_out: int | None = None) -> Floats:
        """The core's share of the draws in each stratum."""
        counts = self._counts(leave_out)
        return self._sums(counts * self.core) / np.maximum(self._sums(counts), 1)

    def log_totals(self, leave_out: int | None = None) -> Floats:
        """The density's sum over each stratum; precise where `coverage` is high."""
        return self._log_core - np.log(np.maximum(self.coverage(leave_out), 1e-300))

    def log_weights(self, leave_out: int | None = None) -> Floats:
        """Each model's estimated probability within its stratum."""
        counts = self._counts(leave_out)
        with np.errstate(divide="ignore"):
            logs = np.log(counts / np.maximum(self._sums(counts), 1)[self._strata])
        totals = self.log_totals(leave_out)[self._strata[self.core]]
        logs[self.core] = self.logs[self.core] - totals
        return logs
