"""The design: what the other rooms get from a formula and its data."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.labels import index_from_state, index_to_state
from dppreg.formula import state as stored
from dppreg.formula.algebra import Mention, expand
from dppreg.formula.assembly import Coding
from dppreg.formula.blueprint import Blueprint
from dppreg.formula.clusters import Clusters
from dppreg.formula.precoded import Precoded
from dppreg.formula.scope import Captured
from dppreg.formula.syntax import parse_expression
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, row_name, suggestion


@dataclass(frozen=True)
class Term:
    """Columns that enter and leave a model together.

    Attributes
    ----------
    name : str
        As the formula writes it; a plain column has its plain name.
    columns : tuple of int
        Its columns of `Design.X`, which are adjacent.
    parents : tuple of int
        All its lower-order terms that the design has. They come before it.
    """

    name: str
    columns: tuple[int, ...]
    parents: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class NewRows:
    """New data, coded as the training data was.

    Attributes
    ----------
    X : ndarray of shape (m, P)
        Zero in the columns of terms not asked for, NaN where a value is missing.
    offset : ndarray of shape (m,) or None
    index : pandas.Index
    """

    X: Floats
    offset: Floats | None
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Design:
    """A response, a matrix of predictors, and how they were made.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The response in the rows used. The offset is not subtracted.
    X : ndarray of shape (n, P)
        Finite, in Fortran order and the data's units, with no intercept column.
    offset, weights : ndarray of shape (n,) or None
        Weights are positive.
    intercept : bool
    response : str
    formula : str or None
        None for a design made from arrays.
    columns : tuple of str
        Unique labels, in the style of statsmodels.
    terms : tuple of Term
        Each after its parents; from a formula, by degree and then as written.
    index : pandas.Index
        The labels of the rows used.
    n_missing : int
        The number of rows dropped for missing values.
    notes : tuple of str
        Sentences on all that was dropped or retyped; some are a `Caution`.
    blueprint : Blueprint
        The record that `new_rows` replays.
    sources : dict
        What a plot of a term needs beside X; see `sources_of`.
    event : str or None
        The level that y = 1 stands for, if the response is a factor.
    offset_arguments : tuple of str
        Which of the arguments ``offset`` and ``exposure`` made the offset.
    clusters : Clusters or None
        None unless the fit is to be robust.
    times : ndarray of shape (n, 2) or None
        For survival, each row's start (or -inf) and stop. Then y marks the events.

    Examples
    --------
    >>> from dppreg.formula import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "x": [1, 2, 3, 6], "f": ["a", "b", "b", "a"]}
    >>> design = design_from_formula("y ~ center(x) + f", data)
    >>> design.term_index("center( x )")
    0
    >>> design.new_rows({"x": 10, "f": "b"}, [0, 1]).X
    array([[7., 1.]])
    """

    y: Floats
    X: Floats
    offset: Floats | None
    weights: Floats | None
    intercept: bool
    response: str
    formula: str | None
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    index: pd.Index
    n_missing: int
    notes: tuple[str, ...]
    blueprint: Blueprint = field(repr=False)
    sources: dict[str, Any] = field(default_factory=dict, repr=False, kw_only=True)
    event: str | None = None
    offset_arguments: tuple[str, ...] = ()
    clusters: Clusters | None = None
    times: Floats | None = None

    @property
    def has_level(self) -> bool:
        """Whether a constant is fitted anyway, by an intercept or a baseline hazard."""
        return self.intercept or self.times is not None

    @cached_property
    def origin(self) -> Floats:
        """The row at which the slopes add nothing. A hazard is relative to the mean row's."""
        if self.times is None:
            return np.zeros(len(self.columns))
        return self.row_weights @ self.X / self.row_weights.sum()

    @cached_property
    def strata(self) -> Ints:
        """Each row's stratum, from 0."""
        found = np.zeros(len(self.y), dtype=np.int64)
        for codes in self._strata_codes:
            found = np.unique(found * (codes.max() + 1) + codes, return_inverse=True)[1]
        return found

    def strata_of(self, newdata: Any, index: pd.Index, strict: bool) -> Ints:
        """Those of new rows, or -1. One that is new is an error if ``strict``."""
        if not self.blueprint.strata:
            return np.zeros(len(index), dtype=np.int64)
        known = dict(
            zip(zip(*self._strata_codes, strict=True), self.strata, strict=True)
        )
        codes = self.blueprint.replay_strata(newdata, strict)
        found = np.array([known.get(tuple(row), -1) for row in codes], dtype=np.int64)
        if strict and (new := (found < 0) & (codes >= 0).all(axis=1)).any():
            raise ValueError(
                f"The fit had no row in the stratum of {row_name(index, int(new.argmax()))} "
                'of newdata. With unseen="nan" such a row gets NaN.'
            )
        return found

    @property
    def _strata_codes(self) -> list[Ints]:
        variables = self.blueprint.variables
        return [self.sources[variables[v].name] for v in self.blueprint.strata]

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def without_offset(self) -> Design:
        """The design, for new rows that need not have the columns of the offset."""
        return replace(self, blueprint=replace(self.blueprint, offsets=()))

    @property
    def without_rows(self) -> Design:
        """The terms, and their recipe for new rows."""
        return replace(
            self, y=np.empty(0), X=np.empty((0, len(self.columns))), offset=None,
            weights=None, index=pd.RangeIndex(0), sources={}, clusters=None,
            times=None,
        )  # fmt: skip

    def term_index(self, name: Any) -> int:
        """Return the position of a term, however it is spaced, quoted or ordered."""
        text = str(name)
        names = [term.name for term in self.terms]
        if text in names:
            return names.index(text)
        wanted = None
        with contextlib.suppress(ValueError):
            parsed = expand(parse_expression(text), text, ())
            if len(parsed.terms) == 1:
                wanted = {parsed.variables[v].key for v in parsed.terms[0]}
        for position, coding in enumerate(
            self.blueprint.terms + self.blueprint.dropped
        ):
            if coding.name == text or (wanted and self._keys(coding) == wanted):
                if position < len(names):
                    return position
                raise ValueError(
                    f"The term {text!r} was dropped, because it is constant, aliased "
                    "or the response. Leave it out."
                )
        raise ValueError(
            f"{text!r} is not a term of the model. {suggestion(text, names, 'terms')}"
        )

    def _keys(self, coding: Coding) -> set[Any]:
        keys = set()
        for v in coding.variables:
            name, recipe = self.blueprint.variables[v][:2]
            bare = recipe is None or recipe.columns == [name]
            keys.add(Mention(name, None if bare or not recipe else recipe.source).key)
        return keys

    def new_rows(
        self, newdata: Any, terms: Sequence[int], unseen: str = "raise"
    ) -> NewRows:
        """Code new data, reading only what ``terms`` and the offset need.

        With ``unseen="nan"``, a level that the fit has not seen counts as missing.
        """
        if not isinstance(unseen, str) or unseen not in ("raise", "nan"):
            raise ValueError(f"unseen must be 'raise' or 'nan', not {unseen!r}.")
        terms = [int(t) for t in terms]
        blocks, offset, index = self.blueprint.replay(newdata, terms, unseen == "raise")
        X = np.zeros((len(index), len(self.columns)), order="F")
        for t, block in zip(terms, blocks, strict=True):
            columns = self.terms[t].columns
            X[:, columns[0] : columns[-1] + 1] = block
        return NewRows(X, offset, index)

    def to_state(self) -> dict[str, Any]:
        """Return the design as plain Python values and NumPy arrays."""
        precoded = self.blueprint.precoded
        return {
            "version": stored.VERSION,
            "y": self.y,
            "X": self.X,
            "offset": self.offset,
            "weights": self.weights,
            "intercept": self.intercept,
            "response": self.response,
            "event": self.event,
            "offset_arguments": self.offset_arguments,
            "clusters": self.clusters and tuple(self.clusters),
            "times": self.times,
            "formula": self.formula,
            "columns": self.columns,
            "terms": [(term.name, term.columns, term.parents) for term in self.terms],
            "index": index_to_state(self.index),
            "n_missing": self.n_missing,
            "notes": tuple(map(str, self.notes)),
            "cautions": [str(n) for n in self.notes if isinstance(n, Caution)],
            "blueprint": stored.blueprint_to_state(self.blueprint),
            "sources": list(self.sources.items()),
            "precoded": precoded and (precoded.labels, precoded.captured.frozen),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Design:
        """Rebuild a design from `to_state`. None of the caller's code is run."""
        if state["version"] > stored.VERSION:
            raise ValueError(
                "This design was saved by a newer dppreg. Upgrade dppreg to read it."
            )
        blueprint = stored.blueprint_from_state(state["blueprint"])
        if state.get("precoded"):
            labels, frozen = state["precoded"]
            blueprint = replace(blueprint, precoded=Precoded(labels, Captured(frozen)))
        return cls(
            y=state["y"],
            X=np.asfortranarray(state["X"]),
            offset=state["offset"],
            weights=state["weights"],
            intercept=state["intercept"],
            response=state["response"],
            formula=state["formula"],
            columns=tuple(state["columns"]),
            terms=tuple(Term(n, tuple(c), tuple(p)) for n, c, p in state["terms"]),
            index=index_from_state(state["index"]),
            n_missing=state["n_missing"],
            notes=tuple(
                Caution(note) if note in state.get("cautions", ()) else note
                for note in state["notes"]
            ),
            blueprint=blueprint,
            sources=dict(state.get("sources", ())),
            event=state.get("event"),
            offset_arguments=tuple(state.get("offset_arguments", ())),
            clusters=Clusters(*state["clusters"]) if state.get("clusters") else None,
            times=state.get("times"),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Design.from_state, (self.to_state(),)
