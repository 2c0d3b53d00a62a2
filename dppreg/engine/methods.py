"""Choose an engine for a problem, by what each needs, and run it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from dppreg.engine.degenerate import NoModelError, has_no_model
from dppreg.engine.exact import Enumerator, Search, fit_exact
from dppreg.engine.exact.limits import FIT, refuse_if_endless
from dppreg.engine.general.chain import PlainChain
from dppreg.engine.general.listed import ListedPosterior
from dppreg.engine.general.prior import MOST_LISTED, normalised_prior
from dppreg.engine.general.run import check_size, run_chains
from dppreg.engine.glm.listed import LaplacePosterior, exact_seconds
from dppreg.engine.glm.sample import informed_chain
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.limit import limited
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Need, Problem
from dppreg.engine.request import fully_bayesian
from dppreg.engine.sampled import certain
from dppreg.engine.screening import first_entered
from dppreg.engine.stopping import BUDGET, DEFAULT_CHAINS
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.quadratic.normal import Jeffreys
from dppreg.priors.normaliser import closed_form
from dppreg.support import jit
from dppreg.support.types import Floats

#: method="auto" is exact up to this many nominal seconds of one core. The choice
#: depends on neither the machine nor n_jobs, so a script gives one answer anywhere.
_AUTO_SECONDS = 20.0
#: What a second opinion may cost if it is exact, and how wide it may be if sampled.
_FEW_SECONDS, _FEW_COLUMNS = 4.0, 100
_INSIST = FIT + "pass max_hours=float('inf')."


@dataclass(frozen=True)
class Method:
    """How a posterior is to be computed."""

    name: str
    screen: int | None
    chains: int | None
    steps: int | None
    random_state: Any


@dataclass(eq=False)
class Engine(ABC):
    """One way to a posterior, set up for one fit."""

    problem: Any
    hyper: Hyper
    method: Method
    runner: Runner

    needs: ClassVar[Need]

    @abstractmethod
    def run(self) -> Posterior: ...

    @cached_property
    def enumerator(self) -> Enumerator:
        return enumerator_for(self.problem, self.hyper, self.method.screen)


class Summing(Engine):
    #: method="auto" does not even cost a sum over more models, which can take seconds.
    most_models: ClassVar[float]

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The nominal cost, on one core."""

    def is_quick(self, seconds: float) -> bool:
        few = self.problem.space.log_count <= math.log(self.most_models + 0.5)
        return few and self.seconds <= seconds


class QuadraticSum(Summing):
    needs, most_models = Need.QUADRATIC | Need.COMPILER, 1e13

    @cached_property
    def seconds(self) -> float:
        return self.enumerator.seconds(self.hyper)

    def run(self) -> Posterior:
        return fit_exact(self.problem, self.hyper, self.runner, self.enumerator)


class LaplaceSum(Summing):
    needs, most_models = Need.LOSS | Need.GIVEN | Need.COMPILER, 2**20

    @cached_property
    def seconds(self) -> float:
        return exact_seconds(self.problem, self.hyper)

    def run(self) -> Posterior:
        return LaplacePosterior(self.problem, Fitted(self.hyper), self.runner)


class PlainSum(Summing):
    needs, most_models = Need.GIVEN, MOST_LISTED

    @cached_property
    def seconds(self) -> float:
        count = math.exp(min(self.problem.space.log_count, 600))
        return count * self.problem.likelihood(self.hyper).typical_seconds

    def run(self) -> Posterior:
        return ListedPosterior(self.problem, Fitted(self.hyper))


class QuadraticChains(Engine):
    needs = Need.QUADRATIC | Need.COMPILER

    def run(self) -> Posterior:
        from dppreg.engine.sampler import fit_sampled

        problem, method, screened = self.problem, self.method, self._screened()
        if screened is not None and screened.unidentified:
            return certain(problem, screened, 0)
        posterior = fit_sampled(
            problem, screened.hyper if screened else self.hyper, self.runner,
            chains=method.chains, steps=method.steps, random_state=method.random_state,
        )  # fmt: skip
        if screened is not None:
            posterior.fitted = replace(screened, hyper=posterior.fitted.hyper)
        return posterior

    def _screened(self) -> Fitted | None:
        problem, enumerator = self.problem, self.enumerator
        if enumerator.searched is problem.space:
            return None
        typical = problem.kernel.matrix(float(enumerator.grid[-1]))
        if closed_form(problem.space, typical) is None:
            raise ValueError(
                "screen with the sampler needs a prior whose normaliser has a closed "
                "form, which factors, interactions and `always` can prevent; leave "
                "screen out."
            )
        seconds = 25 * enumerator.search_plan.seconds
        refuse_if_endless(enumerator.searched, seconds, self.runner, _INSIST)
        return Search(enumerator, problem, self.hyper, self.runner).run()


