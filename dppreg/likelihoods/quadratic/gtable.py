"""The normal likelihood's integrals over a prior on g.

A model enters them only through k and RSS. So they are tabulated once, for each k,
as piecewise polynomials in x = 1 + (dof / 4) (1 / RSS - 1). The pieces cut each
octave of x into 16, so a piece is found from the bits of x without a logarithm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.likelihoods.gpriors import MAX_G, GPrior
from dppreg.support import lanes
from dppreg.support.jit import inlined
from dppreg.support.lanes import Lanes, if_above, larger
from dppreg.support.types import Floats, Ints

PIECE_BITS = 4
#: Coefficients to a piece, constant first, in the position within it, from -1/2 to 1/2.
ORDER = 8
NODES = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER) / 2
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True)).T
_GROUP = 12
NO_TABLE: Floats = np.empty((0, 0, ORDER))


def rounded_bounds(max_k: int, min_rss: float) -> tuple[int, float]:
    """The `max_k` and `floor` of a table that will serve other models like these."""
    floor = 2.0 ** np.floor(np.log2(max(0.99 * min_rss, 1 / MAX_G)))
    return max_k // _GROUP * _GROUP + _GROUP - 1, max(float(floor), 1 / MAX_G)


def look_up(table: Floats, rate: float, floor: float, k: Ints, rss: Floats) -> Floats:
    """Read one of a `GTable`'s arrays; `rate` is half the degrees of freedom."""
    fraction, exponent = np.frexp(1 + rate / 2 * (1 / np.clip(rss, floor, 1) - 1))
    position, piece = np.modf((2 * fraction + exponent - 2) * 2**PIECE_BITS)
    coefficients = np.moveaxis(table[k, piece.astype(np.intp)], -1, 0)
    return np.polynomial.polynomial.polyval(position - 0.5, coefficients, tensor=False)


@inlined
def look_up_lanes(
    table: Floats, rate: float, floor: float, k: Lanes, rss: Lanes
) -> Lanes:
    """The same in a kernel, where a k too large and an RSS of NaN stay in range."""
    x = larger(1.0 + rate / 2 * (1.0 / larger(rss, floor) - 1.0), 1.0)
    row = if_above(len(table), k, k, 0.0) * table.shape[1] + lanes.piece(x, PIECE_BITS)
    return lanes.polynomial(table, row, lanes.position(x, PIECE_BITS))


@dataclass(frozen=True, eq=False)
class GTable:
    """For models of up to `max_k` columns.

    RSS is raised to `floor`: an exact fit would have an infinite Bayes factor.
    """

    prior: GPrior
    #: The prior on g sees n and the number of coefficients with a flat prior; the
    #: likelihood sees only the degrees of freedom, or T / sigma^2 if that is `known`.
    n: int
    flat: int
    dof: float
    max_k: int
    floor: float
    known: bool = False

    @cached_property
    def log_bayes_factors(self) -> Floats:
        """Coefficients of log p(y | model), of shape (max_k + 1, pieces, ORDER)."""
        logs = self._log_integrals(0)
        logs[0] = -self.dof / 2 if self.known else 0.0
        return _interpolate(logs)

    @cached_property
    def shrinkage_moments(self) -> Floats:
        """Likewise for the posterior means of u = 1 / (1 + g) and of u squared."""
        base = self._log_integrals(0)
        return np.stack(
            [_interpolate(np.exp(self._log_integrals(i) - base)) for i in (1, 2)]
        )

    def posterior(self, k: int | Ints, rss: Floats) -> tuple[Floats, Floats]:
        """A grid of log u, and with a row for each model its posterior mass there.

        If each model has its own k, it has its own row of the grid too.
        """
        log_u = self._grid[0] - self._log_least[k, None]
        logs = self._log_fit(np.maximum(rss, self.floor), log_u) + self._grid[1]
        logs += np.asarray(k)[..., None] / 2 * log_u
        mass = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -600))
        return log_u, mass / mass.sum(axis=1, keepdims=True)

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """log u and the log prior mass, on a trapezoid rule in log g."""
        step = min(self.prior.step, 0.9 / np.sqrt(self.max_k + 5))
        high = np.log(max(self.n, self.dof) / self.floor) + 32
        log_g = np.arange(-34 - np.log(self.max_k + 1), high, step)
        log_u, density = -np.logaddexp(0, log_g), self.prior.log_density(log_g, self.n)
        # The largest model that explains nothing favours the smallest g.
        worst = density + self.max_k / 2 * log_u
        first = np.argmax(worst > worst.max() - 50)
        return log_u[first:], density[first:] + np.log(step)

    @cached_property
    def _log_least(self) -> Floats:
        return self.prior.log_least(np.arange(self.max_k + 1), self.n, self.flat)

    def _log_fit(self, rss: Floats, log_u: Floats) -> Floats:
        q = rss[:, None] + (1 - rss[:, None]) * np.exp(log_u)
        return -self.dof / 2 * (q if self.known else np.log(q))

    def _log_integrals(self, power: int) -> Floats:
        """log of the integral of u**power times the likelihood, at every node."""
        octaves = np.log2(1 + self.dof / 4 * (1 / self.floor - 1))
        piece = np.arange((int(octaves) + 1) << PIECE_BITS)[:, None]
        octave, within = np.divmod(piece, 2**PIECE_BITS)
        x = 2.0**octave * (1 + (within + 0.5 + NODES) / 2**PIECE_BITS)
        rss = 1 / (1 + (x.ravel() - 1) * 4 / self.dof)
        # Neighbouring k share their exponentials; too many at once would underflow.
        group, groups = 1 if self._log_least.any() else _GROUP, []
        for first in range(0, self.max_k + 1, group):
            if not first or group == 1:
                log_u = self._grid[0] - self._log_least[first]
                fit = self._log_fit(rss, log_u) + self._grid[1]
                factors = np.exp(np.arange(group)[:, None] / 2 * log_u)
            logs = fit + (first / 2 + power) * log_u
            top = logs.max(axis=1)
            terms = np.exp(np.maximum(logs - top[:, None], -600))
            groups.append(np.log(factors @ terms.T) + top)
        return np.concatenate(groups)[: self.max_k + 1].reshape(-1, len(piece), ORDER)


def _interpolate(values: Floats) -> Floats:
    # The level is taken out first, or its rounding would leak into the high powers.
    level = values.mean(axis=-1)
    coefficients = (values - level[..., None]) @ TO_COEFFICIENTS
    coefficients[..., 0] += level
    return coefficients
