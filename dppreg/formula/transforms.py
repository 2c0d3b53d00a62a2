"""Transforms that learn from the data: centring, polynomials, splines and bins.

Each takes a ``memory``. When it is empty the transform fills it with plain values,
learnt from the finite cells of ``x``. At prediction it gets the full memory and ``x``
alone, so the memory holds everything, the other arguments included.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dppreg.formula.factors import Factor, Level, Memory, as_level, r_contrast
from dppreg.support.memory import require_room
from dppreg.support.types import Floats

# These are limits of time: beyond them the work takes minutes, whatever the memory.
_MOST = {"polynomial": 5000, "spline": 1000, "intervals": 2_000_000}


def require_columns(n: int, columns: int, square: bool = False) -> None:
    """Raise unless a basis and its copies fit; a spline also has a ``square`` matrix."""
    size = 24 * columns * (n + square * columns)
    require_room(size, f"{columns:,} columns of {n:,} rows", "Ask for fewer columns.")


def _vector(x: Floats) -> Floats:
    if x.ndim == 2 and x.shape[1] == 1:
        return x[:, 0]
    if x.ndim != 1:
        raise ValueError("it takes one column at a time")
    return x


def _known(x: Floats) -> Floats:
    values = _vector(x)[np.isfinite(_vector(x))]
    if not len(values):
        raise ValueError("its column has no finite value")
    return values


def _on_known(x: Floats, basis: Callable[[Floats], Floats], inside: float) -> Floats:
    """Evaluate a basis with a harmless value in the gaps, then put the gaps back."""
    x = _vector(x)
    finite = np.isfinite(x)
    columns = np.array(basis(np.append(np.where(finite, x, inside), inside)))[:-1]
    columns[~finite] = np.nan
    return columns


def _whole(value: Any, name: str, least: int, most: float = np.inf) -> int:
    if np.ndim(value) or value < least or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, at least {least}")
    if value > most:
        raise ValueError(f"{name} can be at most {most:,}")
    return int(value)


def _norm(values: Floats) -> float:
    peak = np.abs(values).max()
    return float(peak * np.linalg.norm(values / peak)) if peak else 0.0


def scale(
    memory: Memory, x: Floats, center: Any = True, scale: Any = True, ddof: int = 1
) -> Floats:
    """R's ``scale``."""
    if not memory:
        columns = [_known(column) for column in x.reshape(len(x), -1).T]
        if isinstance(center, bool):
            center = [column.mean() if center else 0.0 for column in columns]
        shifts = np.broadcast_to(np.asarray(center, np.float64), len(columns))
        if isinstance(scale, bool):
            # A constant is left unscaled, to be dropped with a note like any other.
            scale = [
                _norm(column - shift) / np.sqrt(max(len(column) - ddof, 1))
                if scale and np.ptp(column) > 0
                else 1.0
                for column, shift in zip(columns, shifts, strict=True)
            ]
        memory.update(center=shifts.copy(), scale=np.array(scale, np.float64))
    return (x - memory["center"]) / memory["scale"]


def center(memory: Memory, x: Floats) -> Floats:
    """patsy's ``center``."""
    return scale(memory, x, scale=False)


def standardize(
    memory: Memory, x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0
) -> Floats:
    """patsy's ``standardize``, whose spread is about the mean even if that stays."""
    if not memory:
        scale(memory, x, True, bool(rescale), ddof)
        memory["center"] *= bool(center)
    return scale(memory, x)


