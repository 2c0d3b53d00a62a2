"""Run chains until their errors are small or the budget is spent, and count their models."""

import math
from collections import Counter
from typing import Any

import numpy as np

from dppreg.engine import stopping
from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import MCSE_TARGET, Precision
from dppreg.engine.general.chain import STEP_SECONDS, PlainChain
from dppreg.engine.hyper import Fitted
from dppreg.engine.models import Models
from dppreg.engine.posterior import rank
from dppreg.engine.sampled import SampledPosterior, pack
from dppreg.engine.stopping import Outlay
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.laplace.null import NewtonError
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

_BATCHES = 64
_MOST_RANKED = 1000
_LEAST_STEPS = 1000
#: Nominal seconds of one task, which an interrupt has to wait for.
_TASK_SECONDS = 0.2


def check_size(chains: int, steps: int | None, runner: Runner) -> None:
    """Every step's model is kept."""
    chain = Outlay(_LEAST_STEPS * STEP_SECONDS, 1e4)
    step = Outlay(STEP_SECONDS, 16)
    stopping.check_run(chains, steps, runner.max_hours, step=step, chain=chain)


def run_chains(
    chain: PlainChain,
    count: int,
    steps: int | None,
    rng: np.random.Generator,
    runner: Runner,
    spent: float = 0.0,
) -> SampledPosterior:
    """`steps`, if given, is the length of each chain after its warm-up.

    `spent` is what the fit has already used of its budget.
    """
    space = chain.space
    if chain.log_density(space.always) == -np.inf:
        raise NoModelError
    run = _Run(chain, count, rng, runner)
    budget = math.inf if steps else max(stopping.BUDGET - spent, stopping.BUDGET / 10)
    warm_up = max(steps // 4, 2) if steps else _LEAST_STEPS // 5
    with runner.watch(
        count * (steps or _LEAST_STEPS) * chain.step_seconds(space.always)
    ):
        for length in (warm_up // 4 + 1, warm_up):
            run.extend(length, budget / 2)
        length = warm_up + steps if steps else _LEAST_STEPS
        while run.extend(length, budget) and not steps:
            precision = precision_of(space, run.last(None))
            factor = stopping.growth(precision, run.spent, budget - run.spent)
            if factor == 1:
                break
            length = math.ceil(length * factor)
    # The steps that were refused bound the probability that is missing.
    if run.failures > MCSE_TARGET * count * len(run.walks[0]):
        raise NewtonError(
            "Newton's method found no mode for too many of the models that the chains tried. "
            "Leave g out or make it smaller, and check any offset."
        )
    return posterior_of(chain, run.last(steps), run.known)


class _Run:
    """The chains so far. Their cost is nominal, so a seed gives one answer anywhere."""

    def __init__(
        self, chain: PlainChain, count: int, rng: np.random.Generator, runner: Runner
    ) -> None:
        self.chain, self.rng, self.runner = chain, rng, runner
        self.walks = [[chain.start(rng)] for _ in range(count)]
        self.states: list[Any] = [None] * count
        self.learnt: Any = None
        self.spent = self.failures = 0.0
        self.paid: set[Any] = set()
        self.known: dict[Model, float] = {}

    def extend(self, length: int, budget: float) -> bool:
        """Run each chain to this length, and say whether the budget allowed it.

        The proposals learn only here, between ever longer stretches.
        """
        chain, walks, jumps = self.chain, self.walks, np.array([1, 10])
        while len(walks[0]) < length and self.spent < budget:
            each = max(chain.step_seconds(walk[-1]) for walk in walks)
            count = min(max(int(_TASK_SECONDS / each), 4), length - len(walks[0]))
            tasks = [
                (walk[-1], state, count, self.learnt, self.rng.integers(2**63))
                for walk, state in zip(walks, self.states, strict=True)
            ]
            pieces = self.runner.map(
                chain.walk, tasks, len(walks), len(walks) * count * each
            )
            for i, piece in enumerate(pieces):
                walks[i] += piece.models
                self.failures += piece.failures
                jumps += piece.jumps
                self.known.update(piece.known)
                self.states[i], new = piece.state, piece.once.keys() - self.paid
                self.spent += piece.seconds + math.fsum(
                    map(piece.once.__getitem__, new)
                )
                self.paid |= new
        past = [m for w in self.last(None) for m in w[:: 1 + len(w) // 2000]]
        self.learnt = chain.learn(past, jumps[0] / jumps[1])
        return len(walks[0]) >= length

    def last(self, steps: int | None) -> list[list[Model]]:
        """By default, all but the first fifth."""
        return [walk[-(steps or 4 * len(walk) // 5) :] for walk in self.walks]


def posterior_of(
    chain: PlainChain,
    walks: list[list[Model]],
    known: dict[Model, float],
) -> SampledPosterior:
    """From chains of equal length, less their warm-up, and some models' log densities."""
    space, draws = chain.space, sum(map(len, walks))
    visits = Counter(model for walk in walks for model in walk)
    seen = Models.of(list(visits))
    counts = np.array(list(visits.values()), dtype=float)
    shares = counts / draws
    often = [model for model, _ in visits.most_common(2 * _MOST_RANKED)]
    found = [known[m] if m in known else chain.log_density(m) for m in often]
    best, logs = rank(often, np.array(found))
    # Models that were met once are about as probable as those never met, so the share
    # of the steps that the others had is what these models hold together.
    stays = Counter(m for w in walks for i, m in enumerate(w) if not i or m != w[i - 1])
    held = max(sum(visits[model] for model in often if stays[model] > 1), 1) / draws
    probs = np.exp(logs - log_sum(logs)) * (held if len(best) > 1 else 1)
    state = {
        "inclusion": seen.inclusion(counts, space.n_terms) / draws,
        "size_probs": np.bincount(seen.sizes, shares, space.n_terms + 1),
        "sampling": vars(precision_of(space, walks)),
        "draws": pack(seen, shares),
        "node_sizes": _node_sizes(chain.prior, list(visits), shares),
        "log_a": chain.prior.log_a,
        "top": pack(Models.of(best[:_MOST_RANKED]), probs[:_MOST_RANKED]),
    }
    return SampledPosterior(chain.problem, Fitted(chain.hyper), state)


def precision_of(space: ModelSpace, walks: list[list[Model]]) -> Precision:
    steps = len(walks[0])
    length = -(-steps // _BATCHES)
    sums = np.zeros((len(walks), _BATCHES, space.n_terms))
    for chain, walk in zip(sums, walks, strict=True):
        for batch, start in zip(chain, range(0, steps, length), strict=False):
            models = Models.of(walk[start : start + length])
            batch += np.bincount(models.terms, minlength=space.n_terms)
    return Precision.of(sums, length, steps, steps, space.always)


def _node_sizes(prior: ModelPrior, models: list[Model], shares: Floats) -> Floats:
    logs, sizes = prior.log_by_node(models), list(map(len, models))
    joint = np.exp(logs - log_sum(logs, axis=0)) * shares
    return np.array([np.bincount(sizes, row, prior.log_a.shape[1]) for row in joint])
