"""Draws from models' true posteriors, by Hamiltonian Monte Carlo with a fixed seed.

Many short chains run side by side, each within one model. A chain's g is a node of the
integral for the evidence, and its position z is in the units of Laplace's normal at that
node. That normal's motion is an exact rotation, so only what it misses needs small steps,
however many coefficients there are.

What it misses most is a wall. For a level with no events the likelihood falls within one
unit of the linear predictor, while the posterior may be a hundred wide. A chain that
steps into a wall bounces off. That keeps volume and is reversible, as a kick is, so
Metropolis's rule still leaves the posterior exact.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dppreg.likelihoods.laplace.integral import cut_of, precision_at
from dppreg.likelihoods.laplace.loss import MAX_ETA, Counts, Loss
from dppreg.priors.space import Model
from dppreg.support.types import Floats, Ints

#: A `Laplace`, whose module imports this one.
Fitter = Any

#: The nominal seconds to spend, within these numbers of steps in all the chains.
_SECONDS, _STEPS = 1.0, (16_000, 250_000)
#: The fewest trajectories of a chain, in the burn-in and after it.
_FEWEST = 12
#: A trajectory turns about this far, in four steps or up to so many. Shorter ones, or
#: fewer steps, leave chains stuck in a long tail.
_ANGLE, _LONGEST = 2.0, 20
_ACCEPTANCE = 0.75
#: A kick stronger than this, in standard deviations of the momentum, is a wall's.
_WALL = 2.5
#: The cells of the linear predictors in one batch, which should stay in the cache.
_CELLS = 2**15


def sample(
    likelihood: Fitter, models: Sequence[Model], owners: Ints
) -> tuple[Ints, Floats]:
    """Some columns of the table, and their coefficients by draw and chain.

    Chain i is in models[owners[i]].
    """
    chains, rng = _Chains(likelihood, models, owners), np.random.default_rng(0)
    budget = np.clip(_SECONDS / chains.seconds(), *_STEPS) / len(owners)
    angles, spent, sweeps = np.full(len(models), _ANGLE / 4), 0, 0
    kept: list[Floats] = []
    chains.start(rng)
    with np.errstate(all="ignore"):  # a trajectory that overflows is rejected
        while spent < budget or len(kept) < _FEWEST:
            count = min(int(np.ceil(_ANGLE / np.median(angles[owners]))), _LONGEST)
            jittered = angles[owners] * rng.uniform(0.6, 1.4, len(owners))
            chances = chains.travel(jittered[:, None], count, rng)
            # A chain that has not yet left the mode would make g too small.
            if sweeps >= _FEWEST // 2:
                chains.move_g(rng)
            if sweeps < _FEWEST or spent < budget / 5:
                rates = np.bincount(owners, chances) / np.bincount(owners)
                angles = np.minimum(angles * np.exp(rates - _ACCEPTANCE), _ANGLE / 4)
            else:
                kept.append(chains.coefficients(chains.theta(chains.z)))
            sweeps, spent = sweeps + 1, spent + count + 2
    return chains.used, np.array(kept)


class _Chains:
    """Theta is on a model's orthonormal basis, filled up with idle standard normals."""

    def __init__(self, likelihood: Fitter, models: Sequence[Model], owners: Ints):
        table, parts = likelihood.table, [_nodes(likelihood, m) for m in models]
        self.loss, self.owners = likelihood.observed.loss, owners
        self.used = np.unique(np.concatenate([part[0] for part in parts]))
        self.columns, self.eta = (
            table.columns[self.used, : table.n],
            table.eta[: table.n],
        )
        size = max(len(part[0]) for part in parts)
        shape = len(models), max(len(part[2]) for part in parts)
        places, back = (
            np.zeros((len(models), size), int),
            np.zeros((len(models), size, size)),
        )
        #: By model and node.
        self.log_share, self.log_prior = np.full((2, *shape), -np.inf)
        self.ridges, self.means = np.ones((*shape, size)), np.zeros((*shape, size))
        self.roots = np.tile(np.eye(size), (*shape, 1, 1))
        for m, (kept, inverse, share, prior, ridge, mean, root) in enumerate(parts):
            nodes, k = mean.shape
            places[m], back[m, :k, :k] = len(self.used), inverse
            places[m, :k] = np.searchsorted(self.used, kept)
            self.log_share[m, :nodes], self.log_prior[m, :nodes] = share, prior
            self.ridges[m, :nodes, :k], self.means[m, :nodes, :k] = ridge, mean
            self.roots[m, :nodes, :k, :k] = root
        self.places, self.back = (
            (np.arange(len(owners))[:, None], places[owners]),
            back[owners],
        )
        self.log_volume = np.log(np.einsum("mnjj->mnj", self.roots)).sum(axis=2)

    def seconds(self) -> float:
        """The nominal cost of one step of one chain."""
        (width, n), size = self.columns.shape, self.back.shape[1]
        by_row = 5e-9 if isinstance(self.loss, Counts) else 5e-8
        return n * (by_row + 1e-10 * width) + 2e-8 * width + 3e-9 * size**2

    def start(self, rng: np.random.Generator) -> None:
        self.z: Floats = np.zeros(self.back.shape[:2])
        self._go(_pick(self.log_share[self.owners], rng))
        self.log = self._log_likelihood(self.theta(self.z))

    def theta(self, z: Floats) -> Floats:
        return self.mean + _times(self.root, z)

    def coefficients(self, theta: Floats) -> Floats:
        out = np.zeros((len(theta), len(self.used) + 1))
        out[self.places] = _times(self.back, theta)
        return out[:, :-1]

    def travel(self, angle: Floats, count: int, rng: np.random.Generator) -> Floats:
        """One trajectory of so many steps. Returns the chances of acceptance."""
        p = rng.standard_normal(self.z.shape)
        before = self._energy(self.z, p) - self.log
        # As a complex number, a position and its momentum rotate by a product.
        state, half = self.z + 1j * p, np.exp(-0.5j * angle)
        for _ in range(count):
            state *= half
            kick = angle * self._force(state.real)
            squares = (kick**2).sum(axis=1, keepdims=True)
            bounce = -2 * (state.imag * kick).sum(axis=1, keepdims=True) / squares
            state.imag += kick * np.where(squares > _WALL**2, bounce, 1)
            state *= half
        log = self._log_likelihood(self.theta(state.real))
        gains = before - self._energy(state.real, state.imag) + log
        chances = np.nan_to_num(np.exp(np.minimum(gains, 0)))
        moved = rng.random(len(log)) < chances
        self.z[moved], self.log[moved] = state.real[moved], log[moved]
        return chances

    def move_g(self, rng: np.random.Generator) -> None:
        """First with z held, which suits weak data, and then with theta held."""
        if self.log_share.shape[1] == 1:
            return
        old, before = self.node, self._misfit() + self.log
        self._go(_pick(self.log_share[self.owners], rng))
        log = self._log_likelihood(self.theta(self.z))
        moved = np.log(rng.random(len(log))) < self._misfit() + log - before
        self._go(np.where(moved, self.node, old))
        self.log[moved], theta = log[moved], self.theta(self.z)
        squares = _times(self.ridges[self.owners], theta**2)
        self._go(_pick(self.log_prior[self.owners] - squares / 2, rng))
        self.z = np.linalg.solve(self.root, (theta - self.mean)[:, :, None])[:, :, 0]

    def _go(self, node: Ints) -> None:
        self.node, at = node, (self.owners, node)
        self.mean, self.root, self.ridge = (
            self.means[at],
            self.roots[at],
            self.ridges[at],
        )

    def _misfit(self) -> Floats:
        """The log of the prior density of z and the node, over the node's share."""
        at = self.owners, self.node
        own = self.log_prior[at] + self.log_volume[at] - self.log_share[at]
        return own - self._energy(self.z, 0.0)

    def _energy(self, z: Floats, p: Floats | float) -> Floats:
        return (self.ridge * self.theta(z) ** 2 + p**2).sum(axis=1) / 2

    def _force(self, z: Floats) -> Floats:
        """The gradient in z of the log posterior, less the normal's."""
        theta = self.theta(z)
        pulls = np.zeros((len(z), len(self.used) + 1))
        pulls[:, :-1] = np.concatenate(
            [_slopes(self.loss, eta) @ self.columns.T for eta in self._etas(theta)]
        )
        gradient = _times(self.back.swapaxes(1, 2), pulls[self.places])
        return _times(self.root.swapaxes(1, 2), gradient - self.ridge * theta) + z

    def _log_likelihood(self, theta: Floats) -> Floats:
        return np.concatenate([_logs(self.loss, eta) for eta in self._etas(theta)])

    def _etas(self, theta: Floats) -> Iterator[Floats]:
        beta, step = self.coefficients(theta), max(8, _CELLS // len(self.eta))
        for i in range(0, len(beta), step):
            yield beta[i : i + step] @ self.columns + self.eta


def _nodes(likelihood: Fitter, model: Model, room: int = 64) -> tuple[Any, ...]:
    """A model's columns and the map to their coefficients; and its fields by node."""
    found, grid = likelihood.fit([model], 1e-3, room, True), likelihood.grid
    flat, k = likelihood.table.flat, int(found.rank[0])
    size, nodes = flat + k, np.flatnonzero(found.by_node[0] > -np.inf)
    slots = np.flatnonzero(found.log_weight[0] > -np.inf)
    if len(slots) < len(nodes):
        return _nodes(likelihood, model, 4 * room)
    share = found.log_weight[0, slots] - found.log_evidence[0]
    nodes, slots, share = (a[share > -12] for a in (nodes, slots, share))
    precision = np.array([precision_at(grid, k, node) for node in nodes])
    prior = grid.log_mass[nodes] + k / 2 * np.log(precision)
    prior[-1] -= np.log(2) * (nodes[-1] == cut_of(grid, k))
    return (
        found.kept[0, :size],
        np.linalg.inv(found.triangle[0, :size, :size].T),
        share,
        prior,
        np.outer(precision, np.arange(size) >= flat),
        found.mean[0, slots, :size],
        np.linalg.cholesky(found.cov[0, slots, :size, :size]),
    )


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _pick(logs: Floats, rng: np.random.Generator) -> Ints:
    """A place in each row, with chances in proportion to exp(logs)."""
    return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)


def _slopes(loss: Loss, eta: Floats) -> Floats:
    """As `loss.at` gives them, which for `Counts` takes ten times as long."""
    if not isinstance(loss, Counts):
        return loss.at(eta).slopes
    e = np.exp(eta.clip(-MAX_ETA, MAX_ETA))
    return (loss.y - loss.f * e) / (1 + loss.d * e)


def _logs(loss: Loss, eta: Floats) -> Floats:
    if not isinstance(loss, Counts):
        return loss.at(eta).log
    e, d = np.exp(eta.clip(-MAX_ETA, MAX_ETA)), loss.d
    cumulant = (np.log1p(d * e) + np.maximum(eta - MAX_ETA, 0)) / d if d else e
    return eta @ loss.y - cumulant @ (loss.f + d * loss.y)
