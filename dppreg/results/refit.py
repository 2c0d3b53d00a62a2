"""One model, handed to statsmodels."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from dppreg.formula import Design
from dppreg.likelihoods.laplace.families import Family
from dppreg.results.carried import Formula, carry


def refit(
    design: Design,
    terms: Sequence[int],
    without: Collection[int] = (),
    family: Family | None = None,
) -> Any:
    """The fit of these terms by OLS, WLS or GLM, `without` some columns of the design."""
    from statsmodels.regression.linear_model import OLS, WLS

    formula = Formula.of(design, terms, without)
    if not formula.labels:
        raise ValueError(
            "The selected model has no terms and no intercept: there is nothing to refit."
        )
    exog = formula.frame(design.X, design.index)
    if family is not None:
        return carry(_glm(design, exog, family), formula).fit()
    y = design.y if design.offset is None else design.y - design.offset
    endog = pd.Series(y, design.index, name=design.response, copy=True)
    if design.weights is None:
        return carry(OLS(endog, exog), formula).fit()
    return carry(WLS(endog, exog, design.weights.copy()), formula).fit()


def _glm(design: Design, exog: pd.DataFrame, family: Family) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    endog = pd.Series(design.y, design.index, name=design.response, copy=True)
    weights = design.weights
    if weights is not None and family.is_grouped(design.y):
        # Only with two columns does statsmodels' likelihood count the trials.
        events = (endog * weights).round()
        endog = pd.DataFrame({design.response: events, "(failures)": weights - events})
        weights = None
    arrays = {"offset": design.offset, "freq_weights": weights}
    given = {name: array.copy() for name, array in arrays.items() if array is not None}
    return GLM(endog, exog, family.for_statsmodels(), **given)
