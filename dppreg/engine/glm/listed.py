"""The sum over all models, each scored as precisely as its probability needs.

Most models are too improbable to change any digit of a result, and one or two passes
over the rows show it. So all are scored roughly, and then those that matter again.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from dppreg.engine.exact import Enumerator
from dppreg.engine.exact.heads import (
    Reduction,
    data_factor,
    kernel_factor,
    reduce_heads,
)
from dppreg.engine.exact.plan import Plan
from dppreg.engine.general.listed import ListedPosterior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.models import Models
from dppreg.engine.posterior import Shortlist, rank
from dppreg.engine.problem import LossProblem, Problem
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.laplace.coefficients import MOST_AVERAGED
from dppreg.likelihoods.laplace.integral import Found
from dppreg.likelihoods.laplace.likelihood import Laplace, ModelError
from dppreg.likelihoods.laplace.newton import PRECISE
from dppreg.priors.model import ModelPrior
from dppreg.priors.sizes import SizeSums, size_weights
from dppreg.priors.space import Model
from dppreg.support.linalg import log_sum
from dppreg.support.memory import require_room
from dppreg.support.thinning import thin
from dppreg.support.types import Floats, Ints

#: A bound on the error of a rough log evidence.
_ROUGH = 3.0
#: If scoring every model precisely takes no longer than this, that is done at once.
_FEW_SECONDS = 0.05
#: Near separation every model may matter, and takes up to this many times as long, since
#: its mode runs far along g. That is looked into if it would come to so many seconds.
_SEPARATED, _NOTICEABLE = 3.0, 15.0
#: A model that is this far below the best, in its log, needs half the work of the best.
_MATTERING = 18.0
#: One model in so many is scored ahead. It is prime, so as to follow no pattern of terms.
_PILOT_STEP = 127


def exact_seconds(problem: LossProblem, hyper: Hyper) -> float:
    """The nominal cost of a `LaplacePosterior`, on one core."""
    likelihood = problem.likelihood(hyper)
    columns, nodes = likelihood.typical_columns, len(problem.nodes(hyper.shape)[0])
    count, mattering = math.exp(min(problem.space.log_count, 600)), _mattering(problem)
    # The coefficients, which every summary shows, need those that matter fitted again.
    fits = mattering + min(mattering, MOST_AVERAGED / count)
    each = likelihood.seconds(columns, False) + fits * likelihood.seconds(columns)
    precise = likelihood.seconds(columns)
    if _NOTICEABLE < count * _SEPARATED * precise < 1e3 * _NOTICEABLE:
        each = max(each, _separated_cost(likelihood) * precise)
    return count * (each + 2e-7 * (4 + nodes)) + _enumerator(problem, hyper).seconds(
        hyper
    )


def _separated_cost(likelihood: Laplace) -> float:
    """In precise fits for each model, by how sure of most rows the model of all terms is.

    The root is empirical: it is within about a factor of 2 on six nearly separated sets.
    """
    observed, table, space = likelihood.observed, likelihood.table, likelihood.space
    if sum(space.widths) >= table.n:
        return 0.0
    given = replace(likelihood, g=1e3 * likelihood.scale)
    with suppress(ModelError):
        eta = given.linear_predictor(space.closure(space.optional), 1.0)
        left = np.median(observed.working(eta)[1] / table.weights[: table.n])
        return math.sqrt(np.clip(-np.log10(10 * left), 0, _SEPARATED**2))
    return _SEPARATED


def _mattering(problem: LossProblem) -> float:
    """A guess at the share of the models that need precision.

    Each term is worth its BIC in the null fit's least squares, for or against, and a model
    taken at random is wrong about half of them.
    """
    space, optional = problem.space, list(problem.space.optional)
    gains = _by_term(problem, _last_gains(problem)) * problem.data.y_scale**2
    stakes = np.abs(gains - np.array(space.widths) * math.log(problem.observed.n)) / 2
    stakes = np.minimum(stakes[optional], 2 * _MATTERING)
    spread = np.linalg.norm(stakes) / 2 + 1
    return float(ndtr((_MATTERING - stakes.sum() / 2) / spread))


def _last_gains(problem: Problem) -> Floats:
    """What each column adds to all the others, if there are rows enough to tell."""
    X, y = problem.data.X, problem.data.y
    if X.shape[1] >= len(X):
        return np.zeros(X.shape[1])
    inverse = np.linalg.inv(X.T @ X + 1e-8 * np.eye(X.shape[1]))
    return (y @ X @ inverse) ** 2 / inverse.diagonal()


def _by_term(problem: Problem, by_column: Floats) -> Floats:
    owners = np.repeat(np.arange(problem.space.n_terms), problem.space.widths)
    return np.bincount(owners, by_column, problem.space.n_terms).astype(float)


def summed_prior(
    problem: Problem, hyper: Hyper, runner: Runner
) -> tuple[ModelPrior, list[SizeSums]]:
    """As `normalised_prior`, by the exact engine's passes."""
    assert hyper.w is not None
    enumerator, (shapes, log_mass) = (
        _enumerator(problem, hyper),
        problem.nodes(hyper.shape),
    )
    sums = [enumerator.prior(shape).sums(runner) for shape in shapes.tolist()]
    log_a = np.array([size_weights(own, hyper.w) for own in sums]) + log_mass[:, None]
    return ModelPrior(problem.space, problem.kernel, shapes, log_a), sums


