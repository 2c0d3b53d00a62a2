"""Turn terms and their variables' values into labelled columns of full rank."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, compress, product, repeat
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.suspects import code_note
from dppreg.formula.algebra import full_codings, lower_order
from dppreg.formula.aliasing import aliased_columns, constant_columns
from dppreg.formula.assembly import Coding, Variable, assemble
from dppreg.formula.blueprint import check_overflow
from dppreg.formula.design import Term
from dppreg.support.memory import require_fit
from dppreg.support.types import Bools, Floats
from dppreg.support.wording import counted, listing


@dataclass(frozen=True)
class Matrix:
    """The columns that were kept, and the terms that have any."""

    X: Floats
    columns: tuple[str, ...]
    terms: tuple[Term, ...]
    codings: tuple[Coding, ...]
    dropped: tuple[Coding, ...]
    notes: list[str]


def build_matrix(
    terms: Sequence[tuple[int, ...]],
    variables: Sequence[Variable],
    values: Sequence[Any],
    intercept: bool,
    weights: Floats | None,
    index: pd.Index,
    ready: Floats | None,
) -> Matrix:
    """Code ``terms``. ``ready`` is their columns, if all are plain columns."""
    if ready is not None:
        names = [variable.name for variable in variables[: len(terms)]]
        codings = [
            Coding(name, term, (False,), (0,))
            for name, term in zip(names, terms, strict=True)
        ]
        if "Intercept" not in names and not constant_columns(ready, intercept).any():
            singles = tuple(map(Term, names, terms, repeat(())))
            notes = code_note(names, ready)
            return Matrix(ready, tuple(names), singles, tuple(codings), (), notes)
        starts: Sequence[int] = range(len(terms) + 1)
        return full_rank(ready, codings, names, starts, variables, intercept, weights)

    remedy = "Use fewer terms."
    require_fit(len(index), len(terms), "The fit", remedy)
    factors = {v for v, variable in enumerate(variables) if variable.levels is not None}
    fulls = full_codings(terms, factors, intercept)
    names = _distinct(
        [":".join(variables[v].name for v in term) for term in terms],
        [len(term) == 1 and variables[term[0]].recipe is None for term in terms],
    )
    codings = [Coding(*parts, ()) for parts in zip(names, terms, fulls, strict=True)]
    widths = [coding.n_columns(variables) for coding in codings]
    if (widest := max(widths, default=0)) > 1:
        remedy = (
            f"The widest term, {names[widths.index(widest)]}, has {widest:,} columns: "
            "merge levels, lower a degree, or leave it out."
        )
    require_fit(len(index), sum(widths), "The fit", remedy)
    starts = [0, *accumulate(widths)]
    X = assemble(codings, variables, values, len(index))
    for coding, start, width in zip(codings, starts, widths, strict=False):
        if len(coding.variables) > 1:
            _check_product(
                X[:, start : start + width], coding, variables, values, index
            )
    labels = [label for c in codings for label in _labels(c, variables)]
    return full_rank(X, codings, labels, starts, variables, intercept, weights)


def full_rank(
    X: Floats,
    codings: Sequence[Coding],
    labels: list[str],
    starts: Sequence[int],
    variables: Sequence[Variable],
    intercept: bool,
    weights: Floats | None,
) -> Matrix:
    """Drop constant and aliased columns, in place. Term t begins at ``starts[t]``."""
    terms = [coding.variables for coding in codings]
    parents = lower_order(terms)
    # Treatment contrasts on levels that all occur are independent as they stand.
    sound = [len(t) == 1 and isinstance(variables[t[0]].contrast, int) for t in terms]
    widths = np.diff(starts)
    constant = constant_columns(X, intercept, ~np.repeat(np.array(sound, bool), widths))
    keep = ~constant
    for t, width in enumerate(widths.tolist()):
        if (parents[t] or width > 1) and not sound[t]:
            before = [
                j
                for q in parents[t]
                for j in range(starts[q], starts[q + 1])
                if keep[j]
            ]
            if own := [j for j in range(starts[t], starts[t + 1]) if keep[j]]:
                block = X.T[before + own].T
                keep[own] = ~aliased_columns(block, len(before), intercept, weights)

    kept_terms: list[Term] = []
    kept_codings, dropped = [], []
    position: dict[int, int] = {}
    flags, width = keep.tolist(), 0
    for t, coding in enumerate(codings):
        own_flags = flags[starts[t] : starts[t + 1]]
        kept = tuple(compress(range(len(own_flags)), own_flags))
        if not kept:
            dropped.append(coding._replace(kept=()))
            continue
        position[t] = len(kept_terms)
        above = parents[t] and [position[q] for q in parents[t] if q in position]
        span = tuple(range(width, width + len(kept)))
        kept_terms.append(Term(coding.name, span, tuple(above)))
        kept_codings.append(Coding(*coding[:3], kept))
        width += len(kept)

    notes = []
    if not keep.all() or dropped:
        crossed = np.repeat([len(term) > 1 for term in terms], widths)
        empty = [c.name for t, c in enumerate(codings) if starts[t] == starts[t + 1]]
        notes = _notes(labels, constant, keep, crossed, empty, intercept)
        for new, old in enumerate(np.flatnonzero(keep).tolist()):
            if new < old:
                X[:, new] = X[:, old]
        X = X[:, :width]
    columns = list(compress(labels, flags))
    plain = {v.name for v in variables if v.recipe is None}
    reserved = ["Intercept"] if intercept else []
    columns = _distinct(columns, [label in plain for label in columns], reserved)
    if intercept and "Intercept" in labels and "`Intercept`" in columns:
        notes.append(
            "The coefficient of the column named Intercept is labelled `Intercept`, "
            "in backticks, to tell it from the model's intercept."
        )
    notes += code_note(
        columns, X, np.array([label in plain for label in columns], bool)
    )
    return Matrix(
        X, tuple(columns), tuple(kept_terms), tuple(kept_codings), tuple(dropped), notes
    )


def _check_product(
    block: Floats,
    coding: Coding,
    variables: Sequence[Variable],
    values: Sequence[Any],
    index: pd.Index,
) -> None:
    """Raise if an interaction has left the range of floats, at either end."""
    peak = np.abs(block).max(axis=0)
    if not np.isfinite(peak).all():
        check_overflow(np.where(np.isnan(block), np.inf, block), coding.name, index)
    faint = peak < np.finfo(np.float64).tiny
    if faint.any():
        signs = {
            v: np.sign(values[v]) if variables[v].levels is None else values[v]
            for v in coding.variables
        }
        if assemble([coding], variables, signs, len(block))[:, faint].any():
            raise ValueError(
                f"{coding.name} is too small for a float: the product underflows. "
                "Rescale its columns."
            )


def _labels(coding: Coding, variables: Sequence[Variable]) -> list[str]:
    members = zip(coding.variables, coding.full, strict=True)
    parts = [variables[v].labels(full) for v, full in members]
    return [":".join(reversed(cell)) for cell in product(*reversed(parts))]


def _distinct(
    labels: list[str], plain: list[bool], reserved: Sequence[str] = ()
) -> list[str]:
    """Put backticks round a column's name where it reads like some other label."""
    if len({*labels, *reserved}) == len(labels) + len(reserved):
        return labels
    counts = Counter([*labels, *reserved])
    taken, result = set(reserved), []
    for label, is_plain in zip(labels, plain, strict=True):
        if is_plain and counts[label] > 1:
            counts[label] -= 1
            label = f"`{label}`"
        unique, copy = label, 1
        while unique in taken:
            copy += 1
            unique = f"{label}#{copy}"
        taken.add(unique)
        result.append(unique)
    return result


def _notes(
    labels: list[str],
    constant: Bools,
    keep: Bools,
    crossed: Bools,
    empty: list[str],
    intercept: bool,
) -> list[str]:
    aliased = ~keep & ~constant
    flat = "constant" if intercept else "zero"
    reasons = [
        (
            constant & ~crossed,
            "constant in the rows used; the intercept stands for a constant"
            if intercept
            else "zero in every row used",
        ),
        (constant & crossed, f"{flat} in the rows used, as for an empty cell"),
        (aliased & ~crossed, "aliased with the intercept or the rest of the term"),
        (
            aliased & crossed,
            "aliased with the rest of the interaction and its lower-order terms, as "
            "for an empty cell or a variable that needs centring",
        ),
    ]
    notes = []
    for mask, reason in reasons:
        if names := [labels[j] for j in np.flatnonzero(mask)]:
            what = (
                "the column" if len(names) == 1 else counted(len(names), "column") + ","
            )
            notes.append(f"Dropped {what} {listing(names)}: {reason}.")
    if empty:
        notes.append(
            f"Dropped {listing(empty)}: a factor with one level in the rows used is "
            "constant."
        )
    return notes
