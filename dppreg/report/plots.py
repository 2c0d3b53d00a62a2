"""Plots of the posterior over models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dppreg.report.canvas import (
    BLUE,
    GREY,
    MOST_ROWS,
    RED,
    SKY,
    STYLES,
    axes,
    figure,
    legend_above,
    plain,
    row_axes,
    xlabel,
)
from dppreg.report.view import View
from dppreg.report.wording import leading_terms, model_probability, probability, rest_of
from dppreg.support.checks import check_count
from dppreg.support.optional import require
from dppreg.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GREEK = {"theta": r"$\theta$", "alpha": r"$\alpha$"}
_FORCED = "put in every model"


def inclusion(view: View, ax: "Axes | None", max_terms: int) -> "Figure":
    terms = _terms(view, max_terms)
    probs, rows = view.inclusion_probs[terms].to_numpy(), np.arange(len(terms))
    ax = row_axes(ax, terms, 0.3)
    chosen, forced = np.isin(terms, view.selected), np.isin(terms, view.forced)
    for mask, colour, hatch, label in (
        (chosen & ~forced, BLUE, "", "in the best model"),
        (~chosen, SKY, "", "not in it"),
        (forced, "#BBBBBB", "///", _FORCED),
    ):
        if mask.any():
            ax.barh(
                rows[mask], probs[mask], 0.7, label=label, color=colour, hatch=hatch,
                ec="white", lw=0,
            )  # fmt: skip
    if view.diagnostics is not None:
        errors = 2 * view.diagnostics.mcse[terms]
        ax.errorbar(
            probs, rows, xerr=errors, fmt="none", color="k", lw=1, label="2 MCSE"
        )
    prior = view.prior_inclusion_probs()[terms].mask(forced)
    ax.plot(
        prior, rows, "D", color=RED, mec="white", ms=6, clip_on=False, label="prior"
    )
    if (bayes := view.second_opinion()) is not None:
        ax.plot(
            bayes[terms].mask(forced), rows, "o", color="white", mec="black", ms=5,
            clip_on=False, label='with inference="bayes"',
        )  # fmt: skip
    for line in ax.lines:  # or one with no points would be laid out at the corner
        line.set_in_layout(False)
    ax.axvline(0.5, color=GREY, lw=0.8, ls=":", zorder=0)
    ax.set_xlim(0, 1)
    xlabel(ax, "Posterior inclusion probability", rest_of(view.inclusion_probs, terms))
    legend_above(ax)
    return figure(ax)


def sets(view: View, ax: "Axes | None", level: float, min_corr: float) -> "Figure":
    require("matplotlib", "plot", "Plotting")
    probs, table = view.inclusion_probs, view.credible_sets(level, min_corr)
    found = [one for one in table.itertuples() if one.terms[0] not in view.forced]
    # The legend names a few sets, and those of several terms most need it.
    named = found if len(found) <= len(STYLES) else [s for s in found if s.terms[1:]]
    named = named[: len(STYLES)]
    few = len(probs) <= MOST_ROWS
    ax = axes(ax, 7, 4.2 + 0.8 * few)

    def mark(terms: Sequence[str], marker: str, **style: object) -> None:
        if len(terms):
            places, heights = probs.index.get_indexer(terms) + 1, probs[list(terms)]
            ax.plot(places, heights, marker, clip_on=False, **style)  # type: ignore[arg-type]

    large = len(probs) > 2000
    mark(
        probs.index,
        "o",
        color="#999999",
        mew=0,
        ms=2.5 if large else 4,
        rasterized=large,
    )
    mark(view.forced, "s", color="white", mec=GREY, ms=6, label=_FORCED)
    others = [one.terms for one in found if one not in named]
    alone = [terms[0] for terms in others if len(terms) == 1]
    mark(
        alone, "o", color="#444444", ms=3.5, label=f"{len(alone):,} likely enough alone"
    )
    more = f"in {counted(len(others) - len(alone), 'more set')}"
    grouped = [term for terms in others if len(terms) > 1 for term in terms]
    mark(grouped, "o", mfc="none", mec="#444444", ms=5, label=more)
    leads = [(np.inf, np.inf)]
    for count, (one, (colour, marker)) in enumerate(
        zip(named, STYLES, strict=False), 1
    ):
        lead, rest = probs[list(one.terms)].idxmax(), len(one.terms) - 1
        name = " or ".join(plain(term, 14 if rest else 28) for term in one.terms[:2])
        name = f"{plain(lead, 16)} or {rest:,} others" if rest > 1 else name
        label = f"{count}: {name} ({probability(one.prob, 3)})"
        mark(one.terms, marker, color=colour, mec="white", mew=0.4, ms=6.5, label=label)
        place = probs.index.get_loc(lead) + 1, probs[lead]
        close = (np.abs(np.subtract(leads, place)) < (len(probs) / 50, 0.08)).all(
            axis=1
        )
        leads.append(place)
        ax.annotate(
            str(count), place, (10, -4) if close.any() else (0, 6),
            textcoords="offset points", ha="center", color=colour, weight="bold",
        )  # fmt: skip
    if few:
        names = [plain(term, 20) for term in probs.index]
        ax.set_xticks(range(1, len(probs) + 1), names, rotation=90, fontsize="small")
    ax.set(ylabel="Posterior inclusion probability", ylim=(-0.02, 1.1))
    kind = f"{100 * level:g}% credible set"
    note = f"A {kind} is a group of alike terms, of which the model holds at least one "
    note += "with the probability in brackets."
    xlabel(
        ax,
        "Term" if few else "Position in the data",
        note if found else f"There is no {kind}.",
    )
    legend_above(ax, 2)
    return figure(ax)


def models(view: View, ax: "Axes | None", top: int, max_terms: int) -> "Figure":
    table = view.model_probs(top)
    held = [set(model) for model in table.terms]
    terms = _terms(view, max_terms, list(set.union(*held)))
    if len(terms) < len(view.columns):  # some must go anyway, so no row need be empty
        terms = [term for term in terms if any(term in model for model in held)]
    footnote = rest_of(view.inclusion_probs, terms)
    shared = set.intersection(*held)
    if len(held) > 1 and len(set.union(*held)) > max_terms and shared:
        # The terms that tell these models apart would be the first to go.
        varying = list(set.union(*held) - shared)
        probs = view.inclusion_probs[varying].sort_index().sort_values(kind="stable")
        terms = probs.index[::-1][:max_terms].tolist()
        footnote = f"They all hold {counted(len(shared), 'more term')}"
        unseen = len(varying) - len(terms)
        footnote += f", and differ in {unseen:,} more." if unseen else "."
    ax = row_axes(ax, terms, 0.6)
    cells = [[(t in model) + (t in view.forced) for model in held] for t in terms]
    colours = require("matplotlib.colors", "plot", "Plotting").ListedColormap(
        ["#EEEEEE", BLUE, "#999999"]
    )
    if terms:
        edges = np.arange(len(table) + 1) - 0.5, np.arange(len(terms) + 1) - 0.5
        lines = 1.0 * (len(table) < 60)
        ax.pcolormesh(*edges, cells, cmap=colours, vmin=0, vmax=2, ec="white", lw=lines)
    ticks = np.arange(0, len(table), -(-len(table) // 25))
    ax.set_xticks(
        ticks, [model_probability(p) for p in table.post_prob.iloc[ticks]], rotation=90
    )
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(
        "Terms of the most probable models (dark: included)", fontsize="medium"
    )
    forced = f"Terms in grey were {_FORCED}." * any(t in view.forced for t in terms)
    xlabel(ax, "Posterior probability of the model", footnote, forced)
    return figure(ax)


def size(view: View, ax: "Axes | None") -> "Figure":
    probs = view.size_probs
    if len(probs) > 25:
        visible = probs.index[probs > 1e-4 * probs.max()]
        probs = probs.loc[max(visible[0] - 1, 0) : visible[-1] + 1]
    ax = axes(ax, 5.6, 3.4)
    ax.bar(probs.index, probs, color=BLUE)
    mean = view.size_probs @ view.size_probs.index.to_numpy()
    ax.axvline(mean, color=RED, ls="--", label=f"posterior mean, {mean:.1f}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Number of terms", ylabel="Posterior probability")
    legend_above(ax)
    return figure(ax)


def evidence(view: View, ax: "Axes | None") -> "Figure":
    if not view.shape_name:
        raise ValueError(
            f"prior={view.prior!r} has no theta or alpha to plot the evidence "
            "along; fit with prior='ldpp' or 'gdpp'."
        )
    require("matplotlib", "plot", "Plotting")
    name = _GREEK.get(view.shape_name, view.shape_name)
    if view.shape_integrated:
        return _shape_posterior(view, axes(ax, 5.6, 3.6), name)
    shapes, logs = view.profile()
    ax = axes(ax, 5.6, 3.6)
    # For a singular R the evidence jumps at alpha = 0, which is then a lone point.
    jump = int(shapes[1] < 1e-6)
    ax.plot(shapes[jump:], logs[jump:], color=BLUE)
    ax.plot(shapes[:jump], logs[:jump], "o", color=BLUE, ms=4)
    shape, status, _ = view.hyperparameters[view.shape_name]
    ax.plot(
        shape,
        view.log_evidence,
        "o",
        color=RED,
        label=f"this fit ({status})",
    )
    ax.set(xlabel=f"{name} ({view.shape_landmarks})", ylabel="Log evidence")
    ax.ticklabel_format(axis="y", useOffset=False)
    if np.ptp(logs) < 0.01:  # or rounding noise would fill the plot
        ax.set_ylim(logs.mean() - 0.01, logs.mean() + 0.01)
    legend_above(ax)
    return figure(ax)


def _shape_posterior(view: View, ax: "Axes", name: str) -> "Figure":
    shapes, density = view.shape_density()
    areas = np.append(0, np.cumsum(np.diff(shapes) * (density[1:] + density[:-1]) / 2))
    lower, upper = np.interp([0.025, 0.975], areas, shapes)
    if view.diagnostics is not None:
        # Few draws fall near either end, where a sampled density is mostly noise.
        edges = np.linspace(shapes[0], shapes[-1], 11)
        heights = np.diff(np.interp(edges, shapes, areas)) / np.diff(edges)
        shapes, density = np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)
    ax.plot(shapes, density, color=BLUE, label="posterior")
    inside = np.linspace(lower, upper, 1000)
    ax.fill_between(
        inside, np.interp(inside, shapes, density), color=SKY, alpha=0.5, lw=0,
        label="95% interval",
    )  # fmt: skip
    ax.axhline(1 / float(np.ptp(shapes)), color=GREY, ls="--", label="prior")
    ax.set(xlabel=f"{name} ({view.shape_landmarks})", ylabel="Density")
    ax.set(xlim=shapes[[0, -1]], ylim=(0, 1.1 * density.max()))
    legend_above(ax)
    return figure(ax)


def _terms(view: View, most: int, first: Sequence[str] = ()) -> list[str]:
    """The leading terms, most probable first."""
    probs = view.inclusion_probs
    terms = leading_terms(
        probs, first or view.selected, check_count("max_terms", most, 1)
    )
    return sorted(terms, key=lambda term: -probs[term])
