"""The summary of one fit."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dppreg.report import coefficients, treatment
from dppreg.report.coefficients import Style
from dppreg.report.document import Summary, Table
from dppreg.report.lines import wrap
from dppreg.report.view import View
from dppreg.report.wording import (
    MISSING,
    interval_names,
    model_probability,
    number,
    probability,
)
from dppreg.support.wording import counted, huge_count, listing

_LONGEST_FORMULA = 400
#: A list names this many terms or sets, and counts the rest.
_MOST_NAMED = 10
#: Up to this many models, a pass over them for the hyperparameters goes unnoticed.
_FEW_MODELS = 2**20


def summarise(view: View, style: Style) -> Summary:
    fit = {"nobs": view.nobs, "n_missing": view.n_missing}
    frames = {
        "fit": pd.DataFrame([{**fit, "log_evidence": view.log_evidence}]),
        "hyperparameters": _hyperparameter_frame(view, style),
        **coefficients.frames(view, style),
        "sets": view.credible_sets(0.95, 0.5),
        "models": view.model_probs(style.top),
    }
    tables = {
        "fit": Table("", (), _overview(view), "lp"),
        "hyperparameters": _hyperparameters(view, style, frames["hyperparameters"]),
        "coefficients": coefficients.table(view, style, frames),
        "sets": _substitutes(view, style, frames["sets"]),
        "models": _models(style, frames["models"]),
    }
    if view.treatments:
        effects = frames["treatment"] = treatment.frame(view, style)
        tables = {"treatment": treatment.table(view, style, effects)} | tables
    named = [replace(table, key=key) for key, table in tables.items() if table]
    notes = list(view.notes)
    if style.estimator == "mpm" and view.median_note():
        notes.append(view.median_note())
    title = f"Bayesian variable selection with the {view.prior_label} prior"
    return Summary(title, named, notes, frames, _odd_names(view))


def _odd_names(view: View) -> list[str]:
    """The variables, other than calls, whose names have spaces or signs in them."""
    names = {name for term in view.columns for name in term.split(":")}
    plain = re.compile(r"[\w.]*(\(.*)?")
    return sorted(name for name in names | {view.response} if not plain.fullmatch(name))


def _overview(view: View) -> list[list[str]]:
    formula = view.formula
    if formula is not None and len(formula) > _LONGEST_FORMULA:
        formula = wrap(formula, _LONGEST_FORMULA)[0] + " ..."
    facts = dict(view.facts)
    if view.n_missing:
        facts["Observations"] += f" ({view.n_missing:,} dropped for missing values)"
    models = huge_count(view.log_models, view.counted)
    models += f" from {counted(len(view.columns) - len(view.adjust), 'term')}"
    if view.max_size is not None:
        models += f", at most {view.max_size} in each"
    odds = [f"{term} x {factor:.4g}" for term, factor in view.prior_odds.items()]
    chosen = {"Always in": view.always, "Adjusted for": view.adjust, "Prior odds": odds}
    diagnostics = view.diagnostics
    if view.screened_out:
        method = "screening found nothing, so only the smallest model was scored"
    elif diagnostics is None:
        method = "exact: every model was summed"
    elif not view.steps:
        method = "sampled (mcmc), which found all the probability on one model"
    else:
        method = (
            f"sampled (mcmc): {counted(view.chains, 'chain')} of {counted(view.steps, 'step')}; "
            "inclusion probabilities have Monte Carlo error at most "
            f"{_largest(diagnostics.mcse, '.2g')} "
            f"and R-hat at most {_largest(diagnostics.rhat, '.3f')}"
        )
    if math.isnan(view.log_evidence):
        evidence = "not available from sampling"
    else:
        evidence = (
            f"{round(view.log_evidence, 3) + 0.0:.3f}"
            + ", relative to the null model" * view.relative
        )
    return [
        ["Response", view.response] if formula is None else ["Formula", formula],
        *map(list, facts.items()),
        ["Models", models],
        *([name, listing(some, _MOST_NAMED)] for name, some in chosen.items() if some),
        ["Method", method],
        ["Log evidence", evidence],
    ]


def _largest(values: pd.Series, style: str) -> str:
    return MISSING if values.isna().all() else format(values.max(), style)


def _hyperparameter_frame(view: View, style: Style) -> pd.DataFrame:
    """A row for each, in the view's order: its value, or its mean and interval."""
    known = view.hyperparameters
    integrated = [
        name for name, one in known.items() if not isinstance(one.value, float | int)
    ]
    cheap = view.method == "mcmc" or view.log_models <= math.log(_FEW_MODELS) + 1e-9
    wanted = cheap or style.estimator == "bma" or view.shape_integrated
    found = view.hyperposterior(style.alpha) if integrated and wanted else {}
    bounded = {"g": "g/(1+g)", "w": "w" if view.w_is_probability else "w/(1+w)"}
    rows = {}
    for name, (value, status, _) in known.items():
        label = bounded.get(name, name) if name in found else name
        plain = [np.nan if name in integrated else value, np.nan, np.nan]
        prior = number(value) if name in integrated else ""
        rows[label] = [*map(float, found.get(name, plain)), status, prior]
    columns = ["value", "lower", "upper", "status", "prior"]
    return pd.DataFrame(rows.values(), list(rows), columns)


