"""Factors: their levels, the functions that make them, and their contrasts."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import Cells
from dppreg.support.memory import require_room
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import listing, shown

Level = bool | int | float | str
Memory = dict[str, Any]
# The position of the reference level, or a matrix with a row for each level.
Contrast = int | Floats

# Given the bare type, pandas swaps the warning filters, which is not safe in threads.
OBJECT = np.dtype(object)

# R's names for contrasts, as in C(f, sum) and C(f, contr.sum).
R_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")


@dataclass(frozen=True)
class Factor:
    """A position in ``levels`` for each row, or -1 where the value is missing."""

    codes: Ints
    levels: list[Level]
    contrast: Any = None

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Any) -> Factor:
        return replace(self, codes=self.codes[rows])

    def recoded(self, levels: Sequence[Level]) -> Factor:
        """Return the same values on ``levels``; any other value becomes missing."""
        position = {level: i for i, level in enumerate(levels)}
        moved = np.array([position.get(level, -1) for level in self.levels] + [-1])
        return Factor(moved[self.codes], list(levels), self.contrast)

    def used(self) -> list[Level]:
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return [self.levels[i] for i in np.flatnonzero(counts)]

    def to_series(self) -> pd.Series:
        values = np.array([*self.levels, np.nan], dtype=object)
        return pd.Series(values[self.codes], dtype=OBJECT).infer_objects()


def as_level(value: Any) -> Level:
    """Return a value as a level that can be stored: 2.0 is 2, and a date is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, np.timedelta64):
        return str(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        number = float(value)
        return int(number) if number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value).removesuffix("" if isinstance(value, str) else " 00:00:00")


def as_factor(cells: Cells | Factor) -> Factor:
    """Return a column as a factor, with sorted levels unless it has its own."""
    if isinstance(cells, Factor):
        return cells
    if np.ndim(cells) != 1:
        raise ValueError("a factor is made from one column of the data")
    cells = pd.Series(cells)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = [as_level(level) for level in cells.cat.categories]
        factor = Factor(cells.cat.codes.to_numpy(np.intp), levels)
        return factor.recoded(list(dict.fromkeys(levels)))
    try:
        codes, values = cells.array.factorize()
    except TypeError:
        raise ValueError(
            f"its cells, such as {shown(cells.dropna().iloc[0])}, are not single values"
        ) from None
    levels = [as_level(value) for value in values]
    ordered = sorted(set(levels), key=lambda level: (isinstance(level, str), level))
    return Factor(codes, levels).recoded(ordered)


def _level_list(values: Any) -> list[Level]:
    if isinstance(values, str) or not np.iterable(values):
        values = [values]
    return [as_level(value) for value in values]


def _matching(wanted: Any, levels: Sequence[Level]) -> Level:
    # R's levels are text, so its users write ref = "2" for the number 2.
    level = as_level(wanted)
    if level in levels:
        return level
    spellings = {
        str(other).upper() if isinstance(other, bool) else str(other): other
        for other in levels
    }
    return spellings.get(str(level), level)


def factor(
    memory: Memory,
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
) -> Factor:
    """R's ``factor``."""
    result = as_factor(x)
    if not memory:
        given = result.levels
        if levels is not None:
            given = [_matching(level, result.levels) for level in _level_list(levels)]
            if len(set(given)) < len(given):
                raise ValueError("a level is listed twice")
            if others := [level for level in result.used() if level not in given]:
                memory["unlisted"] = others
        if labels is not None:
            given = result.used() if levels is None else given
            if len(_level_list(labels)) != len(given):
                raise ValueError(f"it needs {len(given)} labels, one for each level")
            memory["labels"] = dict(zip(given, _level_list(labels), strict=True))
        memory["order"] = None if levels is None and labels is None else given
    if memory["order"] is not None:
        # A value never seen keeps a level of its own, so that prediction can name it.
        known = {*memory["order"], *memory.get("unlisted", ())}
        unseen = [level for level in result.used() if level not in known]
        result = result.recoded(memory["order"] + unseen)
        if "labels" in memory:
            named = [memory["labels"].get(level, level) for level in result.levels]
            result = Factor(result.codes, named).recoded(list(dict.fromkeys(named)))
    return replace(result, contrast=r_contrast("poly")) if ordered else result


