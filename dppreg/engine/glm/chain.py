"""A chain whose proposals are informed by score tests of every term.

A step leaves out one of the model's terms, or with probability one half none. That
gives the *base*, and it then draws a term to add to the base, or none. Given a base of
k terms the exact chances would be proportional to

    p(base | y)    and    p(base + term | y) / (k + 1),

which would take a fit for each term. Score tests at the base's mode give them roughly,
in one product of matrices. So they make the proposal, and Metropolis and Hastings' rule
corrects it with one fit. The posterior that is sampled is Laplace's.

Among thousands of terms most bases are new, but only by a term or two of noise. So the
tests are made at the base's *core*, its terms that the chains often hold, and kept.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dppreg.engine.general.chain import (
    FIT_SECONDS,
    STEP_SECONDS,
    Piece,
    PlainChain,
    toggled,
)
from dppreg.engine.glm import moves
from dppreg.engine.glm.proposal import Proposal
from dppreg.engine.problem import LossProblem
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.newton import Work
from dppreg.priors.space import Model
from dppreg.support import lanes
from dppreg.support.types import Floats

#: Bounds on the error of a log evidence, far below the chains' own. That of a move is
#: only Newton's, and is seldom approached.
_TOLERANCE, _MOVE_TOLERANCE = 0.004, 0.03
#: The share of the steps that may change several terms, where some need others.
_PLAIN_SHARE = 0.1
#: A term is of the core if this share of the steps have held it.
_CORE_SHARE = 0.02
#: A compiled step makes so many moves, and each tests so many terms.
_MOVES, _TESTED = 32, 16
#: A term is tested in proportion to its probability, up to this one.
_MOST_WORTH = 0.05


def log_evidences(likelihood: Laplace, models: Sequence[Model]) -> Floats:
    """As precisely as a sampler needs them; NaN where Newton's method failed."""
    found = likelihood.fit(models, _TOLERANCE)
    idle = list(map(likelihood.has_idle_term, models, found.rank.tolist()))
    logs = np.where(found.failed, np.nan, likelihood.relative(found, bounds=True))
    return np.where(idle, -np.inf, logs)


class InformedChain(PlainChain):
    problem: LossProblem
    likelihood: Laplace  # type: ignore[assignment]

    @cached_property
    def chances(self) -> Callable[[Model], Floats]:
        kept = 16 + 2**23 // (self.space.n_terms + 64)
        return lru_cache(kept)(Proposal(self.likelihood, self.prior).cumulative)

    def fit_seconds(self, model: Model) -> float:
        columns = sum(self.space.widths[term] for term in model) + 1
        return FIT_SECONDS + self.likelihood.seconds(columns)

    def test_seconds(self, base: Model) -> float:
        columns = sum(self.space.widths[term] for term in base)
        cells = self.problem.table.columns.size + 100 * len(self.problem.table.y)
        return 5 * FIT_SECONDS + 1e-10 * cells * (columns + 8)

    def step_seconds(self, model: Model) -> float:
        return self.fit_seconds(model) + self.test_seconds(model)

    def walk(
        self, model: Model, last: Any, steps: int, shares: Floats | None, seed: int
    ) -> Piece:
        space, rng = self.space, np.random.default_rng(seed)
        forced, none = set(space.always), space.n_terms
        often = (
            range(none)
            if shares is None
            else np.flatnonzero(shares >= _CORE_SHARE).tolist()
        )
        core, walk, tested, fitted = set(often).union(*space.parents), [], set(), set()
        failures = 0
        for kind, which, where, luck in rng.random((steps, 4)).tolist():
            other, log_ratio = model, 0.0
            optional = [term for term in model if term not in forced]
            place = int(2 * which * len(optional))
            old = optional[place] if place < len(optional) else none
            needed = any(old in space.parents[term] for term in optional)
            if space.has_heredity and kind < _PLAIN_SHARE:
                other = tuple(sorted({*model} ^ toggled(space, model, rng)))
            elif (optional or which >= 0.5) and not needed:
                base = tuple(term for term in model if term != old)
                key = tuple(term for term in base if term in core)
                tested.add(key)
                chances = self.chances(key)
                new = int(chances.searchsorted(where, "right")) - 1
                if new not in base:
                    other = base if new == none else tuple(sorted((*base, new)))
                back, forth = (chances[j + 1] - chances[j] for j in (old, new))
                ways = (len(base) - len(forced) + 1) ** ((new == none) - (old == none))
                log_ratio = math.log(back / forth * ways)
            if other != model:
                fitted.add(other)
                log_ratio += self.log_density(other) - self.log_density(model)
                failures += math.isnan(log_ratio)
                model = other if math.log1p(-luck) < log_ratio else model
            walk.append(model)
        once = {("test", base): self.test_seconds(base) for base in tested}
        once |= {("fit", model): self.fit_seconds(model) for model in fitted}
        return Piece(walk, None, steps * STEP_SECONDS, once, failures)

    def _log_evidence(self, model: Model) -> float:
        return log_evidences(self.likelihood, [model])[0]


