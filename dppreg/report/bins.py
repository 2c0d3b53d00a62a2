"""The panels that check a fit by bins of its rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dppreg.report.canvas import BLUE, GREY, RED, SKY, legend_above
from dppreg.report.view import View
from dppreg.support.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 40


def binned_residuals(ax: "Axes", view: View, mu: Floats) -> None:
    """Gelman and Hill's: about one bin in twenty should fall outside the band."""
    columns = mu, view.y - mu, view.family.variance(mu)
    size, (fitted, resid, variance) = _bin_means(
        view, mu, columns, _MOST_BINS, _worth(mu)
    )
    limit = 2 * np.sqrt(variance / size)
    ax.fill_between(fitted, -limit, limit, color=SKY, alpha=0.5, lw=0, label="2 s.e.")
    outside = np.abs(resid) > limit
    ax.plot(fitted, resid, "o", color=BLUE, ms=4)
    ax.plot(fitted[outside], resid[outside], "D", color=RED, ms=4.5)
    ax.axhline(0, color=GREY, lw=0.8)
    ax.set(xlabel="Fitted probability", ylabel="Mean residual in bin")
    legend_above(ax)


def calibration(ax: "Axes", view: View, mu: Floats) -> None:
    size, (fitted, seen) = _bin_means(view, mu, (mu, view.y), 10, _worth(mu))
    # Wilson's interval, which stays within 0 and 1.
    pull = 1.96**2 / size
    middle = (seen + pull / 2) / (1 + pull)
    half = np.sqrt(pull * seen * np.maximum(1 - seen, 0) + pull**2 / 4) / (1 + pull)
    ax.plot(fitted, seen, "o", color=BLUE, ms=4)
    ax.vlines(
        fitted, middle - half, middle + half, color=BLUE, lw=1, label="95% interval"
    )
    ax.axline((fitted[0], fitted[0]), slope=1, color=GREY, lw=0.8)
    ax.set(xlabel="Fitted probability", ylabel="Observed share in bin")
    legend_above(ax)


def rootogram(ax: "Axes", view: View, mu: Floats) -> None:
    """Kleiber and Zeileis's: bars hang from what is expected, and should end at zero."""
    first, last = np.quantile(view.y, [0.005, 0.995], method="nearest")
    first = first if first > last / 2 else 0
    step = np.ceil((last - first + 1) / _MOST_BINS)
    edges = np.arange(first - 1, last + step, step)
    weights, ones = view.row_weights, np.ones(len(mu))
    below = [
        weights @ view.family.below(c * ones, mu, ones) if c >= 0 else 0 for c in edges
    ]
    expected = np.sqrt(np.maximum(np.diff(below), 0))
    seen = np.sqrt(np.histogram(view.y, edges + 0.5, weights=weights)[0])
    places = edges[1:] - (step - 1) / 2
    ax.bar(places, seen, 0.85 * step, expected - seen, color=SKY, label="seen")
    ax.plot(places, expected, "o-", color=RED, ms=3, lw=1.2, label="expected")
    ax.axhline(0, color=GREY, lw=0.8)
    ax.use_sticky_edges = False
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set(xlabel="Count", ylabel="Root of frequency")
    legend_above(ax)


def variance(ax: "Axes", view: View, mu: Floats) -> None:
    variances = view.family.variance(mu) / view.family.trials(view.row_weights)
    ratios = (view.y - mu) ** 2 / np.maximum(variances, 1e-300)
    _, (fitted, ratio) = _bin_means(view, mu, (mu, ratios), 15)
    ax.plot(fitted, ratio, "o", color=BLUE, ms=4)
    ax.axhline(1, color=GREY, lw=0.8)
    ax.set(xlabel="Fitted mean", ylabel="Variance over the family's", ylim=(0, None))


def _worth(probs: Floats) -> Floats:
    """If an event is rare, bins of equal size would leave one for all that is likely."""
    return 4 * probs * (1 - probs) + 1e-12


def _bin_means(
    view: View,
    mu: Floats,
    columns: Sequence[Floats],
    most: int,
    worth: Floats | float = 1.0,
) -> tuple[Floats, Any]:
    """In bins along `mu` of equal `worth`: their weights, and the columns' means."""
    weights = view.row_weights
    # Equal values share a bin, or data sorted by the response would split them by it.
    member = np.unique(mu, return_inverse=True)[1]
    mass = np.bincount(member, weights * worth)
    count = int(np.clip(np.sqrt(mass.sum()), 2, most))
    bins = ((np.cumsum(mass) - mass / 2) / mass.sum() * count).astype(int)
    bins = np.unique(bins, return_inverse=True)[1][member]
    size = np.bincount(bins, weights).astype(float)
    return size, [np.bincount(bins, weights * column) / size for column in columns]
