"""The border with code that is not ours: NumPy, pandas and the caller's functions."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of
from dppreg.formula.missing import HANDLE_GAPS
from dppreg.formula.operators import by_row, gaps, numbers, plain

_LIBRARIES = (
    *("builtins", "math", "numpy", "pandas", "patsy", "scipy", "sklearn"),
    *("statistics", "formulaic", "matplotlib"),
)


@dataclass(frozen=True)
class Held:
    """A pandas object that does not follow the rows: knots, or a look-up table.

    If it has the rows' labels, but in another order or not all of them, ``rows`` is its
    value in each row, or the error to raise if that is needed. The next method gets
    ``content``, so that ``x.sort_index().cumsum()`` means what it does in pandas.
    """

    content: pd.Series | pd.DataFrame
    rows: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.content, dtype=dtype)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.content)


def is_library(function: Any) -> bool:
    """Say whether a function was merely imported, as by ``from math import log``."""
    module = getattr(function, "__module__", None) or type(function).__module__
    return module.partition(".")[0] in _LIBRARIES


def is_method(name: str) -> bool:
    """Say whether ``x.<name>`` asks something of the column x."""
    return name in ("dt", "str", "values") or callable(getattr(pd.Series, name, None))


def is_vector(value: Any) -> bool:
    """Say whether a value is a sequence that could be a column or a matrix."""
    if isinstance(value, list | tuple):
        return not any(by_row(item) for item in value[:1])
    if isinstance(value, range):
        return True
    return (
        hasattr(value, "__array__")
        and hasattr(value, "__len__")
        and (getattr(value, "shape", None) != () and not isinstance(value, type))
    )


def as_parameter(value: Any) -> Any:
    """Keep a pandas object that does not follow the rows from passing for one."""
    return Held(value) if isinstance(value, pd.Series | pd.DataFrame) else value


def in_rows(value: Any) -> Any:
    """Return a value with its entries in the rows that they belong to."""
    if not isinstance(value, Held) or value.rows is None:
        return value
    if isinstance(value.rows, Exception):
        raise value.rows
    return value.rows


def lend(value: Any, labels: pd.Index | None = None) -> Any:
    """Return a value as foreign code expects it: a Series, or a 2-D array."""
    if isinstance(value, Held):
        return value.content.copy(deep=False)
    if isinstance(value, pd.DataFrame):
        return value.to_numpy(copy=True)
    if isinstance(value, list):
        return [lend(item, labels) for item in value]
    value = plain(value)
    if not isinstance(value, pd.Series):
        return value
    if isinstance(value.dtype, pd.BooleanDtype):
        value = pd.Series(numbers(value) == 1, name=value.name)
    return value if labels is None else value.set_axis(labels.copy())


def for_ufunc(function: np.ufunc, args: list[Any]) -> list[Any]:
    """Return the arguments of one of NumPy's elementwise functions."""
    if function.__name__ in HANDLE_GAPS:
        return args
    if len(args) > function.nin:
        # NumPy would overwrite it with the result.
        raise ValueError(f"np.{function.__name__} takes {function.nin} argument(s)")
    # On truth values NumPy would work in half precision.
    return [pd.Series(numbers(a)) if isinstance(a, pd.Series) else a for a in args]


def learnt(factory: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
    """Train one of patsy's stateful transforms on the complete rows."""
    complete = ~np.any([gaps(arg) for arg in args if by_row(arg)], axis=0)
    known = [lend(arg)[complete] if by_row(arg) else lend(arg) for arg in args]
    transform = factory()
    transform.memorize_chunk(*known, **{key: lend(v) for key, v in keywords.items()})
    transform.memorize_finish()
    return transform


def subscript(owner: Any, *keys: Any) -> Any:
    """Return ``owner[keys]``, where a column of keys looks up a value for each row."""
    if isinstance(owner, pd.Series) and not by_row(keys[0]):
        raise ValueError("R and Python count rows differently; write the value itself")
    owner, key = lend(owner), keys[0]
    if len(keys) > 1:
        return owner[keys]
    if not isinstance(key, pd.Series):
        return owner[key]
    if kind_of(key) == "logical":
        return np.asarray(owner)[key.to_numpy()]
    keyed = isinstance(owner, dict | pd.Series)
    return key.map(dict(owner) if keyed else dict(enumerate(owner)))


def explain(error: Exception) -> str:
    """Word an exception for someone who wrote a formula."""
    text = str(error).strip().rstrip(".")
    if isinstance(error, RecursionError):
        return "it is nested too deeply; compute part of it as a column"
    if isinstance(error, TypeError):
        if re.search(r"'na[._]rm'", text):
            return (
                "it does not take na.rm. Leave that out: summaries such as mean(x) skip "
                "gaps anyway, and np.fmax(a, b) and np.fmin(a, b) skip them in each row"
            )
        if "Series" in text:
            return f"{text}; a function gets a whole column, so use NumPy's"
        # Python would name our private function.
        return re.sub(r"^[\w.<>]+\(\) (?=got|takes|missing)", "it ", text)
    return text if type(error) is ValueError else f"{type(error).__name__}: {text}"
