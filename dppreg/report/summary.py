"""The summary of one fit."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from dppreg.report.document import Summary, Table
from dppreg.report.wording import (
    ESTIMATORS,
    MISSING,
    PRIORS,
    leading_terms,
    model_probability,
    number,
    probability,
    rest_of,
)
from dppreg.settings import check_count
from dppreg.support.wording import counted

if TYPE_CHECKING:
    from dppreg.results.results import DPPResults

_LONGEST_FORMULA = 400
_MEANINGS = {
    "g": "scale of the slopes' prior",
    "w": "prior weight of a term",
    "sigma2": "error variance",
    "theta": "repulsion, from 0 (none) to 1",
    "alpha": "repulsion, from 0 (none) up",
}


def summarise(
    res: "DPPResults", estimator: str, alpha: float, top: int, max_terms: int
) -> Summary:
    facts = res._facts
    meanings = dict(_MEANINGS)
    if facts.prior == "bernoulli":
        meanings["w"] = "prior probability of a term"
    hyperparameters = [
        [name, number(value), facts.statuses[name], meanings[name]]
        for name, value in res.hyperparams.items()
    ]
    tables = [
        Table("", (), _overview(res), "lp"),
        Table("Hyperparameters", (), hyperparameters, "lrlp"),
        _coefficients(res, estimator, alpha, check_count("max_terms", max_terms, 1)),
        _models(res, top),
    ]
    notes = res.notes
    if estimator == "mpm" and res._median_model[1]:
        notes.append(res._median_model[1])
    return Summary(
        f"Bayesian variable selection with the {PRIORS[facts.prior]} prior",
        tables,
        notes,
    )


def _overview(res: "DPPResults") -> list[list[str]]:
    facts = res._facts
    formula = facts.formula
    if formula is not None and len(formula) > _LONGEST_FORMULA:
        formula = formula[:_LONGEST_FORMULA] + " ..."
    rows = f"{res.nobs:,}" + ", weighted" * (facts.weights is not None)
    if facts.n_missing:
        rows += f" ({facts.n_missing:,} dropped for missing values)"
    models = _model_count(facts.log_models, facts.counted)
    models += f" from {counted(len(facts.columns), 'term')}"
    if facts.max_size is not None:
        models += f", at most {facts.max_size} in each"
    if facts.always:
        models += f", always with {', '.join(facts.always)}"
    diagnostics = res.diagnostics
    if diagnostics is None:
        method = "exact: every model was summed"
    elif not facts.steps:
        method = "sampled (mcmc), which found all the probability on one model"
    else:
        method = (
            f"sampled (mcmc): {counted(facts.chains, 'chain')} of {counted(facts.steps, 'step')}; "
            "inclusion probabilities have Monte Carlo error at most "
            f"{_largest(diagnostics.mcse, '.2g')} "
            f"and R-hat at most {_largest(diagnostics.rhat, '.3f')}"
        )
    if math.isnan(res.log_evidence):
        evidence = "not available from sampling"
    else:
        relative = res.hyperparams["sigma2"] == "jeffreys"
        evidence = (
            f"{round(res.log_evidence, 3) + 0.0:.3f}"
            + ", relative to the null model" * relative
        )
    return [
        ["Response", facts.response] if formula is None else ["Formula", formula],
        ["Observations", rows],
        ["Models", models],
        ["Method", method],
        ["Log evidence", evidence],
    ]


def _largest(values: pd.Series, style: str) -> str:
    return MISSING if values.isna().all() else format(values.max(), style)


def _model_count(log_count: float, exact: bool) -> str:
    digits = log_count / math.log(10)
    if exact and digits < 11:
        return f"{round(math.exp(log_count)):,}"
    if digits < 7:
        return f"about {float(f'{10**digits:.2g}'):,.0f}"
    return f"about {10 ** (digits % 1):.1f}e+{int(digits)}"


def _coefficients(
    res: "DPPResults", estimator: str, alpha: float, max_terms: int
) -> Table:
    estimates, facts = res._estimator(estimator), res._facts
    held = res.selected if estimator == "bma" else estimates.selected  # type: ignore[attr-defined]
    probs, prior = res.inclusion_probs, res.prior_inclusion_probs
    shown = leading_terms(probs, held, max(max_terms, len(held)))
    params, errors, limits = estimates.params, estimates.bse, estimates.conf_int(alpha)

    def cells(label: str) -> list[str]:
        return [number(v) for v in (params[label], errors[label], *limits.loc[label])]

    rows = [["Intercept", "", "", *cells("Intercept")]] if facts.intercept else []
    for term in shown:
        for label in facts.columns[term]:
            values = (
                cells(label)
                if estimator == "bma" or term in held
                else ["0", "", "", ""]
            )
            rows.append(
                [label, probability(prior[term]), probability(probs[term]), *values]
            )
    caption = (
        "P(in) is the probability that the term is in the model, given the data, and "
        "prior is the same without them."
    )
    if estimator != "bma":
        caption += (
            " The standard deviations and credible intervals take this model as given;"
            ' summary("bma") allows for the choice of model.'
        )
    elif res.method == "mcmc":
        caption += " The averages and credible intervals are over the sampled models."
    elif (share := res.bma.exact_share) < 1:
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
        "prior",
        "P(in)",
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
        "lrrrrrr",
        caption,
    )


def _models(res: "DPPResults", top: int) -> Table:
    models = res.model_probs(top)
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
