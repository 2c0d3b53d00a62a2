"""Read z-scores and the markers' correlations, and match them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import issymmetric

from dppreg.data.convert import as_cells
from dppreg.data.table import as_table, index_of, is_frame
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, counted, listing

#: A correlation that was rounded to two decimals is within this of its value.
_SLACK = 0.011
#: So many numbers that could have either sign are not all positive by chance.
_MANY = 20
_SQUARE = "PLINK's --r square writes the matrix, and numpy.loadtxt reads it."


def read_markers(
    z: Any, ld: Any, people: int
) -> tuple[Floats, Floats, list[str], list[str]]:
    """z, ld in the same order, the markers' names, and notes. `people` gave the ld."""
    z = pd.Series(z) if isinstance(z, dict) else z
    scores, R, notes = _numbers(z, "z"), _numbers(ld, "ld"), []
    rows, names = _labels(index_of(ld), "ld"), _labels(index_of(z), "z")
    scores = scores[:, 0] if scores.shape[1:] == (1,) else scores
    if scores.ndim != 1 or not len(scores):
        raise ValueError(
            f"z must have one number for each marker, but its shape is {scores.shape}."
        )
    columns = _labels(as_table(ld).labels if is_frame(ld) else None, "ld")
    if R.ndim == 2 and R.shape[1] == len(R) + 1 and np.isnan(R[:, -1]).all():
        # Lines that end in a space, as those of PLINK's `--r square spaces` do.
        R, columns = R[:, :-1], columns and columns[:-1]
    if R.ndim != 2 or len(R) != R.shape[1]:
        headed = R.ndim == 2 and len(R) + 1 == R.shape[1]
        cure = "Was its first line read as names? Pass header=None." * headed or _SQUARE
        raise ValueError(f"ld must be square, but its shape is {R.shape}. {cure}")
    if rows and columns and rows != columns:
        R = R[_places(columns, rows, "The rows of ld lack", "its columns have")]
    own, order = columns or rows, np.arange(len(R))
    if names and own and names != own:
        order = _places(names, own, "ld lacks", "z has")
        if unused := sorted({*own} - {*names}):
            notes.append(f"Left out {listing(unused)} of ld, which z does not have.")
        R = R[np.ix_(order, order)]
    elif len(scores) != len(R):
        raise ValueError(
            f"z has {counted(len(scores), 'marker')} and ld has {len(R):,}. Give the same "
            "markers in the same order, or label both so that they are matched by name."
        )
    elif names and not own and {*names} == {*map(str, range(len(R)))}:
        raise ValueError(
            "The index of z shows that it was reordered, and ld has no labels to match it "
            "by. Use z.sort_index(), or z.to_numpy() if ld is in the new order."
        )
    names = names or own or [f"x{j + 1}" for j in range(len(R))]
    notes += _check_scores(scores, names)
    _check_correlations(R, names)
    if R.min() >= 0:
        _check_not_squared(R, np.argsort(order), people)
    return scores, R, names, notes


def _numbers(values: Any, what: str) -> Floats:
    if isinstance(values, str) or hasattr(values, "__fspath__"):
        raise TypeError(
            f"{what} must be numbers, not the name of a file; read it first."
        )
    cells = as_cells(values)
    try:
        if cells.dtype == object or isinstance(cells, pd.Series):
            cells = np.where(pd.isna(cells), np.nan, np.asarray(cells, dtype=object))
        return np.asarray(cells, dtype=float)
    except (TypeError, ValueError) as error:
        shape = _SQUARE if what == "ld" else "Give one column of a table."
        raise ValueError(
            f"{what} must hold only numbers ({str(error)[:70]}). Names of markers go in "
            f"the index, as with index_col=0. {shape}"
        ) from None


def _labels(labels: Any, what: str) -> list[str] | None:
    """None for those that pandas and polars make up."""
    names = [] if labels is None else [str(label).strip() for label in labels]
    if len(names) > 1 and all(";" in name or "\t" in name for name in names):
        raise ValueError(f"{what} has a name {names[0]!r}: check sep= and decimal=.")
    for prefix, first in (("", 0), ("column_", 0), ("column_", 1)):
        if names == [f"{prefix}{j + first}" for j in range(len(names))]:
            return None
    if len(repeated := pd.Index(names)[pd.Index(names).duplicated()].unique()):
        raise ValueError(
            f"{what} has more than one marker named {listing([*map(repr, repeated)])}. "
            "Give each a name of its own, or drop the repeats."
        )
    return names


