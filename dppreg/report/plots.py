"""The six plots. Colours are from Okabe and Ito's palette, and never the only cue."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dppreg.report.view import View
from dppreg.report.wording import ESTIMATORS, leading_terms, model_probability, rest_of
from dppreg.support.checks import check_count
from dppreg.support.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _SKY, _RED, _GREY = "#0072B2", "#9CCBE8", "#D55E00", "#777777"
_LONGEST_LABEL = 42
_GREEK = {"theta": r"$\theta$", "alpha": r"$\alpha$"}


def inclusion(view: View, ax: "Axes | None", max_terms: int) -> "Figure":
    probs = view.inclusion_probs
    terms = _terms(view, max_terms)
    ax = _axes(ax, 5.6 + _margin(terms), _height(len(terms)))
    rows = np.arange(len(terms))
    chosen = np.isin(terms, view.selected)
    for mask, colour, label in (
        (chosen, _BLUE, "in the best model"),
        (~chosen, _SKY, "not in it"),
    ):
        if mask.any():
            ax.barh(
                rows[mask],
                probs[terms].to_numpy()[mask],
                0.7,
                label=label,
                color=colour,
            )
    if view.diagnostics is not None:
        errors = 2 * view.diagnostics.mcse[terms]
        ax.errorbar(
            probs[terms],
            rows,
            xerr=errors,
            fmt="none",
            color="black",
            lw=1,
            label="2 MCSE",
        )
    prior = view.prior_inclusion_probs()[terms]
    ax.plot(
        prior, rows, "D", color=_RED, mec="white", ms=6, clip_on=False, label="prior"
    )
    ax.axvline(0.5, color=_GREY, lw=0.8, ls=":", zorder=0)
    ax.set_xlim(0, 1)
    _label_rows(ax, terms)
    _xlabel(ax, "Posterior inclusion probability", rest_of(probs, terms))
    _legend_above(ax)
    return _figure(ax)


def models(view: View, ax: "Axes | None", top: int, max_terms: int) -> "Figure":
    table = view.model_probs(top)
    terms = _terms(view, max_terms, [term for model in table.terms for term in model])
    ax = _axes(
        ax,
        _margin(terms) + min(11, max(4.4, 0.32 * len(table))),
        _height(len(terms)) + 0.4,
    )
    held = np.array(
        [[term in model for model in table.terms] for term in terms], dtype=float
    )
    colours = require("matplotlib.colors", "plot", "Plotting").ListedColormap(
        ["#EEEEEE", _BLUE]
    )
    if terms:
        edges = np.arange(len(table) + 1) - 0.5, np.arange(len(terms) + 1) - 0.5
        ax.pcolormesh(
            *edges,
            held,
            cmap=colours,
            vmin=0,
            vmax=1,
            ec="white",
            lw=1.0 * (len(table) < 60),
        )
    ticks = np.arange(0, len(table), -(-len(table) // 30))
    ax.set_xticks(
        ticks, [model_probability(p) for p in table.post_prob.iloc[ticks]], rotation=90
    )
    _label_rows(ax, terms)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(
        "Terms of the most probable models (dark: included)", fontsize="medium"
    )
    _xlabel(
        ax, "Posterior probability of the model", rest_of(view.inclusion_probs, terms)
    )
    return _figure(ax)


def size(view: View, ax: "Axes | None") -> "Figure":
    probs = view.size_probs
    if len(probs) > 25:
        visible = probs.index[probs > 1e-4 * probs.max()]
        probs = probs.loc[max(visible[0] - 1, 0) : visible[-1] + 1]
    ax = _axes(ax, 5.6, 3.4)
    ax.bar(probs.index, probs, color=_BLUE)
    mean = view.size_probs @ view.size_probs.index.to_numpy()
    ax.axvline(mean, color=_RED, ls="--", label=f"posterior mean, {mean:.1f}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Number of terms", ylabel="Posterior probability")
    _legend_above(ax)
    return _figure(ax)


def coefficients(
    view: View,
    ax: "Axes | None",
    estimator: str,
    alpha: float,
    standardize: bool,
    max_terms: int,
) -> "Figure":
    estimates = view.estimates(estimator)
    terms = _terms(view, max_terms)
    labels = [label for term in terms for label in view.columns[term]]
    scale = view.column_sds()[labels] if standardize else 1.0
    limits = estimates.conf_int(alpha).loc[labels]
    ax = _axes(ax, 5.6 + _margin(labels), _height(len(labels)))
    rows = np.arange(len(labels))
    ax.axvline(0, color=_GREY, lw=0.8)
    interval = f"{100 * (1 - alpha):g}% credible interval"
    ax.hlines(
        rows, limits[0] * scale, limits[1] * scale, color=_BLUE, lw=2, label=interval
    )
    mean = f"mean in the {ESTIMATORS[estimator]}"
    ax.plot(
        estimates.params[labels] * scale, rows, "o", color="black", ms=4.5, label=mean
    )
    _label_rows(ax, labels)
    ax.locator_params(axis="x", nbins=6)
    per = "standard deviation" if standardize else "unit"
    effect = f"Change in {_plain(view.response)} per {per} of the column"
    _xlabel(ax, effect, rest_of(view.inclusion_probs, terms))
    _legend_above(ax)
    return _figure(ax)


def evidence(view: View, ax: "Axes | None") -> "Figure":
    if not view.shape_name:
        raise ValueError(
            f"prior={view.prior!r} has no theta or alpha to plot the evidence "
            "along; fit with prior='ldpp' or 'gdpp'."
        )
    require("matplotlib", "plot", "Plotting")
    name = _GREEK.get(view.shape_name, view.shape_name)
    if view.shape_integrated:
        shapes, density = view.shape_density()
        ax = _axes(ax, 5.6, 3.6)
        ax.plot(shapes, density, color=_BLUE, label="posterior")
        ax.axhline(1 / float(np.ptp(shapes)), color=_GREY, ls="--", label="prior")
        ax.set(
            xlabel=f"{name} ({view.shape_landmarks})", ylabel="Density", ylim=(0, None)
        )
        _legend_above(ax)
        return _figure(ax)
    shapes, logs = view.profile()
    ax = _axes(ax, 5.6, 3.6)
    # For a singular R the evidence jumps at alpha = 0, which is then a lone point.
    jump = int(shapes[1] < 1e-6)
    ax.plot(shapes[jump:], logs[jump:], color=_BLUE)
    ax.plot(shapes[:jump], logs[:jump], "o", color=_BLUE, ms=4)
    shape, status, _ = view.hyperparameters[view.shape_name]
    ax.plot(
        shape,
        view.log_evidence,
        "o",
        color=_RED,
        label=f"this fit ({status})",
    )
    ax.set(xlabel=f"{name} ({view.shape_landmarks})", ylabel="Log evidence")
    ax.ticklabel_format(axis="y", useOffset=False)
    if np.ptp(logs) < 0.01:  # or rounding noise would fill the plot
        ax.set_ylim(logs.mean() - 0.01, logs.mean() + 0.01)
    _legend_above(ax)
    return _figure(ax)


def diagnostics(view: View, fig: "Figure | None", estimator: str) -> "Figure":
    estimates, weights = view.estimates(estimator), view.weights
    if fig is None:
        fig = _pyplot().figure(figsize=(7.5, 5.8), layout="constrained")
    fitted = estimates.fittedvalues.to_numpy()
    resid = estimates.resid.to_numpy() * (1 if weights is None else np.sqrt(weights))
    scaled = resid / (np.hypot.reduce(resid) / np.sqrt(len(resid)) or 1)
    name = "Residual" if weights is None else "Weighted residual"
    normal = ndtri((np.arange(len(resid)) + 0.5) / len(resid))
    panels = [
        (fitted, resid, "Fitted value", name),
        (normal, np.sort(scaled), "Normal quantile", "Scaled residual"),
        (fitted, np.sqrt(np.abs(scaled)), "Fitted value", "Root of |scaled residual|"),
        (np.arange(1, len(resid) + 1), resid, "Row, in order", name),
    ]
    crowded = len(resid) > 2000
    axes = fig.subplots(2, 2).ravel()
    for ax, (x, y, xlabel, ylabel) in zip(axes, panels, strict=True):
        ax.plot(
            x,
            y,
            "o",
            color=_BLUE,
            mew=0,
            ms=1.5 if crowded else 4,
            alpha=0.6,
            rasterized=crowded,
        )
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.locator_params(nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    axes[1].axline((0, 0), slope=1, color=_GREY, lw=0.8)
    for ax in axes[[0, 3]]:
        ax.axhline(0, color=_GREY, lw=0.8)
    fig.suptitle(f"Residuals of the {ESTIMATORS[estimator]}", fontsize="medium")
    return fig


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def _axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is None:
        ax = _pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _figure(ax: Any) -> "Figure":
    return ax.figure.figure  # the whole figure, even for the axes of a subfigure


def _margin(names: Sequence[str]) -> float:
    """Inches for the names on the left."""
    return 0.08 * min(max(map(len, names), default=0), _LONGEST_LABEL)


def _height(rows: int) -> float:
    return max(2.4, 1.3 + 0.22 * rows)


def _terms(view: View, most: int, first: Sequence[str] = ()) -> list[str]:
    """The leading terms, most probable first."""
    probs = view.inclusion_probs
    terms = leading_terms(
        probs, first or view.selected, check_count("max_terms", most, 1)
    )
    return sorted(terms, key=lambda term: -probs[term])


def _plain(name: str) -> str:
    """Shorten a long name in the middle, and keep Matplotlib from reading it as TeX."""
    if len(name) > _LONGEST_LABEL:
        name = f"{name[: _LONGEST_LABEL // 2]}…{name[1 - _LONGEST_LABEL // 2 :]}"
    return name.replace("$", r"\$")


def _label_rows(ax: "Axes", names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), [_plain(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)


def _xlabel(ax: "Axes", label: str, footnote: str) -> None:
    ax.set_xlabel(label)
    if footnote:
        ax.annotate(
            footnote, (1, 0), (0, -4), xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points", ha="right", va="top", fontsize="small", color="#444444",
        )  # fmt: skip


def _legend_above(ax: "Axes") -> None:
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small",
        columnspacing=1.2, handletextpad=0.5, borderaxespad=0.1,
    )  # fmt: skip
