"""`DPPRegressor`, for scikit-learn's pipelines and model selection."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dppreg.model import DPPRegression
from dppreg.priors.hyperprior import named
from dppreg.priors.kernels import Kernel
from dppreg.support.checks import check_choice, check_count
from dppreg.support.optional import require
from dppreg.support.types import Bools, Floats

require("sklearn", "sklearn", "dppreg.sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["DPPRegressor"]


class DPPRegressor(RegressorMixin, SelectorMixin, BaseEstimator):
    """Linear regression with DPP variable selection; also a feature selector.

    Parameters
    ----------
    prior, inference, g, w, theta, alpha, sigma2, max_size, method, n_jobs, random_state
        As in `dppreg.dppselect`, except that a prior ignores a `theta` or `alpha` that
        it does not have, as is usual in scikit-learn, so one grid can span priors.
    always, adjust, requires, prior_odds
        Likewise, with features given by name or by position.
    estimator : {"selected", "hpm", "bma", "mpm"}
        Which coefficients predict. "selected" means the result's own, which with
        ``inference="bayes"`` are the average. `get_support` is the median-probability model's
        for "mpm", and otherwise the most probable model's.
    fit_intercept : bool
        Whether models have an intercept.

    Attributes
    ----------
    coef_, intercept_, inclusion_probs_
        By feature; a constant feature has coefficient and probability zero.
    results_ : dppreg.DPPResults
        The whole fit.

    Examples
    --------
    >>> from dppreg import datasets
    >>> hald = datasets.load_hald()
    >>> DPPRegressor().fit(hald.drop(columns="y"), hald["y"]).get_support().tolist()
    [True, True, False, False]
    """

    # An estimator that 0.1.0 pickled has none of these.
    inference: Any = None
    adjust: Any = ()
    requires: Any = None
    prior_odds: Any = None

    def __init__(
        self,
        prior: str = "ldpp",
        *,
        inference: str | None = None,
        g: float | str | None = None,
        w: float | str | tuple[str, float, float] | None = None,
        theta: float | str | None = None,
        alpha: float | str | None = None,
        sigma2: float | str | None = None,
        always: Sequence[str | int] = (),
        adjust: Sequence[str | int] = (),
        requires: Mapping[Any, Any] | None = None,
        prior_odds: Mapping[Any, float] | None = None,
        max_size: int | None = None,
        estimator: str = "selected",
        fit_intercept: bool = True,
        method: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.prior = prior
        self.inference = inference
        self.g = g
        self.w = w
        self.theta = theta
        self.alpha = alpha
        self.sigma2 = sigma2
        self.always = always
        self.adjust = adjust
        self.requires = requires
        self.prior_odds = prior_odds
        self.max_size = max_size
        self.estimator = estimator
        self.fit_intercept = fit_intercept
        self.method = method
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> "DPPRegressor":
        """Select among the columns of X, and estimate their coefficients."""
        check_choice("estimator", self.estimator, ("selected", "hpm", "bma", "mpm"))
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3
        )
        names = list(
            getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1])))
        )
        options = self.get_params(deep=False)
        for option in ("always", "adjust"):
            options[option] = _named(names, options[option], option)
        for option in ("requires", "prior_odds"):
            if isinstance(given := options[option], Mapping):
                values = given.values()
                if option == "requires":
                    values = (_named(names, value, option) for value in values)  # type: ignore[assignment]
                options[option] = dict(
                    zip(_named(names, [*given], option), values, strict=True)
                )
        del options["estimator"], options["fit_intercept"]
        kernel = named(Kernel).get(str(self.prior), Kernel)
        for name in {"theta", "alpha"} - {kernel.shape_name}:
            del options[name]
        model = DPPRegression(
            y, pd.DataFrame(X, columns=names), intercept=self.fit_intercept
        )
        self.results_ = results = model.fit(**options)
        own = self.estimator == "selected"
        params = (results if own else getattr(results, self.estimator)).params
        self.intercept_ = float(params.iloc[0]) if self.fit_intercept else 0.0
        # A slope's label can differ from its term's name, so go by position.
        probs = results.inclusion_probs
        slopes = pd.Series(params.to_numpy()[len(params) - len(probs) :], probs.index)
        self.coef_ = slopes.reindex(names, fill_value=0.0).to_numpy(copy=True)
        self.inclusion_probs_ = probs.reindex(names, fill_value=0.0).to_numpy(copy=True)
        chosen = results.mpm if self.estimator == "mpm" else results
        self._support = np.isin(names, chosen.selected)
        return self

    def predict(self, X: Any) -> Floats:
        """The posterior mean of the response."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return self._support.copy()


def _named(names: list[str], features: Any, option: str) -> list[str]:
    """The names of features that are given by name or by position."""
    found = []
    for feature in np.array(() if features is None else features, object, ndmin=1):
        if not isinstance(feature, str):
            if check_count(f"A position in {option}", feature, 0) >= len(names):
                raise ValueError(
                    f"{option} names feature {feature}, but X has {len(names)} features."
                )
            feature = names[feature]
        found.append(feature)
    return found
