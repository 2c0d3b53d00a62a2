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

After the warm-up these *moves* take turns with `jumps`, each of which is a step too.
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
from dppreg.engine.glm.jumps import Jumps
from dppreg.engine.glm.proposal import Proposal
from dppreg.engine.problem import LossProblem
from dppreg.likelihoods.laplace.likelihood import Laplace, ModelError
from dppreg.likelihoods.laplace.newton import MOMENTS, Work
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
#: Jumps come in runs of this many, once there are so many past models to learn from.
_JUMPS, _LEAST_PAST = 32, 500
#: Jumps get as much time as moves if this share of them is accepted, and in proportion
#: within these bounds. Only moves can find what the past has not seen.
_EVEN, _ODDS = 0.1, (0.05, 3.0)
#: A jump of this log probability will be drawn again.
_RECURRING = math.log(5e-4)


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
    def chances(self) -> Callable[[Model], tuple[Floats, int]]:
        kept = 16 + 2**23 // (self.space.n_terms + 64)
        return lru_cache(kept)(Proposal(self.likelihood, self.prior).cumulative)

    def fit_seconds(self, model: Model) -> float:
        columns = sum(self.space.widths[term] for term in model) + 1
        return FIT_SECONDS + self.likelihood.seconds(columns)

    def test_seconds(self, base: Model, fits: int = 0) -> float:
        """A rough fit takes about half as long as the chain's."""
        columns = sum(self.space.widths[term] for term in base)
        cells = self.problem.table.columns.size + 100 * len(self.problem.table.y)
        rough = fits * self.likelihood.seconds(columns + 1) / 2
        return 5 * FIT_SECONDS + 1e-10 * cells * (columns + 8) + rough

    def step_seconds(self, model: Model) -> float:
        return self.fit_seconds(model) + self.test_seconds(model)

    def learn(self, past: list[Model], acceptance: float) -> tuple[Jumps, float]:
        """With the share of the steps that are to be jumps."""
        some = past[:: 1 + len(past) // 100]
        odds = sum(map(self.step_seconds, some)) / sum(map(self.fit_seconds, some))
        odds *= np.clip(acceptance / _EVEN, *_ODDS) * (len(past) >= _LEAST_PAST)
        return Jumps.of(past, self.space.n_terms, self.space.always), odds / (1 + odds)

    def walk(
        self, model: Model, last: Any, steps: int, learnt: Any, seed: int
    ) -> Piece:
        """Runs of jumps and of moves take turns."""
        rng, (jumps, share) = np.random.default_rng(seed), learnt or (None, 0)
        count = min(round(share * steps), steps - 1)
        if not (jumps and count):
            return self.move(model, last, steps, jumps and jumps.shares, rng)
        drawn, runs = jumps.draw(count, rng), min(-(-count // _JUMPS), steps - count)
        logs, seconds, once = self._log_weights(drawn, jumps)
        walk: list[Model] = []
        failures, accepted = 0.0, 0
        for i in range(runs):
            first, now = model, self.log_density(model) - jumps.log_probs([model])[0]
            for other in drawn[i::runs]:
                if logs.get(other, -np.inf) - now > -rng.exponential():
                    model, now, accepted = other, logs[other], accepted + 1
                walk.append(model)
            last = last if model == first else self._state_at(model, last, rng)
            piece = self.move(
                model, last, (steps - count + i) // runs, jumps.shares, rng
            )
            model, last = piece.models[-1], piece.state
            walk, once = walk + piece.models, once | piece.once
            seconds += piece.seconds + 2 * self.fit_seconds(model)
            # Jumps seldom try what the chains could not score, so the moves stand for all.
            failures += piece.failures * steps / (steps - count)
        held = [m for m in sorted(set(walk)) if logs.get(m, -np.inf) > -np.inf]
        densities = jumps.log_probs(held) + [logs[model] for model in held]
        known = tuple(zip(held, densities.tolist(), strict=True))
        return Piece(walk, last, seconds, once, failures, (accepted, count), known)

    def _log_weights(
        self, drawn: list[Model], jumps: Jumps
    ) -> tuple[dict[Model, float], float, dict[Any, float]]:
        """Of the allowed models, density over proposal; and the costs, as in a `Piece`."""
        models = sorted(filter(self.space.allows, set(drawn)))
        chances = dict(zip(models, jumps.log_probs(models).tolist(), strict=True))
        # Fits side by side are quicker, but depend on their company and so are not kept.
        logs = {m: self.log_density(m) for m in models if chances[m] > _RECURRING}
        once = {("fit", model): self.fit_seconds(model) for model in logs}
        if rare := [model for model in models if model not in logs]:
            found = log_evidences(self.likelihood, rare) + self.prior.log_probs(rare)
            logs.update(zip(rare, found.tolist(), strict=True))
        seconds = len(drawn) * STEP_SECONDS + sum(map(self.fit_seconds, rare))
        return {m: logs[m] - chances[m] for m in models}, seconds, once

    def _state_at(self, model: Model, last: Any, rng: np.random.Generator) -> Any:
        """The `Piece.state` after a jump."""

    def move(
        self,
        model: Model,
        last: Any,
        steps: int,
        shares: Floats | None,
        rng: np.random.Generator,
    ) -> Piece:
        """`shares` are the inclusion probabilities so far."""
        space = self.space
        forced, none = set(space.always), space.n_terms
        often = (
            range(none)
            if shares is None
            else np.flatnonzero(shares >= _CORE_SHARE).tolist()
        )
        core, walk, tested, fitted = set(often).union(*space.parents), [], {}, set()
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
                chances, tested[key] = self.chances(key)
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
        once = {("test", b): self.test_seconds(b, fits) for b, fits in tested.items()}
        once |= {("fit", model): self.fit_seconds(model) for model in fitted}
        return Piece(walk, None, steps * STEP_SECONDS, once, failures)

    def _log_evidence(self, model: Model) -> float:
        return log_evidences(self.likelihood, [model])[0]


class CompiledChain(InformedChain):
    """Its steps are runs of `moves`."""

    thread_seconds = 0.0

    def step_seconds(self, model: Model) -> float:
        size, rows = len(model) + 2, len(self.problem.table.y) + 60
        return _MOVES * rows * (2e-8 + 4.5e-9 * size + 1.5e-10 * size * size)

    def _state_at(self, model: Model, last: Any, rng: np.random.Generator) -> Any:
        """Draw g and the shape given the model. The nodes of the integral over g serve,
        since they integrate any smooth function of it as well as they do the evidence."""
        try:
            by_g = self.likelihood.fit([model], _TOLERANCE, 1, True).by_node[0]
        except ModelError:  # its coefficients need more precision than its evidence did
            return last
        both = by_g, self.prior.log_by_node([model])[:, 0]
        return [(logs + rng.gumbel(size=len(logs))).argmax() for logs in both], last[1]

    def move(
        self,
        model: Model,
        last: Any,
        steps: int,
        shares: Floats | None,
        rng: np.random.Generator,
    ) -> Piece:
        space, table, grid = self.space, self.problem.table, self.likelihood.grid
        depth = self._prior.log_a.shape[1]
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
        work.notes[MOMENTS] = False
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
