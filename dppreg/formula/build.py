"""From terms and a table to a design: the steps that formulas and arrays share."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import check_text, is_placeholder
from dppreg.data.table import DataTable
from dppreg.formula.algebra import Expansion
from dppreg.formula.assembly import Variable
from dppreg.formula.blueprint import Blueprint, total_offset
from dppreg.formula.clusters import Clusters, read_clusters
from dppreg.formula.design import Design
from dppreg.formula.factors import Factor, resolve_contrast
from dppreg.formula.filling import fill_with_means
from dppreg.formula.matrix import build_matrix, full_rank
from dppreg.formula.offsets import add_up
from dppreg.formula.precoded import PatsyLayout
from dppreg.formula.reading import read_all
from dppreg.formula.response import Response
from dppreg.formula.rows import choose_rows, read_vector
from dppreg.formula.sources import sources_of
from dppreg.formula.variables import Reading
from dppreg.support.memory import require_fit
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, backticked, counted, listing, shown

_REMEDY = "Correct the data or the formula, or leave such rows out with subset=."
_SMALLER = "Use fewer rows or columns."


def build_design(
    response: Reading,
    expansion: Expansion,
    table: DataTable,
    *,
    formula: str | None,
    weights: Any,
    subset: Any,
    missing: str,
    namespace: Mapping[str, Any],
    layout: PatsyLayout | None = None,
    kind: Response,
    given_offsets: Mapping[str, Any],
    cluster: Any,
) -> Design:
    """Read the variables, choose the rows, settle the levels and code the terms.

    ``given_offsets`` has the arguments ``offset`` and ``exposure``, if they were given.
    With a ``layout`` the variables are columns coded already, which it groups in terms.
    """
    arrays = formula is None
    used = sorted({v for term in expansion.terms for v in term} | {*expansion.offsets})
    terms, offsets = expansion.terms, tuple(expansion.offsets)
    strata = tuple(i for i, v in enumerate(used) if v in expansion.strata)
    strata *= kind.has_baseline
    if len(used) < len(expansion.variables):
        number = {v: i for i, v in enumerate(used)}
        terms = [tuple(number[v] for v in term) for term in terms]
        offsets = tuple(number[v] for v in offsets)
    mentions = [expansion.variables[v] for v in used]
    readings, block = read_all(mentions, terms, offsets, table, namespace, arrays)
    vectors = {
        name: read_vector(table, namespace, given, name)
        for name, given in given_offsets.items()
    }
    groups = [] if cluster is None else [read_clusters(table, namespace, cluster)]
    everything = [response, *readings.values(), *vectors.values(), *groups]
    for reading in (readings[v] for v in offsets):
        if np.asarray(reading.values).ndim != 1:
            raise ValueError(
                f"{reading.name} has several columns, but an offset is one column."
            )

    for v, reading in readings.items() if missing == "mean" else ():
        if v not in offsets and not isinstance(reading.values, Factor):
            reading.missing = None

    rows = choose_rows(table, everything, weights, subset, missing, namespace)
    response.check(rows.positions, table.index, _REMEDY)
    y, event, rows = kind.numbers(response, rows, table.index)
    least = kind.least_rows(expansion.intercept)
    if rows.n < least:
        raise ValueError(
            f"Too few rows: the fit has {counted(rows.n, 'row')} and needs at least "
            f"{least}. {' '.join(rows.notes)}".strip()
        )
    for reading in everything[1:]:
        reading.check(rows.positions, table.index, _REMEDY)
    index = table.index if rows.positions is None else table.index[rows.positions]

    notes = [*expansion.notes, *rows.notes, *_reading_notes(everything, table)]
    # Strata need no columns, unless an interaction is coded against them.
    uncoded = set(strata).difference(*(term for term in terms if term[1:]))
    terms = [term for term in terms if term[0] not in uncoded]
    variables: list[Variable] = []
    if block is not None:
        require_fit(rows.n, len(terms), "The fit", _SMALLER, built=True)
        variables = [Variable(mention.name) for mention in mentions[: len(terms)]]
        if rows.positions is not None:
            block = block.T.take(rows.positions, axis=1).T
    values: list[Any] = [None] * len(variables)
    for reading in map(readings.__getitem__, range(len(variables), len(used))):
        value = reading.take(rows.positions)
        if isinstance(value, Factor):
            value = _settled(reading, value, index, arrays, kind.is_table(rows), notes)
        if len(values) in uncoded:
            variables.append(Variable(reading.name, reading.recipe, 1, value.levels, 0))  # type: ignore[union-attr]
        else:
            variables.append(_described(reading, value))
        values.append(value)

    means: dict[int, Any] = {}
    if missing == "mean":
        numeric = [v for v, own in enumerate(variables) if own.levels is None]
        gappy = {v: values[v] for v in numeric if v not in offsets}
        for v in gappy:  # an expression may have returned the user's own array
            values[v] = gappy[v] = gappy[v].copy() if block is None else block[:, v]
        means, said = fill_with_means([v.name for v in variables], gappy, rows.weights)
        notes += said

    offset = total_offset(offsets, values)
    if vectors:
        at = {
            name: np.asarray(own.take(rows.positions)) for name, own in vectors.items()
        }
        offset = add_up(at, index)
    kind.check(response.name, y, offset, expansion.intercept)
    intercept, clusters = expansion.intercept or kind.has_baseline, None
    for own in groups:
        labels: Any = own.take(rows.positions)
        clusters = Clusters(own.name, labels.codes.astype(np.intp))
        notes += _level_notes(
            own.name, [v for v in labels.levels if isinstance(v, str)]
        )
    if layout is None:
        matrix = build_matrix(
            terms, variables, values, intercept, rows.weights, index, block
        )
    else:
        assert block is not None
        variables = layout.variables
        starts = [0, *accumulate(map(len, layout.precoded.labels.values()))]
        matrix = full_rank(
            block,
            layout.codings,
            layout.labels,
            starts,
            variables,
            intercept,
            rows.weights,
        )
    sources = {variables[v].name: np.array(values[v].codes) for v in strata}
    if layout is None:
        sources |= sources_of(
            matrix.codings, variables, values, readings, rows.positions
        )
    return Design(
        y=y,
        X=matrix.X,
        offset=offset,
        weights=rows.weights,
        intercept=intercept and not kind.has_baseline,
        times=kind.times(response, rows, index),
        response=response.name,
        event=event,
        offset_arguments=tuple(vectors),
        clusters=clusters,
        formula=formula,
        columns=matrix.columns,
        terms=matrix.terms,
        index=index.copy(),
        n_missing=rows.n_missing,
        notes=(*notes, *matrix.notes),
        blueprint=Blueprint(
            tuple(variables),
            matrix.codings,
            matrix.dropped,
            offsets,
            tuple(table.names) if arrays else None,
            layout.precoded if layout else None,
            strata=strata,
            means=means,
        ),
        sources=sources,
    )


def _reading_notes(readings: list[Reading], table: DataTable) -> list[str]:
    notes = [note for reading in readings for note in reading.notes]
    inputs = dict.fromkeys(name for reading in readings for name in reading.inputs)
    if outside := [name for name in inputs if name not in table]:
        notes.append(
            f"Took {listing(outside)} from your variables, not from the data, and "
            "matched the rows by position."
        )
    if readings[0].kind == "logical":
        notes.append(f"The response {readings[0].name} is read as 1 for True, else 0.")
    if held := [reading.name for reading in readings if reading.kind == "object"]:
        notes.append(f"Read the Python objects in {listing(held)} as numbers.")
    for reading in readings[1:]:
        if reading.recipe is not None and reading.recipe.obstacle is not None:
            notes.append(
                f"{reading.name} cannot be computed for new rows, because "
                f"{reading.recipe.obstacle}."
            )
    return notes


def _settled(
    reading: Reading,
    factor: Factor,
    index: pd.Index,
    arrays: bool,
    table: bool,
    notes: list[str],
) -> Factor:
    """Return a factor on the levels that occur, having checked that it is one.

    In a ``table`` each row may have a level of its own.
    """
    name, levels = reading.name, factor.used()
    spelled = name if reading.recipe else backticked(name)
    insist = "make it a pandas Categorical" if arrays else f"write factor({spelled})"
    if reading.kind == "text":
        check_text(factor.codes, factor.levels, name, index, insist)
    if reading.kind in ("text", "category"):
        # A few repeats do not redeem an identifier whose columns would fill the memory.
        unique = len(levels) == len(factor)
        remove = "Drop the column" if arrays else f"Write '- {spelled}' to drop it"
        if (unique and not table) or len(levels) > max(1000, len(factor) / 2):
            raise ValueError(
                f"{name!r} has {len(levels):,} levels in {len(factor):,} rows, such as "
                f"{shown(levels[factor.recoded(levels).codes[0]])}, so it is an "
                f"identifier and not a predictor. {remove}, or make it the index."
            )
        if len(levels) > max(10, len(factor) / 2):
            note = (
                f"{name} is a factor with {len(levels):,} levels in {len(factor):,} rows. If "
                "it is an identifier or a measurement held as text, leave it out or convert it."
            )
            # It would then fit every row, and leave nothing to the other terms.
            notes.append(Caution(note) if unique else note)
        notes.extend(_level_notes(name, levels))
    if reading.kind != "logical" and len(levels) < len(factor.levels):
        kept = set(levels)
        unused = [shown(level) for level in factor.levels if level not in kept]
        notes.append(
            f"Dropped {counted(len(unused), 'unused level')} of {name}: "
            f"{listing(unused)}."
        )
    return factor.recoded(levels)


def _level_notes(name: str, levels: list[Any]) -> list[str]:
    notes = []
    blanks = [v for v in levels if is_placeholder(v) and v.strip().lower() != "none"]
    if blanks:
        notes.append(
            f"In {name}, {listing([shown(v) for v in blanks])} counts as a level, not "
            "as a missing value."
        )
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_folded(str(level)), []).append(shown(level))
    if alike := [group for group in spellings.values() if len(group) > 1]:
        notes.append(
            f"In {name}, levels that are spelt almost alike, such as "
            f"{listing(alike[0])}, are kept apart."
        )
    return notes


def _folded(text: str) -> str:
    """Drop what typing and encoding vary: case, accents, spaces and a final stop."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    unseen = ("Mn", "Zs", "Cc", "Cf")
    kept = "".join(c for c in letters if unicodedata.category(c) not in unseen)
    return kept.rstrip(".")


def _described(reading: Reading, value: Floats | Factor) -> Variable:
    name, recipe = reading.name, reading.recipe
    if not isinstance(value, Factor):
        return Variable(name, recipe, 1 if value.ndim == 1 else value.shape[1])
    if not isinstance(value.contrast, np.ndarray | list):
        what = f"A fit to the levels of {name}"
        require_fit(
            len(value), len(value.levels), what, "Merge levels, or leave it out."
        )
    try:
        contrast, suffixes = resolve_contrast(value)
    except Exception as error:  # patsy's own errors derive from Exception alone.
        raise ValueError(
            f"Cannot use the contrasts of {name}: {str(error).rstrip('.')}. The levels "
            f"in the rows used are {listing([shown(v) for v in value.levels])}."
        ) from error
    return Variable(name, recipe, 1, value.levels, contrast, suffixes)
