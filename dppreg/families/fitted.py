"""A design and a family from a model that statsmodels has fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.problem import Problem
from dppreg.families import approximation
from dppreg.families.base import Family
from dppreg.families.estimates import Estimated
from dppreg.families.gaussian import Gaussian
from dppreg.families.given import INTERCEPTS, checked, without_rows
from dppreg.formula import Design, design_from_arrays
from dppreg.formula.precoded import (
    PatsyLayout,
    formulaic_layout,
    labelled_layout,
    read_layout,
)
from dppreg.support.wording import counted, listing

#: Models whose first estimates belong to the columns of `exog`, by their link. None is for
#: one that states its own. The nearest of a model's classes counts.
_LINKS = {
    **dict.fromkeys(["RegressionModel", "RLM", "MixedLM"], "Identity"),
    **dict.fromkeys(["Poisson", "GeneralizedPoisson", "ConditionalPoisson"], "Log"),
    **dict.fromkeys(["NegativeBinomial", "NegativeBinomialP"], "Log"),
    **dict.fromkeys(["GLM", "BetaModel", "OrderedModel"], None),
    **{"Logit": "Logit", "ConditionalLogit": "Logit", "Probit": "Probit"},
    "PHReg": "LogHazard",
}
_OWN_LINKS = {name.lower(): name for name in ("Identity", "Log", "Logit", "Probit")}
_OWN_LINKS |= {"cloglog": "CLogLog", "logistic": "Logit", "norm": "Probit"}
#: Subclasses of those that have several equations, or a penalty.
_SEVERAL = {"NominalGEE", "OrdinalGEE"}
_PENALISED = {"PenalizedMixin", "TheilGLS"}


class LeastSquares(Gaussian):
    """The linear model, but fully Bayesian by default. Its result is a plain one."""

    name, takes_rows = "least squares", False

    @property
    def defaults(self) -> dict[str, Any]:
        return {"inference": "bayes"}

    def problem(self, *args: Any) -> tuple[Family, Problem]:  # type: ignore[override]
        return Gaussian().problem(*args)


def of_results(result: Any) -> tuple[Design, Family]:
    """The argument is that of `DPPRegression.from_results`."""
    # One imputation's fit has the formula and the rows of them all.
    fits = getattr(getattr(result, "model", None), "results_list", None) or [result]
    one, pooled = fits[-1], fits[-1] is not result
    (link, has_mean), model = _link(one), one.model
    source, formula = type(model).__name__, getattr(model, "formula", None)
    names, constant, layout = _columns(model)
    named: dict[str, Any] = {"response": str(model.data.ynames)}
    named["formula"] = formula if isinstance(formula, str) else None
    plain = getattr(result, "cov_type", "") == "nonrobust"
    if plain and source in ("OLS", "WLS") and model.exog is not None:
        X = pd.DataFrame(model.exog, model.data.row_labels, names)
        weights = model.weights if source == "WLS" else None
        design = design_from_arrays(model.endog, X, weights=weights, layout=layout)
        return replace(design, **named), LeastSquares()

    design, labels = without_rows(layout, names), constant + layout.labels
    clusters, rows = _clusters(one), round(getattr(one, "nobs", None) or model.nobs)
    if clusters and clusters <= len(labels):
        raise ValueError(
            f"{counted(clusters, 'cluster')} cannot give the covariance of "
            f"{len(labels)} estimates. Refit with fewer columns; or for fixed effects, use "
            "dppselect with adjust= and cluster=."
        )
    own = slice(len(names))
    params = pd.Series(np.asarray(result.params)[own], names)
    cov = pd.DataFrame(np.asarray(result.cov_params())[own, own], names, names)
    b, V = checked(params, cov, labels)
    df, notes = None, approximation.unconverged(fits)
    if plain and source in ("OLS", "WLS", "GLS", "GLSAR"):
        df = rows - len(constant)
        V = V * one.df_resid / df  # which makes it exact
    else:
        notes += approximation.of_fit(
            one, rows, clusters, names, cov.loc[labels, labels]
        )
        if clusters or getattr(one, "cov_type", "").upper().startswith("HC"):
            df = (clusters or rows) - 1
        elif result.use_t:
            df = int(one.df_resid)
    if pooled:
        source += f" on {counted(len(fits), 'imputation')}"
        notes += approximation.few_imputations(len(fits), result.frac_miss_info[own])
    if others := list(getattr(one.params, "index", model.exog_names)[len(names) :]):
        notes.append(
            f"Left out of the selection and of the tables: {listing(others)}. The "
            "probabilities and intervals allow for whatever was estimated."
        )
    if link != "Identity" and np.shape(outcomes := model.data.ynames) == (2,):
        notes.append(
            f"statsmodels took {outcomes[0]} for the event, against {outcomes[1]}."
        )
    offsets = [n for n in ("offset", "exposure") if np.any(getattr(model, n, None))]
    design = replace(design, notes=tuple(notes), offset_arguments=(*offsets,), **named)
    count = approximation.sample_size(one, rows)
    return design, Estimated(b, V, count, df, link, source, rows, has_mean)


def _link(result: Any) -> tuple[str, bool]:
    """And whether its inverse gives the mean. Refuses a fit that cannot be read rightly."""
    if not (hasattr(result, "model") and hasattr(result, "params")):
        raise TypeError(
            "from_results takes what the fit() of a statsmodels model returns, not a "
            f"{type(result).__name__}. For other estimates use from_estimates."
        )
    model, own = result.model, type(getattr(result, "_results", result)).__name__
    kinds = [kind.__name__ for kind in type(model).__mro__]
    penalty = getattr(result, "regularized", None) or getattr(model, "fe_pen", None)
    if penalty or own.startswith(("L1", "Regularized")) or _PENALISED & {*kinds}:
        raise ValueError(
            "This fit is penalised, so its estimates are already shrunk or selected, and "
            "their covariance does not describe them. Fit all the terms with no penalty."
        )
    kind = next((kind for kind in kinds if kind in _LINKS), None)
    if kind is None or _SEVERAL & {*kinds}:
        raise ValueError(
            f"from_results cannot read a fit of {kinds[0]}: it needs one equation, with "
            "one estimate for each column. Give the estimates to select, and their block "
            "of the covariance, to from_estimates; `terms` can join a variable's estimates."
        )
    if kind == "OrderedModel":
        return _OWN_LINKS.get(model.distr.name, "Unnamed"), False
    link = getattr(getattr(model, "family", model), "link", None)
    name = _LINKS[kind] or _OWN_LINKS.get(type(link).__name__.lower(), "Unnamed")
    return name, name != "Unnamed" and not kind.startswith(("PHReg", "Conditional"))


def _columns(model: Any) -> tuple[list[str], list[str], PatsyLayout]:
    """The labels of `exog`, that of any intercept, and the terms."""
    data, X = model.data, model.exog
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    names = list(map(str, model.exog_names))
    if spec is not None:
        by_patsy = hasattr(spec, "term_codings")
        layout = read_layout(spec, True) if by_patsy else formulaic_layout(spec)
        names = names[: len(spec.column_names)]
        constant = ["Intercept"] * ("Intercept" in names)
        if {*names} != {*constant, *layout.labels}:
            raise ValueError(
                "The fit's columns are not those of its formula; use from_estimates."
            )
        return names, constant, layout._replace(intercept=bool(constant))
    if X is None:
        names = names[: len(names) - getattr(model, "k_extra", 0)]
        constant = [name for name in names if name in INTERCEPTS][:1]
    else:
        names = names[: X.shape[1]]
        constant = [names[j] for j in np.flatnonzero(np.ptp(X, axis=0) == 0)[:1]]
        if constant and X[0, names.index(constant[0])] != 1:
            raise ValueError(
                f"The constant column {constant[0]} must be 1; refit it so."
            )
    if len(set(names)) < len(names):
        raise ValueError("The fit's columns must have different names.")
    labels = {name: [name] for name in names if name not in constant}
    return names, constant, labelled_layout(labels, {}, bool(constant))


def _clusters(result: Any) -> int | None:
    """How many independent groups a sandwich was summed over."""
    model, kind = result.model, getattr(result, "cov_type", "")
    if hasattr(result, "df_resid_inference"):
        return round(result.df_resid_inference) + 1
    if kind == "cluster":
        return int(np.min(result.n_groups))
    if hasattr(model, "num_group") and kind != "naive":
        return model.num_group
    if hasattr(model, "surv") and model.groups is not None:
        return len(set(model.groups))
    return None