class PlainChains(Engine):
    needs = Need.GIVEN

    def run(self) -> Posterior:
        count, steps = self.method.chains or DEFAULT_CHAINS, self.method.steps
        check_size(count, steps, self.runner)
        if not self.problem.space.optional:  # a chain would have nowhere to go
            return PlainSum(self.problem, self.hyper, self.method, self.runner).run()
        return self.sample(count, np.random.default_rng(self.method.random_state))

    def sample(
        self, count: int, rng: np.random.Generator, spent: float = 0.0
    ) -> Posterior:
        chain, runner = self.chain(), self.runner
        each = chain.step_seconds(self.problem.space.always)
        if runner.n_jobs is None and each < chain.thread_seconds:
            runner = replace(runner, n_jobs=1)
        return run_chains(chain, count, self.method.steps, rng, runner, spent)

    def chain(self) -> PlainChain:
        prior = normalised_prior(self.problem, self.hyper)[0]
        return PlainChain(self.problem, self.hyper, prior)


class InformedChains(PlainChains):
    needs = Need.LOSS | Need.GIVEN

    def chain(self) -> PlainChain:
        return informed_chain(self.problem, self.hyper, self.runner)


class WeightedChains(InformedChains):
    needs = Need.LOSS | Need.GIVEN | Need.COMPILER

    def sample(
        self, count: int, rng: np.random.Generator, spent: float = 0.0
    ) -> Posterior:
        from dppreg.engine.glm.weighting import ImportanceSampler

        problem, steps = self.problem, self.method.steps
        weighting = ImportanceSampler(
            problem, self.hyper, self.runner, count, steps, rng
        )
        with self.runner.watch(BUDGET):
            found = weighting.run() if problem.space.spare_terms else None
            return found or super().sample(count, rng, spent + weighting.spent)


#: Quickest first.
SUMS: list[type[Summing]] = [QuadraticSum, LaplaceSum, PlainSum]
SAMPLERS: list[type[Engine]] = [
    QuadraticChains,
    WeightedChains,
    InformedChains,
    PlainChains,
]
Kind = TypeVar("Kind", bound=Engine)


def fit(problem: Problem, wanted: Hyper, method: Method, runner: Runner) -> Posterior:
    if method.screen is not None and not wanted.free:
        raise ValueError(
            "screen only serves to estimate hyperparameters, and none is left as None."
        )
    if wanted.shape is not None and has_no_model(problem, wanted.shape):
        raise NoModelError
    exact = _first_able(SUMS, problem, wanted)(problem, wanted, method, runner)
    if method.name == "exact" or (
        method.name == "auto" and exact.is_quick(_AUTO_SECONDS)
    ):
        refuse_if_endless(problem.space, exact.seconds, runner, _INSIST)
        with runner.watch(exact.seconds):
            return exact.run()
    jit.stop_waiting()
    return _first_able(SAMPLERS, problem, wanted)(problem, wanted, method, runner).run()


def _first_able(
    engines: list[type[Kind]], problem: Problem, wanted: Hyper
) -> type[Kind]:
    """If none can do without the compiler, kernels run as Python."""
    met = problem.offers if wanted.free else problem.offers | Need.GIVEN
    able = [engine for engine in engines if engine.needs in met | Need.COMPILER]
    plain = [engine for engine in able if engine.needs in met]
    return (plain or able)[0] if jit.obstacle() else able[0]


def second_opinion(problem: Problem, wanted: Hyper) -> Floats | None:
    """The fully Bayesian inclusion probabilities, if a few seconds will give them."""
    hyper = fully_bayesian(
        replace(wanted, sigma2=Jeffreys()) if wanted.g is None else wanted
    )
    assert hyper.shape is not None
    if problem.space.has_column_limit:
        problem = replace(problem, space=limited(problem, hyper))
    if has_no_model(problem, hyper.shape):
        return None
    method, runner = Method("exact", None, None, None, 0), Runner(progress=False)
    exact = _first_able(SUMS, problem, hyper)(problem, hyper, method, runner)
    if not exact.is_quick(_FEW_SECONDS):
        if problem.data.X.shape[1] > _FEW_COLUMNS or jit.obstacle():
            return None
        method = replace(method, name="mcmc")
    posterior = fit(problem, hyper, method, runner)
    settled = posterior.precision is None or posterior.precision.converged
    return posterior.inclusion if settled else None


def enumerator_for(problem: Problem, wanted: Hyper, screen: int | None) -> Enumerator:
    space = searched = problem.space
    if screen is not None and screen < len(space.optional):
        searched = space.within(first_entered(problem, screen))
    return Enumerator(
        space, problem.kernel, len(problem.data.y), wanted.shape, searched
    )
