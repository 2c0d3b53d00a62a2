"""The summary of one fit."""

import math

import pandas as pd

from dppreg.report.document import Summary, Table
from dppreg.report.view import View
from dppreg.report.wording import (
    ESTIMATORS,
    MISSING,
    leading_terms,
    model_probability,
    number,
    probability,
    rest_of,
)
from dppreg.support.checks import check_count
from dppreg.support.wording import counted, huge_count

_LONGEST_FORMULA = 400


def summarise(
    view: View, estimator: str, alpha: float, top: int, max_terms: int
) -> Summary:
    tables = [
        Table("", (), _overview(view), "lp"),
        *_hyperparameters(view, alpha),
        _coefficients(view, estimator, alpha, check_count("max_terms", max_terms, 1)),
        _models(view, top),
    ]
    notes = list(view.notes)
    if estimator == "mpm" and view.median_note():
        notes.append(view.median_note())
    return Summary(
        f"Bayesian variable selection with the {view.prior_label} prior",
        tables,
        notes,
    )


def _overview(view: View) -> list[list[str]]:
    formula = view.formula
    if formula is not None and len(formula) > _LONGEST_FORMULA:
        formula = formula[:_LONGEST_FORMULA] + " ..."
    rows = f"{view.nobs:,}" + ", weighted" * (view.weights is not None)
    if view.n_missing:
        rows += f" ({view.n_missing:,} dropped for missing values)"
    models = huge_count(view.log_models, view.counted)
    models += f" from {counted(len(view.columns), 'term')}"
    if view.max_size is not None:
        models += f", at most {view.max_size} in each"
    if view.always:
        models += f", always with {', '.join(view.always)}"
    if view.adjust:
        models += f", adjusted for {', '.join(view.adjust)}"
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
        ["Observations", rows],
        ["Models", models],
        ["Method", method],
        ["Log evidence", evidence],
    ]


def _hyperparameters(view: View, alpha: float) -> list[Table]:
    known = view.hyperparameters
    rows = [[name, number(value), *words] for name, (value, *words) in known.items()]
    tables = [Table("Hyperparameters", (), rows, "lrlp")]
    found = view.hyperposterior(alpha) if view.bayes or view.shape_integrated else {}
    if found:
        labels = {"g": "g/(1+g)", "w": "w" if view.w_is_probability else "w/(1+w)"}
        rows = [[labels.get(n, n), *map(number, found[n])] for n in known if n in found]
        caption = ""
        if view.shape_name in found:
            low, high = view.shape_density()[0][[0, -1]]
            ends = [
                f"{low + (high - low) * p:.3g}" for p in (0.5, alpha / 2, 1 - alpha / 2)
            ]
            caption = (
                f"Data that said nothing about {view.shape_name} would leave it at "
                f"{ends[0]}, from {ends[1]} to {ends[2]}."
            )
        headers = ["", "mean", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
        tables.append(Table("Their posterior", headers, rows, "lrrr", caption))
    return tables


def _largest(values: pd.Series, style: str) -> str:
    return MISSING if values.isna().all() else format(values.max(), style)


def _coefficients(view: View, estimator: str, alpha: float, max_terms: int) -> Table:
    estimates = view.estimates(estimator)
    held = view.selected if estimator == "bma" else estimates.selected
    probs, prior = view.inclusion_probs, view.prior_inclusion_probs()
    shown = leading_terms(probs, held, max(max_terms, len(held)))
    params, errors, limits = estimates.params, estimates.bse, estimates.conf_int(alpha)

    def cells(label: str) -> list[str]:
        return [number(v) for v in (params[label], errors[label], *limits.loc[label])]

    bayes, aliased = view.second_opinion(), view.aliased(estimator)
    columns = {"prior": prior, "P(in)": probs} | (
        {} if bayes is None else {"bayes": bayes}
    )
    rows = [["Intercept", *[""] * len(columns), *cells("Intercept")]] * view.intercept
    for term in shown:
        for label in view.columns[term]:
            values = (
                ["0", "aliased", "", ""]
                if label in aliased
                else cells(label)
                if estimator == "bma" or term in held
                else ["0", "", "", ""]
            )
            rows.append(
                [label, *(probability(p[term]) for p in columns.values()), *values]
            )
    caption = (
        "P(in) is the probability that the term is in the model, given the data, and "
        "prior is the same without them."
    )
    if bayes is not None:
        caption += ' The column bayes is what P(in) would be with inference="bayes".'
    if estimator != "bma":
        caption += (
            " The standard deviations and credible intervals take this model as given;"
            ' summary("bma") allows for the choice of model.'
        )
    elif view.method == "mcmc":
        caption += " The averages and credible intervals are over the sampled models."
    elif (share := estimates.exact_share) < 1:
        caption += (
            " Means and standard deviations are over all models. The credible intervals"
            f" use the models that hold {math.floor(1000 * share) / 10:.1f}% of the"
            " posterior, and a sample of the rest."
        )
    else:
        caption += (
            " Means, standard deviations and credible intervals are over all models."
        )
    headers = [
        "",
        *columns,
        "coef",
        "sd",
        f"{50 * alpha:g}%",
        f"{100 - 50 * alpha:g}%",
    ]
    caption = f"{rest_of(probs, shown)} {caption}".strip()
    return Table(
        f"Coefficients of the {ESTIMATORS[estimator]}",
        headers,
        rows,
        "l" + "r" * (len(headers) - 1),
        caption,
    )


def _models(view: View, top: int) -> Table:
    models = view.model_probs(top)
    rows = [
        [
            model_probability(model.prior_prob),
            model_probability(model.post_prob),
            f"{model.rsquared:.4f}",
            " + ".join(model.terms) or "(no terms)",
        ]
        for model in models.itertuples()
    ]
    mass = models.post_prob.sum(skipna=False)
    caption = (
        f"These hold {100 * mass:.3g}% of the posterior probability."
        if len(rows) > 1 and not math.isnan(mass)
        else ""
    )
    return Table(
        "Most probable models",
        ["prior", "posterior", "R2", "terms"],
        rows,
        "rrrp",
        caption,
    )
