"""The probability of holding any of some terms, from a shortlist of models."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from dppreg.engine.models import Models
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Coverage:
    """Weighted models, as a sparse matrix by term, and each term's probability."""

    held: Any
    weights: Floats
    inclusion: Floats

    @classmethod
    def of(
        cls, models: Sequence[Model], weights: Floats, inclusion: Floats
    ) -> "Coverage":
        from scipy.sparse import csr_matrix

        terms = np.fromiter(chain.from_iterable(models), np.intp)
        ends = np.cumsum([0, *map(len, models)])
        shape = len(models), len(inclusion)
        held = csr_matrix((np.ones(len(terms)), terms, ends), shape).tocsc()
        return cls(held, weights, inclusion)

    def among(self, terms: Ints) -> "Coverage":
        """The same for these terms only, numbered from 0. Like models are merged."""
        held = self.held[:, terms]
        keys = held @ np.random.default_rng(0).random(len(terms))
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.bincount(places, self.weights).astype(float)
        return Coverage(held[firsts], weights, self.inclusion[terms])

    @cached_property
    def _rows(self) -> Models:
        """For each term, the models that hold it."""
        return Models(self.held.indices, self.held.indptr)

    def counts(self, terms: Sequence[int] | Ints) -> Ints:
        """How many of the terms each model holds."""
        rows = self._rows.take(np.fromiter(set(terms), np.intp)).terms
        return np.bincount(rows, minlength=len(self.weights))

    def prob_any(self, terms: Sequence[int] | Ints) -> float:
        """The models' share, corrected by a regression on the number that they hold.

        That number's true mean is the sum of the terms' probabilities, which are more
        precise than a sample of models. Terms that exclude each other get just that sum.
        """
        counts, probs = self.counts(terms), self.inclusion[sorted(set(terms))]
        share, mean = self.weights @ (counts > 0), self.weights @ counts
        estimate = _corrected(
            share, mean, self.weights @ (counts - mean) ** 2, probs.sum()
        )
        return float(min(max(estimate, probs.max(initial=0)), probs.sum(), 1))

    def without_each(self, terms: Sequence[int]) -> Floats:
        """For each of these terms, at least `prob_any` of the others, up to rounding."""
        counts, probs, weights = self.counts(terms), self.inclusion[terms], self.weights
        share, mean = weights @ (counts > 0), weights @ counts
        parts = np.column_stack([counts == 1, counts > 0, counts - mean])
        only, own, along = (self.held.T @ (weights[:, None] * parts))[terms].T
        variance = weights @ (counts - mean) ** 2 - 2 * along + own * (1 - own)
        estimate = _corrected(share - only, mean - own, variance, probs.sum() - probs)
        return np.maximum(estimate, probs.max())

    def alone(self, terms: Sequence[int], pools: Ints) -> Floats:
        """For each term, the chance that a model with it has none of these.

        Other terms that have the same positive number in `pools` get their average.
        """
        missed = self.weights * (self.counts(terms) == 0)
        both = self.held.T @ np.column_stack([missed, self.weights])
        pools = pools.copy()
        pools[terms] = 0
        for column in both.T:
            column[pools > 0] = np.bincount(pools, column)[pools[pools > 0]]
        return (both[:, 0] + 1e-300) / (both[:, 1] + 1e-300)


def _corrected(share: Any, mean: Any, variance: Any, true_mean: Any) -> Any:
    slope = np.where(
        variance > 1e-12, mean * (1 - share) / np.maximum(variance, 1e-12), 1
    )
    return share + slope * (true_mean - mean)
