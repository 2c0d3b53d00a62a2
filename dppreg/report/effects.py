"""The plot of what one term does to the response."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dppreg.report.canvas import (
    GREY,
    MOST_ROWS,
    STYLES,
    axes,
    dots,
    figure,
    legend_above,
    plain,
    pyplot,
    row_axes,
    xlabel,
)
from dppreg.report.view import Effect, View
from dppreg.report.wording import ESTIMATORS
from dppreg.support.checks import check_flag
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The points of a curve, and the most levels that are written side by side.
_POINTS, _ACROSS = 80, 6
#: The precision that a pooled residual is to have.
_POOLED = 3.0


class _Steps(NamedTuple):
    """A few values of an axis, their names, and which of them each row is nearest."""

    values: Any
    names: list[str]
    places: Ints


def effect(
    view: View,
    term: str,
    ax: "Axes | None",
    estimator: str,
    alpha: float,
    residuals: bool,
) -> "Figure":
    pyplot()
    residuals = check_flag("residuals", residuals)
    found = view.effect(term, estimator)
    # Numbers go along the plot if there are any, and otherwise the most levels.
    main = max(
        found.axes, key=lambda a: np.inf if _is_continuous(a) else len(a.levels or ())
    )
    others = [axis for axis in found.axes if axis is not main]
    groups = list(_groups(found, others))
    notes = [f"{counted(len(groups) - len(STYLES), 'rarer group')} not shown."]
    notes = notes if len(groups) > len(STYLES) else []
    commonest = sorted(range(len(groups)), key=lambda i: -len(groups[i][2]))
    groups = [groups[i] for i in sorted(commonest[: len(STYLES)])]
    steps = None if _is_continuous(main) else _levels(main, notes)
    ax, flipped = _effect_axes(ax, steps)

    handles, rng = [], np.random.default_rng(0)
    for i, (_, fixed, rows) in enumerate(groups):
        colour, marker = STYLES[i]

        def at(values: Any, fixed: dict[str, Any] = fixed) -> list[Any]:
            return [np.full(len(values), fixed.get(a.name, values)) for a in found.axes]

        if steps is None:
            x = main.values[rows]
            grid = _grid(found, at, x)
            ax.fill_between(
                grid, *found.band(at(grid), alpha).T, color=colour, alpha=0.25, lw=0
            )
            style: dict[str, Any] = (
                {"marker": marker, "markevery": [0, -1]} if others else {}
            )
            handles += ax.plot(
                grid, found.fit(at(grid)), color=colour, lw=2, zorder=3, **style
            )
        else:
            rows, room = rows[steps.places[rows] >= 0], 0.8 / len(groups)
            shift, seen = room * (i + 0.5) - 0.4, np.unique(steps.places[rows])
            x = steps.places[rows] + shift + room * rng.uniform(-0.3, 0.3, len(rows))
            grid, places = steps.values[seen], seen + shift
            bars = ax.hlines if flipped else ax.vlines
            bars(places, *found.band(at(grid), alpha).T, color="k", lw=1.5, zorder=3)
            point = (places, found.fit(at(grid)))[:: -1 if flipped else 1]
            handles += ax.plot(
                *point, marker, color=colour, mec="k", mew=0.8, ms=5, zorder=4
            )
        if residuals:
            y = found.fit(at(main.values[rows])) + found.resid[rows]
            if view.family.discrete:
                x, y = _pooled(
                    x, y, found.precision[rows], steps.places[rows] if steps else None
                )
            style = dots(len(x) * len(groups))
            faint = 0.6 if len(x) > 50 else 1.2
            style.update(color=colour if others else GREY, alpha=faint * style["alpha"])
            ax.plot(*((y, x) if flipped else (x, y)), marker=marker, zorder=1, **style)

    response = scale_of(view)
    response += ", less the offset" * (view.offset is not None)
    pooled = ", pooled over neighbouring rows" * view.family.discrete
    notes.append(
        f"The {ESTIMATORS[estimator]} and its {100 * (1 - alpha):g}% credible interval, "
        "with other variables at their means."
        + f" Dots are partial residuals{pooled}."
        * residuals
    )
    if view.unbounded(estimator, alpha).any():
        notes.append("The data are separated, so the prior may set a far limit.")
    across, up = (
        (response, plain(main.name)) if flipped else (plain(main.name), response)
    )
    xlabel(ax, across, *notes)
    ax.set_ylabel(up)
    if others:
        title = ", ".join(plain(axis.name) for axis in others)
        labels = [plain(group[0]) for group in groups]
        columns = max(1, 60 // (8 + max(map(len, labels))))
        legend_above(ax, columns, handles=handles, labels=labels, title=title)
    return figure(ax)


def scale_of(view: View) -> str:
    """What the terms add up to."""
    response = plain(view.response, 24)
    if not view.family.link.scale:
        return response
    if view.risk is not None:
        return f"relative {view.family.link.scale}"
    event = f" = {plain(view.event, 12)}" if view.event else ""
    return f"{view.family.link.scale} of {response}{event}"


def _pooled(x: Floats, y: Floats, precision: Floats, levels: Ints | None) -> Floats:
    """Weighted means of runs of rows, as one binary row's residual says next to nothing."""
    # Ties are shuffled, since the data may be sorted by the response.
    means, order = [], np.lexsort((np.random.default_rng(0).random(len(x)), x))
    for level in [None] if levels is None else np.unique(levels):
        rows = order if levels is None else order[levels[order] == level]
        weights = precision[rows]
        count = np.clip(weights.sum() // _POOLED, 1, 200)
        runs = ((np.cumsum(weights) - weights / 2) / weights.sum() * count).astype(int)
        runs = np.unique(runs, return_inverse=True)[1]
        sums = [np.bincount(runs, weights * values[rows]) for values in (x, y)]
        means.append(sums / np.bincount(runs, weights))
    return np.hstack(means)


def _is_continuous(axis: Any) -> bool:
    return axis.levels is None and len(_distinct(axis)) > 2


def _distinct(axis: Any) -> Any:
    return np.unique(axis.values[np.isfinite(axis.values)])


def _steps(axis: Any) -> _Steps:
    """The levels; or for numbers, a low, a middle and a high one."""
    if axis.levels is not None:
        return _Steps(
            np.arange(len(axis.levels)), [*map(str, axis.levels)], axis.values
        )
    values = _distinct(axis)
    if len(values) > 3:
        known = axis.values[np.isfinite(axis.values)]
        typical = np.unique(np.quantile(known, [0.1, 0.5, 0.9], method="nearest"))
        values = typical if len(typical) > 1 else values[[0, -1]]
    places = np.abs(axis.values[:, None] - values).argmin(axis=1)
    return _Steps(values, [f"{value:.5g}" for value in values], places)


def _levels(axis: Any, notes: list[str]) -> _Steps:
    """As many of the commonest levels as fit the page."""
    values, names, places = _steps(axis)
    counts = np.bincount(places, minlength=len(values))
    kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_ROWS])
    if len(kept) < len(values):
        notes.append(f"{counted(len(values) - len(kept), 'rarer level')} not shown.")
    moved = np.full(len(values), -1)
    moved[kept] = np.arange(len(kept))
    return _Steps(values[kept], [names[i] for i in kept], moved[places])


