"""`DPPResults`: a posterior with its labels."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dppreg.engine.methods import second_opinion
from dppreg.families.degeneracies import REMEDY
from dppreg.likelihoods.base import Coefficients
from dppreg.priors.space import Model
from dppreg.report.view import View
from dppreg.results import archive, sets
from dppreg.results.carried import Formula, carry
from dppreg.results.estimates import AveragedEstimates, Estimates, ModelEstimates
from dppreg.results.hyperparameters import hyperparameters
from dppreg.results.record import FORMAT_VERSION, Record
from dppreg.results.reports import OWN, Reports
from dppreg.results.view import view_of
from dppreg.support.checks import check_choice, check_count, check_number, check_seed
from dppreg.support.memory import require_room
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, listing, warn_of

if TYPE_CHECKING:
    from dppreg.report.document import Summary


class DPPResults(Reports, Estimates):
    """The posterior over models, with estimates and predictions.

    By default `params`, `bse`, `conf_int`, `predict` and their like are the paper's
    estimator: they take the `selected` model as given. With ``inference="bayes"`` they
    are averaged over all models. Either way `hpm`, `bma` and `mpm` have the same names
    for the most probable model, the average and the median-probability model.

    Examples
    --------
    >>> from dppreg import datasets, dppselect
    >>> res = dppselect("y ~ .", datasets.load_hald(), prior="dpp")
    >>> res.inclusion_probs.round(2).to_dict()
    {'x1': 1.0, 'x2': 0.77, 'x3': 0.27, 'x4': 0.26}
    >>> res.model_probs(1).terms[0]
    ('x1', 'x2')
    """

    @property
    def _terms(self) -> Model:
        return self._estimator(OWN)._terms

    @property
    def _coefficients(self) -> Coefficients:
        return self._estimator(OWN)._coefficients

    @property
    def selected(self) -> list[str]:
        """The terms of the most probable model, in formula order."""
        return self.hpm.selected

    @property
    def notes(self) -> list[str]:
        """Sentences on all that was dropped, capped or on a bound."""
        return list(self._record.notes)

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted."""
        return self._record.family.nobs(self._design)

    @property
    def method(self) -> str:
        """The method that ran: "exact" or "mcmc"."""
        return self._posterior.method

    @property
    def hyperparams(self) -> dict[str, Any]:
        """g, w, sigma2, and theta or alpha; one that was integrated out has its name.

        Only the linear model has sigma2, and "negbin" and "gamma" have `dispersion`.
        """
        found = hyperparameters(self._record)
        return {name: own.value for name, own in found.items()}

    @property
    def log_evidence(self) -> float:
        """log p(y), or NaN if sampled.

        Under "jeffreys", and for a family other than the normal, it is relative to the
        null model.
        """
        return self._posterior.log_evidence + self._posterior.likelihood.log_units

    @property
    def inclusion_probs(self) -> pd.Series:
        """The posterior probability of each term."""
        return self._by_term(self._posterior.inclusion, "inclusion_prob")

    @property
    def prior_inclusion_probs(self) -> pd.Series:
        """The prior probability of each term, at the fitted hyperparameters."""
        return self._by_term(self._posterior.prior_inclusion(), "prior_inclusion_prob")

    @property
    def joint_inclusion_probs(self) -> pd.DataFrame:
        """The posterior probability that a model holds both of two terms."""
        roles = self._record.roles
        probs = roles.by_term(self._posterior.inclusion)
        joint = np.minimum.outer(probs, probs)  # which is right for an adjusted term
        joint[np.ix_(roles.candidates, roles.candidates)] = (
            self._posterior.joint_inclusion()
        )
        return pd.DataFrame(joint, self._names, self._names)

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
        table = pd.DataFrame(columns, self._names[list(self._record.roles.candidates)])
        table = table.reindex(self._names)
        table.iloc[list(self._record.roles.adjusted), 0] = 0.0
        return table

    def model_probs(self, top: int = 10) -> pd.DataFrame:
        """The `top` most probable models, best first."""
        posterior = self._posterior
        models, probs = posterior.top(check_count("top", top, 1))
        names, roles = self._names.tolist(), self._record.roles
        return pd.DataFrame(
            {
                "terms": [
                    tuple(names[t] for t in roles.in_design(model)) for model in models
                ],
                "size": [len(model) for model in models],
                **posterior.problem.goodness(posterior.likelihood, models),
                "prior_prob": np.exp(np.minimum(posterior.prior.log_probs(models), 0)),
                "post_prob": probs,
            }
        )

    def prob_any(self, terms: str | Sequence[str]) -> float:
        """The posterior probability that the model holds at least one of these terms."""
        return sets.prob_any(self._record, terms)

    def credible_sets(self, level: float = 0.95, min_corr: float = 0.5) -> pd.DataFrame:
        """Groups of substitutes, of each of which the model holds at least one.

        Parameters
        ----------
        level : float
            The least probability of that. A term that reaches it alone is a set of one.
        min_corr : float
            The least absolute correlation between two terms of a set.

        Returns
        -------
        DataFrame
            With `terms` (a tuple), `prob` and `min_corr`. No term is in two sets, and
            none can be spared from its own.

        Examples
        --------
        >>> from dppreg import datasets, dppselect
        >>> res = dppselect("y ~ .", datasets.load_uscrime(), inference="bayes")
        >>> ("Po1", "Po2") in list(res.credible_sets().terms)
        True
        """
        key = check_number("level", level), check_number("min_corr", min_corr)
        if key not in self._sets:
            self._sets[key] = sets.credible_sets(self._record, *key)
        return self._sets[key].copy()

    @cached_property
    def _sets(self) -> dict[tuple[float, float], pd.DataFrame]:
        return {}

    def draws(self, size: int = 4000, random_state: Any = None) -> pd.DataFrame:
        """Joint draws from the posterior over all models: every coefficient, and any sigma2.

        A coefficient is exactly zero in a draw whose model lacks it.

        Examples
        --------
        >>> from dppreg import datasets, dppselect
        >>> res = dppselect("y ~ .", datasets.load_hald(), inference="bayes")
        >>> draws = res.draws(10_000, random_state=0)
        >>> bool((draws.x1 > draws.x2).mean() > 0.9)
        True
        """
        size, labels = check_count("size", size, 1), self._labels
        require_room(
            32.0 * size * (len(labels) + 1), f"{size:,} draws", "Ask for fewer."
        )
        rng = np.random.default_rng(check_seed(random_state))
        coefficients, others = self.bma._coefficients.draw(size, rng)
        labels = [f"`{label}`" if label in others else label for label in labels]
        return pd.DataFrame(
            np.column_stack([coefficients, *others.values()]),
            columns=[*labels, *others],
        )

    @cached_property
    def hpm(self) -> ModelEstimates:
        """Estimates and predictions from the most probable model."""
        return ModelEstimates(self._record, self._posterior.top(1)[0][0])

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
        names = self._names[[self._record.roles.candidates[term] for term in left_out]]
        note = Caution(
            f"The median-probability model leaves out {listing(names)}: the "
            "terms of probability one half or more are together too many, or "
            "overlap."
        )
        return model, note if left_out else ""

    def to_statsmodels(self) -> Any:
        """The selected model refitted by OLS, WLS, GLM or PHReg, for their diagnostics.

        Its slopes are not shrunk, its p-values take no account of the selection, and
        a linear model's offset is subtracted from its response. After a robust fit it
        has statsmodels' own robust or clustered errors.
        """
        self._record.require_rows("to_statsmodels")
        design, aliased = (
            self._design,
            self._posterior.likelihood.aliased(self.hpm._model),
        )
        formula = Formula.of(design, self.hpm._terms, set(aliased.tolist()))
        if not formula.labels:
            raise ValueError(
                "The selected model has no terms and no intercept: there is nothing to refit."
            )
        family, exog = self._record.family, formula.frame(design.X, design.index)
        model = carry(family.refit(design, exog), formula)
        return model.fit(**family.refit_options(design, exog))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with the data that it was fitted to, for `dppreg.load`."""
        archive.write(path, self.__getstate__())

    def _estimator(self, name: str) -> Estimates:
        return getattr(self, self._estimator_name(name))

    def _estimator_name(self, name: str) -> str:
        check_choice("estimator", name, ("selected", "hpm", "bma", "mpm"))
        if name is OWN and self._record.request.bayes:
            return "bma"
        return "hpm" if name == "selected" else name

    def _by_term(self, probs: Floats, name: str) -> pd.Series:
        return pd.Series(self._record.roles.by_term(probs), self._names, name=name)

    @cached_property
    def _second_opinion(self) -> pd.Series | None:
        """The fully Bayesian probabilities, where a caution advises them."""
        problem, request = self._posterior.problem, self._record.request
        if not any(REMEDY in note for note in self._record.notes):
            return None
        probs = second_opinion(problem, request.for_engine(problem.data.y_scale))
        return None if probs is None else self._by_term(probs, "bayes")

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([term.name for term in self._design.terms])

    @property
    def _view(self) -> View:
        return view_of(self)

    def __repr__(self) -> str:
        return f"<DPPResults: {' + '.join(self.selected) or 'no terms'}>"


def load(path: str | os.PathLike[str]) -> DPPResults:
    """Read a result that `DPPResults.save` wrote.

    Like a formula, a saved result can run code: load only files that you trust.
    """
    return DPPResults(Record.from_state(archive.read(path, FORMAT_VERSION)))


def compare(
    *results: DPPResults, labels: Sequence[str] | None = None, digits: int = 4
) -> "Summary":
    """Put fits side by side: evidence, hyperparameters and inclusion probabilities.

    Evidences are ranked among the fits for which they are probabilities of the same
    data on the same scale. A note says why any other fit is left out.

    Parameters
    ----------
    labels : list of str, optional
        A heading for each fit; by default its prior.
    digits : int
        As in `DPPResults.summary`.

    Returns
    -------
    Summary
        Prints as text, and has the same other forms as `DPPResults.summary`.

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

    return side_by_side([result._view for result in results], labels, digits)
