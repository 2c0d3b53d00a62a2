"""What the plots share. Colours are from Okabe and Ito's palette, never the only cue."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dppreg.support.optional import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, SKY, RED, GREY = "#0072B2", "#9CCBE8", "#D55E00", "#777777"
#: A colour and a marker for each of several groups.
STYLES = list(
    zip(
        [BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31"],
        "os^DvPXh",
        strict=True,
    )
)
#: No figure is wider or taller, in inches, so that it fits A4 and letter paper.
PAGE = 7.0, 9.0
#: Rows that fit the page at full size; more get smaller labels.
MOST_ROWS = 40
_LONGEST_LABEL = 32


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    if ax is None:
        size = min(width, PAGE[0]), min(height, PAGE[1])
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise TypeError(
            f"ax must be Matplotlib axes, not {ax!r}. Give other options by name."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def row_axes(
    ax: "Axes | None", names: Sequence[str], extra: float = 0.0, wider: float = 0.0
) -> "Axes":
    """Axes with a labelled row for each name, from the top down."""
    labels = [plain(name) for name in names]
    width = 5.4 + wider + 0.08 * max(map(len, labels), default=0)
    ax = axes(ax, width, max(2.4, 1.3 + 0.2 * len(names)) + extra)
    small: dict[str, Any] = (
        {"fontsize": 380 / len(names)} if len(names) > MOST_ROWS else {}
    )
    ax.set_yticks(range(len(names)), labels, **small)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return ax


def figure(ax: Any) -> "Figure":
    return ax.figure.figure  # the whole figure, even for the axes of a subfigure


def plain(name: Any, most: int = _LONGEST_LABEL) -> str:
    """Shorten a long name in the middle, and keep Matplotlib from reading it as TeX."""
    text = " ".join(str(name).split())
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def dots(count: int) -> dict[str, Any]:
    """A style in which this many points can be read."""
    size, alpha = (
        (4, 0.6) if count <= 500 else (2.5, 0.4) if count <= 5000 else (1.5, 0.3)
    )
    return {"ls": "", "mew": 0, "ms": size, "alpha": alpha, "rasterized": count > 2000}


def xlabel(ax: "Axes", label: str, *footnotes: str) -> None:
    ax.set_xlabel(label)
    if text := textwrap.fill(" ".join(filter(None, footnotes)), 72):
        ax.annotate(
            text, (1, 0), (0, -4), xycoords=("axes fraction", ax.xaxis.label),
            textcoords="offset points", ha="right", va="top", fontsize=8, color="#444444",
        )  # fmt: skip


def legend_above(ax: "Axes", columns: int = 3, **options: Any) -> None:
    if options.get("handles") or ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False,
            fontsize="small", title_fontsize="small", columnspacing=1.2,
            handletextpad=0.5, borderaxespad=0.3, **options,
        )  # fmt: skip