def poly(
    memory: Memory,
    x: Floats,
    *others: Any,
    degree: Any = None,
    raw: bool = False,
    simple: bool = False,
) -> Floats:
    """R's ``poly`` in one variable.

    The orthonormal polynomials obey q[j+1] b[j] = (z - a[j]) q[j] - b[j-1] q[j-1],
    where z is x centred and scaled, so that its units and origin cost no accuracy.
    """
    if len(others) > (degree is None) or any(np.ndim(other) for other in others):
        raise ValueError(
            "it takes one column and a degree; write raw = TRUE by name, and "
            "poly(a, 2) * poly(b, 2) for two columns"
        )
    if not memory:
        degree = others[0] if others else 1 if degree is None else degree
        degree = _whole(degree, "the degree", 1, _MOST["polynomial"])
        require_columns(len(x), degree)
        memory.update(degree=degree, raw=bool(raw))
        if not raw:
            memory.update(_recurrence(_known(x), memory["degree"]))
    x = _vector(x)
    if memory["raw"]:
        return x[:, None] ** np.arange(1, memory["degree"] + 1)
    z = (x - memory["center"]) / memory["scale"]
    q = [np.zeros(len(x)), np.full(len(x), memory["count"] ** -0.5)]
    before = 0.0
    for a, b in zip(memory["a"], memory["b"], strict=True):
        q.append(((z - a) * q[-1] - before * q[-2]) / b)
        before = b
    return np.array(q[2:]).T


def _recurrence(x: Floats, degree: int) -> Memory:
    distinct = len(np.unique(x))
    if degree >= distinct:
        raise ValueError(f"the degree must be below the {distinct} distinct values")
    middle, width = float(x.mean()), float(np.ptp(x))
    z = (x - middle) / width
    previous, current = np.zeros(len(x)), np.full(len(x), len(x) ** -0.5)
    a, b = [], [0.0]
    for _ in range(degree):
        a.append(float(z * current @ current))
        step = (z - a[-1]) * current - b[-1] * previous
        b.append(_norm(step))
        previous, current = current, step / b[-1]
    return {"center": middle, "scale": width, "count": len(x), "a": a, "b": b[1:]}


