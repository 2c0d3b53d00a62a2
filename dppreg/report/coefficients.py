"""The summary's main table: terms, their probabilities and their coefficients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dppreg.report.document import Table
from dppreg.report.view import View
from dppreg.report.wording import (
    ESTIMATORS,
    NO_LIMIT,
    checked_digits,
    interval_names,
    leading_terms,
    marked,
    number,
    probability,
    ratio,
    rest_of,
)
from dppreg.support.checks import check_count, check_flag
from dppreg.support.wording import counted

#: Beyond this many rows terms get one row each, starting with those of over so many.
_MOST_ROWS, _HUGE = 50, 12
_HEADERS = {"prior_prob": "prior", "inclusion_prob": "P(in)", "bayes_prob": "bayes"}
_ESTIMATES = ["coef", "sd", "lower", "upper"]
_LOG_RATIOS = ["coef", "lower", "upper"]
_RATIOS = ["ratio", "ratio_lower", "ratio_upper"]
_UNBOUNDED = ["is_median", "lower_by_prior", "upper_by_prior"]


@dataclass(frozen=True)
class Style:
    """What the caller of `summary` chose."""

    estimator: str
    alpha: float
    top: int
    max_terms: int
    digits: int
    full: bool
    ratios: bool

    def __post_init__(self) -> None:
        check_count("max_terms", self.max_terms, 1)
        check_flag("full", self.full)
        check_flag("ratios", self.ratios)
        checked_digits(self.digits)


def check_ratios(view: View) -> None:
    if not view.family.ratio_label:
        raise ValueError(
            "ratios=True shows exp(coef), such as an odds or a rate ratio. That means "
            f"nothing for family={view.family.name!r}, which is linear in the "
            f"{view.family.link.scale or 'mean'}."
        )


def frames(view: View, style: Style) -> dict[str, pd.DataFrame]:
    if style.ratios:
        check_ratios(view)
    estimates, bayes = view.estimates(style.estimator), view.second_opinion()
    terms = pd.DataFrame(
        {
            "prior_prob": view.prior_inclusion_probs(),
            "inclusion_prob": view.inclusion_probs,
            **({} if bayes is None else {"bayes_prob": bayes}),
        }
    )
    labels = [label for some in view.columns.values() for label in some]
    widths = [len(some) for some in view.columns.values()]
    table = terms.iloc[np.repeat(np.arange(len(terms)), widths)].set_axis(labels)
    table = table.reindex(estimates.params.index)
    table[_ESTIMATES] = np.column_stack(
        [estimates.params, estimates.bse, estimates.conf_int(style.alpha)]
    )
    if style.ratios:
        with np.errstate(over="ignore"):
            table[_RATIOS] = np.exp(table[_LOG_RATIOS].to_numpy())
    if (unbounded := view.unbounded(style.estimator, style.alpha)).any():
        table[_UNBOUNDED] = unbounded
    forced = terms.index.isin(view.forced)
    return {"terms": terms.assign(forced=forced), "coefficients": table}


def table(view: View, style: Style, numbers: Mapping[str, pd.DataFrame]) -> Table:
    estimator, digits = style.estimator, style.digits
    probs, values = numbers["terms"].drop(columns="forced"), numbers["coefficients"]
    held = view.selected if estimator == "bma" else view.estimates(estimator).selected
    most = len(probs) if style.full else max(style.max_terms, len(held))
    shown = leading_terms(view.inclusion_probs, held, most)
    widest = math.inf if style.full else _widest([len(view.columns[t]) for t in shown])
    forced = dict.fromkeys(view.always, "always") | dict.fromkeys(view.adjust, "adjust")
    aliased = set(view.aliased(estimator))
    values = values[_LOG_RATIOS if style.ratios else _ESTIMATES]
    written = ratio if style.ratios else number
    by_label = dict(zip(values.index, values.to_numpy(), strict=True))
    marks = dict(zip(values.index, view.unbounded(estimator, style.alpha), strict=True))
    nothing, blanks = "1" if style.ratios else "0", [""] * (values.shape[1] - 1)

    def cells(label: str, present: bool) -> list[str]:
        if label in aliased or not present:
            return ["aliased" if present else nothing, *blanks]
        return marked([written(v, digits) for v in by_label[label]], marks[label])

    rows, folded = [], False
    if view.intercept:
        rows.append(["Intercept", *[""] * probs.shape[1], *cells("Intercept", True)])
    for term, own in zip(shown, probs.loc[shown].to_numpy(), strict=True):
        labels, present = view.columns[term], estimator == "bma" or term in held
        chances = [forced.get(term) or probability(p, digits) for p in own]
        if len(labels) <= widest:
            rows += [[label, *chances, *cells(label, present)] for label in labels]
        else:
            name, folded = f"{term} ({len(labels):,})", True
            rows.append([name, *chances, "..." if present else nothing, *blanks])
    caption = [
        rest_of(view.inclusion_probs, shown),
        "A term with a number in brackets has that many coefficients; "
        "summary(full=True) lists them all." * folded,
        "P(in) is the probability that the term is in the model, given the data, and "
        "prior is the same without them.",
        'The column bayes is what P(in) would be with inference="bayes".'
        * ("bayes_prob" in probs),
        _forced(view),
        "An aliased column is a combination of others, and its coefficient is set to "
        "zero." * any("aliased" in row[1:] for row in rows),
        "Where there is no limit, the data are separated: only the prior bounds that side, "
        "and it sets the size of the estimate too. Quote only a limit that is shown."
        * any(NO_LIMIT in row[1:] for row in rows),
        "A * marks a posterior median, since that coefficient has no mean."
        * any(cell.endswith("*") for row in rows for cell in row[1:]),
        _units(view, style),
        _scope(view, style),
    ]
    what = f"{view.family.ratio_label}s" if style.ratios else "Coefficients"
    headers = [_HEADERS[name] for name in probs]
    headers += ["ratio"] if style.ratios else ["coef", "sd"]
    headers += interval_names(style.alpha)
    return Table(
        f"{what} of the {ESTIMATORS[estimator]}",
        ["", *headers],
        rows,
        "l" + "r" * len(headers),
        " ".join(filter(None, caption)),
    )


def _widest(widths: list[int]) -> int:
    """The most columns that a term may list, for the table to stay short.

    >>> _widest([30, 999]), _widest([3, 30, 40]), _widest([2] * 40)
    (50, 12, 1)
    """
    for most in _MOST_ROWS, _HUGE:
        if sum(width if width <= most else 1 for width in widths) <= _MOST_ROWS:
            return most
    return 1


def _forced(view: View) -> str:
    kinds = ["always"] * bool(view.always) + ["adjust"] * bool(view.adjust)
    if not kinds:
        return ""
    count = len(view.forced)
    return (
        f"The {counted(count, 'term').removeprefix('1 ')} marked {' or '.join(kinds)} "
        f"{'was' if count == 1 else 'were'} put in every model, not chosen by the data"
        f"{'; adjusted ones are not shrunk' * bool(view.adjust)}."
    )


def _units(view: View, style: Style) -> str:
    scale, of = view.family.link.scale, view.family.link.multiplies
    if not of:
        return f"Coefficients are changes in the {scale}." * bool(scale)
    if style.ratios:
        return (
            f"A ratio is exp(coef): the factor by which one unit multiplies the {of}."
            + f" The intercept's is the {of} where every column is zero."
            * view.intercept
        )
    ratios = view.family.ratio_label.lower()
    return (
        f"Coefficients are changes in the {scale}; summary(ratios=True) has {ratios}s."
    )


def _scope(view: View, style: Style) -> str:
    spread = "" if style.ratios else "standard deviations and "
    if style.estimator != "bma":
        return (
            f"The {spread}credible intervals take this model as given; "
            'summary("bma") allows for the choice of model.'
        )
    if view.method == "mcmc":
        return "The averages and credible intervals are over the sampled models."
    if (share := view.estimates("bma").exact_share) < 1 - 1e-9:
        return (
            "The averages are over all models. The credible intervals"
            f" use the models that hold {math.floor(1000 * share) / 10:.1f}% of the"
            " posterior, and a sample of the rest."
        )
    return "The averages and credible intervals are over all models."