def _places(wanted: list[str], among: list[str], lacks: str, has: str) -> Any:
    places = pd.Index(among).get_indexer(wanted)
    if absent := [wanted[j] for j in np.flatnonzero(places < 0)]:
        raise ValueError(
            f"{lacks} {counted(len(absent), 'marker')} that {has}: {listing(absent)}. "
            f"They are matched by name, to names such as {among[0]}. Keep the markers "
            "that both have, or pass .to_numpy() to match by position."
        )
    return places


def _check_scores(z: Floats, names: list[str]) -> list[str]:
    if bad := [names[j] for j in np.flatnonzero(~(np.abs(z) < 1e100))]:
        raise ValueError(
            f"z is missing or infinite for {listing(bad)}. Drop such markers from z and ld."
        )
    if len(z) >= _MANY and 0 <= z.min() < z.max() <= 1:
        raise ValueError(
            "Every z is between 0 and 1, as p-values are. Give signed z-scores: each "
            "effect over its standard error."
        )
    note = "Every z is below 1 in size. If they are effects, divide by their standard errors."
    return [Caution(note)] * bool(len(z) >= _MANY and np.abs(z).max() < 1)


def _check_correlations(R: Floats, names: list[str]) -> None:
    low, high, diagonal = R.min(), R.max(), np.diag(R)
    if not np.isfinite([low, high]).all():
        gaps = (~np.isfinite(R)).sum(axis=0)
        worst = [names[j] for j in np.flatnonzero(gaps == gaps.max())]
        raise ValueError(
            f"ld has {gaps.sum():,} missing entries, most of them for {listing(worst)}. A "
            "marker that does not vary in the panel has no correlations: drop it from z "
            f"and ld. A triangle is not enough. {_SQUARE}"
        )
    if abs(diagonal[j := np.abs(diagonal - 1).argmax()] - 1) > _SLACK:
        raise ValueError(
            f"ld must hold correlations, but its diagonal has {diagonal[j]:.4g} for "
            f"{names[j]}, not 1. If it is a covariance, divide each entry by the two "
            "standard deviations, and drop markers that do not vary."
        )
    if max(-low, high) > 1 + _SLACK:
        i, j = np.unravel_index(np.abs(R).argmax(), R.shape)
        raise ValueError(
            f"ld must hold correlations, but has {R[i, j]:.4g} for {names[i]} and {names[j]}."
        )
    if not issymmetric(R) and (skew := np.abs(R - R.T)).max() > _SLACK:
        i, j = np.unravel_index(skew.argmax(), R.shape)
        raise ValueError(
            f"ld must be symmetric, but has both {R[i, j]:.4g} and {R[j, i]:.4g} for "
            f"{names[i]} and {names[j]}. A triangle is not enough. {_SQUARE}"
        )


def _check_not_squared(R: Floats, order: Ints, people: int) -> None:
    # Of a sample's correlations well within a standard error of zero, half are negative.
    # Rounding merges them, but leaves them strewn among larger ones. A rule, or zeros
    # between blocks, gives entries that fall away from the diagonal in ld's own order.
    order = order[np.triu(R > 0.999, 1).sum(axis=0)[order] == 0]  # copies count once
    upper = np.triu(R[np.ix_(order[:200], order)])
    beyond = np.maximum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
    beyond = np.maximum(beyond, np.maximum.accumulate(upper))
    strewn = np.triu(upper < np.minimum(beyond - 1e-9, people**-0.75)).sum()
    # A rule has a value for each distance. A sample has more, if rounding allows.
    gaps = np.diff(np.unique(upper.round(12)))
    if strewn >= _MANY / 4 and len(gaps) > np.clip(0.05 / gaps.min(), 5, len(R)):
        raise ValueError(
            "ld has many entries near zero and none below it, so it seems to hold r², "
            f"and not the signed correlations r. {_SQUARE}"
        )
