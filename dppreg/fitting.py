"""From a design and checked options to posteriors: choose the method, and run it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppreg.engine.exact import Enumerator, ExactPosterior, Search, fit_exact
from dppreg.engine.hyper import Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem, problems
from dppreg.engine.tasks import Runner
from dppreg.formula import Design
from dppreg.priors.normaliser import closed_form
from dppreg.priors.space import ModelSpace
from dppreg.settings import Request, check_choice, check_count, check_number
from dppreg.support.types import Floats

#: method="auto" is exact up to this many nominal seconds of one core. The choice
#: depends on neither the machine nor n_jobs, so a script gives one answer anywhere.
_AUTO_SECONDS = 20.0


@dataclass(frozen=True)
class Method:
    """How a posterior is to be computed."""

    name: str
    screen: int | None
    max_hours: float
    chains: int | None
    steps: int | None
    random_state: Any


def check_method(
    method: Any, screen: Any, max_hours: Any, chains: Any, steps: Any, random_state: Any
) -> Method:
    check_choice("method", method, ("auto", "exact", "mcmc"))
    if not check_number("max_hours", max_hours) > 0:
        raise ValueError(f"max_hours must be above 0, not {max_hours}.")
    if method == "exact" and (chains is not None or steps is not None):
        raise ValueError(
            "chains and steps belong to the sampler; method='exact' has none."
        )
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    elif not (random_state is None or isinstance(random_state, np.random.Generator)):
        random_state = check_count("random_state", random_state, 0)
    return Method(
        method,
        None if screen is None else check_count("screen", screen, 1),
        float(max_hours),
        None if chains is None else check_count("chains", chains, 1),
        None if steps is None else check_count("steps", steps, 1),
        random_state,
    )


def check_runner(n_jobs: Any, progress: Any) -> Runner:
    if n_jobs is not None and not check_count("n_jobs", n_jobs, -(2**31)):
        raise ValueError(
            "n_jobs cannot be 0; use None, a number of cores, or -1 for all."
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    return Runner(None if n_jobs is None else int(n_jobs), progress)


def reduce_design(
    design: Design, space: ModelSpace, prior: str, responses: Floats | None = None
) -> list[Problem]:
    """A problem for each column of `responses`, or for the design's own response."""
    Y = design.y[:, None] if responses is None else responses
    if design.offset is not None:
        Y = Y - design.offset[:, None]
    return problems(design.X, Y, design.weights, design.intercept, space, prior)


def enumerator_for(
    problem: Problem, request: Request, screen: int | None
) -> Enumerator:
    space = searched = problem.space
    if screen is not None and screen < len(space.optional):
        from dppreg.engine.screening import first_entered

        searched = space.within(first_entered(problem, screen))
    return Enumerator(
        space, problem.kernel, len(problem.data.y), request.shape, searched
    )


def fit(
    problem: Problem, request: Request, method: Method, runner: Runner
) -> Posterior:
    hyper = request.for_engine(problem.data.y_scale)
    if method.screen is not None and not hyper.free:
        raise ValueError(
            "screen only serves to estimate hyperparameters, and none is left as None."
        )
    enumerator = enumerator_for(problem, request, method.screen)
    seconds = math.inf if method.name == "mcmc" else enumerator.seconds(hyper)
    if method.name == "exact" or seconds <= _AUTO_SECONDS:
        refuse_if_endless(problem.space, seconds, method.max_hours, runner)
        with runner.watch(seconds):
            return fit_exact(problem, hyper, runner, enumerator)
    return _sample(problem, hyper, enumerator, method, runner)


def _sample(
    problem: Problem,
    hyper: Hyper,
    enumerator: Enumerator,
    method: Method,
    runner: Runner,
) -> Posterior:
    from dppreg.engine.sampler import fit_sampled

    screened = None
    if enumerator.searched is not problem.space:
        typical = problem.kernel.matrix(float(enumerator.grid[-1]))
        if closed_form(problem.space, typical) is None:
            raise ValueError(
                "screen with the sampler needs a prior whose normaliser has a closed "
                "form, which factors, interactions and `always` can prevent; leave "
                "screen out."
            )
        seconds = 25 * enumerator.search_plan.seconds
        refuse_if_endless(enumerator.searched, seconds, method.max_hours, runner)
        screened = Search(enumerator, problem, hyper, runner).run()
        if screened.unidentified:
            return ExactPosterior(enumerator, problem, screened, runner)
        hyper = screened.hyper
    posterior = fit_sampled(
        problem, hyper, runner,
        chains=method.chains, steps=method.steps, random_state=method.random_state,
    )  # fmt: skip
    if screened is not None:
        posterior.fitted = replace(screened, hyper=posterior.fitted.hyper)
    return posterior


def refuse_if_endless(
    space: ModelSpace,
    seconds: float,
    max_hours: float,
    runner: Runner,
    insist: str = "pass max_hours=float('inf')",
) -> None:
    if seconds <= 3600 * max_hours:
        return
    workers = runner.workers(seconds)
    hours = seconds / workers / 3600
    if hours > max_hours:
        digits = space.log_count / math.log(10)
        models = f"{10 ** (digits % 1):.1f}e+{int(digits)}"
        raise ValueError(
            f"method='exact' would sum over about {models} models, which is too many: "
            f"it would take {_duration(hours)} on {workers} core{'s' * (workers > 1)}. "
            "Use method='mcmc', limit the models with max_size, or fix the "
            f"hyperparameters. To insist, {insist}."
        )


def _duration(hours: float) -> str:
    if hours > 1e12:
        return "more than a hundred million years"
    for unit, length in (
        ("years", 8766),
        ("days", 24),
        ("hours", 1),
        ("minutes", 1 / 60),
    ):
        if hours >= 2 * length:
            return f"about {float(f'{hours / length:.2g}'):,.0f} {unit}"
    return f"about {3600 * hours:.2g} seconds"
