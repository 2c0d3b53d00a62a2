"""Evaluate ``weights`` and ``subset``, for `dppreg.data.rows` to choose the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dppreg.data.rows import ChosenRows, select_rows
from dppreg.data.table import DataTable
from dppreg.formula.algebra import Mention, mention
from dppreg.formula.syntax import parse_expression
from dppreg.formula.variables import Reading, from_column, read


def choose_rows(
    table: DataTable,
    readings: Sequence[Reading],
    weights: Any,
    subset: Any,
    missing: str,
    namespace: Mapping[str, Any],
) -> ChosenRows:
    """As `select_rows`, where ``weights`` and ``subset`` may be expressions."""
    reader = partial(read_vector, table, namespace)
    return select_rows(table, readings, weights, subset, missing, reader)


def read_vector(
    table: DataTable, namespace: Mapping[str, Any], given: Any, what: str
) -> Reading:
    """Read a column's name, an expression or an array as one number for each row."""
    need = f"{what} must be {'True or False' if what == 'subset' else 'numbers'}"
    if isinstance(given, str | int | np.integer) and str(given) in table:
        reading = read(Mention(str(given)), table, namespace, need)
    elif isinstance(given, str):
        try:
            variable = mention(parse_expression(given), given)
        except ValueError:
            raise ValueError(f"{what}: {table.unknown(given)}") from None
        try:
            reading = read(variable, table, namespace, need)
        except ValueError as error:
            raise ValueError(f"{what}: {error}") from None
    else:
        reading = from_column(what, table.beside(given, what), table.index, need)
    if np.ndim(np.asarray(reading.values)) != 1:
        raise ValueError(f"{what} must be one column, with a value for each row.")
    return reading
