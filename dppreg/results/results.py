"""`DPPResults`: a posterior with its labels."""

import os
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dppreg.engine.mixture import least_squares
from dppreg.engine.posterior import TIE, Posterior
from dppreg.engine.problem import DEPENDENT
from dppreg.formula import Design
from dppreg.priors.space import Model
from dppreg.results import archive, storage
from dppreg.results.estimates import AveragedEstimates, Estimates, ModelEstimates
from dppreg.results.facts import Facts
from dppreg.results.notes import listed, statuses
from dppreg.results.refit import refit
from dppreg.settings import Request, check_choice, check_count
from dppreg.support.types import DPPWarning, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dppreg.report.document import Summary


def log_evidence_of(posterior: Posterior) -> float:
    """In the data's units. Under Jeffreys' prior it is a ratio, and has none."""
    if posterior.likelihood.sigma2 is None:
        return float(posterior.log_evidence)
    data = posterior.problem.data
    return float(posterior.log_evidence - data.n * np.log(data.y_scale))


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

    def __init__(
        self, design: Design, request: Request, posterior: Posterior, notes: list[str]
    ) -> None:
        super().__init__(design, posterior, posterior.top(1)[0][0])
        self._request, self._notes = request, notes

    @property
    def notes(self) -> list[str]:
        """Sentences on all that was dropped, capped or on a bound."""
        return list(self._notes)

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted."""
        return self._data.n

    @property
    def method(self) -> str:
        """The method that ran: "exact" or "mcmc"."""
        return self._posterior.method

    @property
    def hyperparams(self) -> dict[str, float | str]:
        """g, w, sigma2, and theta or alpha; one that was integrated out has its name."""
        return self._request.report(self._posterior.fitted.hyper, self._data.y_scale)

    @property
    def log_evidence(self) -> float:
        """log p(y); relative to the null model under "jeffreys", NaN if sampled."""
        return log_evidence_of(self._posterior)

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
        sampling = self._posterior.sampling
        if sampling is None:
            return None
        columns = {"mcse": sampling.mcse, "ess": sampling.ess, "rhat": sampling.rhat}
        return pd.DataFrame(columns, self._names)

    def model_probs(self, top: int = 10) -> pd.DataFrame:
        """The `top` most probable models, best first."""
        posterior = self._posterior
        models, probs = posterior.top(check_count("top", top, 1))
        problem, names = posterior.problem, self._names.tolist()
        matrix = problem.kernel.matrix(posterior.fitted.hyper.shape or 0.0)
        rss, log_dets = np.empty(len(models)), np.empty(len(models))
        for batch, columns, R in least_squares(problem, models):
            rss[batch], log_dets[batch] = R[:, -1, -1] ** 2, matrix.log_dets(columns)
        sizes = np.array([len(model) for model in models])
        return pd.DataFrame(
            {
                "terms": [tuple(names[term] for term in model) for model in models],
                "size": sizes,
                "rsquared": np.where(sizes > 0, np.maximum(1 - rss, 0), 0.0),
                "prior_prob": np.exp(
                    np.minimum(posterior.size_weights()[sizes] + log_dets, 0)
                ),
                "post_prob": probs,
            }
        )

    @cached_property
    def bma(self) -> AveragedEstimates:
        """Estimates and predictions averaged over the models."""
        return AveragedEstimates(self._design, self._posterior)

    @cached_property
    def mpm(self) -> ModelEstimates:
        """Estimates and predictions from the terms of probability one half or more."""
        model, left_out = self._median_model
        if left_out:
            warnings.warn(left_out, DPPWarning, stacklevel=3)
        return ModelEstimates(self._design, self._posterior, model)

    @cached_property
    def _median_model(self) -> tuple[Model, str]:
        """The median model need not be allowed: it then keeps its likeliest terms."""
        problem, probs = self._posterior.problem, self._posterior.inclusion
        model, left_out = problem.space.always, []
        for term in np.argsort(-probs.round(9), kind="stable").tolist():
            if probs[term] >= 0.5 - TIE and term not in model:
                wider = tuple(sorted((*model, term)))
                R = next(least_squares(problem, [wider]))[2][0]
                if (
                    problem.space.allows(wider)
                    and (np.diag(R)[:-1] ** 2).min() >= DEPENDENT
                ):
                    model = wider
                else:
                    left_out.append(self._names[term])
        note = (
            f"The median-probability model leaves out {listed(left_out)}: the terms of "
            "probability one half or more are together too many, or linearly dependent."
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

        return summarise(self, estimator, alpha, top, max_terms)

    def plot_inclusion(
        self, ax: "Axes | None" = None, *, max_terms: int = 30
    ) -> "Figure":
        """Plot each term's posterior inclusion probability against the prior's."""
        return _plots().inclusion(self, ax, max_terms)

    def plot_models(
        self, ax: "Axes | None" = None, *, top: int = 15, max_terms: int = 30
    ) -> "Figure":
        """Plot which terms the `top` models hold, as a grid."""
        return _plots().models(self, ax, top, max_terms)

    def plot_size(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the posterior distribution of the number of terms."""
        return _plots().size(self, ax)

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
        return _plots().coefficients(self, ax, estimator, alpha, standardize, max_terms)

    def plot_evidence(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the log evidence along theta or alpha, refitting what was estimated."""
        return _plots().evidence(self, ax)

    def plot_diagnostics(
        self, fig: "Figure | None" = None, *, estimator: str = "selected"
    ) -> "Figure":
        """Plot the residuals against the fit, against normal quantiles and in order."""
        return _plots().diagnostics(self, fig, estimator)

    def _estimator(self, name: str) -> Estimates:
        check_choice("estimator", name, ("selected", "bma", "mpm"))
        return self if name == "selected" else getattr(self, name)

    def _profile(self) -> tuple[Floats, Floats]:
        """Shapes, and the log evidence at each in the data's units."""
        free = self._request.for_engine(self._data.y_scale).free
        shapes, logs = self._posterior.profile(free)
        return shapes, logs + (self.log_evidence - self._posterior.log_evidence)

    def _column_sds(self) -> pd.Series:
        design = self._design
        weights = np.ones(self.nobs) if design.weights is None else design.weights
        share = weights / weights.sum()
        unit = (design.X - share @ design.X) / self._data.x_scale
        spread = np.sqrt(share @ unit**2)
        return pd.Series(spread * self._data.x_scale, list(design.columns))

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([term.name for term in self._design.terms])

    @cached_property
    def _facts(self) -> Facts:
        design, space = self._design, self._posterior.problem.space
        sampling = self._posterior.sampling
        return Facts(
            formula=design.formula,
            response=design.response,
            prior=self._request.prior,
            intercept=design.intercept,
            columns={
                t.name: [design.columns[j] for j in t.columns] for t in design.terms
            },
            always=[design.terms[term].name for term in space.always],
            max_size=space.max_terms if space.max_terms < space.n_terms else None,
            statuses=statuses(self._request, self._posterior),
            n_missing=design.n_missing,
            log_models=space.log_count,
            counted=space.count_is_exact,
            y=design.y,
            offset=design.offset,
            weights=design.weights,
            chains=sampling.chains if sampling else 0,
            steps=sampling.steps if sampling else 0,
        )

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_state(
            self._design, self._request, self._posterior, self._notes
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles name this class by its module, so it must stay importable from here.
        DPPResults.__init__(self, *storage.from_state(state))


def _plots() -> Any:
    from dppreg.report import plots

    return plots


def load(path: str | os.PathLike[str]) -> DPPResults:
    """Read a result that `DPPResults.save` wrote.

    Like a formula, a saved result can run code: load only files that you trust.
    """
    return DPPResults(*storage.from_state(archive.read(path, storage.FORMAT_VERSION)))
