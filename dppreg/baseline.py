"""`ridge`, the baseline that the paper compares with."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.ridge import fit_ridge
from dppreg.formula import Design, caller_namespace, design_from_formula
from dppreg.likelihoods.reduced import Quadratic, Reduced, reduce_form
from dppreg.likelihoods.units import in_data_units, predict
from dppreg.results.estimates import param_labels, rows_of, unlabelled
from dppreg.support.checks import check_flag, check_number
from dppreg.support.types import DPPWarning, Floats
from dppreg.support.wording import warn_of


@dataclass(frozen=True, eq=False, repr=False)
class RidgeResults:
    """What `ridge` returns. The names mean what they do in `DPPResults`."""

    hyperparams: dict[str, float]
    log_evidence: float
    notes: list[str]
    _design: Design
    _data: Reduced
    _slopes: Floats

    @property
    def params(self) -> pd.Series:
        """Posterior means in the data's own units, the intercept first."""
        return pd.Series(
            in_data_units(self._data, self._slopes), param_labels(self._design)
        )

    def predict(self, newdata: Any = None, *, unseen: str = "raise") -> pd.Series:
        """The posterior mean of the response, for `newdata` or the fitted rows."""
        terms = range(len(self._design.terms))
        rows = rows_of(self._design, newdata, terms, unseen)
        plain = unlabelled(self._design, rows, terms)
        return pd.Series(predict(self._data, self._slopes, plain), rows.index)

    def __repr__(self) -> str:
        return "<RidgeResults: lam={lam:.4g}, sigma2={sigma2:.4g}>".format(
            **self.hyperparams
        )


def ridge(
    formula: str,
    data: Any,
    *,
    lam: float | None = None,
    sigma2: float | None = None,
    standardize: bool = True,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> RidgeResults:
    """Ridge regression: the slopes have independent N(0, sigma2 / lam) priors.

    Parameters
    ----------
    formula, data, weights, subset, missing
        As in `dppselect`.
    lam, sigma2 : float, optional
        The penalty and the error variance. None estimates by type II maximum
        likelihood.
    standardize : bool
        Whether the prior is on the slopes of columns scaled to unit length, as in
        the paper's applications, or of the columns as given, as in its simulation.

    Returns
    -------
    RidgeResults
        With `params`, `predict`, `hyperparams`, `log_evidence` and `notes`.

    Examples
    --------
    >>> from dppreg import datasets
    >>> ridge("y ~ .", datasets.load_hald()).params.round(1).to_dict()["x1"]
    1.3
    """
    for name, value in (("lam", lam), ("sigma2", sigma2)):
        if value is not None and not 0 < check_number(name, value) < math.inf:
            raise ValueError(f"{name} must be above 0 and finite, not {value}.")
    design = design_from_formula(
        formula,
        data,
        weights=weights,
        subset=subset,
        missing=missing,
        namespace=caller_namespace(1),
    )
    warn_of(design.notes, stacklevel=2)
    width = len(design.columns)
    y = design.y if design.offset is None else design.y - design.offset
    form = Quadratic.of_rows(design.X, y[:, None], design.weights)
    (reduced,), _ = reduce_form(form, design.intercept)
    scale = (
        np.ones(width) if check_flag("standardize", standardize) else reduced.x_scale
    )
    notes, n, total = (
        list(map(str, design.notes)),
        reduced.n,
        reduced.y_scale * reduced.y_scale,
    )
    if design.intercept and width >= n - 1 and sigma2 is None:
        n -= 1
        notes.append(
            "The columns can fit these rows exactly, so the intercept is integrated out "
            "of the evidence, which would otherwise have no maximum."
        )
    fit = fit_ridge(
        reduced.X * scale, reduced.y, n, lam, None if sigma2 is None else sigma2 / total
    )
    if fit.on_bound and width:
        end = (
            "lam is infinite and every slope is zero"
            if fit.on_bound > 0
            else "lam is all but zero and the fit is that of least squares"
        )
        notes.append(f"The evidence has its maximum on a bound: {end}.")
        warnings.warn(notes[-1], DPPWarning, stacklevel=2)
    hyperparams = {"lam": float(fit.lam), "sigma2": float(sigma2 or fit.sigma2 * total)}
    log_evidence = fit.log_evidence - n * math.log(reduced.y_scale)
    return RidgeResults(
        hyperparams, log_evidence, notes, design, reduced, fit.slopes * scale
    )
