"""Pieces of the notes and error messages."""

from __future__ import annotations

import difflib
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppreg.support.types import DPPWarning


class FormulaError(ValueError):
    """An error whose message is complete, and so is passed on as it is."""


def listing(items: Sequence[Any], limit: int = 6) -> str:
    """Join items as prose, counting those beyond ``limit``.

    >>> listing("abc"), listing("abcde", limit=2)
    ('a, b and c', 'a, b and 3 more')
    """
    words = [str(item) for item in items[:limit]]
    if len(items) > limit:
        words.append(f"{len(items) - limit:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(number: int, noun: str) -> str:
    """Return ``"1 row"`` or ``"2 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shown(value: Any) -> str:
    """Quote a cell or a label as its owner would have typed it."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(shown, value)) + ")"
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    text = repr(value) if isinstance(value, str | bytes) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def row_name(index: pd.Index, position: int) -> str:
    """Name a row by its label, and by its position if the label is not enough."""
    name = f"row {shown(index[position])}"
    return name if index.is_unique else f"{name} (position {position})"


def nearest(name: str, candidates: Iterable[str], cutoff: float = 0.5) -> str | None:
    """Return the candidate most like ``name``, if any is like it."""

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKD", text).casefold().strip()

    originals = {folded(candidate): candidate for candidate in candidates}
    close = difflib.get_close_matches(folded(name), originals, n=1, cutoff=cutoff)
    return originals[close[0]] if close else None


def suggestion(name: str, candidates: Sequence[str], plural: str) -> str:
    """Return a sentence that offers the nearest candidate, or else lists them."""
    close = nearest(name, candidates)
    if close is not None:
        return f"Did you mean {close!r}?"
    if not candidates:
        return f"There are no {plural}."
    return f"The {plural} are {listing([shown(c) for c in candidates], 10)}."


def backticked(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    if re.fullmatch(r"[^\W\d][\w.]*", name):
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


class Caution(str):
    """A note that changes how to read a result, and so is also a warning."""


def warn_of(notes: Iterable[str], stacklevel: int) -> None:
    """Warn of the cautions among ``notes``; ``stacklevel`` is the caller's."""
    for note in notes:
        if isinstance(note, Caution):
            warnings.warn(str(note), DPPWarning, stacklevel=stacklevel + 1)


def huge_count(log_count: float, exact: bool) -> str:
    """Write a count that is known by its log.

    >>> huge_count(math.log(1024), True), huge_count(100.0, True)
    ('1,024', 'about 2.7e+43')
    """
    digits = log_count / math.log(10)
    if exact and digits < 11:
        return f"{round(math.exp(log_count)):,}"
    if digits < 7:
        return f"about {float(f'{10**digits:.2g}'):,.0f}"
    return f"about {10 ** (digits % 1):.1f}e+{int(digits)}"


def cautions_first(notes: Iterable[str]) -> list[str]:
    """The notes as a result lists them."""
    return [str(n) for n in sorted(notes, key=lambda n: not isinstance(n, Caution))]
