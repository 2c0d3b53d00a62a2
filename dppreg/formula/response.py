"""Read the response. A binomial one becomes a proportion, with its trials as weights."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dppreg.data.rows import ChosenRows
from dppreg.formula.factors import Factor
from dppreg.formula.variables import Reading
from dppreg.support.types import Floats
from dppreg.support.wording import FormulaError, counted, listing, row_name, shown

_NEED = "The response must be numbers"
_HINT = 'pass family="binomial".'


def read_response(read: Callable[[str | None], Reading], binomial: bool) -> Reading:
    """``read`` takes the reason why the values must be numbers, or None."""
    try:
        reading = read(None if binomial else _NEED)
    except FormulaError as error:
        two = False
        with suppress(FormulaError):
            values = None if binomial else read(None).values
            two = isinstance(values, Factor) and len(values.used()) == 2
        if two:
            raise FormulaError(f"{error} For two classes, {_HINT}") from None
        raise
    values = reading.values
    if isinstance(values, Factor) or values.shape[1:] in ((), (2,) * binomial):
        return reading
    raise ValueError(
        f"{reading.name} has several columns, but a response is one column. Fit one "
        "response at a time. "
        + (
            "A binomial one may be two: cbind(successes, failures)."
            if binomial
            else f"For successes beside failures, {_HINT}"
        )
    )


def as_numbers(
    response: Reading, rows: ChosenRows, index: pd.Index
) -> tuple[Floats, str | None, ChosenRows]:
    """Return y, the level that is its event if it has levels, and the rows that stay."""
    values = response.take(rows.positions)
    if isinstance(values, Factor):
        if len(levels := values.used()) != 2 and rows.n:
            many = "one class" if len(levels) == 1 else f"{len(levels):,} classes"
            remedy = (
                "Check the response and the rows chosen."
                if len(levels) == 1
                else f"Set one against the rest: I({response.name} == {shown(levels[0])})."
            )
            raise ValueError(
                f"A binomial response has two classes, but {response.name!r} has {many} "
                f"in the rows used: {listing([shown(v) for v in levels])}. {remedy}"
            )
        event = None if response.kind == "logical" or not rows.n else str(levels[1])
        return values.recoded(levels).codes.astype(float), event, rows
    if values.ndim == 1:
        return values, None, rows
    positions = np.arange(rows.n) if rows.positions is None else rows.positions
    if (
        bad := ((values < 0) | (np.abs(values - values.round()) > 1e-8)).any(axis=1)
    ).any():
        successes, failures = values[bad][0]
        raise ValueError(
            f"{response.name} must count successes and failures, which cannot be "
            f"negative or fractional, but {row_name(index, positions[bad][0])} has "
            f"{successes:g} and {failures:g}."
        )
    trials = values.round().sum(axis=1)
    weights, some = trials * (1 if rows.weights is None else rows.weights), trials > 0
    rows = replace(rows, weights=weights[some])
    if not some.all():
        note = f"Dropped {counted(int(np.sum(~some)), 'row')} of no trials."
        rows = replace(
            rows,
            positions=positions[some],
            n=int(some.sum()),
            notes=[*rows.notes, note],
        )
    return values[some, 0].round() / trials[some], None, rows
