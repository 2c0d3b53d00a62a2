"""`dppselect`, and the statsmodels-style class beneath it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from dppreg.engine.methods import fit
from dppreg.engine.request import check_request
from dppreg.families import Family, check_family
from dppreg.families.fitted import of_results
from dppreg.families.given import of_estimates
from dppreg.families.robust import made_robust, problem_of
from dppreg.families.summary import of_summary
from dppreg.fitting.allowed import Restrictions, allowed_models, within_limit
from dppreg.fitting.settings import check_method, check_runner, implied_inference
from dppreg.fitting.treatment import with_confounders
from dppreg.formula import (
    Design,
    caller_namespace,
    design_from_arrays,
    design_from_formula,
)
from dppreg.results.notes import fit_notes
from dppreg.results.record import Record
from dppreg.results.results import DPPResults
from dppreg.support.checks import check_flag
from dppreg.support.wording import cautions_first, warn_of


def dppselect(
    formula: str,
    data: Any,
    prior: str = "ldpp",
    *,
    family: Any = "gaussian",
    inference: str | None = None,
    g: float | str | None = None,
    w: float | str | tuple[str, float, float] | None = None,
    theta: float | str | None = None,
    alpha: float | str | None = None,
    sigma2: float | str | None = None,
    dispersion: float | None = None,
    always: str | Sequence[str] = (),
    adjust: str | Sequence[str] = (),
    treatment: str | Sequence[str] | None = None,
    robust: bool = False,
    cluster: Any = None,
    requires: Mapping[str, str | Sequence[str]] | None = None,
    prior_odds: Mapping[str, float] | None = None,
    heredity: bool = True,
    max_size: int | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    method: str = "auto",
    screen: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: Any = None,
    chains: int | None = None,
    steps: int | None = None,
    max_hours: float = 24.0,
) -> DPPResults:
    """Select the terms of a linear or generalised linear model under a DPP prior.

    A hyperparameter left as None is estimated by type II maximum likelihood, a
    number fixes it, and a name integrates it out. For probabilities and intervals to
    publish, use ``inference="bayes"``.

    Parameters
    ----------
    formula : str
        As for R's ``lm``, such as ``"y ~ . - id"`` or ``"log(y) ~ a * b + I(x^2)"``.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is never changed.
    prior : {"ldpp", "dpp", "gdpp", "bernoulli"}
        The kernel: theta R + (1 - theta) I, the correlation matrix R, R to the power
        alpha, or the identity.
    family : str or a statsmodels family
        "gaussian"; "binomial", "probit" or "cloglog"; "poisson" or "negbin"; or "gamma".
        A binary response is 0/1, boolean, a factor of two levels,
        ``cbind(successes, failures)``, or a proportion with `weights` as its trials.
        A formula with ``Surv(time, event)`` or ``Surv(start, stop, event)`` on its left is
        Cox's model. All but "gaussian" imply ``inference="bayes"``.
    inference : {"empirical", "bayes"}, optional
        "empirical", the default, is the paper's fit. "bayes" integrates out every
        hyperparameter that is left as None, and averages the estimates over the models.
    g : float, "zellner-siow", "hyper-g", "hyper-g/n" or "robust", optional
        The scale of Zellner's prior on the slopes. A name implies sigma2="jeffreys".
    w : float, ("beta", a, b) or "uniform", optional
        The prior's weight on each term; under "bernoulli", its probability.
    theta, alpha : float or "uniform", optional
        How strongly "ldpp" (0 to 1) or "gdpp" (0 upwards) keeps collinear terms apart.
    sigma2 : float or "jeffreys", optional
        The error variance.
    dispersion : float, optional
        The d in the variance of "negbin", mu + d mu^2, or of "gamma", d mu^2. By default
        it is estimated.
    always : str or list of str
        Terms that every model holds. They are shrunk like any other.
    adjust : str or list of str
        Terms that every model holds with a flat prior, so that they are not shrunk, such
        as fixed effects.
    treatment : str or list of str, optional
        A term whose effect is wanted. It is adjusted for, and so are the terms that
        predict it. Implies ``inference="bayes"``.
    robust : bool
        Allow for errors of unequal variance. Weights are then sampling weights, and a
        count need not be whole. Implies ``inference="bayes"``.
    cluster : str or array, optional
        A label for each row; rows that share one may depend on each other. Implies
        `robust`.
    requires : dict, optional
        For a term, the term or terms that a model needs beside it: ``{"I(x^2)": "x"}``.
    prior_odds : dict, optional
        For a term, a factor on the prior weight of each model that holds it.
    heredity : bool
        Whether an interaction needs those of its lower-order terms that are named.
    max_size : int, optional
        The most terms in a model, those of `always` included.
    offset, exposure : str or array, optional
        What is added to the linear predictor, and what is added as its log, as in
        statsmodels. A column's name or an expression is computed for new rows too.
    weights, subset : str or array, optional
        Precision weights, and the rows to use, as in ``lm``. For a binary response a
        weight is a number of trials, and for a count how often it occurred.
    missing : {"drop", "raise", "mean"}
        What to do with rows that lack a value that the formula uses. "mean" fills the
        gaps of numeric predictors, in new rows too, and drops a row for any other gap.
    method : {"auto", "exact", "mcmc"}
        "auto" sums over all models while that takes seconds, and samples otherwise.
    screen : int, optional
        Estimate the hyperparameters from the subsets of this many terms, the first
        that least angle regression enters.
    n_jobs : int, optional
        As in joblib, except that None uses all cores on large problems.
    progress : bool, optional
        Show a bar on standard error. None shows one for long work at a terminal or
        in a notebook.
    random_state : int or numpy.random.Generator, optional
        The sampler's seed.
    chains, steps : int, optional
        The sampler's number of chains, and the length of each. By default it runs
        until its errors are small or its budget is spent.
    max_hours : float
        Exact work that is expected to take longer than this is refused.

    Returns
    -------
    DPPResults

    Examples
    --------
    >>> from dppreg import datasets, dppselect
    >>> res = dppselect("density ~ . - bodyfat", datasets.load_bodyfat())
    >>> res.selected
    ['weight', 'abdomen', 'forearm', 'wrist']
    """
    options = SimpleNamespace(**locals())
    namespace = caller_namespace(1)
    return _fit(
        options,
        lambda family: design_from_formula(
            formula,
            data,
            offset=offset,
            exposure=exposure,
            cluster=cluster,
            weights=weights,
            subset=subset,
            missing=missing,
            namespace=namespace,
            kind=family.response,
        ),
    )


class DPPRegression:
    """A regression whose terms are to be selected, from arrays or from a formula.

    Parameters
    ----------
    endog : array of shape (n,)
        The response.
    exog : array or DataFrame of shape (n, p)
        The candidate predictors, one term for each column.
    intercept : bool
        Whether models have an intercept. Unlike in statsmodels there is no need to
        add a constant column; one that is there is taken as the intercept.
    family, offset, exposure, cluster, weights, subset, missing
        As in `dppselect`.

    Examples
    --------
    >>> from dppreg import DPPRegression, datasets
    >>> hald = datasets.load_hald()
    >>> DPPRegression(hald["y"], hald.drop(columns="y")).fit("dpp").selected
    ['x1', 'x2']
    """

    # For what was pickled without one.
    _family: Any = "gaussian"
    _design: Design

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        intercept: bool = True,
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        intercept = check_flag("intercept", intercept)
        self._family = family
        self._design = design_from_arrays(
            endog,
            exog,
            intercept=intercept,
            offset=offset,
            exposure=exposure,
            cluster=cluster,
            weights=weights,
            subset=subset,
            missing=missing,
            kind=check_family(family).response,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> "DPPRegression":
        """Build the design once, for several fits. The arguments are `dppselect`'s."""
        design = design_from_formula(
            formula,
            data,
            offset=offset,
            exposure=exposure,
            cluster=cluster,
            weights=weights,
            subset=subset,
            missing=missing,
            namespace=caller_namespace(1),
            kind=check_family(family, formula=formula).response,
        )
        return cls._of(design, family)

    @classmethod
    def from_results(cls, result: Any) -> "DPPRegression":
        """Select among the terms of a model that statsmodels has fitted.

        Only its estimates and their covariance are used, which needs about ten events,
        rows or clusters for each column. OLS and WLS give exactly the fit on their rows.
        `fit` then implies ``inference="bayes"``.

        Parameters
        ----------
        result : a statsmodels result
            Of least squares, a GLM or GEE, a binary, count, ordinal, mixed or Cox model,
            quantile or robust regression, or MICE, with any `cov_type`. Terms and
            heredity come from its formula; without one, each column is a term.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from dppreg import DPPRegression, datasets
        >>> fat = datasets.load_bodyfat()
        >>> median = smf.quantreg("bodyfat ~ abdomen + weight + knee", fat).fit(q=0.5)
        >>> DPPRegression.from_results(median).fit().selected
        ['abdomen', 'weight']
        """
        return cls._of(*of_results(result))

    @classmethod
    def from_estimates(
        cls,
        params: Any,
        cov: Any,
        nobs: int,
        *,
        df: float | None = None,
        terms: Any = None,
    ) -> "DPPRegression":
        """Select from any estimates that are about normal, with a known covariance.

        `fit` then implies ``inference="bayes"``.

        Parameters
        ----------
        params : Series or array of shape (p,)
            The estimates of the model of all terms. One labelled Intercept or const is
            the intercept. Leave out of both `params` and `cov` any other that is not to
            be selected, such as a threshold or a variance.
        cov : DataFrame or array of shape (p, p)
            Their covariance. A frame is matched to `params` by its labels.
        nobs : int
            The n in a prior on g.
        df : float, optional
            The degrees of freedom of `cov`, such as the number of clusters less one.
        terms : dict or list, optional
            For a term of several estimates, their labels or positions; or the term of
            each estimate. Any other is a term by itself. A term "a:b" needs a and b.

        Examples
        --------
        >>> from dppreg import DPPRegression
        >>> cov = [[0.01, 0.002], [0.002, 0.01]]
        >>> DPPRegression.from_estimates({"a": 0.5, "b": 0.1}, cov, 200).fit().selected
        ['a']
        """
        return cls._of(*of_estimates(params, cov, nobs, df, terms))

    @classmethod
    def from_summary(
        cls, z: Any, ld: Any, nobs: int, *, panel: int | str
    ) -> "DPPRegression":
        """Select markers from their marginal z-scores and their correlations.

        `fit` then implies ``inference="bayes"`` and ``g=50``, and with a panel
        ``max_size=10``. Coefficients are for markers and a response of unit variance.

        Parameters
        ----------
        z : Series or array of shape (p,)
            Each marker's effect over its standard error, when it is fitted alone.
        ld : DataFrame or array of shape (p, p)
            Their signed correlations, for the same alleles. If both have labels they
            are matched by them. The matrix may be rounded, singular or slightly
            indefinite.
        nobs : int
            The number of people behind `z`.
        panel : "in-sample" or int
            "in-sample" if `ld` is from those same people, which gives the fit on their
            rows. Otherwise the number of people in the reference panel, whose errors
            the fit then allows for.

        Examples
        --------
        >>> from dppreg import DPPRegression
        >>> z = {"a": 8.1, "b": 8.0, "c": 1.2}
        >>> ld = [[1, 0.98, 0.1], [0.98, 1, 0.1], [0.1, 0.1, 1]]
        >>> res = DPPRegression.from_summary(z, ld, 20_000, panel=500).fit()
        >>> list(res.credible_sets().terms)
        [('a', 'b')]
        """
        return cls._of(*of_summary(z, ld, nobs, panel))

    @classmethod
    def _of(cls, design: Design, family: Any) -> "DPPRegression":
        model = cls.__new__(cls)
        model._design, model._family = design, family
        return model

    def fit(
        self,
        prior: str = "ldpp",
        *,
        family: Any = None,
        inference: str | None = None,
        g: float | str | None = None,
        w: float | str | tuple[str, float, float] | None = None,
        theta: float | str | None = None,
        alpha: float | str | None = None,
        sigma2: float | str | None = None,
        dispersion: float | None = None,
        always: str | Sequence[str] = (),
        adjust: str | Sequence[str] = (),
        treatment: str | Sequence[str] | None = None,
        robust: bool = False,
        requires: Mapping[str, str | Sequence[str]] | None = None,
        prior_odds: Mapping[str, float] | None = None,
        heredity: bool = True,
        max_size: int | None = None,
        method: str = "auto",
        screen: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: Any = None,
        chains: int | None = None,
        steps: int | None = None,
        max_hours: float = 24.0,
    ) -> DPPResults:
        """Compute the posterior over models. The arguments are `dppselect`'s.

        `family` is by default the one that the regression was made with.
        """
        if family is not None and not len(self._design.y):
            raise ValueError("A regression that has no rows cannot change its family.")
        family = self._family if family is None else family
        formula, cluster = self._design.formula, self._design.clusters
        return _fit(SimpleNamespace(**locals()), lambda family: self._design)


