"""The plots of a model of times to an event."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dppreg.report.canvas import STYLES, axes, figure, legend_above, plain, xlabel
from dppreg.report.wording import ESTIMATORS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def curves(table: pd.DataFrame, ax: "Axes | None", estimator: str) -> "Figure":
    """Each row of the table is a curve. A few are named, and many are drawn faintly."""
    ax, few = axes(ax, 6.2, 4.2), len(table) <= len(STYLES)
    for i, (label, row) in enumerate(table.sort_index(axis=1).iterrows()):
        colour, marker = STYLES[i * few]
        style: Any = {"marker": marker, "markevery": [-1], "label": plain(label)}
        style = (
            style if few else {"lw": 0.8, "alpha": np.clip(20 / len(table), 0.05, 0.6)}
        )
        row = row.dropna()
        ax.step(row.index, row.to_numpy(), where="post", color=colour, **style)
    ax.set(ylim=(0, 1.02), xlim=(0, None), ylabel="Probability of no event yet")
    xlabel(ax, "Time", f"Breslow's curves, for the {ESTIMATORS[estimator]}.")
    legend_above(ax, 4)
    return figure(ax)
