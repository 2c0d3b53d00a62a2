"""Estimators for scikit-learn's pipelines and model selection."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from dppreg.data.bands import are_bands, is_band
from dppreg.data.columns import kind_of
from dppreg.data.convert import library
from dppreg.data.table import as_table, is_frame
from dppreg.model import DPPRegression
from dppreg.priors.hyperprior import named
from dppreg.priors.kernels import Kernel
from dppreg.results.estimates import Estimates, rows_of, unlabelled
from dppreg.support.checks import check_choice, check_count
from dppreg.support.optional import require
from dppreg.support.types import Bools, DPPWarning, Floats
from dppreg.support.wording import counted, listing, shown

require("sklearn", "sklearn", "dppreg.sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["DPPClassifier", "DPPRegressor"]


class _Selector(SelectorMixin, BaseEstimator):
    """What the estimators share: features in, a fit, and its coefficients by feature."""

    prior: str
    estimator: str
    fit_intercept: bool
    # An estimator that 0.1.0 pickled has none of these.
    inference: Any = None
    adjust: Any = ()
    requires: Any = None
    prior_odds: Any = None
    _factors: tuple[int, ...] = ()

    def _keep(self, parameters: dict[str, Any]) -> None:
        for name in parameters.keys() - {"self"}:
            setattr(self, name, parameters[name])

    def _checked(self, X: Any, y: Any) -> tuple[pd.DataFrame, Any]:
        """The features as a frame of numbers and factors, and y as a vector."""
        check_choice("estimator", self.estimator, ("selected", "hpm", "bma", "mpm"))
        self._factors = _factor_positions(X)
        if not self._factors:
            X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3)
            return pd.DataFrame(X, columns=self._names), y
        check_consistent_length(X, y)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        return self._features(X, reset=True), column_or_1d(y, warn=True)

    def _features(self, X: Any, reset: bool = False) -> pd.DataFrame:
        if not self._factors and not _factor_positions(X):
            X = validate_data(self, X, dtype=np.float64, reset=reset)
            return pd.DataFrame(X, columns=self._names)
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = as_table(X if is_frame(X) else pd.DataFrame(X))
        columns = {}
        for j, name in enumerate(self._names):
            cells = pd.Series(table[table.names[j]]).reset_index(drop=True)
            if cells.isna().any():
                raise ValueError(
                    f"Input X contains NaN or missing values, in {name!r}."
                )
            numeric = j not in self._factors and not self._adds_bands(name, cells)
            columns[name] = cells.astype(np.float64) if numeric else cells
        return pd.DataFrame(columns)

    def _adds_bands(self, name: str, cells: pd.Series) -> bool:
        """Whether the text "3+", say, has joined a feature that was 0, 1 or 2."""
        if not _is_factor(cells) or not any(map(is_band, cells.unique())):
            return False
        seen = np.unique(self.results_._design.X[:, self._columns.get(name, [])])
        return are_bands([*{*(f"{value:g}" for value in seen), *cells}])

    @property
    def _columns(self) -> dict[str, list[int]]:
        """Each feature's columns in the design. A constant feature is absent."""
        return {term.name: list(term.columns) for term in self.results_._design.terms}

    @property
    def _names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", numbered))

    def _fit(self, X: pd.DataFrame, y: Any, weights: Any, **family: Any) -> None:
        names, options = self._names, self.get_params(deep=False)
        del options["estimator"], options["fit_intercept"]
        for name in {"theta", "alpha"} - {
            named(Kernel).get(str(self.prior), Kernel).shape_name
        }:
            del options[name]
        for option in ("always", "adjust"):
            options[option] = _named(names, options[option], option)
        for option in ("requires", "prior_odds"):
            if isinstance(given := options[option], Mapping):
                keys, values = _named(names, [*given], option), [*given.values()]
                if option == "requires":
                    values = [_named(names, value, option) for value in values]
                options[option] = dict(zip(keys, values, strict=True))
        model = DPPRegression(
            y,
            X,
            intercept=self.fit_intercept,
            weights=weights,
            missing="raise",
            **family,
        )
        self.results_ = results = model.fit(**options)
        params = self._estimates.params.to_numpy()
        self._intercept = float(params[0]) if self.fit_intercept else 0.0
        # A slope's label can differ from its term's name, so go by position.
        slopes = params[int(self.fit_intercept) :]
        columns = self._columns
        parts = (slopes[columns[name]] if name in columns else [0.0] for name in names)
        self._slopes = np.concatenate(list(parts))
        probs = results.inclusion_probs.reindex(names, fill_value=0.0)
        self.inclusion_probs_ = probs.to_numpy(copy=True)
        chosen = results.mpm if self.estimator == "mpm" else results
        self._support = np.isin(names, chosen.selected)

    @property
    def _estimates(self) -> Estimates:
        own = self.estimator == "selected"
        return self.results_ if own else getattr(self.results_, self.estimator)

    def _at(self, X: Any) -> tuple[Any, Any]:
        """The posterior of the coefficients, and the rows of X in the form that it takes."""
        check_is_fitted(self)
        design, terms = self._estimates._design, self._estimates._terms
        given = self._features(X)
        known = given.copy(deep=False)
        for j, name in enumerate(self._names):
            if j not in self._factors and given.dtypes.iloc[j] != np.float64:
                known[name] = pd.to_numeric(given[name].astype(object), errors="coerce")
        # Gaps have been refused, so any NaN is a level that the fit has not seen.
        rows = rows_of(design, known, terms, "nan")
        for term in (design.terms[t] for t in terms):
            columns = list(term.columns)
            if (unseen := np.isnan(rows.X[:, columns]).any(axis=1)).any():
                average = np.average(design.X[:, columns], 0, design.weights)
                rows.X[np.flatnonzero(unseen)[:, None], columns] = average
                _warn_of_unseen(term.name, given[term.name][unseen])
        return self._estimates._coefficients, unlabelled(design, rows, terms)

    @property
    def coef_(self) -> Floats:
        """The slopes, with an entry for each of a factor's columns."""
        if "coef_" not in vars(self):
            raise AttributeError("There is no coef_ before a fit.")
        coef = vars(self)["coef_"]
        # SelectFromModel needs an entry for each feature, and reads no other attribute
        # if this one exists. For a factor it gets the range of the levels' effects.
        reader = sys._getframe(1).f_globals.get("__name__", "")
        if not (self._factors and reader.startswith("sklearn.feature_selection.")):
            return coef
        X, columns = self.results_._design.X, self._columns
        slopes = self._estimates.params.to_numpy()[int(self.fit_intercept) :]
        sizes = np.zeros(self.n_features_in_)
        for j, name in enumerate(self._names):
            if own := columns.get(name):
                factor = j in self._factors
                sizes[j] = np.ptp(X[:, own] @ slopes[own]) if factor else slopes[own[0]]
        return sizes.reshape(*coef.shape[:-1], -1)

    @coef_.setter
    def coef_(self, coef: Floats) -> None:
        self.__dict__["coef_"] = coef

    def transform(self, X: Any) -> Any:
        """The selected features.

        A frame keeps its columns' types if the fit had factors, which an array could
        not hold, or if `set_output` asks for a frame.
        """
        own = getattr(self, "_sklearn_output_config", {})
        wanted = own.get("transform", get_config()["transform_output"])
        source = "pandas" if isinstance(X, pd.DataFrame) else library(X)
        plain = wanted == "default" and not self._factors
        if plain or source not in ("pandas", "polars"):
            return super().transform(X)
        kept = self.get_support(indices=True).tolist()
        validate_data(self, X, reset=False, skip_check_array=True)
        if not kept:
            warnings.warn("No features were selected.", UserWarning, stacklevel=3)
        if source == "pandas":
            return X.iloc[:, kept]
        if wanted == "pandas":
            table = as_table(X)
            columns = {j: table.column(j) for j in kept}
            return pd.DataFrame(columns, index=range(len(X)))
        return X[:, kept]

    def _get_support_mask(self) -> Bools:
        check_is_fitted(self)
        return self._support.copy()


