"""Integrals over g, for the hyper-g and Zellner-Siow priors.

A model enters them only through k and RSS. So they are tabulated once, for each k,
as piecewise polynomials in x = 1 + (dof / 4) (1 / RSS - 1). The pieces cut each
octave of x into 16, so a piece is found from the bits of x without a logarithm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.engine.hyper import MAX_G
from dppreg.support.types import Floats, Ints

PIECE_BITS = 4
#: Coefficients to a piece, constant first, in the position within it, from -1/2 to 1/2.
ORDER = 8
NODES = np.cos(np.pi * (np.arange(ORDER) + 0.5) / ORDER) / 2
TO_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True)).T
_GROUP = 12
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False)
class GPrior:
    """A named prior on g, for models of up to `max_k` columns and RSS >= `min_rss`."""

    name: str
    n: int
    dof: int
    max_k: int
    min_rss: float

    @property
    def floor(self) -> float:
        """RSS is raised to this: an exact fit would have an infinite Bayes factor."""
        return max(0.99 * self.min_rss, 1 / MAX_G)

    @cached_property
    def log_bayes_factors(self) -> Floats:
        """Coefficients of log p(y | model), of shape (max_k + 1, pieces, ORDER)."""
        logs = self._log_integrals(0)
        logs[0] = 0.0
        return _interpolate(logs)

    @cached_property
    def shrinkage_moments(self) -> Floats:
        """Likewise for the posterior means of u = 1 / (1 + g) and of u squared."""
        base = self._log_integrals(0)
        return np.stack(
            [_interpolate(np.exp(self._log_integrals(i) - base)) for i in (1, 2)]
        )

    def log_bayes_factor(self, k: Ints, rss: Floats) -> Floats:
        x = 1 + self.dof / 4 * (1 / np.clip(rss, self.floor, 1) - 1)
        fraction, exponent = np.frexp(x)
        position, piece = np.modf((2 * fraction + exponent - 2) * 2**PIECE_BITS)
        coefficients = self.log_bayes_factors[k, piece.astype(np.intp)]
        return np.polynomial.polynomial.polyval(
            position - 0.5, np.moveaxis(coefficients, -1, 0), tensor=False
        )

    def posterior_nodes(
        self, k: int, rss: Floats, budget: int
    ) -> tuple[Floats, Floats]:
        """Nodes and weights, a row for each model, for u's posterior in that model.

        Means and variances of the slopes come out exactly with any `budget` of nodes.
        Quantiles need few when there are many rows, and the whole grid when not.
        """
        log_u, log_prior = self._grid
        logs = self._log_fit(np.maximum(rss, self.floor)) + log_prior + k / 2 * log_u
        mass = np.exp(logs - logs.max(axis=1, keepdims=True))
        mass /= mass.sum(axis=1, keepdims=True)
        used = mass.max(axis=0) > 1e-18
        if self.dof < _FEW_ROWS and used.sum() <= budget:
            return np.tile(np.exp(log_u[used]), (len(rss), 1)), mass[:, used]
        # A Gauss rule: Lanczos on the discretised posterior gives its Jacobi matrix.
        order = min(budget, 24)
        scale = mass @ np.exp(log_u)
        u = np.exp(log_u) / scale[:, None]
        jacobi = np.zeros((len(rss), order, order))
        previous, current, beta = 0 * mass, np.sqrt(mass), 0 * scale
        for i in range(order):
            following = u * current - beta[:, None] * previous
            jacobi[:, i, i] = alpha = np.einsum("ij,ij->i", following, current)
            following -= alpha[:, None] * current
            beta = np.linalg.norm(following, axis=1)
            if i + 1 < order:
                jacobi[:, i + 1, i] = beta
                previous, current = current, following / beta[:, None]
        nodes, vectors = np.linalg.eigh(jacobi)
        return np.clip(nodes * scale[:, None], 0, 1), vectors[:, 0] ** 2

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """log u and the log prior mass, on a trapezoid rule in log g."""
        step = min(0.25, 0.9 / np.sqrt(self.max_k + 5))
        high = np.log(self.n / self.floor) + 32
        if self.name == "hyper-g":
            log_g = np.arange(-34 - np.log(self.max_k + 1), high, step)
            density = log_g - 1.5 * np.logaddexp(0, log_g) - np.log(2)
        else:
            log_g = np.arange(np.log(self.n / (4 * self.max_k + 200)), high, step)
            ratio = self.n / 2 * np.exp(-log_g)
            density = 0.5 * np.log(ratio / np.pi) - ratio
        return -np.logaddexp(0, log_g), density + np.log(step)

    def _log_fit(self, rss: Floats) -> Floats:
        q = rss[:, None] + (1 - rss[:, None]) * np.exp(self._grid[0])
        return -self.dof / 2 * np.log(q)

    def _log_integrals(self, power: int) -> Floats:
        """log of the integral of u**power times the likelihood, at every node."""
        log_u, log_prior = self._grid
        octaves = np.log2(1 + self.dof / 4 * (1 / self.floor - 1))
        piece = np.arange((int(octaves) + 1) << PIECE_BITS)[:, None]
        octave, within = np.divmod(piece, 2**PIECE_BITS)
        x = 2.0**octave * (1 + (within + 0.5 + NODES) / 2**PIECE_BITS)
        fit = self._log_fit(1 / (1 + (x.ravel() - 1) * 4 / self.dof)) + log_prior
        # Neighbouring k share their exponentials; too many at once would underflow.
        factors = np.exp(np.arange(_GROUP)[:, None] / 2 * log_u)
        groups = []
        for first in range(0, self.max_k + 1, _GROUP):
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
