"""Fit many responses on one design, as a simulation study needs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.responses import check_responses, read_responses
from dppreg.engine.degenerate import NoModelError, has_no_model, is_singular
from dppreg.engine.exact import fit_exact
from dppreg.engine.exact.limits import FIT, refuse_if_endless
from dppreg.engine.methods import enumerator_for
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request, check_request
from dppreg.engine.tasks import Runner
from dppreg.families.degeneracies import degeneracies
from dppreg.families.gaussian import Gaussian
from dppreg.fitting.allowed import Restrictions, allowed_models, within_limit
from dppreg.fitting.settings import check_runner
from dppreg.formula import design_from_arrays
from dppreg.results.estimates import param_labels
from dppreg.results.notes import pressed_limit
from dppreg.results.overlaps import overlap_notes
from dppreg.support.checks import check_flag
from dppreg.support.wording import Caution, cautions_first, warn_of

#: Nominal seconds of Python's own work for each pass of a fit.
_PASS_SECONDS = 1.5e-4
_TASK_SECONDS = 0.4
#: Worker processes take this long to start.
_STARTUP_SECONDS = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class ManyResults:
    """What `fit_many` returns. Each name is `DPPResults`'s, with a row a response."""

    params: pd.DataFrame
    inclusion_probs: pd.DataFrame
    selected: pd.Series
    hyperparams: pd.DataFrame
    log_evidence: pd.Series
    notes: list[str]

    def __repr__(self) -> str:
        responses, terms = self.inclusion_probs.shape
        return f"<ManyResults: {responses} responses on {terms} terms>"


def fit_many(
    endog: Any,
    exog: Any,
    prior: str = "ldpp",
    *,
    inference: str | None = None,
    g: float | str | None = None,
    w: float | str | tuple[str, float, float] | None = None,
    theta: float | str | None = None,
    alpha: float | str | None = None,
    sigma2: float | str | None = None,
    always: str | Sequence[str] = (),
    adjust: str | Sequence[str] = (),
    requires: Mapping[str, str | Sequence[str]] | None = None,
    prior_odds: Mapping[str, float] | None = None,
    max_size: int | None = None,
    intercept: bool = True,
    weights: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ManyResults:
    """Fit each column of `endog` on `exog` exactly, sharing the work on `exog`.

    Each response gets its own hyperparameters, from the code that `dppselect` runs.

    Parameters
    ----------
    endog : array or DataFrame of shape (n, m)
        A response in each column. Missing values are an error.
    exog : array or DataFrame of shape (n, p)
        The candidate predictors, one term for each column.
    intercept : bool
        Whether models have an intercept.
    prior, inference, g, w, theta, alpha, sigma2
        As in `dppselect`. With ``inference="bayes"``, `params` are model averages.
    always, adjust, requires, prior_odds, max_size, weights, n_jobs, progress
        As in `dppselect`.

    Returns
    -------
    ManyResults
        `params`, `inclusion_probs`, `selected`, `hyperparams` and `log_evidence`,
        with a row for each response, and `notes`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 4))
    >>> Y = 2 * X[:, :1] + rng.normal(size=(50, 100))
    >>> fit_many(Y, X, "dpp").params.shape
    (100, 5)
    """
    request = check_request(prior, inference, g, w, sigma2, theta=theta, alpha=alpha)
    runner = check_runner(n_jobs, progress)
    intercept = check_flag("intercept", intercept)
    Y, index, rows = read_responses(endog)
    # Row numbers stand in for the response, to learn which rows the design keeps.
    numbers: Any = np.arange(len(Y), dtype=float)
    if rows is not None:
        numbers = pd.Series(numbers, rows)
    design = design_from_arrays(
        numbers, exog, intercept=intercept, weights=weights, missing="raise"
    )
    Y = Y[design.y.astype(np.intp)]
    check_responses(Y, index, design.intercept)
    given = Restrictions(always, adjust, requires, prior_odds, max_size)
    roles, space, notes = allowed_models(design, given)
    problems = Gaussian().problems(design, Y, roles, space, request.kernel)
    hyper = request.for_engine(problems[0].data.y_scale)
    space, limits = within_limit(design, problems[0], given, hyper)
    problems = [replace(problem, space=space) for problem in problems]
    notes += limits

    if hyper.shape is not None and has_no_model(problems[0], hyper.shape):
        raise NoModelError
    enumerator = enumerator_for(problems[0], hyper, None)
    passes = 6 + 15 * (hyper.shape is None)
    each = enumerator.seconds(hyper) + passes * _PASS_SECONDS
    seconds = each * len(problems)
    refuse_if_endless(space, seconds, runner, FIT + "fit each with DPPRegression.")
    if n_jobs is None and seconds < _STARTUP_SECONDS:
        runner = replace(runner, n_jobs=1)
    size = max(1, int(_TASK_SECONDS / each))
    tasks = [(problems[i : i + size], request) for i in range(0, len(problems), size)]
    batches = runner.map(_fit_batch, tasks, len(tasks), seconds, prefer="processes")
    params, probs, models, hypers, evidence, raised = zip(
        *(row for batch in batches for row in batch), strict=True
    )

    notes += [
        Caution(f"For {count} of the {len(problems)} responses: {caution}")
        for caution, count in Counter(c for some in raised for c in some).items()
    ]
    shape = hyper.shape
    if shape is None:
        shape = max(found[request.kernel.shape_name] for found in hypers)
    singular = is_singular(problems[0], shape)
    notes = [
        *design.notes,
        *notes,
        *overlap_notes(design, roles, problems[0], singular),
    ]
    warn_of(notes, stacklevel=2)
    names = [term.name for term in design.terms]
    return ManyResults(
        pd.DataFrame(np.array(params), index, param_labels(design)),
        pd.DataFrame(np.array(list(map(roles.by_term, probs))), index, names),
        pd.Series(
            [[names[term] for term in roles.in_design(model)] for model in models],
            index,
            name="selected",
        ),
        pd.DataFrame(list(hypers), index),
        pd.Series(evidence, index, name="log_evidence"),
        cautions_first(notes),
    )


def _fit_batch(problems: list[Problem], request: Request) -> list[tuple[Any, ...]]:
    enumerator, runner = (
        enumerator_for(problems[0], request.given, None),
        Runner(1, False),
    )
    rows = []
    for problem in problems:
        data = problem.data
        hyper = request.for_engine(data.y_scale)
        posterior = fit_exact(problem, hyper, runner, enumerator)
        (model,), _ = posterior.top(1)
        rows.append(
            (
                (
                    posterior.averaged() if request.bayes else posterior.given(model)
                ).mean,
                posterior.inclusion,
                model,
                request.report(posterior.fitted.hyper, data.y_scale),
                posterior.log_evidence + posterior.likelihood.log_units,
                degeneracies(request, posterior, None)
                + pressed_limit(request, posterior, None),
            )
        )
    return rows
