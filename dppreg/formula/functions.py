"""The functions and constants that every formula can use without importing them."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of
from dppreg.formula import factors, survival, transforms
from dppreg.formula.operators import (
    by_row,
    from_cells,
    gaps,
    logical,
    numbers,
    on_numbers,
    plain,
)
from dppreg.support.memory import require_room
from dppreg.support.types import Floats
from dppreg.support.wording import FormulaError, nearest


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return on_numbers(np.log, x)
    return on_numbers(lambda v, b: np.log(v) / np.log(b), x, base)


def _round(x: Any, digits: int = 0) -> Any:
    return on_numbers(lambda v: np.round(v, int(digits)), x)


def _parallel(function: Any, *values: Any) -> Any:
    return on_numbers(lambda *arrays: reduce(function, arrays), *values)


def _special(name: str, x: Any) -> Any:
    return on_numbers(getattr(importlib.import_module("scipy.special"), name), x)


def _combine(*values: Any) -> list[Any]:
    if any(by_row(value) for value in values):
        raise ValueError("c() lists constants; join columns with + or cbind()")
    return [item for v in values for item in (v if np.ndim(v) else [v])]


def _cbind(*values: Any, **named: Any) -> Any:
    columns = [numbers(value) for value in (*values, *named.values())]
    if not any(by_row(value) for value in (*values, *named.values())):
        return np.column_stack(columns)
    n = max(len(column) for column in columns if column.ndim)
    return from_cells(np.column_stack([c if c.ndim else [c] * n for c in columns]))


def _tensor(*values: Any) -> Any:
    def product(a: Floats, b: Floats) -> Floats:
        width = a.shape[1] * b.shape[1]
        return (a[:, :, None] * b[:, None, :]).reshape(len(a), width)

    bases = [np.column_stack([numbers(value)]) for value in values]
    transforms.require_columns(len(bases[0]), math.prod(b.shape[1] for b in bases))
    return from_cells(reduce(product, bases))


def _seq(
    start: float = 1,
    to: Any = None,
    by: Any = None,
    length_out: Any = None,
    **named: float,
) -> Floats:
    start = named.pop("from", start)
    length_out = named.pop("length", length_out)
    if named or to is None:
        raise ValueError("write seq(from, to, by) or seq(from, to, length.out = n)")
    by = (1 if to >= start else -1) if by is None else by
    count = (
        np.floor((to - start) / by + 1e-10) + 1 if length_out is None else length_out
    )
    require_room(16 * count, f"{count:,.0f} numbers", "Write a shorter sequence.")
    if length_out is not None:
        return np.linspace(start, to, int(count))
    return start + by * np.arange(count)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """R's ``ifelse``: missing where the test is, or the value that it picks."""
    condition = numbers(test)
    if not by_row(test):
        return yes if condition else no
    yes, no = (np.asarray(plain(value), dtype=object) for value in (yes, no))
    picked = np.where(condition != 0, yes, no)
    picked[np.isnan(condition)] = np.nan
    return from_cells(picked)


def _as_numeric(x: Any) -> Any:
    if isinstance(x, factors.Factor) or (
        isinstance(x, pd.Series) and kind_of(x) == "category"
    ):
        raise ValueError(
            "R would give the positions of the levels, which is rarely what is meant; "
            "write as.numeric(as.character(f)), or make a column of scores"
        )
    if isinstance(x, pd.Series) and kind_of(x) == "text":
        return from_cells(pd.to_numeric(x, errors="coerce"))
    return on_numbers(np.positive, x)


def _as_character(x: Any) -> Any:
    factor = factors.as_factor(x)
    text: list[factors.Level] = [str(level) for level in factor.levels]
    return factors.Factor(factor.codes, text).to_series().astype(factors.OBJECT)


def _summary(function: Any, x: Any, *, na_rm: bool = True) -> Any:
    values = numbers(x)
    return function(values[~np.isnan(values)])


def _extreme(function: Any, *values: Any, na_rm: bool = True) -> Any:
    if len(values) > 1 and any(by_row(value) for value in values):
        raise ValueError("for the larger or smaller in each row, use pmax or pmin")
    return function([_summary(function, value) for value in values])


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return _summary(partial(np.quantile, q=probs), x)


