"""Cautions on a fit of all terms whose estimates are far from normal, or not to be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from dppreg.families.assumptions import survey_weights
from dppreg.families.diagnosis import overdispersion, pearson
from dppreg.likelihoods.laplace.separation import separate
from dppreg.support.linalg import lengths
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, counted, listing

#: The approximation wants this many events, rows or clusters for each column. Fewer events
#: are a warning. Of the others, fewer are a note, and under half as many a warning.
_ENOUGH = 10
#: A standard error of a log hazard or log odds that only an infinite estimate gives.
_UNBOUNDED = 10.0
#: With fewer of Rubin's degrees of freedom, the pooled covariance is itself noisy.
_FEW_DF = 30
_BINARY, _COUNT = (
    {"Binomial", "BinaryModel"},
    {"Poisson", "NegativeBinomial", "CountModel"},
)


def sample_size(result: Any, rows: int) -> int:
    """The n in a prior on g, as the family would count it on the rows."""
    model = result.model
    if _is(model, {"PHReg"}):
        return round(np.sum(model.status))
    return rows if model.endog is None else max(round(_copies(result).sum()), 1)


def of_fit(
    result: Any, rows: int, clusters: int | None, names: list[str], cov: pd.DataFrame
) -> list[str]:
    """`names` are those of `exog`, and `cov` has any intercept first."""
    model = result.model
    if model.exog is None:  # after remove_data()
        return too_few(clusters or rows, "cluster" if clusters else "row", len(cov))
    X = pd.DataFrame(model.exog, columns=names)[cov.columns]
    slopes = X.columns[np.ptp(X.to_numpy(), axis=0) > 0]
    notes = too_few(clusters or np.inf, "cluster", len(slopes))
    notes += _thin_sandwich(result, X[slopes], names, cov, clusters)
    if _is(model, {"MixedLM"}):
        between = (
            (X[slopes].groupby(np.asarray(model.groups)).nunique() == 1).all().sum()
        )
        notes += too_few(model.n_groups, "group", between, "group-level column")
    few = too_few(*_events(result, rows), len(slopes))
    separated = _separation(result, X, slopes, cov.to_numpy())
    notes += few + separated or _near_separation(result, len(slopes))
    if _is(model, _BINARY | _COUNT) and not (model.endog % 1).any():
        advice = 'give statsmodels var_weights= and cov_type="HC1"'
        notes += survey_weights(model.endog, _copies(result), X.to_numpy(float), advice)
    return notes + _overdispersion(result)


def too_few(count: float, what: str, width: int, of: str = "column") -> list[str]:
    if count >= _ENOUGH * width:
        return []
    text = (
        f"The estimates rest on {counted(round(count), what)} for {counted(width, of)}. "
        "Selection takes them to be normal with the covariance given, which needs about "
        f"{_ENOUGH} for each column, so the probabilities are rough."
    )
    return [Caution(text) if what == "event" or 2 * count < _ENOUGH * width else text]


def _thin_sandwich(
    result: Any, X: pd.DataFrame, names: list[str], cov: pd.DataFrame, clusters: Any
) -> list[str]:
    """A sandwich sums squared residuals, which the fit draws towards zero in just the
    clusters that decide a slope. They are counted by Satterthwaite's rule."""
    groups: Any = getattr(result.model, "groups", None)
    groups = (getattr(result, "cov_kwds", None) or {}).get("groups", groups)
    if not clusters and getattr(result, "cov_type", "").upper().startswith("HC"):
        groups = np.arange(len(X))
    elif not clusters or np.shape(groups)[:1] != (len(X),):
        return []
    Z = X.to_numpy(float) - X.mean().to_numpy()
    pulls = pd.DataFrame(np.linalg.pinv(Z / lengths(Z)).T ** 2, columns=X.columns)
    ways = np.reshape(np.asarray(groups), (len(X), -1)).T
    shares = [pulls.groupby(way).sum() / pulls.sum() for way in ways]
    counts = pd.concat([1 / (own**2).sum() for own in shares], axis=1).min(axis=1)
    b = pd.Series(np.asarray(result.params)[: len(names)], names)
    doubtful = [
        f"{name} (about {count:.0f})"
        for name, count in counts.items()
        if count < _ENOUGH and b[name] ** 2 > 4 * cov.loc[name, name]
    ]
    text = (
        f"The robust variance rests on few {'clusters' if clusters else 'rows'} for "
        f"{listing(doubtful)}. A sandwich is then too small, and the probabilities too "
        "high. If dppselect has the family, its cluster= and robust= are safer."
    )
    return [Caution(text)] * bool(doubtful)


def unconverged(results: list[Any]) -> list[str]:
    for result in results:
        own = getattr(result, "mle_retvals", None) or {}
        if not own.get("converged", getattr(result, "converged", True)):
            text = (
                "statsmodels' fit did not converge, so neither its estimates nor these "
                "probabilities can be trusted. Refit it with a larger maxiter, another "
                "method or scaled columns."
            )
            return [Caution(text)]
    return []


