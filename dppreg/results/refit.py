"""One model, handed to statsmodels."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from dppreg.formula import Design
from dppreg.results.carried import Formula, carry


def refit(design: Design, terms: Sequence[int], without: Collection[int] = ()) -> Any:
    """The fit of these terms by OLS or WLS, `without` some columns of the design."""
    from statsmodels.regression.linear_model import OLS, WLS

    formula = Formula.of(design, terms, without)
    if not formula.labels:
        raise ValueError(
            "The selected model has no terms and no intercept: there is nothing to refit."
        )
    exog = formula.frame(design.X, design.index)
    y = design.y if design.offset is None else design.y - design.offset
    endog = pd.Series(y, design.index, name=design.response, copy=True)
    if design.weights is None:
        return carry(OLS(endog, exog), formula).fit()
    return carry(WLS(endog, exog, design.weights.copy()), formula).fit()
