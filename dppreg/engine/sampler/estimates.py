"""The inclusion probabilities that a trace gives, and their errors."""

from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.blocks import LARGE, RARE, find_blocks
from dppreg.engine.diagnostics import MCSE_TARGET, Precision, standard_errors
from dppreg.engine.sampler.chains import STEPS_PER_SWEEP, Trace
from dppreg.engine.sampler.evidence import Evidence
from dppreg.engine.sampler.moves import FLIPS, SWAPS
from dppreg.engine.sampler.pool import GROUPS, HALVES
from dppreg.support.types import Floats, Ints

#: Fewer draws with a term cannot tell how reweighting moves it, apart from its like.
_FEW_DRAWS = 30
#: A 95% set of equally likely terms leaves out those whose estimates are lowest, and so
#: overstates its probability by this share of their errors' sum: the normal density at
#: its 5% point.
_SELECTION_BIAS = 0.1


@dataclass(frozen=True, eq=False)
class ChainEstimates:
    """What a trace says. Its errors are by term, and then by block of near copies."""

    evidence: Evidence
    inclusion: Floats
    blocks: Ints
    precision: Precision
    #: The parts of the error that come from estimation and from the normaliser.
    from_draws: Floats
    from_normaliser: Floats

    @property
    def tolerated(self) -> Floats:
        """The part of each error that need only meet the target, however cheap the run."""
        sizes = np.bincount(self.blocks)[1:]
        is_small_block = np.append(np.zeros(len(self.blocks), bool), sizes <= LARGE)
        return np.where(is_small_block, self.precision.mcse, self.from_draws)

    @property
    def limited_by_estimation(self) -> bool:
        """Whether the largest error comes mostly from the estimated hyperparameters."""
        worst = self.precision.mcse.argmax()
        return self.from_draws[worst] > 0.9 * self.precision.mcse[worst]


def estimate(trace: Trace, evidence: Evidence) -> ChainEstimates:
    problem, draws = evidence.priors.problem, len(trace.sums) * trace.sweeps
    always = list(problem.space.always)
    blocks = find_blocks(problem, trace.means().mean(axis=0))
    sums = _blend(trace, blocks)
    probs, shift = sums.sum(axis=(0, 1)) / draws, evidence.shift(evidence.best)
    totals = _Totals(blocks, probs)
    from_draws, from_normaliser = _inherited_errors(trace, evidence, sums, totals)
    inherited, count = np.hypot(from_draws, from_normaliser), len(probs)
    precision = Precision.of(
        sums, trace.length, trace.sweeps, trace.sweeps * STEPS_PER_SWEEP, always,
        inherited[:count],
    )  # fmt: skip
    mcse = np.append(
        precision.mcse, np.hypot(totals.errors(trace, sums), inherited[count:])
    )
    all_seen = draws * evidence.pool.chains.plan.rates.min() >= 8
    converged = bool(precision.converged and all_seen and mcse.max() <= MCSE_TARGET)
    inclusion = probs + _pooled(shift, probs, blocks, evidence.pool.counts.sum())
    inclusion[always] = 1
    precision = replace(precision, mcse=mcse, converged=converged)
    return ChainEstimates(
        evidence, inclusion.clip(0, 1), blocks, precision, from_draws, from_normaliser
    )


def _blend(trace: Trace, blocks: Ints) -> Floats:
    """For each term, the mix of its two estimates that varies least.

    Each chain's mix is chosen from the others alone. A choice that saw the chain itself
    would avoid an estimate just when that had one of its rare large values, and so lose
    probability. A block has one mix, since the two estimates agree on its total.
    """
    whole, sums = trace.sweeps // trace.length, trace.sums
    flips, gaps = sums[:, :, FLIPS], sums[:, :, SWAPS] - sums[:, :, FLIPS]
    some_flips, some_gaps = flips[:, :whole], gaps[:, :whole]
    centre = _others(some_flips.sum(axis=1)) / max(whole * (len(sums) - 1), 1)
    along = centre * _others(some_gaps.sum(axis=1))
    along -= _others(np.einsum("cbt,cbt->ct", some_flips, some_gaps))
    square = _others(np.einsum("cbt,cbt->ct", some_gaps, some_gaps))
    for row in *along, *square:
        row[blocks > 0] = np.bincount(blocks, row)[blocks[blocks > 0]]
    gaps *= (along.clip(0, square) / np.maximum(square, 1e-300))[:, None]
    return np.add(gaps, flips, out=gaps)