def _fit(o: SimpleNamespace, make_design: Callable[[Family], Design]) -> DPPResults:
    """The path of every fit. `o` holds the options, checked before the data is read."""
    family = check_family(o.family, o.dispersion, o.formula)
    vars(o).update({k: v for k, v in family.defaults.items() if vars(o)[k] is None})
    robust = check_flag("robust", o.robust) or o.cluster is not None
    inference = implied_inference(o.inference, o.sigma2, robust, o.treatment)
    inference = family.check_options(inference, o.sigma2, o.screen)
    request = check_request(
        o.prior, inference, o.g, o.w, o.sigma2, theta=o.theta, alpha=o.alpha
    )
    method = check_method(o.method, o.screen, o.chains, o.steps, o.random_state)
    runner = check_runner(o.n_jobs, o.progress, o.max_hours)
    design = make_design(family)
    design = made_robust(design) if robust else design
    family.check_offsets(design.offset_arguments)
    given = Restrictions(
        o.always,
        o.adjust,
        o.requires,
        o.prior_odds,
        o.max_size,
        o.heredity,
        o.treatment,
    )
    given, remarks = with_confounders(design, family, given, method, runner)
    roles, space, implied = allowed_models(design, given)
    if (fewer := family.informative(design, roles)) is not design:
        design, (roles, space, implied) = fewer, allowed_models(fewer, given)
    warn_of(design.notes, stacklevel=3)
    family, problem = problem_of(family, design, roles, space, request.kernel)
    hyper = request.for_engine(problem.data.y_scale)
    space, limits = within_limit(design, problem, given, hyper)
    posterior = fit(replace(problem, space=space), hyper, method, runner)
    remarks += (
        implied
        + limits
        + fit_notes(design, family, roles, request, posterior, method.screen)
    )
    warn_of(remarks, stacklevel=3)
    notes = cautions_first([*design.notes, *remarks])
    return DPPResults(
        Record(design, family, roles, request, posterior, notes, runner.max_hours)
    )
