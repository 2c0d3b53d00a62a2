"""Tell bands such as "<=60" and "65+" from a measurement with censored cells."""

import re
from collections.abc import Sequence
from typing import Any

_EDGE = r"[$€£¥₹]?[-−]?[.,]?\d[\d.,]*\s?[^\d\s<>=+-]{0,8}"
_BAND = re.compile(
    rf"""\s*(?![-−]?[\d.,]+[ed]-\d)  # 1e-5 is not a range
    (?:
    (?:[<>]=?|=[<>]|[≤≥]|under|over|below|above|up\ to|(?:less|more)\ than)\s*{_EDGE}
    | {_EDGE}\s*(?:[+\-–]|(?:or|and)\ (?:more|over|above|up|less|fewer|under|below))
    | {_EDGE}\s*(?:[-–—]|to)\s*{_EDGE}
    | \d+(?:st|nd|rd|th)
    )\s*""",
    re.VERBOSE | re.IGNORECASE,
)
_WHOLE = re.compile(r"\s*\d+(?:\.0)?\s*")
#: Beyond these, single values and bands are too fine to be anything but a measurement.
_MOST_VALUES, _MOST_BANDS = 10, 30


def is_band(level: Any) -> bool:
    """Say whether a cell is a range, open or closed, or a rank such as "1st"."""
    return isinstance(level, str) and _BAND.fullmatch(level) is not None


def are_bands(levels: Sequence[Any]) -> bool:
    """Say whether these bands and numbers divide a scale into a few levels.

    Numbers may stand among the bands only as a short run of whole ones, which the
    bands continue at either end.

    >>> are_bands(["<=60", ">60"]), are_bands(["0", "1", "2", "3+"])
    (True, True)
    >>> are_bands(["<0.5", "1", "2"]), are_bands(["<2", "3", "17", "40"])
    (False, False)
    """
    bands = [level for level in levels if is_band(level)]
    others = [str(level) for level in levels if not is_band(level)]
    if not 0 < len(bands) <= _MOST_BANDS or not all(map(_WHOLE.fullmatch, others)):
        return False
    values = sorted(map(float, others))
    if len(values) < 2:
        # One limit and one reading are a censored measurement; "0" and ">0" are not.
        return (
            len(bands) > 1
            or not values
            or abs(_edges(bands[0])[0] - values[0]) in (0, 1)
        )
    low, high = values[0], values[-1]
    # A sample may lack some of the run.
    if len(values) > _MOST_VALUES or high - low >= 2 * len(values):
        return False
    return all(
        all(edge.is_integer() for edge in edges)
        and (max(edges) <= low or min(edges) >= high)
        for edges in map(_edges, bands)
    )


def _edges(band: str) -> list[float]:
    found = re.findall(r"\d*[.,]?\d+", band)
    return [float(edge.replace(",", ".")) for edge in found]
