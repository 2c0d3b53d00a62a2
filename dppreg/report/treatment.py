"""The table that leads a summary when a treatment's effect was asked for."""

import numpy as np
import pandas as pd

from dppreg.report.coefficients import Style
from dppreg.report.document import Table
from dppreg.report.view import View
from dppreg.report.wording import interval_names, marked, number, ratio
from dppreg.support.wording import listing

_KINDS = "effect", "unadjusted", "all terms"
_MOST_NAMED = 30


def frame(view: View, style: Style) -> pd.DataFrame:
    """For each of the treatments' columns, its three estimates."""
    labels = [label for term in view.treatments for label in view.columns[term]]
    own = view.estimates(style.estimator)
    effect = pd.concat([own.params, own.bse, own.conf_int(style.alpha)], axis=1)
    tables = [effect.loc[labels].to_numpy(), *view.plain_effects(style.alpha)]
    index = pd.MultiIndex.from_product([labels, _KINDS], names=["column", "estimate"])
    values = np.stack(tables, axis=1).reshape(len(index), -1)
    return pd.DataFrame(values, index, ["coef", "sd", "lower", "upper"])


def table(view: View, style: Style, numbers: pd.DataFrame) -> Table:
    numbers = numbers.drop(columns=["sd"] * style.ratios)
    written, rows = ratio if style.ratios else number, []
    labels = view.estimates(style.estimator).params.index
    marks = dict(zip(labels, view.unbounded(style.estimator, style.alpha), strict=True))
    for (label, kind), values in numbers.iterrows():
        cells = ["none exists", *[""] * (len(values) - 1)]
        if not values.isna().all():
            cells = [written(value, style.digits) for value in values]
        if kind == _KINDS[0]:
            rows.append([label, *marked(cells, marks[label])])
        else:
            rows.append([f"({kind})", *cells])
    given = [t for t in view.forced if t not in (*view.treatments, *view.confounders)]
    found = listing(view.confounders, len(labels) if style.full else _MOST_NAMED)
    plural = "s" * (len(view.confounders) > 1)
    caption = [
        f"The effect is adjusted for the confounder{plural} {found}, found to "
        "predict the treatment."
        if view.confounders
        else "No candidate was found to predict the treatment.",
        f"{'It is also' if view.confounders else 'The effect is'} adjusted for {listing(given)}."
        * bool(given),
        "Other terms enter by their probability." * (style.estimator == "bma"),
        "In brackets are the unshrunk fits of the treatment alone, and of all terms. The "
        "effect is causal only if the formula has every confounder, and nothing that "
        "the treatment affects.",
    ]
    headers = ["ratio"] if style.ratios else ["coef", "sd"]
    headers += interval_names(style.alpha)
    scale = view.family.ratio_label.lower() if style.ratios else view.family.link.scale
    return Table(
        f"Effect of {listing(view.treatments)} on {view.response}"
        + f" ({scale})" * bool(scale),
        ["", *headers],
        rows,
        "l" + "r" * len(headers),
        " ".join(filter(None, caption)),
    )
