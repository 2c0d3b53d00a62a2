"""Which of a design's terms are chosen among, and which are adjusted for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppreg.formula.design import Design
from dppreg.support.types import Floats, Ints


@dataclass(frozen=True)
class Roles:
    """An engine numbers only the candidates, and this maps them back.

    Attributes
    ----------
    candidates
        The design's term for each of the engine's. One comes after those it needs.
    needs
        For each of the engine's terms, those on which the kernel takes its residuals.
    treatments, confounders
        The terms whose effect is wanted, and those found to predict them.
    """

    candidates: tuple[int, ...]
    adjusted: tuple[int, ...]
    needs: tuple[tuple[int, ...], ...]
    treatments: tuple[int, ...] = ()
    confounders: tuple[int, ...] = ()

    def in_design(self, model: Sequence[int]) -> tuple[int, ...]:
        """The design's terms that one of the engine's models stands for."""
        return tuple(sorted([*self.adjusted, *(self.candidates[t] for t in model)]))

    def by_term(self, probs: Floats) -> Floats:
        """Probabilities in the design's order, with 1 for an adjusted term."""
        spread = np.ones(len(self.candidates) + len(self.adjusted))
        spread[list(self.candidates)] = probs
        return spread


def columns_of(design: Design, terms: Sequence[int]) -> Ints:
    columns = [column for term in terms for column in design.terms[term].columns]
    return np.array(columns, dtype=np.intp)