class CompiledChain(InformedChain):
    """Its steps are runs of `moves`."""

    thread_seconds = 0.0

    def step_seconds(self, model: Model) -> float:
        size, rows = len(model) + 2, len(self.problem.table.y) + 60
        return _MOVES * rows * (3e-8 + 8e-9 * size + 2e-10 * size * size)

    def walk(
        self, model: Model, last: Any, steps: int, shares: Floats | None, seed: int
    ) -> Piece:
        space, table, grid = self.space, self.problem.table, self.likelihood.grid
        rng, depth = np.random.default_rng(seed), self._prior.log_a.shape[1]
        worth = (
            np.zeros(space.n_terms)
            if shares is None
            else np.minimum(shares, _MOST_WORTH)
        )
        counts = np.rint(3 + 6 * worth / max(worth.mean(), 1e-12)).astype(np.intp)
        urn = np.repeat(np.arange(space.n_terms), counts)
        prior = self._prior._replace(log_draws=np.log(_TESTED * counts / len(urn)))
        terms, rows = np.zeros(depth, dtype=np.int64), np.zeros((3, len(table.y)))
        terms[: len(model)] = space.in_order(model)
        places = np.array([len(model), grid.log_mass.argmax(), len(prior.ridges) // 2])
        if last is not None:
            places[1:], rows[0] = last
        directions = np.empty((depth, prior.roots.shape[1] + depth + lanes.WIDTH))
        state = moves.State(
            terms, len(space.always), places.astype(np.int64), rows[0],
            np.empty(_TESTED), directions, rows[1], rows[2],
        )  # fmt: skip
        count, out = steps * _MOVES, np.empty((steps, depth + 1), dtype=np.int64)
        draws = urn[rng.integers(len(urn), size=(count, _TESTED))]
        work, randoms = Work.of(table, depth, 2), rng.random((count, 4))
        failures = moves.run(
            table, grid, prior, work, state, _MOVE_TOLERANCE, randoms, draws, out
        )
        models = [tuple(sorted(row[1 : 1 + row[0]].tolist())) for row in out]
        seconds = sum(map(self.step_seconds, models))
        return Piece(
            models, (state.places[1:], state.shift), seconds, {}, failures / _MOVES
        )

    @cached_property
    def _prior(self) -> moves.Prior:
        space, matrices = self.space, self.prior.matrices
        arrays, scales = zip(*(matrix.factored for matrix in matrices), strict=True)
        padding = (0, 0), (0, -len(arrays[0]) % lanes.WIDTH)
        roots, by_node = (
            np.ascontiguousarray(np.pad(a, padding)) for a in (arrays[0].T, scales)
        )
        ridges = np.array([matrix.ridge for matrix in matrices], dtype=float)
        odds = np.array(space.log_odds or np.zeros(space.n_terms))
        # More terms than the data's rank would leave one idle.
        log_a = np.array(self.prior.log_a[:, : len(self.problem.data.y) + 1], order="C")
        return moves.Prior(roots, by_node, ridges, log_a, odds, odds)