_ELEMENTWISE = {
    **{
        name: getattr(np, name)
        for name in (
            *("exp", "expm1", "log2", "log10", "log1p", "sqrt", "abs", "sign"),
            *("floor", "trunc", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "ceiling": np.ceil,
    "as.integer": np.trunc,
}
_SPECIAL = {"qlogis": "logit", "plogis": "expit", "qnorm": "ndtri", "pnorm": "ndtr"}
_SUMMARIES = {
    "mean": np.mean,
    "median": np.median,
    "sum": np.sum,
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
    "range": lambda values: [values.min(), values.max()],
}


def _elementwise(function: Any, x: Any) -> Any:
    return on_numbers(function, x)


# Functions of the current row alone, and summaries, whose value the evaluator keeps.
STATELESS: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, f) for name, f in _ELEMENTWISE.items()},
    **{name: partial(_special, f) for name, f in _SPECIAL.items()},
    **{name: partial(_summary, f) for name, f in _SUMMARIES.items()},
    **{
        f"contr.{name}": partial(factors.r_contrast_matrix, name)
        for name in factors.R_CONTRASTS
    },
    "I": lambda x: x,
    "offset": lambda x: x,
    "log": _log,
    "round": _round,
    "pmin": partial(_parallel, np.minimum),
    "pmax": partial(_parallel, np.maximum),
    "min": partial(_extreme, np.min),
    "max": partial(_extreme, np.max),
    "quantile": _quantile,
    "c": _combine,
    "cbind": _cbind,
    "te": _tensor,
    "seq": _seq,
    "ifelse": ifelse,
    "is.na": lambda x: logical(gaps(x), False),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.character": _as_character,
    "interaction": factors.interaction,
    "Surv": survival.surv,
    "strata": survival.strata,
}
# These two kinds take a memory, then a column: as floats, or as it is.
NUMERIC_TRANSFORMS: dict[str, Callable[..., Any]] = {
    "center": transforms.center,
    "scale": transforms.scale,
    "standardize": transforms.standardize,
    "poly": transforms.poly,
    "bs": transforms.bs,
    "ns": transforms.ns,
    "cr": partial(transforms.cubic, "cr"),
    "cc": partial(transforms.cubic, "cc"),
    "cut": transforms.cut,
}
FACTOR_MAKERS: dict[str, Callable[..., Any]] = {
    "C": factors.categorical,
    "factor": factors.factor,
    "as.factor": factors.factor,
    "droplevels": factors.factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
}
FUNCTIONS = {**STATELESS, **NUMERIC_TRANSFORMS, **FACTOR_MAKERS}

CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **dict.fromkeys(("NULL", "None")),
    **dict.fromkeys(("NA", "NaN"), np.nan),
    "Inf": np.inf,
    "pi": np.pi,
    "np": np,
    "pd": pd,
    **{kind.__name__: kind for kind in (int, float, str, bool, len, list, pow)},
}
PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff", "ContrastMatrix")

# What to write for the functions of R and its packages that formulas often hold.
_INSTEAD = {
    **dict.fromkeys(("s", "lo", "rcs", "pspline"), "Write ns(x, df = 4) for a smooth."),
    **dict.fromkeys(("polym", "pol"), "Write poly(a, 2) * poly(b, 2)."),
    "Error": "Only fixed effects are fitted.",
    **dict.fromkeys(("cluster", "frailty"), 'For dependent rows, pass cluster="g".'),
    "tt": "Split each row at some times, and write Surv(start, stop, event).",
    **dict.fromkeys(
        ("cumsum", "rank", "ave", "reorder"),
        "It depends on other rows, so compute it as a column of the data first.",
    ),
    **dict.fromkeys(("paste", "paste0"), "Write interaction(f, g)."),
    "lag": "Write x.shift(1), or x.groupby(g).shift(1) within groups.",
    "diff": "Write x.diff(), or x.groupby(g).diff() within groups.",
    "ln": "Write log(x).",
    "logit": "Write qlogis(x).",
    "as.logical": "Write I(x != 0).",
}


def unknown_function(name: str) -> FormulaError:
    """Return the error for a function that is neither ours nor the caller's."""
    close = nearest(name, FUNCTIONS, cutoff=0.65)
    advice = _INSTEAD.get(name) or (
        (f"Did you mean {close}()? Otherwise define" if close else "Define")
        + " it before the fit, or compute the term as a column."
    )
    return FormulaError(f"The formula calls {name}(), which is not known. {advice}")
