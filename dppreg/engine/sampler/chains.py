"""Several chains that run in short rounds, and the trace that they leave.

Effort is counted in nominal seconds, which the compiled chain adds up from the
arithmetic that it does. No decision looks at a clock, so a seed fixes the result.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dppreg.engine.models import Models
from dppreg.engine.sampler.layout import Density, Record, Tuning, new_walker
from dppreg.engine.sampler.sweeps import run
from dppreg.engine.sampler.target import Targets
from dppreg.engine.tasks import Runner
from dppreg.support.types import Floats, Ints

#: An interrupt waits for a task, so this is the longest that one runs.
_TASK_SECONDS = 0.2
#: What a task costs besides its sweeps.
_OVERHEAD_SECONDS = 2e-4
_TASK_TERMS = 2**22
#: Draws are thinned to this many a chain.
_MOST_DRAWS = 2**15
#: Terms that a sweep sees at random, when it cannot see all.
_NEWCOMERS = 64
_RUNGS = 4


class Piece(NamedTuple):
    """What one task returns. Its draws are those at multiples of the stride."""

    held: Ints
    sweeps: int
    seconds: float
    models: Models
    keys: Ints
    chances: Floats
    flows: Floats
    energy_spread: float


def advance(
    density: Density,
    tuning: Tuning,
    held: Ints,
    seed: int,
    first: int,
    sweeps: int,
    batch_length: int,
    stride: int,
) -> Piece:
    """Continue a chain from its sweep number `first`; no argument is changed."""
    sizes, rungs = len(density.log_a) - 1, np.arange(len(held), dtype=np.int64)
    sweeps, offset = min(sweeps, _TASK_TERMS // (sizes + 32)), first % batch_length
    record = Record(
        terms=np.empty(sweeps * sizes, dtype=np.int32),
        ends=np.zeros(sweeps + 1, dtype=np.int64),
        keys=np.empty(sweeps, dtype=np.int64),
        energies=np.empty((sweeps, len(held))),
        chances=np.zeros(((offset + sweeps - 1) // batch_length + 1, held.shape[1])),
        flows=np.zeros((3, sizes)),
    )
    walker = new_walker(density, tuning, held, seed)
    spare_flows, limit = np.zeros((3, sizes)), _TASK_SECONDS * 1e9
    done = run(
        density, tuning, walker, rungs, record, spare_flows, offset, batch_length, limit
    )
    kept = np.arange(-first % stride, done, stride)
    return Piece(
        held=walker.held[rungs],
        sweeps=done,
        seconds=float(walker.work[0]) / 1e9,
        models=Models(record.terms, record.ends[: done + 1]).take(kept),
        keys=record.keys[kept],
        chances=record.chances[: (offset + done - 1) // batch_length + 1],
        flows=record.flows,
        energy_spread=float(record.energies[:done, 0].std()),
    )


@dataclass(eq=False)
class Trace:
    """All that the chains have drawn from one density. Lists and arrays are by chain.

    `chances` holds sums over batches of `batch_length` sweeps, and the draws are
    every `stride`-th sweep. Both lengths double as the trace grows.
    """

    density: Density
    chances: Floats
    flows: Floats
    models: list[Models]
    keys: list[Ints]
    sweeps: int = 0
    batch_length: int = 1
    stride: int = 1
    seconds: float = 0.0
    energy_spread: float = 0.0

    def make_room(self, sweeps: int) -> None:
        """Coarsen until a trace of this many sweeps fits."""
        half = self.chances.shape[1] // 2
        while sweeps > 2 * half * self.batch_length:
            self.chances[:, :half] = self.chances[:, ::2] + self.chances[:, 1::2]
            self.chances[:, half:] = 0
            self.batch_length *= 2
        while sweeps > _MOST_DRAWS * self.stride:
            self.models = [m.take(np.arange(0, len(m), 2)) for m in self.models]
            self.keys = [keys[::2] for keys in self.keys]
            self.stride *= 2

    @property
    def inclusion(self) -> Floats:
        """The Rao-Blackwellised probability of each optional term."""
        return self.chances.sum(axis=(0, 1)) / (self.sweeps * len(self.chances))


@dataclass(eq=False)
class Bench:
    """What all the chains of one fit share."""

    targets: Targets
    runner: Runner
    rng: np.random.Generator
    #: Nominal seconds so far.
    spent: float = 0.0


@dataclass(eq=False)
class Chains:
    """The chains' current models, by chain, rung and term, and their tuning."""

    bench: Bench
    held: Ints
    tuning: Tuning
    #: The cost of the last sweeps, for one sweep of every chain.
    sweep_seconds: float = 1e-4
    _inclusion: Floats = field(default_factory=lambda: np.zeros(1))

    @classmethod
    def empty(cls, bench: Bench, count: int) -> "Chains":
        """Chains at the smallest model."""
        space = bench.targets.problem.space
        held = np.zeros((count, 1, space.n_terms), dtype=np.uint8)
        held[:, :, list(space.always)] = 1
        tuning = Tuning(np.empty(0), bench.targets.all_terms, np.ones(1), 0.0, 16)
        chains = cls(bench, held, tuning)
        chains._set_rates(np.zeros(space.n_terms))
        return chains

    @property
    def sweeps_to_see_all(self) -> int:
        return int(1 / self.tuning.rates.min(initial=1.0))

    def sweeps_in(self, seconds: float, least: int, most: int) -> int:
        """The number of sweeps that would cost about this much."""
        return max(least, min(most, int(seconds / self.sweep_seconds)))

    def start(self, density: Density, sweeps: int, batches: int = 2) -> Trace:
        """A new trace of this density."""
        count, _, n_terms = self.held.shape
        trace = Trace(
            density,
            np.zeros((count, batches, n_terms)),
            np.zeros((count, 3, len(density.log_a) - 1)),
            [Models.of([])] * count,
            [np.empty(0, dtype=np.int64)] * count,
        )
        self.extend(trace, sweeps)
        return trace

    def extend(self, trace: Trace, sweeps: int) -> None:
        """Add this many sweeps of each chain to the trace."""
        bench, goal, before = self.bench, trace.sweeps + sweeps, trace.seconds
        trace.make_room(goal)
        held, count = self.held.copy(), len(self.held)
        done = [trace.sweeps] * count
        pieces: list[list[Piece]] = [[] for _ in range(count)]
        while active := [c for c in range(count) if done[c] < goal]:
            seeds = bench.rng.integers(2**63, size=count).tolist()
            tasks = [
                (trace.density, self.tuning, held[c], seeds[c], done[c], goal - done[c])
                + (trace.batch_length, trace.stride)
                for c in active
            ]
            costs = [(goal - done[c]) * self.sweep_seconds / count for c in active]
            seconds = float(np.minimum(costs, _TASK_SECONDS).sum())
            results = list(bench.runner.map(advance, tasks, len(tasks), seconds))
            for c, piece in zip(active, results, strict=True):
                batch = done[c] // trace.batch_length
                trace.chances[c, batch : batch + len(piece.chances)] += piece.chances
                trace.flows[c] += piece.flows
                trace.seconds += piece.seconds
                bench.spent += piece.seconds + _OVERHEAD_SECONDS
                held[c], done[c] = piece.held, done[c] + piece.sweeps
                pieces[c].append(piece._replace(chances=np.empty(0)))
        for c, some in enumerate(pieces):
            trace.models[c] = Models.join([trace.models[c], *(p.models for p in some)])
            trace.keys[c] = np.concatenate([trace.keys[c], *(p.keys for p in some)])
        if sweeps:
            spreads = [some[0].energy_spread for some in pieces]
            trace.energy_spread = float(np.mean(spreads))
            self.sweep_seconds = max(trace.seconds - before, 1e-9) / sweeps
        self.held, trace.sweeps = held, goal

    def tune(self, trace: Trace) -> None:
        """Suit the sweeps to what the trace found. Never done within a final trace."""
        size = float(trace.inclusion.sum())
        odds = (size + 0.5) / (len(trace.density.optional) - size + 0.5)
        length = min(int(2 * size) + 6, 200)
        self.tuning = self.tuning._replace(length=length, log_odds=float(np.log(odds)))
        self._set_rates(trace.inclusion)

    def _set_rates(self, inclusion: Floats) -> None:
        rates = np.ones(len(inclusion))
        if not self.tuning.all_terms:
            self._inclusion = known = (self._inclusion + inclusion) / 2
            # Likely terms are always there, as far as a few dozen places allow.
            wanted = np.minimum(30 * known, 1)
            room = _NEWCOMERS + 2 * known.sum()
            if wanted.sum() > room:
                wanted = np.maximum(wanted * (room / wanted.sum()), known)
            rates = np.minimum(wanted + _NEWCOMERS / len(self.bench.targets.X), 1)
        self.tuning = self.tuning._replace(rates=rates)

    def temper(self, trace: Trace) -> None:
        """Give each chain a ladder of hotter copies."""
        # Neighbours exchange about half the time when their powers differ by one
        # over the standard deviation of the log density.
        step = min(1.2 / max(trace.energy_spread, 1e-9), 0.8)
        self.tuning = self.tuning._replace(betas=np.exp(-step * np.arange(_RUNGS)))
        self.held = np.repeat(self.held[:, :1], _RUNGS, axis=1)
        self.sweep_seconds *= _RUNGS

    def drop_impossible(self, shape: float, log_a: Floats) -> None:
        """Send any model that this prior rules out back to the smallest."""
        targets = self.bench.targets
        rows = self.held.reshape(-1, self.held.shape[-1]).copy()
        models = Models.sized(np.nonzero(rows)[1], rows.sum(axis=1, dtype=np.int64))
        lost = ~(log_a[models.sizes] + targets.log_dets(models, shape) > -np.inf)
        rows[np.ix_(np.flatnonzero(lost), targets.flat.optional)] = 0
        self.held = rows.reshape(self.held.shape)
