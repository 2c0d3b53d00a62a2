"""The probability of holding any of some terms, from a shortlist of models."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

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

    def counts(self, terms: Sequence[int] | Ints) -> Ints:
        """How many of the terms each model holds."""
        starts, rows = self.held.indptr, self.held.indices
        some = [rows[starts[term] : starts[term + 1]] for term in set(terms)]
        return np.bincount(
            np.concatenate([rows[:0], *some]), minlength=len(self.weights)
        )

    def prob_any(self, terms: Sequence[int] | Ints) -> float:
        """The models' share, corrected by a regression on the number that they hold.

        That number's true mean is the sum of the terms' probabilities, which are more
        precise than a sample of models. Terms that exclude each other get just that sum.
        """
        counts, probs = self.counts(terms), self.inclusion[sorted(set(terms))]
        share, mean = self.weights @ (counts > 0), self.weights @ counts
        variance = self.weights @ (counts - mean) ** 2
        slope = mean * (1 - share) / variance if variance > 1e-12 else 1.0
        estimate = share + slope * (probs.sum() - mean)
        return float(min(max(estimate, probs.max(initial=0)), probs.sum(), 1))

    def alone(self, terms: Sequence[int]) -> Floats:
        """For each term, the chance that a model with it has none of these."""
        missed = self.weights * (self.counts(terms) == 0)
        both = self.held.T @ np.column_stack([missed, self.weights])
        return (both[:, 0] + 1e-300) / (both[:, 1] + 1e-300)
