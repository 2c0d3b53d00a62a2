"""What gets into a frame without being data: totals, counters, shifts, missing codes."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, to_floats
from dppreg.data.convert import Cells
from dppreg.data.table import DataTable
from dppreg.support.types import Bools, Floats, Ints
from dppreg.support.wording import Caution, backticked, listing, row_name

#: The columns searched for a total; fewer if they are long, and so more telling.
SEARCHED, _FEWEST, _CELLS = 10, 3, 2_000_000
#: A row is called a total if a coincidence is less likely than this.
_COINCIDENCE = 1e-3
#: The most by which rounding may move a total, as a share of it.
_ROUNDING = 0.05
#: What PLINK, VCFtools and others write for a genotype that is missing.
_MISSING_CODES = -1, 9, -9, 99, -99, 999, -999, -127, 255
# What R, pandas, polars and Arrow call the row labels when they make them a column.
_COUNTER_NAME = re.compile(
    r"row[._ ]?(names?|n[or]|num(ber)?|id)?|index|level_0|__index_level_\d+__|"
    r"Unnamed: [\d.]+|X(\.\d+)?|\.\.\.1|",
    re.IGNORECASE,
)


def totals_note(
    columns: Iterable[tuple[str, Floats]],
    rows: Ints,
    subset: Ints | None,
    index: pd.Index,
) -> list[str]:
    """Warn if one of ``rows`` is the sum of the other rows, or of the rest of ``subset``.

    Rates and years are not summed, so some of the columns may disagree.
    """
    chances: dict[int, dict[str, float]] = defaultdict(dict)
    tried = 0
    limit = min(SEARCHED, max(_FEWEST, _CELLS // max(len(index), 1)))
    for name, values in islice(columns, limit):
        tried += 1
        found = dict(_sums(values))
        if subset is not None:
            found |= {int(subset[i]): chance for i, chance in _sums(values[subset])}
        for row, chance in found.items():
            if row in rows:
                chances[row][name] = chance

    def coincidence(row: int) -> float:
        return math.prod(chances[row].values()) * math.comb(tried, len(chances[row]))

    if not chances or coincidence(row := min(chances, key=coincidence)) > _COINCIDENCE:
        return []
    return [
        Caution(
            f"The data's {row_name(index, row)} is the sum of the other rows in "
            f"{listing(list(chances[row]))}. If it is a total, drop it: it would "
            "dominate the fit."
        )
    ]


def _sums(values: Floats) -> Iterator[tuple[int, float]]:
    """Yield each row that is the sum of the rest, and how likely that is by chance."""
    with np.errstate(all="ignore"):
        half = values.sum() / 2
        if math.isnan(half):
            half = np.nansum(values) / 2
    if not 0 < abs(half) < math.inf:
        return
    slack = _ROUNDING * abs(half) / 2
    if (values.max() < half - slack) if half > 0 else (values.min() > half + slack):
        return
    near = np.flatnonzero((values >= half - slack) & (values <= half + slack))
    if not len(near):
        return
    row = int(near[np.abs(values[near] - half).argmin()])
    size, miss = abs(values[row]), 2 * abs(values[row] - half)
    others = np.abs(values)
    others[row] = 0
    parts = others[others > 0]
    if len(parts) < 3:  # The two ones of a dummy are each the sum of the rest.
        return
    unit = sorted(map(_last_digit, parts[:5]))[min(len(parts), 5) // 2]
    # The parts' rounding errors add up at random. Single precision is the floor.
    if miss > _last_digit(size) / 2 + unit * math.sqrt(len(parts)) + 1e-5 * size:
        return
    closeness = max(miss, unit / 2, 1e-7 * parts.sum()) / size
    # Even in a tail as heavy as Pareto's, the largest is r times the next once in r.
    # A row that does not stand out is merely the best of many tries.
    lead = parts.max() / size
    chance = closeness * (lead if lead < 1 else len(parts))
    if chance < 0.1:
        yield row, float(chance)


def _last_digit(value: float) -> float:
    """Return the place of the last digit that is not zero.

    >>> _last_digit(1200), _last_digit(3.25)
    (100.0, 0.01)
    """
    digits, _, exponent = f"{value:.11e}".partition("e")
    return 10.0 ** (int(exponent) + 2 - len(digits.rstrip("0")))


def counter_notes(names: Sequence[str], top: Floats, table: DataTable) -> list[str]:
    """Point out the row counters among the columns that ``.`` brought in.

    ``top`` holds their first rows, which clear nearly all without reading them again.
    """
    steps = np.diff(top, axis=0)
    counting = (top == np.floor(top)).all(axis=0) & (
        (steps > 0).all(axis=0) | (steps < 0).all(axis=0)
    )
    counters = []
    for name, counts in zip(names, counting, strict=True):
        named = _COUNTER_NAME.fullmatch(name) is not None
        if (named or counts) and _numbers_rows(table[name], name, named):
            counters.append(name)
    if not counters:
        return []
    removal = " ".join(f"- {backticked(name)}" for name in counters[:6])
    return [
        f"'.' brings in {listing([repr(name) for name in counters])}, which "
        f"{'seems' if len(counters) == 1 else 'seem'} only to number the rows. Unless "
        f"you want a trend, write '{removal}', or read the file with index_col=0."
    ]


def _numbers_rows(cells: Cells, name: str, named: bool) -> bool:
    if cells.ndim != 1 or kind_of(cells) != "number":
        return False
    values = to_floats(cells)
    n = len(values)
    if values[0] > values[-1]:
        values = values[::-1]
    if values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(n)):
        return True
    # Under such a name it may since have been filtered or sorted. X is also a variable.
    if not named or not np.array_equal(values, np.floor(values)):
        return False
    if name.upper().startswith("X"):
        return (
            name[0] == "X" and values[-1] < 2 * n and bool((np.diff(values) > 0).all())
        )
    return name.lower() != "index" or len(pd.unique(values)) == n


def code_note(names: Sequence[str], X: Floats, plain: Bools | bool = True) -> list[str]:
    """Point out a code for a missing call, in ``plain`` columns of genotypes."""
    # The first rows acquit nearly every column of other data.
    alike = plain & (np.isin(X[:32], (0, 1, 2, *_MISSING_CODES)).mean(axis=0) > 0.75)
    if not alike.any():
        return []
    low, high = X.min(axis=0), X.max(axis=0)
    ends, found = np.where(low < 0, low, high), {}
    alike &= (ends != -1) | (high == 2)  # -1, 0 and 1 is a coding of its own
    for j in np.flatnonzero(alike & np.isin(ends, _MISSING_CODES)).tolist():
        calls = X[X[:, j] != ends[j], j]
        others = np.unique(calls[~np.isin(calls, (0, 1, 2))])
        filled = len(others) == 1 and np.isclose(others[0], X[:, j].mean(), 0.05)
        if len(calls) > 0.8 * len(X) and (filled or not len(others)):
            found[names[j]] = ends[j]
    if not found:
        return []
    codes = sorted({int(code) for code in found.values()})
    note = (
        f"Every value of {listing(list(found))} is 0, 1 or 2, apart from {listing(codes)}, "
        "which is fitted as a number. If it stands for a missing value, replace it with "
        f'NaN, as with data.replace({codes}, np.nan), and use missing="mean".'
    )
    # One column of counts or of ratings can have a 9 or a -1 of its own.
    return [note if len(found) == 1 and codes[0] in (-1, 9) else Caution(note)]


def shift_note(table: DataTable) -> list[str]:
    """Point out what ``read_csv`` makes of rows that end in a surplus separator.

    It takes their first field for the index, and moves the rest one name to the left.
    """
    index, n = table.index, table.n
    if not (n and table.names) or any(index.names) or index.dtype.kind not in "iufO":
        return []
    if index.equals(pd.RangeIndex(n)) or table.names[-1].startswith("Unnamed: "):
        return []
    last = table.column(len(table.names) - 1)
    if last.dtype != np.float64 or not np.isnan(np.asarray(last)).all():
        return []
    note = (
        f"The last column, {table.names[-1]!r}, is empty and the index has no name. If "
        "the file's rows end in a separator, every column has its neighbour's values: "
        "read it with index_col=False."
    )
    # Filtering and shuffling leave such whole numbers too.
    filtered = index.dtype.kind in "iu" and not index.equals(pd.RangeIndex(1, n + 1))
    return [note if filtered else Caution(note)]
