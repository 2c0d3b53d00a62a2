"""Choose an engine for a problem, and run it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppreg.engine.degenerate import NoModelError, has_no_model
from dppreg.engine.exact import Enumerator, Search, fit_exact
from dppreg.engine.exact.limits import FIT, refuse_if_endless
from dppreg.engine.general.chain import fit_by_chain
from dppreg.engine.general.listed import ListedPosterior
from dppreg.engine.general.prior import MOST_LISTED
from dppreg.engine.glm.listed import LaplacePosterior, exact_seconds
from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.glm.sample import fit_by_informed_chains
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import fully_bayesian
from dppreg.engine.sampled import certain
from dppreg.engine.screening import first_entered
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.quadratic.normal import Jeffreys
from dppreg.priors.normaliser import closed_form
from dppreg.support import jit
from dppreg.support.types import Floats

#: method="auto" is exact up to this many nominal seconds of one core. The choice
#: depends on neither the machine nor n_jobs, so a script gives one answer anywhere.
_AUTO_SECONDS = 20.0
#: And, where every model is held in memory, up to this many of them.
_AUTO_LISTED = 2**20
#: What a second opinion may cost if it is exact, and how wide it may be if sampled.
_FEW_SECONDS, _FEW_COLUMNS = 4.0, 100
#: The log of a number of models that no pass can sum in such a time.
_LOG_ENDLESS = math.log(1e13)
_INSIST = FIT + "pass max_hours=float('inf')."


@dataclass(frozen=True)
class Method:
    """How a posterior is to be computed."""

    name: str
    screen: int | None
    chains: int | None
    steps: int | None
    random_state: Any


def fit(problem: Problem, wanted: Hyper, method: Method, runner: Runner) -> Posterior:
    if method.screen is not None and not wanted.free:
        raise ValueError(
            "screen only serves to estimate hyperparameters, and none is left as None."
        )
    if wanted.shape is not None and has_no_model(problem, wanted.shape):
        raise NoModelError
    if isinstance(problem, GlmProblem):
        return _fit_glm(problem, wanted, method, runner)
    if obstacle := jit.obstacle():
        if wanted.free:
            raise jit.KernelError(
                f"{obstacle} Meanwhile a slower engine can fit, if every hyperparameter "
                "is given or integrated out."
            )
        return _fit_plainly(problem, wanted, method, runner)
    enumerator = enumerator_for(problem, wanted, method.screen)
    seconds = math.inf if _must_sample(problem, method) else enumerator.seconds(wanted)
    if method.name == "exact" or seconds <= _AUTO_SECONDS:
        refuse_if_endless(problem.space, seconds, runner, _INSIST)
        with runner.watch(seconds):
            return fit_exact(problem, wanted, runner, enumerator)
    return _sample(problem, wanted, enumerator, method, runner)


def _must_sample(problem: Problem, method: Method) -> bool:
    """Whether there is no need to cost an exact fit, which for wide data takes seconds."""
    if method.name == "auto":
        return problem.space.log_count > _LOG_ENDLESS
    return method.name == "mcmc"


def second_opinion(problem: Problem, wanted: Hyper) -> Floats | None:
    """The fully Bayesian inclusion probabilities, if a few seconds will give them."""
    hyper = fully_bayesian(
        replace(wanted, sigma2=Jeffreys()) if wanted.g is None else wanted
    )
    assert hyper.shape is not None
    if has_no_model(problem, hyper.shape):
        return None
    quick = problem.space.log_count < _LOG_ENDLESS and (
        enumerator_for(problem, hyper, None).seconds(hyper) <= _FEW_SECONDS
    )
    if not quick and problem.data.X.shape[1] > _FEW_COLUMNS:
        return None
    method = Method("exact" if quick else "mcmc", None, None, None, 0)
    posterior = fit(problem, hyper, method, Runner(progress=False))
    settled = posterior.precision is None or posterior.precision.converged
    return posterior.inclusion if settled else None


def enumerator_for(problem: Problem, wanted: Hyper, screen: int | None) -> Enumerator:
    space = searched = problem.space
    if screen is not None and screen < len(space.optional):
        searched = space.within(first_entered(problem, screen))
    return Enumerator(
        space, problem.kernel, len(problem.data.y), wanted.shape, searched
    )


def _fit_glm(
    problem: GlmProblem, hyper: Hyper, method: Method, runner: Runner
) -> Posterior:
    if obstacle := jit.obstacle():
        raise jit.KernelError(obstacle)
    if not problem.space.optional:  # a chain would have nowhere to go
        method = replace(method, name="exact")
    seconds = (
        math.inf if _must_sample(problem, method) else exact_seconds(problem, hyper)
    )
    few = problem.space.log_count <= math.log(_AUTO_LISTED + 0.5)
    if method.name == "exact" or (few and seconds <= _AUTO_SECONDS):
        refuse_if_endless(problem.space, seconds, runner, _INSIST)
        with runner.watch(seconds):
            return LaplacePosterior(problem, Fitted(hyper), runner)
    rng = np.random.default_rng(method.random_state)
    return fit_by_informed_chains(
        problem, hyper, method.chains or 4, method.steps, rng, runner
    )


def _fit_plainly(
    problem: Problem, hyper: Hyper, method: Method, runner: Runner
) -> Posterior:
    count = math.exp(min(problem.space.log_count, 700))
    if method.name == "exact" or (method.name == "auto" and count <= MOST_LISTED):
        refuse_if_endless(problem.space, 1e-4 * count, runner, _INSIST)
        return ListedPosterior(problem, Fitted(hyper))
    rng = np.random.default_rng(method.random_state)
    steps = method.steps or 2000 * len(problem.space.optional)
    return fit_by_chain(problem, hyper, method.chains or 4, steps, rng)


def _sample(
    problem: Problem,
    wanted: Hyper,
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
        refuse_if_endless(enumerator.searched, seconds, runner, _INSIST)
        screened = Search(enumerator, problem, wanted, runner).run()
        if screened.unidentified:
            return certain(problem, screened, 0)
        wanted = screened.hyper
    posterior = fit_sampled(
        problem, wanted, runner,
        chains=method.chains, steps=method.steps, random_state=method.random_state,
    )  # fmt: skip
    if screened is not None:
        posterior.fitted = replace(screened, hyper=posterior.fitted.hyper)
    return posterior