def _enumerator(problem: Problem, hyper: Hyper) -> Enumerator:
    space = problem.space
    return Enumerator(space, problem.kernel, len(problem.data.y), hyper.shape, space)


def _strongest_first(problem: Problem) -> Model:
    """The optional terms. Most models add a late term to a known one, and the weaker
    that is, the nearer they start to their mode."""
    space, X, y = problem.space, problem.data.X, problem.data.y
    strength = _by_term(problem, (y @ X) ** 2 + 3 * _last_gains(problem))
    for term in reversed(space.optional):  # a term must follow those that it needs
        for parent in space.parents[term]:
            strength[parent] = max(strength[parent], strength[term])
    return tuple(sorted(space.optional, key=lambda term: -strength[term]))


class LaplacePosterior(ListedPosterior):
    """The models are in the order of `Plan.heads`, on which saved results depend."""

    engine = "laplace"
    likelihood: Laplace

    def __init__(
        self,
        problem: Problem,
        fitted: Fitted,
        runner: Runner,
        state: dict[str, Any] | None = None,
    ) -> None:
        space, nodes = problem.space, len(problem.nodes(fitted.hyper.shape)[0])
        size = (
            math.exp(min(space.log_count, 600)) * 8 * (3 * (space.largest_size + nodes))
        )
        require_room(size, "The list of models", "Use method='mcmc', or max_size.")
        #: The order of the terms; the log evidences, and a bound on the error of each.
        self._state = dict(state or {"order": _strongest_first(problem)})
        space = replace(space, optional=self._state["order"])
        self._runner, self._plan = runner, Plan(space, (), len(problem.data.y))
        self._heads = np.concatenate(list(self._plan.heads()))
        super().__init__(problem, fitted, self._state.get("log_evidences"))

    @cached_property
    def _models(self) -> Models:
        sizes, places = self._heads[:, 0], self._heads[:, 2:]
        held = np.arange(places.shape[1]) < sizes[:, None]
        return Models.sized(self._plan.head[places[held]], sizes)

    @cached_property
    def _linear(self) -> Reduction:
        """Ranks, overlaps and idle terms are as in the linear model."""
        factor = data_factor(self._plan, self.problem.data)
        return reduce_heads(self._plan, factor, self._heads)

    def _weigh(self, hyper: Hyper) -> tuple[ModelPrior, list[SizeSums], Floats]:
        prior, sums = summed_prior(self.problem, hyper, self._runner)
        logs, count = prior.log_a[:, self._heads[:, 0]], len(self._heads)
        for row, matrix in zip(logs, prior.matrices, strict=True):
            if factor := kernel_factor(self._plan, matrix):
                row += reduce_heads(self._plan, factor, self._heads).log_det[:count]
                row += factor.log_scale * self._heads[:, 1]
                row[self._linear.overlaps[:count] & factor.singular] = -np.inf
        return prior, sums, logs

    def _score(self, log_prior: Floats) -> Floats:
        first, count = "errors" not in self._state, len(log_prior)
        state = self._first_scores(log_prior) if first else self._state
        logs, errors = state["log_evidences"].copy(), state["errors"].copy()
        while True:  # the log evidence of a model that failed is an upper bound
            joint, failed = log_prior + logs, np.isinf(errors)
            highest = joint + np.where(failed, 0, errors) - log_sum(joint - errors)
            most = np.exp(np.clip(highest, -600, 0))
            # The errors of all the models then move no probability by more than PRECISE.
            wanted = np.maximum(PRECISE / np.minimum(count * most, 1), PRECISE)
            if not len(again := np.flatnonzero((wanted < errors) & ~failed)):
                break
            tolerances = np.minimum(wanted[again], 0.1)
            logs[again], errors[again] = self._log_evidences_of(again, tolerances)
        if most[failed].sum() > PRECISE:
            worst = np.array([np.where(failed, joint, -np.inf).argmax()])
            raise ModelError(self._models.take(worst).tuples()[0])
        logs[failed], errors[failed] = -np.inf, 0.0
        if first:
            self._state |= {"log_evidences": logs, "errors": errors}
        return logs

    def _first_scores(self, log_prior: Floats) -> dict[str, Floats]:
        """A model that is seen to matter is refined at once, while it is at hand."""
        likelihood, count = self.likelihood, len(self._heads)
        few = count * likelihood.typical_seconds <= _FEW_SECONDS
        able = np.flatnonzero(~np.isnan(self._linear.blocks.ravel()[:count]))
        logs, errors = np.full(count, -np.inf), np.zeros(count)
        tolerances, bars = np.full(len(able), PRECISE if few else _ROUGH), None
        if len(able) and not few:
            least = self._pilot(able, log_prior)
            with np.errstate(invalid="ignore"):
                bars = np.nan_to_num(least - log_prior[able], nan=np.inf)
            bars += math.log(PRECISE / count)
        logs[able], errors[able] = self._log_evidences_of(able, tolerances, bars)
        return {"log_evidences": logs, "errors": errors}

    def _pilot(self, able: Ints, log_prior: Floats) -> float:
        """A low guess at the log evidence of all. If it is wrong, only time is lost.

        It is from a sample of the models, and those of the strongest so many terms.
        """
        heads, order = self._heads[able], np.arange(self._heads.shape[1] - 2)
        nested = ((heads[:, 2:] == order) | (heads[:, :1] <= order)).all(axis=1)
        taken = nested | (np.arange(len(able)) % _PILOT_STEP == 0)
        logs, errors = self._log_evidences_of(able[taken], np.full(taken.sum(), 0.5))
        logs += np.where(nested[taken], 0, math.log(_PILOT_STEP))
        return float(log_sum(log_prior[able[taken]] + logs - errors))

    def _log_evidences_of(
        self, places: Ints, tolerances: Floats, bars: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """With their errors."""
        if not len(places):
            return np.empty(0), np.empty(0)
        likelihood, precise = self.likelihood, tolerances[0] < _ROUGH
        models = (
            self._models
            if len(places) == len(self._models)
            else self._models.take(places)
        )
        batches = list(likelihood.batches(len(places), precise))
        tasks = (
            (
                models.terms[models.ends[some.start] : models.ends[some.stop]],
                models.ends[some.start : some.stop + 1] - models.ends[some.start],
                tolerances[some],
                int(self._heads[places[some], 1].max()),
                Found.of(some.stop - some.start),
                None if bars is None else bars[some],
                True,  # a rough score is refined if it matters
            )
            for some in batches
        )
        seconds = len(places) * likelihood.seconds(likelihood.typical_columns, precise)
        found = list(self._runner.map(likelihood.score, tasks, len(batches), seconds))
        logs = np.concatenate([likelihood.relative(one, True) for one in found])
        return logs, np.concatenate([one.error for one in found])

    def top(self, count: int) -> tuple[list[Model], Floats]:
        errors, logs = self._state["errors"], self._logs
        bar = np.sort(logs - errors)[-min(count, len(logs))]
        best = np.flatnonzero((logs + errors >= bar) & (logs > -np.inf))
        rough = best[(errors[best] > PRECISE) & np.isnan(self._changes[best])]
        precise, gaps = self._log_evidences_of(rough, np.full(len(rough), PRECISE))
        changes = precise - self._log_evidences[rough]
        self._changes[rough] = np.where(np.isinf(gaps), 0, changes)
        logs = logs[best] + np.nan_to_num(self._changes[best])
        models, logs = rank(self._models.take(best).tuples(), logs)
        return models[:count], np.exp(logs[:count])

    @cached_property
    def _changes(self) -> Floats:
        """What `top` has found that precision adds to a rough log evidence, or NaN."""
        return np.full(len(self._heads), np.nan)

    @cached_property
    def shortlist(self) -> Shortlist:
        kept, weights, bar = thin(self._probs, MOST_AVERAGED, 1e-14)
        share = 1 - float(self._probs[self._probs < bar].sum())
        return Shortlist(self._models.take(kept).tuples(), weights, share)

    def to_state(self) -> dict[str, Any]:
        return dict(self._state)

    @classmethod
    def from_state(
        cls, problem: Problem, fitted: Fitted, state: dict[str, Any], runner: Runner
    ) -> "LaplacePosterior":
        return cls(problem, fitted, runner, state)
