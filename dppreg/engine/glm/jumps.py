"""Whole models, drawn afresh from a mixture that is fitted to the chains' past.

A chain that changes one term at a time takes hundreds of fits to forget its size, or to
pass from one set of terms that separates the data to another. One accepted jump does both.
Within a class of the mixture, terms are independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logit, softmax

from dppreg.engine.models import Models
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: The classes, and the rounds of EM that fit them.
_CLASSES, _ROUNDS = 32, 20
#: A model that is seldom proposed would hold the chain. So each class has so many models'
#: worth of the whole past, which holds so many terms at random.
_SHRINKAGE, _SURPRISES = 10.0, 0.2
#: The weight of each of two classes that look for modes which the past has missed.
_BROAD = 0.08


@dataclass(frozen=True, eq=False)
class Jumps:
    #: By class, its probability; and by term and class, the chance that it is held.
    weights: Floats
    chances: Floats

    @classmethod
    def of(cls, past: list[Model], n_terms: int, always: Model = ()) -> "Jumps":
        held, floor = _held(past, n_terms), _SURPRISES / n_terms
        shares = (held.mean(axis=0)[:, None] + floor) / (1 + 2 * floor)
        seeds = held[np.linspace(0, len(past) - 1, _CLASSES).astype(int)].toarray()
        jumps = cls(np.ones(_CLASSES), (seeds.T + shares) / 2)
        for _ in range(_ROUNDS):
            members = softmax(jumps._by_class(held), axis=1)
            counts = members.sum(axis=0) + _SHRINKAGE
            chances = (held.T @ members + _SHRINKAGE * shares) / counts
            jumps = cls(counts / counts.sum(), chances)
        flat = np.full_like(shares, min((shares.sum() + 2) / n_terms, 0.5))
        flat[list(always)] = shares[list(always)]
        weights = np.append((1 - 2 * _BROAD) * jumps.weights, [_BROAD, _BROAD])
        return cls(weights, np.hstack([jumps.chances, flat, (flat + shares) / 2]))

    @cached_property
    def shares(self) -> Floats:
        return self.chances @ self.weights

    def draw(self, count: int, rng: np.random.Generator) -> list[Model]:
        chances = self.chances.T[rng.choice(len(self.weights), count, p=self.weights)]
        held = rng.random(chances.shape) < chances
        return Models.sized(np.nonzero(held)[1], held.sum(axis=1)).tuples()

    def log_probs(self, models: list[Model]) -> Floats:
        return log_sum(self._by_class(_held(models, len(self.chances))), axis=1)

    def _by_class(self, held: Any) -> Floats:
        odds, empty = self._logs
        return held @ odds + empty

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        return logit(self.chances), np.log1p(-self.chances).sum(axis=0) + np.log(
            self.weights
        )


def _held(models: list[Model], n_terms: int) -> Any:
    from scipy.sparse import csr_array

    own = Models.of(models)
    return csr_array(
        (np.ones(len(own.terms)), own.terms, own.ends), (len(own), n_terms)
    )