def _hyperparameters(view: View, style: Style, frame: pd.DataFrame) -> Table:
    known, digits = view.hyperparameters, style.digits
    if frame.lower.isna().all():
        rows = [
            [n, number(value, digits), *words] for n, (value, *words) in known.items()
        ]
        return Table("Hyperparameters", (), rows, "lrlp")
    meanings = {
        "g/(1+g)": "shrinkage of slopes (1: none)",
        "w/(1+w)": "weight of a term, from 0 to 1",
    }
    rows = []
    for (label, row), one in zip(frame.iterrows(), known.values(), strict=True):
        values = ("" if math.isnan(v) else number(v, digits) for v in row.iloc[:3])
        meaning = meanings.get(label, one.meaning)
        rows.append([label, row.prior or row.status, *values, meaning])
    caption = "Those with a prior were integrated out, and this is their posterior."
    if view.shape_integrated:
        low, high = view.shape_density()[0][[0, -1]]
        mean, lower, upper = (
            low + (high - low) * p for p in (0.5, style.alpha / 2, 1 - style.alpha / 2)
        )
        caption += (
            f" Data that said nothing about {view.shape_name} would leave it at "
            f"{mean:.4g}, from {lower:.4g} to {upper:.4g}."
        )
    headers = ["", "prior", "mean", *interval_names(style.alpha), "meaning"]
    return Table("Hyperparameters", headers, rows, "llrrrp", caption)


def _substitutes(view: View, style: Style, sets: pd.DataFrame) -> Table | None:
    several = [one for one in sets.itertuples() if len(one.terms) > 1]
    if not several:
        return None
    shown = several if style.full else several[:_MOST_NAMED]
    rows = []
    for one in shown:
        probs = view.inclusion_probs[list(one.terms)]
        names = probs.sort_values(ascending=False, kind="stable").index.tolist()
        members = listing(names, len(names) if style.full else _MOST_NAMED)
        figures = [probability(one.prob, style.digits), f"{one.min_corr:.2f}"]
        rows.append([*figures, f"at least one of {members}"])
    caption = (
        "The terms in a row are so alike that the data cannot settle which of them "
        "matters, only that one does: P(any) is the probability of that, and "
        "corr is the weakest correlation among them."
    )
    if more := len(several) - len(shown):
        caption += f" credible_sets() has {counted(more, 'more such row')}."
    title = "Terms that stand in for each other (95% credible sets)"
    return Table(title, ["P(any)", "corr", "the model needs"], rows, "rrp", caption)


def _models(style: Style, models: pd.DataFrame) -> Table:
    digits, best = style.digits, models.terms.iloc[0]
    name, goodness = models.columns[2], models.iloc[:, 2].tolist()
    places = max(digits, 2) if name == "rsquared" else max(digits - 2, 1)
    # Long lists that differ in a term or two cannot be told apart.
    brief = len(best) > _MOST_NAMED and not style.full
    rows = [
        [
            model_probability(model.prior_prob, digits),
            model_probability(model.post_prob, digits),
            f"{goodness[rank]:.{places}f}",
            _changes(best, model.terms) if brief and rank else _sum(model.terms, brief),
        ]
        for rank, model in enumerate(models.itertuples())
    ]
    mass = models.post_prob.sum(skipna=False)
    caption = (
        f"These hold {100 * mass:.3g}% of the posterior probability."
        if len(rows) > 1 and not math.isnan(mass)
        else ""
    )
    headers = ["prior", "posterior", "R2" if name == "rsquared" else name, "terms"]
    return Table("Most probable models", headers, rows, "rrrp", caption)


def _sum(terms: Sequence[str], brief: bool) -> str:
    most = 4 * _MOST_NAMED if brief else len(terms)
    more = [counted(len(terms) - most, "more term")] * (len(terms) > most)
    return " + ".join([*terms[:most], *more]) or "(no terms)"


def _changes(best: Sequence[str], terms: Sequence[str]) -> str:
    changes = {
        "with": [term for term in terms if term not in best],
        "without": [term for term in best if term not in terms],
    }
    parts = (
        f"{word} {listing(some, _MOST_NAMED)}" for word, some in changes.items() if some
    )
    return f"the first, {'; '.join(parts)}"
