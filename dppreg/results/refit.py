"""One model, handed to statsmodels."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from dppreg.formula import Design


def refit(design: Design, terms: Sequence[int]) -> Any:
    """The fit of these terms by OLS or WLS."""
    from statsmodels.regression.linear_model import OLS, WLS

    used = [column for term in terms for column in design.terms[term].columns]
    exog = pd.DataFrame(
        design.X[:, used], design.index, [design.columns[j] for j in used]
    )
    if design.intercept:
        exog.insert(0, "Intercept", 1.0)
    elif not len(used):
        raise ValueError(
            "The selected model has no terms and no intercept: there is nothing to refit."
        )
    y = design.y if design.offset is None else design.y - design.offset
    endog = pd.Series(y, design.index, name=design.response, copy=True)
    if design.weights is None:
        return OLS(endog, exog).fit()
    return WLS(endog, exog, design.weights.copy()).fit()
