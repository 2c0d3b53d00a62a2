"""`DPPResults`: a posterior with its labels."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dppreg.priors.space import Model
from dppreg.report.view import View
from dppreg.results import archive
from dppreg.results.estimates import AveragedEstimates, Estimates, ModelEstimates
from dppreg.results.record import FORMAT_VERSION, Record
from dppreg.results.refit import refit
from dppreg.results.view import view_of
from dppreg.support.checks import check_choice, check_count
from dppreg.support.wording import Caution, listing, warn_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dppreg.report.document import Summary


class DPPResults(ModelEstimates):
    """The posterior over models, and the estimates of the most probable one.

    `params`, `bse`, `conf_int`, `predict` and their like are the paper's estimator:
    they take the `selected` model as given. `bma` has the same names averaged over
    all models, and `mpm` for the median-probability model.

    Examples
    --------
    >>> from dppreg import datasets, dppselect
    >>> res = dppselect("y ~ .", datasets.load_hald(), prior="dpp")
    >>> res.inclusion_probs.round(2).to_dict()
    {'x1': 1.0, 'x2': 0.77, 'x3': 0.27, 'x4': 0.26}
    >>> res.model_probs(1).terms[0]
    ('x1', 'x2')
    """

    def __init__(self, record: Record) -> None:
        super().__init__(record, record.posterior.top(1)[0][0])

    @property
    def notes(self) -> list[str]:
        """Sentences on all that was dropped, capped or on a bound."""
        return list(self._record.notes)

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted."""
        return len(self._design.y)

    @property
    def method(self) -> str:
        """The method that ran: "exact" or "mcmc"."""
        return self._posterior.method

    @property
    def hyperparams(self) -> dict[str, float | str]:
        """g, w, sigma2, and theta or alpha; one that was integrated out has its name."""
        posterior = self._posterior
        scale = posterior.problem.data.y_scale
        return self._record.request.report(posterior.fitted.hyper, scale)

    @property
    def log_evidence(self) -> float:
        """log p(y); relative to the null model under "jeffreys", NaN if sampled."""
        return self._posterior.log_evidence + self._posterior.likelihood.log_units

    @property
    def inclusion_probs(self) -> pd.Series:
        """The posterior probability of each term."""
        return pd.Series(
            self._posterior.inclusion, self._names, name="inclusion_prob", copy=True
        )

    @property
    def prior_inclusion_probs(self) -> pd.Series:
        """The prior probability of each term, at the fitted hyperparameters."""
        probs = self._posterior.prior_inclusion()
        return pd.Series(probs, self._names, name="prior_inclusion_prob", copy=True)

    @property
    def joint_inclusion_probs(self) -> pd.DataFrame:
        """The posterior probability that a model holds both of two terms."""
        return pd.DataFrame(
            self._posterior.joint_inclusion(), self._names, self._names, copy=True
        )

    @property
    def size_probs(self) -> pd.Series:
        """The posterior probability of each number of terms."""
        probs = self._posterior.size_probs
        return pd.Series(
            probs, pd.RangeIndex(len(probs), name="size"), name="post_prob", copy=True
        )

    @property
    def diagnostics(self) -> pd.DataFrame | None:
        """By term, the Monte Carlo error, effective sample size and R-hat; None if exact."""
        precision = self._posterior.precision
        if precision is None:
            return None
        columns = {"mcse": precision.mcse, "ess": precision.ess, "rhat": precision.rhat}
        return pd.DataFrame(columns, self._names)

    def model_probs(self, top: int = 10) -> pd.DataFrame:
        """The `top` most probable models, best first."""
        posterior = self._posterior
        models, probs = posterior.top(check_count("top", top, 1))
        names, likelihood = self._names.tolist(), posterior.likelihood
        return pd.DataFrame(
            {
                "terms": [tuple(names[term] for term in model) for model in models],
                "size": [len(model) for model in models],
                likelihood.goodness_name: likelihood.goodness(models),
                "prior_prob": np.exp(np.minimum(posterior.prior.log_probs(models), 0)),
                "post_prob": probs,
            }
        )

    @cached_property
    def bma(self) -> AveragedEstimates:
        """Estimates and predictions averaged over the models."""
        return AveragedEstimates(self._record)

    @cached_property
    def mpm(self) -> ModelEstimates:
        """Estimates and predictions from the terms of probability one half or more."""
        model, note = self._median_model
        warn_of([note], stacklevel=3)
        return ModelEstimates(self._record, model)

    @cached_property
    def _median_model(self) -> tuple[Model, str]:
        model, left_out = self._posterior.median_model()
        note = Caution(
            f"The median-probability model leaves out {listing(self._names[left_out])}: the "
            "terms of probability one half or more are together too many, or linearly "
            "dependent."
        )
        return model, note if left_out else ""

    def to_statsmodels(self) -> Any:
        """The selected model refitted by OLS or WLS, for statsmodels' diagnostics.

        Its slopes are not shrunk, its p-values take no account of the selection, and
        an offset is subtracted from its response.
        """
        return refit(self._design, self._model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with the data that it was fitted to, for `dppreg.load`."""
        archive.write(path, self.__getstate__())

    def summary(
        self,
        estimator: str = "selected",
        *,
        alpha: float = 0.05,
        top: int = 5,
        max_terms: int = 40,
    ) -> "Summary":
        """The fit, its coefficients, its best models and its notes.

        Parameters
        ----------
        estimator : {"selected", "bma", "mpm"}
            Whose coefficients to show.
        alpha : float
            One less the probability of the credible intervals.
        top : int
            How many models to list.
        max_terms : int
            Beyond this many terms, the least probable are counted and not listed.
        """
        from dppreg.report.summary import summarise

        return summarise(self._view, estimator, alpha, top, max_terms)

    def plot_inclusion(
        self, ax: "Axes | None" = None, *, max_terms: int = 30
    ) -> "Figure":
        """Plot each term's posterior inclusion probability against the prior's."""
        return _plots().inclusion(self._view, ax, max_terms)

    def plot_models(
        self, ax: "Axes | None" = None, *, top: int = 15, max_terms: int = 30
    ) -> "Figure":
        """Plot which terms the `top` models hold, as a grid."""
        return _plots().models(self._view, ax, top, max_terms)

    def plot_size(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the posterior distribution of the number of terms."""
        return _plots().size(self._view, ax)

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        estimator: str = "bma",
        alpha: float = 0.05,
        standardize: bool = True,
        max_terms: int = 30,
    ) -> "Figure":
        """Plot the slopes with their intervals, per standard deviation by default."""
        return _plots().coefficients(
            self._view, ax, estimator, alpha, standardize, max_terms
        )

    def plot_evidence(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the log evidence along theta or alpha, refitting what was estimated."""
        return _plots().evidence(self._view, ax)

    def plot_diagnostics(
        self, fig: "Figure | None" = None, *, estimator: str = "selected"
    ) -> "Figure":
        """Plot the residuals against the fit, against normal quantiles and in order."""
        return _plots().diagnostics(self._view, fig, estimator)

    def _estimator(self, name: str) -> Estimates:
        check_choice("estimator", name, ("selected", "bma", "mpm"))
        return self if name == "selected" else getattr(self, name)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([term.name for term in self._design.terms])

    @property
    def _view(self) -> View:
        return view_of(self)

    def __getstate__(self) -> dict[str, Any]:
        return self._record.to_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        DPPResults.__init__(self, Record.from_state(state))


def _plots() -> Any:
    from dppreg.report import plots

    return plots


def load(path: str | os.PathLike[str]) -> DPPResults:
    """Read a result that `DPPResults.save` wrote.

    Like a formula, a saved result can run code: load only files that you trust.
    """
    return DPPResults(Record.from_state(archive.read(path, FORMAT_VERSION)))


def compare(*results: DPPResults) -> "Summary":
    """Put fits side by side: evidence, hyperparameters and inclusion probabilities.

    Evidences are ranked only if they are probabilities of the same data on the same
    scale. Otherwise a note says why they are not.

    Returns
    -------
    Summary
        Prints as text, and has ``as_html``, ``as_latex`` and ``as_markdown``.

    Examples
    --------
    >>> from dppreg import datasets, dppselect
    >>> hald = datasets.load_hald()
    >>> fits = [dppselect("y ~ .", hald, prior) for prior in ("bernoulli", "dpp")]
    >>> print(compare(*fits))  # doctest: +ELLIPSIS
    Comparison of 2 fits
    ...
    """
    for result in results:
        if not isinstance(result, DPPResults):
            raise TypeError(
                "compare takes results of dppselect, as in compare(a, b) or "
                f"compare(*fits), not a {type(result).__name__}."
            )
    if not results:
        raise ValueError("compare needs the results to compare, as in compare(a, b).")
    from dppreg.report.comparison import side_by_side

    return side_by_side([result._view for result in results])
