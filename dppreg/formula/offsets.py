"""The arguments `offset` and `exposure`, at a fit and for new rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import DataTable
from dppreg.formula.algebra import names_in
from dppreg.formula.syntax import parse_expression
from dppreg.support.types import Floats
from dppreg.support.wording import backticked, row_name


def given_offsets(offset: Any, exposure: Any) -> dict[str, Any]:
    """By name, those of the two that were given."""
    both = {"offset": offset, "exposure": exposure}
    return {name: value for name, value in both.items() if value is not None}


def inputs_of(given: Mapping[str, Any], table: DataTable) -> list[str]:
    """The names that are read by those given as columns or expressions."""
    names: list[str] = []
    for name, value in given.items():
        if isinstance(value, str):
            try:
                names += (
                    [value] if value in table else names_in(parse_expression(value))
                )
            except ValueError:
                raise ValueError(f"{name}: {table.unknown(value)}") from None
    return names


def as_terms(given: Mapping[str, str], table: DataTable) -> str:
    """Columns or expressions, as terms to add to a formula."""
    text = ""
    for name, value in given.items():
        own = backticked(value) if value in table else value
        text += f" + offset(log({own}))" if name == "exposure" else f" + offset({own})"
    return text


def add_up(given: Mapping[str, Floats], index: pd.Index) -> Floats:
    """The offset plus the log of the exposure, which have a value for each row."""
    total = np.zeros(len(index)) + given.get("offset", 0.0)
    if "exposure" not in given:
        return total
    if (bad := given["exposure"] <= 0).any():
        raise ValueError(
            f"exposure must be above 0, but {row_name(index, int(bad.argmax()))} has "
            f"{given['exposure'][bad][0]:g}. Leave out rows that were never at risk."
        )
    return total + np.log(given["exposure"])