class DPPRegressor(RegressorMixin, _Selector):
    """Linear regression with DPP variable selection; also a feature selector.

    A frame's categorical and text columns are factors, each selected whole. A level
    that the fit has not seen is predicted as the weighted average of the training
    rows' levels, with a `DPPWarning`.

    Parameters
    ----------
    prior, inference, g, w, theta, alpha, sigma2, max_size, method, n_jobs, random_state
        As in `dppreg.dppselect`, except that a prior ignores a `theta` or `alpha` that
        it does not have, as is usual in scikit-learn, so one grid can span priors.
    always, adjust, requires, prior_odds
        Likewise, with features given by name or by position.
    estimator : {"selected", "hpm", "bma", "mpm"}
        Which coefficients predict. "selected" means the result's own, which with
        ``inference="bayes"`` are the average. `get_support` is the median-probability
        model's for "mpm", and otherwise the most probable model's.
    fit_intercept : bool
        Whether models have an intercept.

    Attributes
    ----------
    coef_, intercept_, inclusion_probs_
        By feature; a constant feature has coefficient and probability zero. In `coef_`
        a factor has an entry for each of its columns, as in ``results_.params``;
        `SelectFromModel` ranks it by the range of its levels' effects.
    results_ : dppreg.DPPResults
        The whole fit.

    Examples
    --------
    >>> from dppreg import datasets
    >>> hald = datasets.load_hald()
    >>> DPPRegressor().fit(hald.drop(columns="y"), hald["y"]).get_support().tolist()
    [True, True, False, False]
    """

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
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "DPPRegressor":
        """Select among the columns of X, and estimate their coefficients.

        `sample_weight` are precision weights, as in `dppreg.dppselect`: a weight of 2
        halves a row's variance, and does not count as two rows.
        """
        X, y = self._checked(X, y)
        self._fit(X, np.asarray(y, dtype=np.float64), _weights(sample_weight, X))
        self.coef_, self.intercept_ = self._slopes, self._intercept
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior mean of the response.

        With `return_std`, also the standard deviation of a new observation of weight 1.
        """
        coefficients, rows = self._at(X)
        mean = coefficients.predict(rows)
        return (mean, coefficients.predictive_sd(rows)) if return_std else mean


class DPPClassifier(ClassifierMixin, _Selector):
    """Logistic regression of two classes with DPP variable selection; also a selector.

    The parameters and attributes are those of `DPPRegressor`, for a fit with
    ``family="binomial"``. The event is ``classes_[1]``. `results_` has a row for each
    distinct row, with its count as weight and its first position as label.

    Examples
    --------
    >>> from dppreg import datasets
    >>> fat = datasets.load_bodyfat()
    >>> X, obese = fat[["age", "height", "abdomen"]], fat["bodyfat"] > 25
    >>> DPPClassifier().fit(X, obese).inclusion_probs_.argmax().item()
    2
    """

    def __init__(
        self,
        prior: str = "ldpp",
        *,
        g: float | str | None = None,
        w: float | str | tuple[str, float, float] | None = None,
        theta: float | str | None = None,
        alpha: float | str | None = None,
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
        self._keep(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "DPPClassifier":
        """Select among the columns of X. A `sample_weight` of 2 counts as two rows."""
        X, y = self._checked(X, y)
        check_classification_targets(y)
        classes, event = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            raise ValueError(
                "Only binary classification is supported, and y has "
                + ("one class." if len(classes) == 1 else f"{len(classes)} classes.")
            )
        self._fit(*_merged(X, event, _weights(sample_weight, X)), family="binomial")
        self.classes_ = classes
        self.coef_, self.intercept_ = self._slopes[None], np.array([self._intercept])
        return self

    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class, averaged over the posterior."""
        coefficients, rows = self._at(X)
        event = coefficients.predict(rows)
        return np.column_stack([1 - event, event])

    def decision_function(self, X: Any) -> Floats:
        """The log odds of `predict_proba`, nearer zero than `coef_` alone would give."""
        return logit(self.predict_proba(X)[:, 1].clip(1e-300, 1 - 1e-16))

    def predict(self, X: Any) -> Any:
        """The more probable class."""
        event = self.decision_function(X) > 0
        return self.classes_[event.astype(int)]


