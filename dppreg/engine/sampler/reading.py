"""The inclusion probabilities that a trace gives, and their errors."""

from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.diagnostics import Precision
from dppreg.engine.sampler.chains import STEPS_PER_SWEEP, Trace
from dppreg.engine.sampler.evidence import Evidence
from dppreg.engine.sampler.pool import GROUPS, HALVES
from dppreg.support.types import Floats


@dataclass(frozen=True, eq=False)
class Reading:
    """What a trace says, by term."""

    evidence: Evidence
    inclusion: Floats
    precision: Precision
    #: The parts of the error that come from estimation and from the normaliser.
    from_draws: Floats
    from_normaliser: Floats

    @property
    def limited_by_estimation(self) -> bool:
        """Whether the largest error comes mostly from the estimated hyperparameters."""
        worst = self.precision.mcse.argmax()
        return self.from_draws[worst] > 0.9 * self.precision.mcse[worst]


def read(trace: Trace, evidence: Evidence) -> Reading:
    sums, draws = _blend(trace), len(trace.sums) * trace.sweeps
    always, best = list(evidence.priors.problem.space.always), evidence.best
    inclusion = sums.sum(axis=(0, 1)) / draws + (shift := evidence.shift(best))
    inclusion[always] = 1
    from_draws = from_normaliser = 0 * shift
    if evidence.wanted.free and draws >= GROUPS:
        from_draws = evidence.error_from_draws(_by_half(trace, sums))
    if not (evidence.overlap > 0.4 and best.enclosed):
        # The maximum is still moving, so it may be out by its last move again.
        from_draws = np.hypot(from_draws, shift)
    from_draws = np.minimum(from_draws, 0.5)
    if evidence.priors.normaliser.groups:
        from_normaliser = evidence.error_from_normaliser()
    precision = Precision.of(
        sums, trace.length, trace.sweeps, trace.sweeps * STEPS_PER_SWEEP, always,
        np.hypot(from_draws, from_normaliser),
    )  # fmt: skip
    if draws * evidence.pool.chains.plan.rates.min() < 8:  # some terms were never seen
        precision = replace(precision, converged=False)
    return Reading(
        evidence, inclusion.clip(0, 1), precision, from_draws, from_normaliser
    )


def _blend(trace: Trace) -> Floats:
    """For each term, the mix of its two estimates that varies least.

    Each chain's mix is chosen from the others, so that the choice brings no bias.
    """
    whole, sums = trace.sweeps // trace.length, trace.sums
    flips, gaps = sums[:, :, 0], sums[:, :, 1] - sums[:, :, 0]
    centred = flips[:, :whole] - flips[:, :whole].mean(axis=(0, 1))
    along = -np.einsum("cbt,cbt->ct", centred, gaps[:, :whole])
    square = np.einsum("cbt,cbt->ct", gaps[:, :whole], gaps[:, :whole])
    mix = (along.sum(axis=0) - along) / np.maximum(square.sum(axis=0) - square, 1e-300)
    gaps *= mix.clip(0, 1)[:, None]
    return np.add(gaps, flips, out=gaps)


def _by_half(trace: Trace, sums: Floats) -> Floats:
    """How far the batches of each of a pool's halves put the chains' estimates."""
    starts = np.arange(0, trace.sweeps, trace.length)
    lengths = np.tile(np.diff(starts, append=trace.sweeps), len(sums))
    groups = (lengths.cumsum() - (lengths + 1) // 2) * GROUPS // lengths.sum()
    flat = sums[:, : len(starts)].reshape(len(lengths), -1)
    signs = np.where(HALVES[:, groups], 1.0, -1.0)
    return (signs - (signs @ lengths)[:, None] / lengths.sum()) @ flat / lengths.sum()
