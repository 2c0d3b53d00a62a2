"""How reports write numbers and name things, and which terms they show."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dppreg.support.wording import counted

ESTIMATORS = {
    "hpm": "most probable model",
    "mpm": "median-probability model",
    "bma": "model average",
}
MISSING = "n/a"


def number(value: float | str | tuple[Any, ...]) -> str:
    """Four significant digits, whatever the magnitude."""
    if isinstance(value, tuple):
        return f"{value[0]}({', '.join(f'{part:g}' for part in value[1:])})"
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    if 1e3 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.4g}".rstrip(".")


def probability(value: float) -> str:
    """Three decimals, without rounding a doubt to a certainty."""
    if math.isnan(value):
        return MISSING
    if 0 < value < 0.0005:
        return "<0.001"
    return ">0.999" if 0.9995 <= value < 1 else f"{value:.3f}"


def model_probability(value: float) -> str:
    """Among many models even the best can be improbable, so small ones keep digits."""
    if math.isnan(value):
        return MISSING
    return f"{value:.1e}" if 0 < value < 0.001 else f"{value:.4f}"


def leading_terms(probs: pd.Series, first: Sequence[str], most: int) -> list[str]:
    """`first` and then the most probable terms, up to `most`, in formula order.

    If some must go anyway, so do the negligible ones beyond the first ten.
    """
    rank = probs.fillna(0) + 2 * probs.index.isin(first)
    if len(probs) > most:
        most = min(most, max(10, (rank >= 0.01).sum()))
    kept = rank.sort_values(ascending=False, kind="stable").index[:most]
    return list(probs.index[probs.index.isin(kept)])


def rest_of(probs: pd.Series, shown: Sequence[str]) -> str:
    """A sentence that counts the terms not shown, if there are any."""
    rest = probs.drop(list(shown))
    if rest.empty:
        return ""
    bound = math.ceil(1000 * rest.max()) / 1000
    more = counted(len(rest), "more term")
    return f"{more} not shown, with inclusion probability at most {bound:.3f}."