def ordered(memory: Memory, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    """R's ``ordered``: a factor with polynomial contrasts."""
    return factor(memory, x, levels, labels, ordered=True)


def categorical(
    memory: Memory,
    x: Any,
    contrast: Any = None,
    levels: Any = None,
    *,
    contr: Any = None,
    base: int | None = None,
) -> Factor:
    """``C`` of patsy and of R."""
    if levels is not None and not np.iterable(levels):
        raise ValueError("its third argument is the list of levels")
    result = factor(memory, x, levels)
    contrast = contr if contrast is None else contrast
    if base is not None:
        if contrast is not None and contrast is not r_contrast("treatment"):
            raise ValueError("base goes with treatment contrasts only")
        contrast = treatment_matrix(len(result.levels), base)
    return result if contrast is None else replace(result, contrast=contrast)


def relevel(memory: Memory, x: Any, ref: Any = None) -> Factor:
    """R's ``relevel``: a number is a position from 1, and text is a level."""
    result = as_factor(x)
    if not memory:
        levels = result.levels
        if isinstance(ref, int | float) and not isinstance(ref, bool):
            if ref not in range(1, len(levels) + 1):
                raise ValueError(
                    f"ref = {ref} is a position, but there are {len(levels)} levels; "
                    f'write ref = "{ref}" for the level of that name'
                )
            ref = levels[int(ref) - 1]
        memory["ref"] = _matching(ref, levels)
        if memory["ref"] not in levels:
            choices = listing([shown(level) for level in levels])
            raise ValueError(f"ref = {shown(ref)} is not among the levels {choices}")
    return result.recoded(list(dict.fromkeys([memory["ref"], *result.levels])))


def interaction(*columns: Any, sep: str = ".", drop: bool = True) -> Factor:
    """R's ``interaction``: a level for each combination that occurs."""
    parts = [as_factor(column) for column in columns]
    codes = np.column_stack([part.codes for part in reversed(parts)])
    present = (codes >= 0).all(axis=1)
    cells, inverse = np.unique(codes[present], axis=0, return_inverse=True)
    levels: list[Level] = [
        sep.join(str(part.levels[i]) for part, i in zip(parts, cell[::-1], strict=True))
        for cell in cells
    ]
    if len(set(levels)) < len(levels):
        raise ValueError("two combinations get the same name; choose another sep")
    combined = np.full(len(codes), -1)
    combined[present] = inverse.ravel()
    return Factor(combined, levels)


def treatment_matrix(n: int, base: int = 1) -> Floats:
    """R's ``contr.treatment(n, base)``."""
    if base not in range(1, int(n) + 1):
        raise ValueError(
            f"base must be a position from 1 to {n}; to name the level, write "
            'relevel(f, ref = "b")'
        )
    _require_square(n)
    return np.delete(np.eye(int(n)), int(base) - 1, axis=1)


def _require_square(n: float) -> None:
    require_room(32 * n * n, f"contrasts for {int(n):,} levels", "Use fewer levels.")


class _LastLevel:
    """R's ``contr.SAS``. patsy's ``Treatment(-1)`` would pick a level named -1."""

    def code_without_intercept(self, levels: list[Level]) -> Floats:
        return treatment_matrix(len(levels), len(levels))


def r_contrast(name: str) -> Any:
    """Return the coding that R calls ``contr.<name>``, in patsy's form."""
    import patsy

    return _LastLevel if name == "SAS" else getattr(patsy, name.capitalize())


def r_contrast_matrix(name: str, n: Any = None, base: int = 1) -> Floats:
    """Return R's ``contr.<name>(n)``."""
    if not isinstance(n, numbers.Real):
        raise ValueError(
            f"contr.{name}() needs the number of levels first. Write C(f, {name}) "
            'without it, and choose a reference by C(f, base = 2) or relevel(f, "b")'
        )
    count = int(float(n))
    if name in ("treatment", "SAS"):
        return treatment_matrix(count, base if name == "treatment" else count)
    _require_square(count)
    return r_contrast(name)().code_without_intercept(list(range(count))).matrix


def resolve_contrast(factor: Factor) -> tuple[Contrast, list[str]]:
    """Return a factor's contrasts as numbers, and any suffixes that come with them."""
    levels, coding = factor.levels, factor.contrast
    reference = 0
    if coding is not None and len(levels) > 1:
        _require_square(len(levels))
        coding = coding() if isinstance(coding, type) else coding
        if hasattr(coding, "code_without_intercept"):
            coding = coding.code_without_intercept(list(levels))
        matrix = np.array(getattr(coding, "matrix", coding), dtype=np.float64)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or len(matrix) != len(levels):
            raise ValueError(f"they need a row for each of {len(levels)} used levels")
        if not matrix.size or not np.isfinite(matrix).all():
            raise ValueError("they must be finite numbers")
        reference = int(np.abs(matrix).sum(axis=1).argmin())
        if not np.array_equal(matrix, treatment_matrix(len(levels), reference + 1)):
            return matrix, list(getattr(coding, "column_suffixes", ()))
    return reference, []
