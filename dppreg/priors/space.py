"""The allowed models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from dppreg.support.types import Floats, Ints

#: A model: the indices of its terms, in increasing order.
Model = tuple[int, ...]

_STATES = 4000


@dataclass(frozen=True)
class ModelSpace:
    """Every model that holds `always`, adds some of `optional` and obeys the limits.

    Attributes
    ----------
    widths
        The number of columns of each term; columns are in term order.
    parents
        For each term, the earlier optional terms that a model needs beside it.
    max_terms, max_columns
        Limits on a whole model, `always` included.
    log_odds
        By term, the log of its factor on a model's prior weight; empty if all are 0.
    full_rank
        Whether a model with any aliased column has likelihood zero, as in 0.1.0.
    """

    widths: tuple[int, ...]
    parents: tuple[Model, ...]
    always: Model
    optional: Model
    max_terms: int
    max_columns: int
    log_odds: tuple[float, ...] = ()
    full_rank: bool = False

    @property
    def n_terms(self) -> int:
        return len(self.widths)

    @cached_property
    def starts(self) -> Ints:
        """Term j has the columns from starts[j] up to starts[j + 1]."""
        return np.cumsum((0, *self.widths))

    def columns(self, terms: Sequence[int]) -> Ints:
        """The columns of these terms, in the order given."""
        starts = self.starts
        spans = (range(starts[term], starts[term + 1]) for term in terms)
        return np.array([column for span in spans for column in span], dtype=np.intp)

    @cached_property
    def has_heredity(self) -> bool:
        return any(self.parents[term] for term in self.optional)

    @cached_property
    def has_groups(self) -> bool:
        return any(self.widths[term] > 1 for term in self.optional)

    @property
    def has_column_limit(self) -> bool:
        return self.max_columns < sum(self.widths)

    @cached_property
    def spare_columns(self) -> int:
        """The most columns that a model may add to `always`."""
        return self.max_columns - sum(self.widths[term] for term in self.always)

    @cached_property
    def spare_terms(self) -> int:
        """The most terms that a model may add to `always`."""
        narrowest = np.cumsum(sorted(self.widths[term] for term in self.optional))
        fit = int(np.searchsorted(narrowest, self.spare_columns, side="right"))
        return min(fit, self.max_terms - len(self.always))

    @property
    def largest_size(self) -> int:
        return len(self.always) + self.spare_terms

    @cached_property
    def most_columns(self) -> int:
        """No allowed model has more columns."""
        widest = sorted(self.widths, reverse=True)[: self.max_terms]
        return min(self.max_columns, sum(widest))

    @cached_property
    def only_size_limits(self) -> bool:
        """Whether every set of at most `spare_terms` optional terms is allowed."""
        widest = sorted((self.widths[term] for term in self.optional), reverse=True)
        fits = sum(widest[: self.spare_terms]) <= self.spare_columns
        return fits and not self.has_heredity

    @cached_property
    def _optional(self) -> frozenset[int]:
        return frozenset(self.optional)

    def allows(self, model: Sequence[int]) -> bool:
        held = set(model)
        return (
            held.difference(self._optional) == set(self.always)
            and len(held) <= self.max_terms
            and sum(self.widths[term] for term in held) <= self.max_columns
            and all(held.issuperset(self.parents[term]) for term in held)
        )

    def closure(self, terms: Sequence[int]) -> Model:
        """The smallest model that holds these terms, whatever the limits."""
        needed = (q for term in terms for q in (term, *self.parents[term]))
        return tuple(sorted({*self.always, *needed}))

    def removable(self, model: Sequence[int]) -> set[int]:
        """The terms that could each be left out."""
        return set(model).difference(self.always, *(self.parents[t] for t in model))

    def in_order(self, model: Sequence[int]) -> Model:
        """`always` first. Of columns that overlap, it is the later that are aliased."""
        return (*self.always, *(term for term in model if term in self._optional))

    @cached_property
    def unlimited(self) -> "ModelSpace":
        """Without the limits on size; this very space if they rule nothing out."""
        columns = sum(self.widths)
        if self.max_terms >= self.n_terms and self.max_columns >= columns:
            return self
        return replace(self, max_terms=self.n_terms, max_columns=columns)

    def models(self) -> list[Model]:
        """Every allowed model. Saved results depend on the order."""
        models = [self.always]
        for term in self.optional:
            wider = (tuple(sorted((*model, term))) for model in models)
            models += list(filter(self.allows, wider))
        return models

    def within(self, terms: Iterable[int]) -> "ModelSpace":
        """The allowed models that add only these terms to `always`."""
        kept = set(terms)
        optional = (t for t in self.optional if kept.issuperset((t, *self.parents[t])))
        return replace(self, optional=tuple(optional))

    @property
    def log_count(self) -> float:
        """The log of the number of models."""
        return self._census[0]

    @property
    def count_is_exact(self) -> bool:
        """`log_count` is an estimate for the largest irregular spaces."""
        return self._census[1]

    @cached_property
    def _census(self) -> tuple[float, bool]:
        if self.only_size_limits:
            by_size = log_binomials(len(self.optional), self.spare_terms)
            return float(np.logaddexp.reduce(by_size)), True
        # Decide the terms in turn. All that matters of a partial model is its size,
        # its columns and the parents that it holds, so those that agree are merged.
        needed = sorted({q for term in self.optional for q in self.parents[term]})
        slot = {term: 2 + i for i, term in enumerate(needed)}
        state = np.zeros((1, 2 + len(needed)), dtype=np.int32)
        log_weight, exact = np.zeros(1), True
        rng = np.random.default_rng(0)
        to_key = rng.integers(2**62, size=state.shape[1])
        for term in self.optional:
            fits = state[:, 0] < self.spare_terms
            fits &= state[:, 1] + self.widths[term] <= self.spare_columns
            fits &= state[:, [slot[q] for q in self.parents[term]]].all(axis=1)
            grown = state[fits]
            grown[:, :2] += (1, self.widths[term])
            if term in slot:
                grown[:, slot[term]] = 1
            state = np.concatenate([state, grown])
            log_weight = np.concatenate([log_weight, log_weight[fits]])
            if len(state) > 2 * _STATES:
                keys = state @ to_key
                order = np.argsort(keys)
                firsts = np.flatnonzero(np.diff(keys[order], prepend=keys.min() - 1))
                state = state[order[firsts]]
                log_weight = np.logaddexp.reduceat(log_weight[order], firsts)
            if len(state) > 2 * _STATES:
                # Sample within strata of size and of parents held, since the partial
                # models with the most completions are rare.
                strata = state[:, 0] * state.shape[1] + state[:, 2:].sum(axis=1)
                counts = np.bincount(strata)
                keep = np.minimum(
                    _STATES / np.count_nonzero(counts) / counts[strata], 1
                )
                kept = rng.random(len(state)) < keep
                state, log_weight = state[kept], (log_weight - np.log(keep))[kept]
                exact = False
        return float(np.logaddexp.reduce(log_weight)), exact


def log_binomials(count: int, largest: int) -> Floats:
    """log C(count, s) for s from 0 to `largest`."""
    sizes = np.arange(largest + 1.0)
    return gammaln(count + 1) - gammaln(sizes + 1) - gammaln(count - sizes + 1)


def build_space(
    widths: Sequence[int],
    parents: Sequence[Model],
    always: Sequence[int] = (),
    max_terms: int | None = None,
    max_columns: int | None = None,
) -> ModelSpace:
    """Make a space whose `always` is closed under `parents` and fits the limits."""
    forced = {q for term in always for q in (term, *parents[term])}
    return ModelSpace(
        widths=tuple(widths),
        parents=tuple(tuple(q for q in some if q not in forced) for some in parents),
        always=tuple(sorted(forced)),
        optional=tuple(term for term in range(len(widths)) if term not in forced),
        max_terms=min(len(widths), len(widths) if max_terms is None else max_terms),
        max_columns=sum(widths)
        if max_columns is None
        else max(max_columns, sum(widths[term] for term in forced)),
    )
