"""Plots that check a fit against its assumptions."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dppreg.report import bins
from dppreg.report.canvas import BLUE, GREY, PAGE, RED, dots, plain, pyplot
from dppreg.report.view import View
from dppreg.report.wording import ESTIMATORS
from dppreg.support.types import Floats
from dppreg.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A panel names this many rows, and a smoother reads at most that many.
_NAMED, _SMOOTHED = 3, 5000


def diagnostics(view: View, fig: "Figure | None", estimator: str) -> "Figure":
    view.require_rows("plot_diagnostics")
    if fig is None:
        fig = pyplot().figure(figsize=(PAGE[0], 8), layout="constrained")
    panels, estimates = fig.subplots(3, 2).ravel(), view.estimates(estimator)
    if view.risk is None:
        fitted = estimates.fittedvalues
        known = _panels(view, estimates, fitted)
        for ax, name in zip(panels, view.family.panels, strict=False):
            known[name](ax)
        _influence(view, estimator, fitted.index, *panels[-2:])
    else:
        _hazards(view, estimator, *panels)
    for ax in (ax for ax in panels if ax.figure):
        ax.locator_params(nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    fig.suptitle(f"Residuals of the {ESTIMATORS[estimator]}", fontsize="medium")
    return fig


def _panels(
    view: View, estimates: Any, fitted: pd.Series
) -> dict[str, Callable[["Axes"], None]]:
    """All that a family can choose from."""
    mu = fitted.to_numpy()
    rows, resid, name, scaled, scaled_name = view.residuals(mu)
    eta, index = estimates.predict(which="linear").to_numpy()[rows], fitted.index[rows]
    linear = f"Fitted {view.family.link.scale or 'value'}"
    spread = np.sqrt(np.abs(scaled)), linear, f"Root of |{scaled_name.lower()}|"
    return {
        "linear": lambda ax: _trend(ax, eta, resid, linear, name, index),
        "spread": lambda ax: _trend(ax, eta, *spread, index),
        "order": lambda ax: _trend(ax, rows + 1.0, resid, "Row, in order", name, index),
        "quantiles": lambda ax: _quantiles(ax, scaled, scaled_name, index),
        "binned": lambda ax: bins.binned_residuals(ax, view, mu),
        "calibration": lambda ax: bins.calibration(ax, view, mu),
        "rootogram": lambda ax: bins.rootogram(ax, view, mu),
        "variance": lambda ax: bins.variance(ax, view, mu),
    }


def _hazards(
    view: View, estimator: str, left: "Axes", right: "Axes", *rest: "Axes"
) -> None:
    """Under the first two panels, the columns whose slopes change most steadily with time."""
    estimates, (slopes, cooks) = (
        view.estimates(estimator),
        view.hazard_checks(estimator),
    )
    eta, resid = estimates.predict(which="linear"), estimates.resid.to_numpy()
    across, of = "Fitted log hazard", ", in the best model" * (estimator == "bma")
    _trend(left, eta.to_numpy(), resid, across, "Martingale residual", eta.index)
    order = np.arange(1.0, len(cooks) + 1)
    _scatter(
        right,
        order,
        cooks,
        "Row, in order",
        "Cook's distance" + of.replace(" ", "\n", 1),
    )
    _name_rows(right, order, cooks, cooks, eta.index)
    times, gaps = slopes.index.to_numpy(), slopes - slopes.mean()
    trends = (slopes.index.to_series().rank().to_numpy() @ gaps / gaps.std()).abs()
    shown = trends.sort_values(ascending=False, kind="stable").index[: len(rest)]
    for ax, name in zip(rest, shown, strict=False):
        own = slopes[name].to_numpy()
        _scatter(ax, times, own, "Time", f"Slope of {plain(name, 20)}")
        ax.plot(*smooth(times, own), color=RED, lw=1.5)
        ax.axhline(own.mean(), color=GREY, lw=0.8)
    title = f"Scaled Schoenfeld residuals{of}"
    rest[0].set_title(title, fontsize=8, loc="left", color="#444444")
    if len(shown) < len(trends):
        note = f"The {len(shown)} of {len(trends)} columns that drift most"
        rest[1].set_title(note, fontsize=8, loc="left", color="#444444")
    for ax in rest[len(shown) :]:
        ax.remove()


def _trend(
    ax: "Axes", x: Floats, y: Floats, across: str, up: str, index: pd.Index
) -> None:
    _scatter(ax, x, y, across, up)
    ax.plot(*smooth(x, y), color=RED, lw=1.5)
    if y.min() < 0:
        ax.axhline(0, color=GREY, lw=0.8)
    _name_rows(ax, x, y, np.abs(y), index)


def _quantiles(ax: "Axes", y: Floats, up: str, index: pd.Index) -> None:
    normal = ndtri((y.argsort().argsort() + 0.5) / len(y))
    _scatter(ax, normal, y, "Normal quantile", up)
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
    _name_rows(ax, normal, y, np.abs(y), index)


def _influence(
    view: View, estimator: str, index: pd.Index, left: "Axes", right: "Axes"
) -> None:
    leverage, standardised, cooks = view.influence(estimator)
    of = ", in the best model" * (estimator == "bma")
    _scatter(left, leverage, standardised, f"Leverage{of}", "Standardised residual")
    left.axhline(0, color=GREY, lw=0.8)
    left.set_xlim(0, None)
    _name_rows(left, leverage, standardised, cooks, index)
    if count := int(np.isnan(cooks).sum()):
        note = f"{counted(count, 'row')} of leverage 1 not shown"
        left.set_title(note, fontsize=8, loc="right", color="#444444")
    order = np.arange(1.0, len(cooks) + 1)
    _scatter(right, order, cooks, "Row, in order", "Cook's distance")
    _name_rows(right, order, cooks, cooks, index)


def smooth(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A local linear fit; or the mean at each x, if x has few values."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    span = np.ptp(x) or 1.0
    unit = ((x - x.min()) / span).round(9)
    values, member, counts = np.unique(unit, return_inverse=True, return_counts=True)
    if len(values) < 10:
        return x.min() + span * values, np.bincount(member, y) / counts
    # Many rows are averaged in runs. The fit is not robust, as it is to show the mean.
    order = np.argsort(unit, kind="stable")
    starts = np.arange(0, len(x), -(-len(x) // _SMOOTHED))
    sizes = np.diff(starts, append=len(x))
    unit, y = (np.add.reduceat(v[order], starts) / sizes for v in (unit, y))
    with np.errstate(all="ignore"):
        share = max(0.5, min(1, counts.max() / len(x) + 0.1))
        curve = lowess(y, unit, frac=share, it=0, delta=0.01, is_sorted=True)
    return x.min() + span * curve[:, 0], curve[:, 1]


def _scatter(ax: "Axes", x: Floats, y: Floats, across: str, up: str) -> None:
    ax.plot(x, y, marker="o", color=BLUE, **dots(len(x)))
    ax.set(xlabel=across, ylabel=up)


def _name_rows(ax: Any, x: Floats, y: Floats, score: Floats, index: pd.Index) -> None:
    """Label the rows of highest score, each on the inner side and clear of the last."""
    worst = [i for i in np.argsort(-score)[:_NAMED] if score[i] > 0]
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float]] = []
    for i in sorted(worst, key=lambda i: abs(y[i] - (bottom + top) / 2), reverse=True):
        across, up = (x[i] - left) / (right - left), (y[i] - bottom) / (top - bottom)
        side, step = (-1 if across > 0.5 else 1), (-0.07 if up > 0.5 else 0.07)
        while any(abs(across - a) < 0.4 and abs(up - b) < 0.069 for a, b in taken):
            up += step
        taken.append((across, up))
        label = ", ".join(map(str, index[i])) if index.nlevels > 1 else index[i]
        ax.annotate(
            plain(label, 16), (x[i], y[i]), (across + 0.04 * side, up),
            textcoords="axes fraction", ha="left" if side > 0 else "right", va="center",
            fontsize=8, arrowprops={"arrowstyle": "-", "lw": 0.5, "color": GREY, "shrinkA": 0},
        ).set_in_layout(False)  # fmt: skip