def _merged(X: pd.DataFrame, y: Any, weights: Floats | None) -> tuple[Any, Any, Any]:
    """Equal rows as one, and sorted: then even a sampled fit is the same for the same
    data, however they are ordered or weighted."""
    weights = np.ones(len(X)) if weights is None else weights
    if (weights < 0).any():
        raise ValueError("sample_weight cannot be negative.")
    kept = np.flatnonzero(weights)
    ranks = [pd.factorize(X[name].iloc[kept], sort=True)[0] for name in X]
    keys = np.column_stack([*ranks, y[kept]])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    rows, counts = kept[first], np.bincount(which.ravel(), weights[kept])
    return X.iloc[rows], y[rows].astype(float), None if (counts == 1).all() else counts


def _warn_of_unseen(name: str, cells: pd.Series) -> None:
    warnings.warn(
        f"The fit has not seen {listing([shown(v) for v in cells.unique()])} in {name}, "
        f"so {counted(len(cells), 'row')} got the prediction for an average level. To "
        "avoid that, merge rare levels.",
        DPPWarning,
        stacklevel=4,
    )


def _factor_positions(X: Any) -> tuple[int, ...]:
    if not is_frame(X) or isinstance(X, Mapping | list | np.ndarray):
        return ()
    table = as_table(X, "X")
    return tuple(j for j, name in enumerate(table.names) if _is_factor(table[name]))


def _is_factor(cells: Any) -> bool:
    """Text that is all numbers is read as numbers, as scikit-learn reads it."""
    if kind_of(cells) == "text":
        return bool(pd.to_numeric(pd.Series(cells), errors="coerce").isna().any())
    return kind_of(cells) == "category"


def _weights(sample_weight: Any, X: pd.DataFrame) -> Floats | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = [sample_weight] * len(X)
    weights = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (len(X),):
        raise ValueError(f"sample_weight has shape {weights.shape}, not ({len(X)},).")
    if not weights.any():
        raise ValueError(
            "sample_weight must have at least one weight that is not zero."
        )
    return weights.astype(np.float64)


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
