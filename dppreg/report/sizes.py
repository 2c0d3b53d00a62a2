"""The plot of the sizes of effects: by term, by column, or as a forest of ratios."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from dppreg.report.canvas import (
    BLUE,
    GREY,
    MOST_ROWS,
    figure,
    legend_above,
    pyplot,
    row_axes,
    xlabel,
)
from dppreg.report.coefficients import check_ratios
from dppreg.report.effects import scale_of
from dppreg.report.view import View
from dppreg.report.wording import ESTIMATORS, leading_terms, marked, ratio, rest_of
from dppreg.support.checks import check_count, check_flag
from dppreg.support.types import Bools, Floats
from dppreg.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: An axis of ratios ends within this log, or a float could not hold its ticks.
_FARTHEST = 100.0


def coefficients(
    view: View,
    ax: "Axes | None",
    estimator: str,
    alpha: float,
    standardize: bool,
    max_terms: int,
    ratios: bool,
) -> "Figure":
    pyplot()
    if check_flag("ratios", ratios):
        check_ratios(view)
    if standardize := standardize and not ratios:
        view.require_rows("plot_coefficients(standardize=True)")
    most = check_count("max_terms", max_terms, 1)
    rows_of = _by_term if standardize else _by_column
    names, values, notes = rows_of(view, estimator, alpha, most)
    wide = np.array([len(view.columns.get(name, ())) > 1 for name in names], bool)
    marks = _marks(view, estimator, alpha, names)
    if marks[:, 1:].any():
        notes.append(
            "An arrow: the data are separated, and set no limit on that side. The "
            "estimate may lie beyond it."
        )
    if marks[:, 0].any():
        notes.append(f"With no mean, an estimate is the median{' (*)' * ratios}.")
    if ratios and (np.abs(values[:, 0]) > _FARTHEST)[~marks.any(axis=1)].any():
        notes.append(
            "A ratio at the end of the axis lies beyond it; use a smaller unit."
        )
    ax = row_axes(ax, names, 0.3 + 0.3 * len(notes), 1.2 * ratios)
    rows, per = np.arange(len(names)), "standard deviation" if standardize else "unit"
    label = f"Change in {scale_of(view)} per {per}"
    if ratios:
        label = f"{view.family.ratio_label} per unit"
        _write_ratios(ax, values, marks)
        values = values.clip(-_FARTHEST, _FARTHEST)
    if marks.any():
        values = _within_edges(values, marks)
    values = np.exp(values) if ratios else values
    ax.axvline(int(ratios), color=GREY, lw=0.8)
    interval = f"{100 * (1 - alpha):g}% credible interval"
    ax.hlines(rows, values[:, 1], values[:, 2], color=BLUE, lw=2, label=interval)
    what = "estimate" if ratios or marks[:, 0].any() else "mean"
    mean = f"{what} in the {ESTIMATORS[estimator]}"
    ax.plot(values[~wide, 0], rows[~wide], "o", color="black", ms=4.5, label=mean)
    if wide.any():
        ax.plot(
            values[wide, 0], rows[wide], "s", color="white", mec="black", ms=5,
            label="several columns: no sign",
        )  # fmt: skip
    for side, arrow in ((1, "<"), (2, ">")):
        if (some := marks[:, side]).any():
            ax.plot(values[some, side], rows[some], arrow, color=BLUE, ms=6)
    if ratios:
        _log_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=6)
    xlabel(ax, textwrap.fill(label, 58), *notes)
    legend_above(ax, 1 if ratios else 2)
    return figure(ax)


def _marks(view: View, estimator: str, alpha: float, names: list[str]) -> Bools:
    """As `View.unbounded`, by row. A term of several columns has a size with no sign."""
    labels, marks = (
        view.estimates(estimator).params.index,
        view.unbounded(estimator, alpha),
    )
    found = np.zeros((len(names), 3), dtype=bool)
    for row, name in zip(found, names, strict=True):
        own = marks[labels.get_indexer(view.columns.get(name, [name]))]
        row[:] = (own[:, 0].any(), False, own[:, 1:].any()) if own[1:].size else own[0]
    return found


def _within_edges(values: Floats, marks: Bools) -> Floats:
    """What only the prior sets must not squeeze the rest. So such a limit is put at the
    edge of what the data set, and an estimate beyond that is not drawn."""
    by_prior = np.column_stack([marks[:, 1:].any(axis=1), marks[:, 1:]])
    needed = np.append(0, values[~by_prior])
    margin = 0.4 * (np.ptp(needed) or np.abs(values[:, 0]).max() * 3 or 1)
    low, high = needed.min() - margin, needed.max() + margin
    middle = np.where(
        (low < values[:, 0]) & (values[:, 0] < high), values[:, 0], np.nan
    )
    return np.column_stack([middle, np.where(marks[:, 1:], [low, high], values[:, 1:])])


def _write_ratios(ax: "Axes", logs: Floats, marks: Bools) -> None:
    """On the right, since a ratio for a small unit is too near 1 to read off the axis."""
    cells = map(
        marked, ([ratio(log, 3) for log in row] for row in logs), marks.tolist()
    )
    texts = ["{} ({}, {})".format(*row) for row in cells]
    right = ax.secondary_yaxis("right")
    right.set_yticks(
        range(len(texts)), texts, fontsize=min(8, 380 / max(len(texts), 1))
    )
    right.tick_params(length=0)
    right.spines[:].set_visible(False)


def _log_axis(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = (1,) if decades > 2.5 else (1, 2, 5)
    ax.xaxis.set_major_locator(
        ticker.LogLocator(subs=steps, numticks=6)
        if decades > 1
        else ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    )
    ax.xaxis.set_major_formatter("{x:.9g}" if decades < 1 else "{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _by_term(
    view: View, estimator: str, alpha: float, most: int
) -> tuple[list[str], Floats, list[str]]:
    probs = view.inclusion_probs
    terms = leading_terms(
        probs, view.selected, max(most, min(len(view.selected), 1000))
    )
    values = view.contributions(terms, estimator, alpha)
    # If even the best model's terms are too many, those that do least must go.
    kept = np.argsort(-np.abs(values[:, 0]), kind="stable")[:most]
    # The likely terms come first, by size, and then the others by probability.
    kept = kept[np.argsort(-probs[terms].to_numpy()[kept].clip(max=0.5), kind="stable")]
    names = [terms[i] for i in kept]
    notes = [rest_of(probs, names)]
    if len(terms) > most:
        notes = [f"{counted(len(probs) - most, 'smaller or unlikely term')} not shown."]
    if any(len(view.columns[name]) > 1 for name in names):
        notes.append(
            "For a term of several columns, this is the standard deviation of what it "
            "adds to the fit; plot_effect shows its levels or curve."
        )
    labels = [n if view.columns[n][1:] else view.columns[n][0] for n in names]
    return labels, values[kept], notes


def _by_column(
    view: View, estimator: str, alpha: float, most: int
) -> tuple[list[str], Floats, list[str]]:
    probs, estimates = view.inclusion_probs, view.estimates(estimator)
    terms = sorted(leading_terms(probs, view.selected, most), key=lambda t: -probs[t])
    room = max(most, MOST_ROWS)
    labels: list[str] = []
    # A wide term gives way, rather than push all the others off the page.
    for term in sorted(terms, key=lambda term: len(view.columns[term])):
        if len(labels) + len(view.columns[term]) <= room or not labels:
            labels += view.columns[term][:room]
    wanted = [label for term in terms for label in view.columns[term]]
    labels = [label for label in wanted if label in labels]
    notes = [rest_of(probs, terms)]
    if left_out := len(wanted) - len(labels):
        notes.append(f"No room for {counted(left_out, 'column')} of the widest terms.")
    values = np.column_stack([estimates.params, estimates.conf_int(alpha)])
    return labels, values[estimates.params.index.get_indexer(labels)], notes
