"""Many models in two flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Models:
    """Model i holds terms[ends[i] : ends[i + 1]], in any order.

    Examples
    --------
    >>> models = Models.of([(2, 0), (), (1,)])
    >>> models.take(np.array([2, 0])).including((5,)).tuples()
    [(1, 5), (0, 2, 5)]
    """

    terms: Ints
    ends: Ints

    @classmethod
    def sized(cls, terms: Ints, sizes: Ints) -> "Models":
        ends = np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
        return cls(np.array(terms, dtype=np.int32), ends)

    @classmethod
    def of(cls, models: Sequence[Sequence[int]]) -> "Models":
        terms = np.array([term for model in models for term in model], dtype=np.int32)
        return cls.sized(terms, np.array([len(model) for model in models]))

    @classmethod
    def join(cls, parts: Sequence["Models"]) -> "Models":
        sizes = np.concatenate([part.sizes for part in parts])
        return cls.sized(np.concatenate([part.terms for part in parts]), sizes)

    def __len__(self) -> int:
        return len(self.ends) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.ends)

    def take(self, index: Ints) -> "Models":
        sizes = self.sizes[index]
        shifts = np.repeat(self.ends[index] + sizes - np.cumsum(sizes), sizes)
        return Models.sized(self.terms[shifts + np.arange(len(shifts))], sizes)

    def including(self, terms: Sequence[int]) -> "Models":
        """The same models with these further terms at the front of each."""
        if not terms:
            return self
        places = np.repeat(self.ends[:-1], len(terms))
        grown = np.insert(self.terms, places, np.tile(terms, len(self)))
        return Models.sized(grown, self.sizes + len(terms))

    def sum(self, by_term: Ints | Floats) -> Any:
        """For each model, the sum over its terms."""
        return np.diff(np.concatenate([[0], np.cumsum(by_term[self.terms])])[self.ends])

    def inclusion(self, weights: Floats, n_terms: int) -> Floats:
        """For each term, the sum over the models that hold it."""
        sums = np.bincount(self.terms, np.repeat(weights, self.sizes), n_terms)
        return sums.astype(float)

    def tuples(self) -> list[Model]:
        terms = self.terms.tolist()
        return [tuple(sorted(terms[a:b])) for a, b in pairwise(self.ends.tolist())]
