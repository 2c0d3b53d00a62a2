"""Monte Carlo error, effective sample size and R-hat, from sums over batches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dppreg.support.types import Floats

#: Terms to one pass, so that thousands of them need little memory.
_CHUNK = 512
#: A run has converged when no inclusion probability has a larger standard error or
#: R-hat. Chains with fewer draws cannot show that they have.
MCSE_TARGET = 0.01
RHAT_TARGET = 1.05
LEAST_SWEEPS = 64


@dataclass(frozen=True, eq=False)
class Precision:
    """How precise a sampled posterior is. The arrays are by term."""

    mcse: Floats
    ess: Floats
    rhat: Floats
    chains: int
    steps: int
    converged: bool

    @classmethod
    def of(
        cls,
        sums: Floats,
        length: int,
        sweeps: int,
        steps: int,
        always: Sequence[int],
        inherited: Floats | float = 0.0,
    ) -> "Precision":
        """From sums by chain, batch and term, over batches of `length` sweeps.

        `inherited` is the error that estimated hyperparameters pass on.
        """
        chains = len(sums)
        own, rhat = (
            standard_errors(sums, length, sweeps),
            split_rhat(sums, length, sweeps),
        )
        # A model that no chain has met may well have the weight of one draw.
        mcse = np.hypot(np.maximum(own, 1 / (chains * sweeps)), inherited)
        mcse[list(always)] = 0
        inclusion = np.minimum(sums.sum(axis=(0, 1)) / (chains * sweeps), 1)
        ess = effective_sizes(inclusion, own, chains * steps)
        small = mcse.max() <= MCSE_TARGET and rhat.max() <= RHAT_TARGET
        return cls(
            mcse, ess, rhat, chains, steps, bool(small and sweeps >= LEAST_SWEEPS)
        )


def _batches(sums: Floats, length: int, sweeps: int) -> tuple[Floats, Floats]:
    """The batches in use, by chain, batch and term, and their numbers of sweeps."""
    counts = np.diff(np.append(np.arange(0, sweeps, length), sweeps)).astype(float)
    return sums[:, : len(counts)], counts


def standard_errors(sums: Floats, length: int, sweeps: int) -> Floats:
    """Of each term's mean over all chains, by Geyer's initial positive sequence.

    Deviations are from the mean of all chains. So chains that are stuck in different
    places look perfectly autocorrelated, and count as one draw each.
    """
    sums, counts = _batches(sums, length, sweeps)
    chains, batches, n_terms = sums.shape
    if chains * batches < 2:
        return np.full(n_terms, np.nan)
    variances = np.empty(n_terms)
    for first in range(0, n_terms, _CHUNK):
        some = sums[:, :, first : first + _CHUNK]
        gaps = some - counts[:, None] * some.sum(axis=(0, 1)) / (chains * sweeps)
        power = (np.abs(np.fft.rfft(gaps, 2 * batches, axis=1)) ** 2).sum(axis=0)
        lags = np.fft.irfft(power, axis=0)[: batches + batches % 2]
        lags[batches:] = 0
        pairs = np.minimum.accumulate(np.maximum(lags[::2] + lags[1::2], 0))
        total = np.maximum(2 * pairs.sum(axis=0) - lags[0], lags[0])
        # The mean was estimated from the same draws, which takes one of them away.
        draws = chains * batches * lags[0] / np.maximum(total, 1e-300)
        variances[first : first + _CHUNK] = total / (1 - 1 / np.maximum(draws, 2))
    return np.sqrt(variances) / (chains * sweeps)


def effective_sizes(inclusion: Floats, errors: Floats, most: float) -> Floats:
    """How many independent models would give these errors, up to `most`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = inclusion * (1 - inclusion) / errors**2
    return np.where(errors < 1e-12, most, np.clip(sizes, 1, most))


def split_rhat(sums: Floats, length: int, sweeps: int) -> Floats:
    """R-hat of each term's indicator, with every chain cut in two."""
    sums, counts = _batches(sums, length, sweeps)
    half = len(counts) // 2
    if not half:
        return np.full(sums.shape[2], np.nan)
    parts = slice(half), slice(half, None)
    means = np.concatenate([sums[:, p].sum(axis=1) / counts[p].sum() for p in parts])
    within = np.maximum(means * (1 - means), 0).mean(axis=0)
    return np.sqrt(1 + means.var(axis=0, ddof=1) / (within + 1e-12))