def _knots(x: Floats, df: Any, fixed: int, knots: Any, bounds: Any) -> Memory:
    """Place ``df - fixed`` inner knots at quantiles, unless they are given."""
    n, x = len(x), _known(x)
    low, high = (
        float(default if bound is None else bound)
        for bound, default in zip(bounds, (x.min(), x.max()), strict=True)
    )
    if not low < high:
        raise ValueError("a spline needs a range of values, lower bound first")
    if knots is None:
        count = 0 if df is None else _whole(df, "df", max(fixed, 1)) - fixed
        require_columns(n, count + fixed, square=True)
        inside = x[(x >= low) & (x <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    require_columns(n, np.size(knots) + fixed, square=True)
    knots = np.sort(np.array(knots, dtype=np.float64).ravel())
    if not np.all((knots >= low) & (knots <= high)):
        raise ValueError(f"the knots must lie between {low:g} and {high:g}")
    return {"knots": knots, "low": low, "high": high}


def _bsplines(memory: Memory, degree: int) -> Callable[..., Floats]:
    """Return the B-splines as a function of x rescaled to [0, 1]."""
    from scipy.interpolate import BSpline

    inner = _unit(memory["knots"], memory)
    # Tied data put knots on a boundary. Their splines are zero everywhere, and are
    # left out of the evaluation, where they would spoil the value at the boundary.
    before, after = int(np.sum(inner <= 0)), int(np.sum(inner >= 1))
    inner = inner[(inner > 0) & (inner < 1)]
    knots = np.r_[np.zeros(degree + 1), inner, np.ones(degree + 1)]
    weights = np.pad(np.eye(len(inner) + degree + 1), ((0, 0), (before, after)))
    return BSpline(knots, weights, degree)


def _unit(x: Floats, memory: Memory) -> Floats:
    return (x - memory["low"]) / (memory["high"] - memory["low"])


def bs(
    memory: Memory,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Floats:
    """B-splines, with the arguments of R and of patsy; they extrapolate as R's do."""
    if not memory:
        degree = _whole(degree, "the degree", 0, _MOST["spline"])
        intercept = bool(intercept or include_intercept)
        bounds = (lower_bound, upper_bound)
        bounds = bounds if boundary_knots is None else boundary_knots
        memory.update(_knots(x, df, degree + intercept, knots, bounds))
        memory.update(degree=degree, intercept=intercept)
    basis = _on_known(_unit(x, memory), _bsplines(memory, memory["degree"]), 0.5)
    return basis if memory["intercept"] else basis[:, 1:]


def ns(
    memory: Memory,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = (None, None),
) -> Floats:
    """R's natural cubic splines: no curvature at the boundary, straight beyond it."""
    if not memory:
        memory.update(_knots(x, df, 1 + bool(intercept), knots, boundary_knots))
        memory["intercept"] = bool(intercept)
    splines = _bsplines(memory, 3)
    first = 0 if memory["intercept"] else 1
    curvature = splines(np.array([0.0, 1.0]), 2)[:, first:]
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]

    def basis(z: Floats) -> Floats:
        edge = np.clip(z, 0, 1)
        columns = splines(edge) + (z - edge)[:, None] * splines(edge, 1)
        return columns[:, first:] @ straight

    return _on_known(_unit(x, memory), basis, 0.5)


def cubic(
    name: str,
    memory: Memory,
    x: Floats,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
) -> Floats:
    """patsy's ``cr`` or ``cc``, on knots and constraints that are stored here."""
    import patsy

    def basis(z: Floats) -> Floats:
        return getattr(patsy, name)(
            z,
            knots=_unit(memory["knots"], memory),
            lower_bound=0.0,
            upper_bound=1.0,
            constraints=memory.get("constraints"),
        )

    if not memory:
        if df is None and knots is None:
            raise ValueError("it needs df or knots")
        centred = isinstance(constraints, str) and constraints == "center"
        if constraints is not None and not centred:
            constraints = np.atleast_2d(np.array(constraints, dtype=np.float64))
        bound = 0 if constraints is None else 1 if centred else len(constraints)
        fixed = (2 if name == "cr" else 1) - bound
        distinct = np.unique(_known(x))
        memory.update(_knots(distinct, df, fixed, knots, (lower_bound, upper_bound)))
        require_columns(len(x), len(memory["knots"]), square=True)
        if centred:
            constraints = basis(_unit(_known(x), memory)).mean(axis=0, keepdims=True)
        memory["constraints"] = constraints
    return _on_known(_unit(x, memory), basis, 0.5)


def cut(
    memory: Memory,
    x: Floats,
    breaks: Any = None,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Factor | Floats:
    """R's ``cut``."""
    if not memory:
        if breaks is None:
            raise ValueError("it needs breaks")
        most = np.inf if labels is False else _MOST["intervals"]
        if np.size(breaks) > 1:
            _whole(np.size(breaks) - 1, "the number of intervals", 1, most)
        else:
            count = _whole(np.ravel(breaks)[0], "the number of intervals", 2, most)
            require_room(32 * count, f"{count:,} intervals", "Ask for fewer.")
            low, high = _known(x).min(), _known(x).max()
            breaks = np.linspace(low, high, count + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        breaks = np.sort(np.array(breaks, dtype=np.float64))
        if not np.all(np.diff(breaks) > 0):
            raise ValueError("its breaks must all differ")
        if labels is None:
            labels = _interval_names(breaks, right, include_lowest, int(dig_lab))
        elif labels is not False:
            labels = [as_level(label) for label in labels]
            if len(labels) != len(breaks) - 1:
                raise ValueError(f"it needs {len(breaks) - 1} labels")
        memory.update(breaks=breaks, labels=labels, right=bool(right))
        memory["closed"] = bool(include_lowest)
    x, breaks, right = _vector(x), memory["breaks"], memory["right"]
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    if memory["closed"]:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    codes[(codes >= len(breaks) - 1) | np.isnan(x)] = -1
    if memory["labels"] is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    contrast = r_contrast("poly") if ordered_result else None
    result = Factor(codes, memory["labels"], contrast)
    return result.recoded(list(dict.fromkeys(result.levels)))


def _interval_names(
    breaks: Floats, right: bool, closed: bool, digits: int
) -> list[Level]:
    for precision in range(digits, max(digits, 17) + 1):
        ends = [f"{end:.{precision}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    count = len(ends) - 1
    return [
        ("[" if not right or (closed and i == 0) else "(")
        + f"{ends[i]},{ends[i + 1]}"
        + ("]" if right or (closed and i == count - 1) else ")")
        for i in range(count)
    ]
