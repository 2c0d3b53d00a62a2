"""The ways to read a response, of which each family has one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from dppreg.data.rows import ChosenRows
from dppreg.formula.aliasing import ROUNDING, constant_columns
from dppreg.formula.factors import Factor
from dppreg.formula.survival import WAYS, event_code, with_ties
from dppreg.formula.variables import Reading
from dppreg.support.types import Floats
from dppreg.support.wording import FormulaError, counted, listing, row_name, shown

_NEED = "The response must be numbers"
_HINT = 'pass family="binomial".'


#: Reads the left side, given the reason why it must be numbers, or None.
Read = Callable[[str | None], Reading]


class Response:
    """A measurement in each row."""

    #: Whether each stratum has a baseline, in place of an intercept.
    has_baseline = False

    def read(self, read: Read) -> Reading:
        try:
            reading = read(_NEED)
        except FormulaError as error:
            two = False
            with suppress(FormulaError):
                values = read(None).values
                two = isinstance(values, Factor) and len(values.used()) == 2
            if two:
                raise FormulaError(f"{error} For two classes, {_HINT}") from None
            raise
        return _narrow(reading, 1, f"For successes beside failures, {_HINT}")

    def numbers(
        self, response: Reading, rows: ChosenRows, index: pd.Index
    ) -> tuple[Floats, str | None, ChosenRows]:
        """Return y, the level that is its event if it has levels, and the rows that stay."""
        return np.asarray(response.take(rows.positions)), None, rows

    def times(
        self, response: Reading, rows: ChosenRows, index: pd.Index
    ) -> Floats | None:
        return None

    def least_rows(self, intercept: bool) -> int:
        return 2 + intercept

    def is_table(self, rows: ChosenRows) -> bool:
        """Whether a row can sum many observations, so that one to a level is enough."""
        return False

    def check(
        self, name: str, y: Floats, offset: Floats | None, intercept: bool
    ) -> None:
        if offset is None:
            constant = bool(constant_columns(y[:, None], intercept)[0])
        else:
            rest = y - offset
            spread = np.ptp(rest) if intercept else np.abs(rest).max()
            constant = spread <= ROUNDING * max(np.abs(y).max(), np.abs(offset).max())
        if constant:
            raise ValueError(
                f"The response {name!r}{'' if offset is None else ' less the offset'} is "
                f"constant{'' if intercept else ' at zero'} in the rows used, so there is "
                "nothing to explain. Check the response and the rows chosen."
            )


class Count(Response):
    """It carries its own variance, so equal counts and single rows are evidence too."""

    def least_rows(self, intercept: bool) -> int:
        return 2

    def is_table(self, rows: ChosenRows) -> bool:
        return True

    def check(
        self, name: str, y: Floats, offset: Floats | None, intercept: bool
    ) -> None:
        pass


class Classes(Count):
    """Two classes, or their counts. It becomes a proportion, with its trials as weights."""

    def read(self, read: Read) -> Reading:
        hint = "A binomial one may be two: cbind(successes, failures)."
        return _narrow(read(None), 2, hint)

    def is_table(self, rows: ChosenRows) -> bool:
        return rows.weights is not None and bool((rows.weights > 1).any())

    def numbers(
        self, response: Reading, rows: ChosenRows, index: pd.Index
    ) -> tuple[Floats, str | None, ChosenRows]:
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
        weights, some = (
            trials * (1 if rows.weights is None else rows.weights),
            trials > 0,
        )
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


class Survival(Response):
    """A time and whether it ended in an event, perhaps after a time of entry."""

    has_baseline = True

    def read(self, read: Read) -> Reading:
        reading = read(None)
        values = reading.values
        if isinstance(values, Factor) or values.shape[1:] not in ((2,), (3,)):
            raise ValueError(
                f"The response of Cox's model is {WAYS}, not {reading.name}. Without a "
                "formula, give those two or three columns."
            )
        if (code := event_code(values[:, -1])) == 2:
            reading.notes.append(f"In {reading.name}, 2 is an event and 1 is censored.")
        events = values[:, -1] == code
        return replace(reading, values=np.column_stack([values[:, :-1], events]))

    def numbers(
        self, response: Reading, rows: ChosenRows, index: pd.Index
    ) -> tuple[Floats, str | None, ChosenRows]:
        return np.asarray(response.take(rows.positions))[:, -1].copy(), None, rows

    def times(self, response: Reading, rows: ChosenRows, index: pd.Index) -> Floats:
        times = with_ties(np.asarray(response.take(rows.positions))[:, :-1])
        for fault, bad in {
            "a time cannot be negative": times < 0,
            "a stop must come after its start": np.diff(times) <= 0,
        }.items():
            if len(found := np.flatnonzero(bad.any(axis=1))):
                others = f", as for {counted(len(found) - 1, 'other')}" * (
                    len(found) > 1
                )
                raise ValueError(
                    f"In {response.name} {fault}, but {row_name(index, found[0])} has "
                    f"{' to '.join(f'{t:.10g}' for t in times[found[0]])}{others}. Correct "
                    "such rows, or leave them out with subset=."
                )
        return np.column_stack([np.full(rows.n, -np.inf), times])[:, -2:].copy()

    def least_rows(self, intercept: bool) -> int:
        return 2

    def check(
        self, name: str, y: Floats, offset: Floats | None, intercept: bool
    ) -> None:
        if not y.any():
            raise ValueError(
                f"{name} has no events in the rows used, so there is nothing to explain. "
                "Check how the event is coded, and the rows chosen."
            )


def _narrow(reading: Reading, columns: int, hint: str) -> Reading:
    values = reading.values
    if isinstance(values, Factor) or values.ndim == 1 or values.shape[1] == columns:
        return reading
    raise ValueError(
        f"{reading.name} has several columns, but a response is one column. Fit one "
        f"response at a time. {hint}"
    )


MEASUREMENT = Response()