def _others(by_chain: Floats) -> Floats:
    """For each chain, the sum over the rest."""
    return by_chain.sum(axis=0) - by_chain


def _pooled(shift: Floats, probs: Floats, blocks: Ints, draws: float) -> Floats:
    """Terms that were seldom drawn share their block's shift, by their probabilities.

    Their own shifts are mostly noise, which would take many of them below zero. Those
    in no block share one too.
    """
    few = probs < min(_FEW_DRAWS / draws, RARE)
    total, mass = (np.bincount(blocks, few * x)[blocks] for x in (shift, probs))
    return np.where(few, total * probs / np.maximum(mass, 1e-300), shift)


class _Totals:
    """The blocks' totals, relative to their size if they hold more than one term."""

    def __init__(self, blocks: Ints, probs: Floats) -> None:
        self.members = np.flatnonzero(blocks)
        held = blocks[self.members, None] == np.arange(1, blocks.max() + 1)
        self.is_rare = probs[self.members] < RARE
        self.matrix = held / np.maximum(probs[self.members] @ held, 1)

    def appended(self, values: Floats) -> Floats:
        """Values by term, followed by those of the blocks."""
        return np.concatenate(
            [values, values[..., self.members] @ self.matrix], axis=-1
        )

    def errors(self, trace: Trace, sums: Floats) -> Floats:
        """Of each total, and of the credible set that could be picked from the block."""
        sums = sums[:, :, self.members]
        whole = standard_errors(sums @ self.matrix, trace.length, trace.sweeps)
        each = standard_errors(sums, trace.length, trace.sweeps)
        return np.hypot(whole, _SELECTION_BIAS * (each * self.is_rare) @ self.matrix)


def _inherited_errors(
    trace: Trace, evidence: Evidence, sums: Floats, totals: _Totals
) -> tuple[Floats, Floats]:
    """What reweighting the draws adds to the errors, and an estimated normaliser."""
    shift = totals.appended(evidence.shift(evidence.best))
    from_draws = from_normaliser = 0 * shift
    if evidence.is_reweighted and len(sums) * trace.sweeps >= GROUPS:
        # This error and the chains' own come from the same draws, and tend to add up.
        own = totals.appended(_by_half(trace, sums))
        both = own + totals.appended(evidence.shifts_by_half()) - shift
        from_draws = np.sqrt(np.maximum(np.mean(both**2 - own**2, axis=0), 0))
    if not evidence.is_settled:
        # The maximum is still moving, so it may be out by its last move again.
        from_draws = np.hypot(from_draws, shift)
    if evidence.priors.normaliser.groups:
        shifts = totals.appended(evidence.shifts_by_replicate())
        from_normaliser = np.sqrt(
            (len(shifts) - 1) * shifts.var(axis=0)
        )  # the jackknife
    return np.minimum(from_draws, 0.5), from_normaliser


def _by_half(trace: Trace, sums: Floats) -> Floats:
    """How far the batches of each of a pool's halves put the chains' estimates."""
    starts = np.arange(0, trace.sweeps, trace.length)
    lengths = np.tile(np.diff(starts, append=trace.sweeps), len(sums))
    groups = (lengths.cumsum() - (lengths + 1) // 2) * GROUPS // lengths.sum()
    flat = sums[:, : len(starts)].reshape(len(lengths), -1)
    signs = np.where(HALVES[:, groups], 1.0, -1.0)
    return (signs - (signs @ lengths)[:, None] / lengths.sum()) @ flat / lengths.sum()
