"""How reports write numbers and name things, and which terms they show."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppreg.support.checks import check_count
from dppreg.support.wording import counted

ESTIMATORS = {
    "hpm": "most probable model",
    "mpm": "median-probability model",
    "bma": "model average",
}
MISSING, NO_LIMIT = "n/a", "no limit"


def checked_digits(digits: int) -> int:
    if check_count("digits", digits, 1) > 12:
        raise ValueError(
            f"digits can be at most 12, not {digits}; as_frames() has all."
        )
    return int(digits)


def number(value: float | str | tuple[Any, ...], digits: int = 4) -> str:
    """This many significant digits, or all those before the point.

    >>> number(0.5), number(999.96), number(523.4, 2), number(-3e-9, 1)
    ('0.5000', '1000', '523', '-3e-09')
    """
    if isinstance(value, tuple):
        return f"{value[0]}({', '.join(f'{part:g}' for part in value[1:])})"
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return MISSING
    if value == 0:
        return "0"
    text = f"{value:#.{digits}g}"
    if "e+" in text and abs(value) < 1e7:
        return f"{value:.0f}"
    return text.rstrip(".").replace(".e", "e")


def ratio(log: float, digits: int = 4) -> str:
    """exp(log), with more digits if its distance from 1 needs them to show two.

    >>> ratio(0.5), ratio(1.23e-4), ratio(-1.23e-4), ratio(-3e-20), ratio(0.0)
    ('1.649', '1.00012', '0.99988', '1-3.0e-20', '1')
    """
    if log == 0:
        return "1"
    if not abs(log) < 0.5:
        with np.errstate(over="ignore"):
            return number(np.exp(log), digits)
    distance = math.expm1(log)
    needed = (log > 0) + 1 - math.floor(math.log10(abs(distance)))
    if needed > max(digits, 7):
        return f"1{distance:+.1e}"
    return number(1 + distance, max(digits, needed))


def marked(cells: Sequence[str], unbounded: Sequence[bool]) -> list[str]:
    """An estimate, any standard deviation and two limits, less what only the prior sets.

    >>> marked(["-11", "37", "-125", "-2.2"], [True, True, False])
    ['-11*', '', 'no limit', '-2.2']
    """
    (middle, *spread, lower, upper), (is_median, below, above) = cells, unbounded
    return [
        f"{middle}*" if is_median else middle,
        *("" if any(unbounded) else sd for sd in spread),
        NO_LIMIT if below else lower,
        NO_LIMIT if above else upper,
    ]


def probability(value: float, digits: int = 4) -> str:
    """Never 0 or 1: in a float those are more often rounding than certainty.

    >>> probability(1.0), probability(0.25), probability(0.004, 2)
    ('>0.999', '0.250', '<0.01')
    """
    if math.isnan(value):
        return MISSING
    places = max(digits - 1, 2)
    text, unit = f"{value:.{places}f}", 10.0**-places
    if float(text) <= 0:
        return f"<{unit:.{places}f}"
    return f">{1 - unit:.{places}f}" if float(text) >= 1 else text


def model_probability(value: float, digits: int = 4) -> str:
    """Among many models even the best can be improbable, so small ones keep digits."""
    if math.isnan(value):
        return MISSING
    if 0 <= value < 1e-300:
        return "<1e-300"
    if 0 < value < 10.0 ** -max(min(digits - 1, 3), 2):
        return f"{value:.{max(digits - 3, 0)}e}"
    return f"{value:.{max(digits, 2)}f}"


def interval_names(alpha: float) -> list[str]:
    return [f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]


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
