"""A design and a family from the estimates that a user gives, checked."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppreg.families.approximation import too_few
from dppreg.families.estimates import Estimated
from dppreg.formula import Design, design_from_arrays
from dppreg.formula.precoded import PatsyLayout, labelled_layout
from dppreg.support.checks import check_number
from dppreg.support.types import Floats
from dppreg.support.wording import listing, suggestion

#: What statsmodels, R and Stata call it.
INTERCEPTS = "Intercept", "intercept", "const", "(Intercept)", "_cons"
#: On the scale of correlations: the asymmetry that a numerical inverse may have, and the
#: eigenvalue that rounding leaves to a singular matrix.
_ASYMMETRY, _SINGULAR = 1e-4, 1e-13


def of_estimates(
    params: Any, cov: Any, nobs: Any, df: Any, terms: Any
) -> tuple[Design, Estimated]:
    """The arguments are those of `DPPRegression.from_estimates`."""
    params, cov = _labelled(params, cov)
    if not (check_number("nobs", nobs) >= 1 and nobs % 1 == 0):
        raise ValueError(f"nobs must be a whole number of 1 or more, not {nobs}.")
    if df is not None and not check_number("df", df) >= 1:
        raise ValueError(f"df must be None, or a number of 1 or more, not {df}.")
    names = list(params.index)
    constant = [name for name in names if name in INTERCEPTS][:1]
    labels = _grouped(names, constant, terms)
    # A colon makes an interaction, unless it is within brackets.
    factors = {term: re.split(r":(?![^\[(]*[\])])", term) for term in labels}
    layout = labelled_layout(labels, factors, bool(constant))
    design = without_rows(layout, names)
    df = None if df in (None, np.inf) else float(df)
    family = Estimated(*checked(params, cov, constant + layout.labels), int(nobs), df)
    notes = too_few(nobs, "observation", len(design.columns))
    return replace(design, response="not named", notes=tuple(notes)), family


def without_rows(layout: PatsyLayout, names: Sequence[str]) -> Design:
    """`names` are the columns of a new matrix that has no labels."""
    if not layout.labels:
        raise ValueError("There are no estimates to select from, but for an intercept.")
    X = pd.DataFrame(np.eye(len(names) + 2, len(names)), columns=names)  # of full rank
    design = design_from_arrays(np.arange(len(X)), X, layout=layout)
    return replace(design.without_rows, notes=())


def checked(
    params: pd.Series, cov: pd.DataFrame, labels: list[str]
) -> tuple[Floats, Floats]:
    """The estimates with these labels, and their covariance if it is one."""
    b, V = params[labels].to_numpy(float), cov.loc[labels, labels].to_numpy(float)
    fine = np.isfinite(b) & np.isfinite(np.diag(V)) & (np.diag(V) > 0)
    if not (fine := np.isfinite(V).all(axis=0) if fine.all() else fine).all():
        raise ValueError(
            "Each estimate must be finite, with finite covariances and a variance above "
            f"0, and that fails for {listing(np.array(labels)[~fine].tolist())}. Refit "
            "without any column that is aliased, constrained or separates the data."
        )
    correlations = V / np.sqrt(np.diag(V)) / np.sqrt(np.diag(V))[:, None]
    if np.abs(correlations - correlations.T).max() > _ASYMMETRY:
        raise ValueError("The covariance is not symmetric, so it is not a covariance.")
    values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if values[0] < _SINGULAR * values[-1]:
        shares = np.abs(vectors[:, 0])
        which = listing(np.array(labels)[shares > shares.max() / 10].tolist())
        raise ValueError(
            f"The covariance is not positive definite: a combination of {which} has no "
            "variance, or a negative one. The cause may be aliased or constrained columns, "
            "separated data, too few clusters, or a matrix that was rounded."
        )
    return b, (V + V.T) / 2


def _labelled(params: Any, cov: Any) -> tuple[pd.Series, pd.DataFrame]:
    params = pd.Series(params) if isinstance(params, Mapping) else params
    try:
        b, V = np.asarray(params, dtype=float), np.asarray(cov, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"params and cov must be arrays of numbers: {error}.") from None
    if b.ndim != 1 or V.shape != 2 * b.shape:
        raise ValueError(
            "params must be a vector, and cov a matrix with a row and a column for each "
            f"estimate, but their shapes are {b.shape} and {V.shape}."
        )
    own = _labels(params) or _labels(cov)[:1] or [[f"x{j + 1}" for j in range(len(b))]]
    names, axes = own[0], _labels(cov) or own
    if len(set(names)) < len(names) or any({*axis} != {*names} for axis in axes):
        raise ValueError("params and cov must have the same labels, each of them once.")
    return pd.Series(b, names), pd.DataFrame(V, axes[0], axes[-1])


def _labels(values: Any) -> list[list[str]]:
    """For each axis that has any; pandas' own numbering is none."""
    axes = values.axes if isinstance(values, pd.Series | pd.DataFrame) else []
    return [list(map(str, a)) for a in axes if not a.equals(pd.RangeIndex(len(a)))]


def _grouped(names: list[str], constant: list[str], terms: Any) -> dict[str, list[str]]:
    """Each term's labels. An estimate that `terms` does not name is a term by itself."""
    owners = {name: name for name in names}
    if isinstance(terms, Mapping):
        lists = {t: [one] if np.ndim(one) == 0 else one for t, one in terms.items()}
        pairs = [(_label(c, names), str(t)) for t, some in lists.items() for c in some]
        if twice := [c for c, n in Counter(c for c, _ in pairs).items() if n > 1]:
            raise ValueError(f"terms names {listing(twice)} more than once.")
        if taken := [t for _, t in pairs if t in names and t not in dict(pairs)]:
            raise ValueError(
                f"The term {taken[0]!r} has the label of another estimate."
            )
        owners |= dict(pairs)
    elif terms is not None:
        if np.shape(terms) != (len(names),):
            raise TypeError(
                'terms must be a dict such as {"race": ["black", "other"]}, or a list '
                f"with the term of each of the {len(names)} estimates."
            )
        owners = dict(zip(names, map(str, terms), strict=True))
    labels: dict[str, list[str]] = {}
    for name in (name for name in names if name not in constant):
        labels.setdefault(owners[name], []).append(name)
    return labels


def _label(column: Any, names: list[str]) -> str:
    if str(column) in names:
        return str(column)
    if isinstance(column, int | np.integer) and 0 <= column < len(names):
        return names[column]
    raise ValueError(
        f"terms names {column!r}, which is no estimate's label or position. "
        + suggestion(str(column), names, "labels")
    )
