"""A trace's distinct draws, as an importance sample for other hyperparameters."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import hadamard

from dppreg.engine.models import Models
from dppreg.engine.sampler.chains import Chains, Trace
from dppreg.priors.normaliser import log_odds
from dppreg.support.linalg import log_sum
from dppreg.support.types import Bools, Floats, Ints

#: The draws are cut into this many consecutive groups. Each row of HALVES picks half of
#: them, and an estimate from those is about one standard error from that of all. So errors
#: are measured at their real size, where a jackknife would miss a bend or a bound.
GROUPS = 16
HALVES = hadamard(GROUPS)[1:] > 0


def labels(models: Models, n_terms: int) -> Ints:
    """A number for each model, which two share only by a chance of one in 2**64."""
    return models.sum(np.random.default_rng(0).integers(-(2**63), 2**63, n_terms))


@dataclass(eq=False)
class Pool:
    """Distinct pairs of a model and a node, from the density that `chains` aim at.

    A pair's frequency is noisy, but its density is known exactly. So those that are too
    likely to have been missed, the `core`, share their total frequency in proportion to
    their density.
    """

    chains: Chains
    models: Models
    #: For each pair a record of type DRAW, and its counts by group.
    draws: np.ndarray
    counts: Floats
    _log_dets: dict[float, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, chains: Chains, trace: Trace) -> "Pool":
        draws, models = trace.draws()
        keys = labels(models, chains.problem.space.n_terms) + draws["node"]
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        cells = np.arange(len(keys)) * GROUPS // len(keys) * len(first) + index
        counts = np.bincount(cells, minlength=GROUPS * len(first)).reshape(GROUPS, -1)
        return cls(chains, models.take(first), draws[first], counts.astype(float))

    @cached_property
    def log_fits(self) -> Floats:
        return self.chains.log_fits(self.draws)

    @cached_property
    def log_a(self) -> Floats:
        return self.chains.prior.log_a[self.draws["node"], self.draws["size"]]

    @cached_property
    def logs(self) -> Floats:
        """The density that the pairs were drawn from."""
        odds = self.models.sum(log_odds(self.chains.problem.space))
        return self.log_a + self.draws["log_det"] + odds + self.log_fits

    @cached_property
    def core(self) -> Bools:
        """The pairs above every one that fewer than three groups have seen."""
        rare = np.count_nonzero(self.counts, axis=0) < 3
        return self.logs > self.logs[rare].max(initial=-np.inf) + 1e-9

    @cached_property
    def _frequencies(self) -> Floats:
        """In each half, and last in all the draws."""
        counts = np.vstack([HALVES, np.ones(GROUPS)]) @ self.counts
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)

    def weights(self, half: int | None = None) -> Floats:
        """Each pair's estimated probability."""
        weights = self._frequencies[-1 if half is None else half].copy()
        if len(logs := self.logs[self.core]):
            weights[self.core] = weights[self.core].sum() * np.exp(logs - log_sum(logs))
        return weights

    def log_dets(self, shapes: Floats) -> Floats:
        """By shape and pair."""
        if len(drawn := self.chains.prior.shapes) == 1:
            self._log_dets[drawn[0]] = self.draws["log_det"]
        if new := [shape for shape in shapes if shape not in self._log_dets]:
            found = self.chains.log_dets(np.array(new), self.models)
            self._log_dets.update(zip(new, found, strict=True))
        return np.array([self._log_dets[shape] for shape in shapes])

    @cached_property
    def log_priors(self) -> Floats:
        """Of each pair's model, over all nodes and less its odds."""
        prior = self.chains.prior
        return log_sum(
            prior.log_a[:, self.models.sizes] + self.log_dets(prior.shapes), 0
        )

    def log_total(self) -> float:
        """The density's sum, by capture and recapture; NaN if nothing was recaptured.

        The pairs that half of the draws have seen hold a known mass, and the other half
        tells what share of the whole that is.
        """
        halves = self.counts.reshape(2, GROUPS // 2, -1).sum(axis=1)
        seen = halves > 0
        if not (seen[0] & seen[1]).any():
            return np.nan
        share = ((halves * seen[::-1]).sum(axis=1) / halves.sum(axis=1)).sum()
        return log_sum(np.concatenate([self.logs[half] for half in seen])) - np.log(
            share
        )

    @cached_property
    def smallest(self) -> Bools:
        return self.models.sizes == len(self.chains.problem.space.always)

    def log_total_by_smallest(self) -> float:
        """The same from the smallest model alone, to set others against that one."""
        smallest = self.smallest
        if not smallest.any():
            return np.nan
        return log_sum(self.logs[smallest]) - np.log(self.weights()[smallest].sum())
