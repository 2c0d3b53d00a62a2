"""Run chains in short rounds, and keep what they find."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.factor import measure
from dppreg.engine.sampler.factor_arrays import ModelFactor
from dppreg.engine.sampler.moves import (
    DRAW,
    ChainState,
    RunLog,
    Scratch,
    SweepPlan,
    run,
)
from dppreg.engine.sampler.source import Sources
from dppreg.engine.sampler.walker import Target, Walker
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.quadratic.normal import FLAT, Normal
from dppreg.priors.model import ModelPrior
from dppreg.support import lanes
from dppreg.support.types import Floats, Ints

#: What a sweep counts for in a user's `steps`.
STEPS_PER_SWEEP = 10
#: Nominal seconds of one task, which an interrupt has to wait for.
_TASK_SECONDS = 0.2
#: Those of a chain's round, beside its sweeps.
ROUND_SECONDS = 3e-4
MOST_DRAWS = 32_000


def batch_count(n_terms: int) -> int:
    """More batches give steadier errors, but each holds two numbers for every term."""
    return 128 if n_terms <= 300 else 32 if n_terms <= 10_000 else 8


@dataclass(eq=False)
class Trace:
    """Sweeps of all chains under one density: sums over batches, and thinned draws."""

    #: By chain, batch, FLIPS or SWAPS, and term.
    sums: Floats
    length: int = 1
    stride: int = 1
    sweeps: int = 0
    seconds: float = 0.0
    #: It keeps between half this many draws and all of them.
    most: int = MOST_DRAWS
    #: Each has the numbers of some sweeps, their draws, and their models.
    parts: list[tuple[Ints, np.ndarray, Models]] = field(default_factory=list)

    def make_room(self, more: int) -> None:
        """Lengthen the batches and the stride for this many more sweeps."""
        chains, batches = self.sums.shape[:2]
        while self.sweeps + more > self.length * batches:
            self.length *= 2
            self.sums[:, : batches // 2] = self.sums[:, ::2] + self.sums[:, 1::2]
            self.sums[:, batches // 2 :] = 0
        while self.sweeps + more > self.stride * max(self.most // chains, 1):
            self.stride *= 2
            for i, (sweeps, draws, models) in enumerate(self.parts):
                kept = np.flatnonzero(sweeps % self.stride == 0)
                self.parts[i] = sweeps[kept], draws[kept], models.take(kept)

    def draws(self) -> tuple[np.ndarray, Models]:
        """Chain after chain, each in the order drawn."""
        draws = np.concatenate([part[1] for part in self.parts])
        order = np.argsort(draws["chain"], kind="stable")
        return draws[order], Models.join([part[2] for part in self.parts]).take(order)

    def autocorrelation_time(self) -> float:
        """The sweeps that give one independent draw of a model's size and fit."""
        draws, worst = self.draws()[0], 1.0
        length = max(len(draws) // 64, 1)
        for values in (draws["size"], draws["rss"]):
            batches = values[: len(values) // length * length].reshape(-1, length)
            worst = max(
                worst, length * batches.mean(axis=1).var() / (values.var() or 1)
            )
        return worst * self.stride

    def means(self) -> Floats:
        """The two estimates of the inclusion probabilities."""
        return self.sums.sum(axis=(0, 1)) / (len(self.sums) * self.sweeps)


@dataclass(eq=False)
class Chains:
    """Some chains, the density that they sample, and the nominal seconds spent."""

    problem: Problem
    runner: Runner
    states: list[ChainState]
    plan: SweepPlan
    prior: ModelPrior = field(init=False)
    likelihood: Normal = field(init=False)
    seconds: float = 0.0
    #: Of one sweep of every chain, in the last round.
    sweep_seconds: float = np.inf
    #: What the work space and the likelihood's table are made for. They grow as needed.
    room: int = 0
    least_rss: float = 0.02

    @cached_property
    def sources(self) -> Sources:
        data = self.problem.data
        return Sources(data.X, data.y, self.problem.kernel.correlation)

    def aim(self, prior: ModelPrior, likelihood: Normal) -> None:
        """Sample this density from now on."""
        space = self.problem.space
        old = vars(self).get("likelihood", likelihood)
        if (old.g, old.sigma2) == (likelihood.g, likelihood.sigma2):
            likelihood = old  # it has its tables
        self.prior, self.likelihood = prior, likelihood
        for state in self.states:
            state.nodes[:] = np.minimum(state.nodes, len(prior.shapes) - 1)
        self._target = Target(
            self.sources.data,
            self.sources.kernel(prior.matrices),
            not all(matrix.is_identity for matrix in prior.matrices),
            FLAT,
            np.pad(prior.log_a, [(0, 0), (0, 1)], constant_values=-np.inf),
            space.starts.astype(np.int64),
            np.cumsum([0, *map(len, space.parents)], dtype=np.int64),
            np.array([q for some in space.parents for q in some], dtype=np.int64),
            np.add.reduceat(
                ~self.problem.data.X.any(axis=0), space.starts[:-1], dtype=np.int64
            ),
            np.array(space.always, dtype=np.int64),
            int(min(space.max_columns, space.starts[-1])),
            0,
        )
        widths = np.diff(space.starts)
        widest = max(widths[s.terms[0, : s.sizes[0]]].sum() for s in self.states)
        self._make_room(int(widest), 1.0)

    def _make_room(self, widest: int, least_rss: float) -> None:
        if widest > self.room or not self.room:
            self.room = min(int(1.5 * widest) + 16, self._target.max_columns)
        if least_rss < self.least_rss:
            self.least_rss = least_rss / 30
        form = self.likelihood.form(self.room, self.least_rss)
        self._target = self._target._replace(form=form, room=self.room)

    def log_fits(self, draws: np.ndarray) -> Floats:
        """The draws' log likelihoods, from the table that the chains use."""
        k, rss = (
            np.append(draws["k"], self.room),
            np.append(draws["rss"], self.least_rss),
        )
        return self.likelihood.log(k, rss)[:-1]

    def start(self, sweeps: int) -> Trace:
        count = self.problem.space.n_terms
        trace = Trace(np.zeros((len(self.states), batch_count(count), 2, count)))
        self.extend(trace, sweeps)
        return trace

    def extend(self, trace: Trace, sweeps: int, seconds: float = np.inf) -> None:
        """Make this many more sweeps, or stop once they have taken `seconds`."""
        goal, deadline, count = trace.sweeps + sweeps, self.seconds + seconds, 2
        while trace.sweeps < goal and self.seconds < deadline:
            # A sweep's cost can change with the model, so rounds start short.
            fit = int(_TASK_SECONDS * len(self.states) / self.sweep_seconds)
            count = max(1, min(fit, 16 * count + trace.sweeps, goal - trace.sweeps))
            trace.make_room(count)
            while not self._round(trace, count):
                pass

    def _round(self, trace: Trace, count: int) -> bool:
        """False if a model outgrew the target. Repeating the round from the same seeds
        then gives what an unbounded target would have."""
        sweeps = trace.sweeps + np.arange(count)
        first, kept = trace.sweeps // trace.length, sweeps % trace.stride == 0
        schedule = sweeps // trace.length - first, np.where(kept, kept.cumsum() - 1, -1)
        tasks = ((self._target, self.plan, state, *schedule) for state in self.states)
        expected = min(count * self.sweep_seconds, _TASK_SECONDS * len(self.states))
        results = list(self.runner.map(_advance, tasks, len(self.states), expected))
        states, logs, work, widest, least_rss = zip(*results, strict=True)
        self.seconds += sum(work)
        self.sweep_seconds = sum(work) / count
        if max(widest) > self.room or min(least_rss) < self._target.form.floor > 1e-20:
            self._make_room(max(widest), min(least_rss))
            return False
        self.states = list(states)
        trace.sweeps, trace.seconds = trace.sweeps + count, trace.seconds + sum(work)
        for chain, log in enumerate(logs):
            trace.sums[chain, first : first + len(log.sums)] += log.sums
            log.draws["chain"], sizes = chain, log.draws["size"]
            terms = log.terms[np.arange(log.terms.shape[1]) < sizes[:, None]]
            trace.parts.append((sweeps[kept], log.draws, Models.sized(terms, sizes)))
        return True

    def log_dets(self, shapes: Floats, models: Models) -> Floats:
        """log det(K_model), by shape and model."""
        space, out = self.problem.space, np.zeros((len(shapes), len(models)))
        matrices = [self.problem.kernel.matrix(shape) for shape in shapes.tolist()]
        if all(matrix.is_identity for matrix in matrices):
            return out
        spans = Models(np.arange(space.starts[-1]), space.starts).take(models.terms)
        columns, ends = spans.terms.astype(np.int64), spans.ends[models.ends]
        factor = ModelFactor.empty(
            self.sources.kernel(matrices), int(np.diff(ends).max())
        )
        first, count = 0, 4
        while first < len(models):
            some, factor.now.work = ends[first : first + count + 1], 0.0
            part = np.empty((len(shapes), len(some) - 1))
            measure(factor, columns, some, part)
            out[:, first : first + count], first = part, first + count
            self.seconds += 1e-9 * factor.now.work
            count = 1 + int(count * min(8, 1e9 * _TASK_SECONDS / (1 + factor.now.work)))
        return out


def _advance(
    target: Target, plan: SweepPlan, state: ChainState, batches: Ints, kept: Ints
) -> tuple[ChainState, RunLog, float, int, float]:
    """One chain's round. Also returns its nominal seconds, and how far it reached."""
    walker, count, draws = Walker.of(target), len(plan.bias), kept.max() + 1
    state = ChainState(*(np.array(part) for part in state))
    log = RunLog(
        np.zeros((batches[-1] + 1, 2, count)), batches, kept, np.zeros(draws, DRAW),
        np.empty((draws, min(target.room, count)), dtype=np.int32),
    )  # fmt: skip
    seen, slots, candidates = np.zeros((3, count + 1), dtype=np.int64)
    weights, fits = np.zeros(count + lanes.WIDTH), np.zeros(len(plan.powers))
    scratch = Scratch(seen, slots, candidates, weights, fits, np.zeros((2, count)))
    run(walker, plan, state, log, scratch)
    pace = 1.3e-9 if count <= 2000 else 1.9e-9  # the caches hold less of wide data
    seconds = ROUND_SECONDS + pace * (walker.data.now.work + walker.kernel.now.work)
    return state, log, seconds, int(walker.now.widest), float(walker.now.least_rss)