def few_imputations(count: int, missing_shares: Floats) -> list[str]:
    share = float(np.max(missing_shares))
    text = (
        f"{counted(count, 'imputation')} are too few when {share:.0%} of an estimate's "
        "information is missing: the probabilities will change from run to run. Use at "
        f"least {int(_FEW_DF * share**2) + 2}."
    )
    return [Caution(text)] * (count - 1 < _FEW_DF * share**2)


def _is(model: Any, classes: set[str]) -> bool:
    """Whether the model, or its family if it has one, is of one of these."""
    kinds = type(getattr(model, "family", model)).__mro__
    return any(kind.__name__ in classes for kind in kinds)


def _copies(result: Any) -> Floats:
    """How many observations each row stands for. Under a sandwich, weights are a sample's."""
    model, plain = result.model, getattr(result, "cov_type", "") == "nonrobust"
    weights = getattr(model, "var_weights", 1) if plain else 1
    trials = getattr(model, "n_trials", 1) * weights
    copies = getattr(model, "freq_weights", 1) * np.ones(len(model.endog))
    return copies * trials if _is(model, _BINARY) else copies


def _events(result: Any, rows: int) -> tuple[float, str]:
    """How many of what the estimates rest on."""
    model, y = result.model, result.model.endog
    n, copies = sample_size(result, rows), _copies(result)
    if _is(model, _BINARY):
        return min(copies @ y, n - copies @ y), "event"
    if _is(model, _COUNT):
        events = copies @ (y * getattr(model, "var_weights", 1))
        # Where the variance is estimated too, large counts are no substitute for rows.
        return (events, "event") if events < n or _is_poisson(result) else (n, "row")
    if _is(model, {"OrderedModel"}):
        return n - np.bincount(y).max(), "event"
    if _is(model, {"QuantReg"}):
        return n * min(result.q, 1 - result.q), "tail row"
    return n, "event" if _is(model, {"PHReg"}) else "row"


def _separation(result: Any, X: pd.DataFrame, slopes: pd.Index, V: Floats) -> list[str]:
    """Decided exactly for a binary or count response, and else from the standard errors."""
    model = result.model
    y, Z = model.endog, X.to_numpy(float)
    if _is(model, _BINARY | _COUNT):
        sides, used = (
            1 * ((y == 1) & _is(model, _BINARY)) - (y == 0),
            _copies(result) > 0,
        )
        found = separate(Z[used], sides[used])
        causes = found.columns & bool(found)
    elif _is(model, {"OrderedModel", "PHReg", "ConditionalLogit"}):
        Z = Z - Z.mean(axis=0)
        far = ((Z @ V) * Z).sum(axis=1).max() > _UNBOUNDED**2
        causes = far & (np.sqrt(np.diag(V)) * np.ptp(Z, axis=0) > _UNBOUNDED)
    else:
        return []
    if not (which := list(slopes.intersection(X.columns[causes]))):
        return []
    text = (
        f"The data appear to be separated by {listing(which)}, so an estimate may be "
        "infinite, whatever its standard error. Such a term can get a low probability "
        "however much it matters. Use dppselect if it has the family; or merge levels, "
        "or leave the term out."
    )
    return [Caution(text)]


def _near_separation(result: Any, width: int) -> list[str]:
    if not _is(result.model, {*_BINARY, "OrderedModel"}):
        return []
    p = result.predict()
    doubt = _copies(result) @ (2 * p * (1 - p) if p.ndim == 1 else 1 - (p * p).sum(1))
    return in_doubt(float(doubt), width, " Use dppselect if it has the family.")


def in_doubt(doubt: float, width: int, remedy: str = "") -> list[str]:
    """Only rows whose outcome is in doubt add to the curvature at the estimates. Where
    they are few, standard errors grow faster than estimates (Hauck and Donner's effect)."""
    text = (
        f"The data are nearly separated: the fit would misclassify only about {doubt:.0f} "
        f"observations, for {counted(width, 'column')}. Standard errors are then too "
        f"large, and terms that matter can get low probabilities.{remedy}"
    )
    return [Caution(text)] * bool(2 * doubt < _ENOUGH * width)


def _is_poisson(result: Any) -> bool:
    """Whether the covariance takes the variance to be the mean."""
    plain = getattr(result, "cov_type", "") == "nonrobust" and result.scale == 1
    return plain and _is(result.model, {"Poisson"})


def _overdispersion(result: Any) -> list[str]:
    if not _is_poisson(result):
        return []
    model, exposure = result.model, getattr(result.model, "var_weights", 1)
    mean = result.predict() * exposure
    squares = pearson(model.endog * exposure - mean, mean)
    text = overdispersion("Poisson", *squares, _copies(result), len(result.params))
    text = text.replace("most probable model", "fit of all terms")
    return [Caution(f'{text} Refit with cov_type="HC1".')] * bool(text)