def _groups(
    found: Effect, others: list[Any]
) -> Iterator[tuple[str, dict[str, Any], Ints]]:
    """For each combination that occurs: its name, its values and its rows."""
    rows = np.flatnonzero(np.isfinite([axis.values for axis in found.axes]).all(axis=0))
    if not others:
        yield "", {}, rows
        return
    steps = [_steps(axis) for axis in others]
    places = np.column_stack([one.places[rows] for one in steps])
    cells, member = np.unique(places, axis=0, return_inverse=True)
    for i, cell in enumerate(cells):
        parts = list(zip(others, steps, cell, strict=True))
        name = ", ".join(one.names[j] for _, one, j in parts)
        fixed = {axis.name: one.values[j] for axis, one, j in parts}
        yield name, fixed, rows[member.ravel() == i]


def _grid(found: Effect, at: Any, x: Floats) -> Floats:
    """Even steps, unless the term has no value between those that were seen."""
    grid = np.linspace(x.min(), x.max(), _POINTS)
    try:
        if np.isfinite(found.fit(at(grid))).all():
            return grid
    except ValueError:
        pass
    return np.unique(np.sort(x)[np.searchsorted(np.sort(x), grid).clip(max=len(x) - 1)])


def _effect_axes(ax: "Axes | None", steps: _Steps | None) -> tuple["Axes", bool]:
    """The axes, and whether the levels run down the side."""
    if steps is not None and len(steps.names) > _ACROSS:
        return row_axes(ax, steps.names, 0.8), True
    ax = axes(ax, 6.2, 4.6)
    if steps is not None:
        ax.set_xticks(range(len(steps.names)), _wrapped(steps.names))
        ax.set_xlim(-0.5, len(steps.names) - 0.5)
    return ax, False


def _wrapped(names: Sequence[str]) -> list[str]:
    width = 60 // len(names)
    lines = (textwrap.wrap(name, width, max_lines=4, placeholder="…") for name in names)
    return ["\n".join(plain(line, width) for line in some) for some in lines]
