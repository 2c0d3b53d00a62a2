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

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dppreg.likelihoods.laplace.fitter import Fitter
from dppreg.likelihoods.laplace.integral import precision_at
from dppreg.likelihoods.laplace.surface import Surface
from dppreg.priors.space import Model
from dppreg.support import jit
from dppreg.support.types import Floats, Ints

#: The nominal seconds to spend, within these numbers of steps in all the chains.
_SECONDS, _STEPS = 1.0, (16_000, 160_000)
#: The fewest trajectories of a chain, in the burn-in and after it.
_FEWEST = 12
#: A trajectory turns about this far, in four steps or up to so many. Shorter ones, or
#: fewer steps, leave chains stuck in a long tail.
_ANGLE, _LONGEST = 2.0, 20
_ACCEPTANCE = 0.75
#: A kick stronger than this, in standard deviations of the momentum, is a wall's.
_WALL = 2.5


def sample(
    likelihood: Fitter, models: Sequence[Model], owners: Ints
) -> tuple[Ints, Floats]:
    """Some columns of the table, and their coefficients by draw and chain.

    Chain i is in models[owners[i]].
    """
    jit.stop_waiting()
    rng = np.random.default_rng(0)
    chains = _Chains(likelihood, models, owners, rng)
    seconds = chains.surface.seconds + 4e-9 * chains.z.shape[1] ** 2
    budget = np.clip(_SECONDS / seconds, *_STEPS) / len(owners)
    angles, spent, sweeps = np.full(len(models), _ANGLE / 4), 0, 0
    kept: list[Floats] = []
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
                kept.append(chains.beta(chains.z))
            sweeps, spent = sweeps + 1, spent + count + 2
    return chains.used, np.array(kept)


class _Normals(NamedTuple):
    """Laplace's for a model, by node. They are of theta, on its orthonormal basis."""

    log_share: Floats
    #: The prior's mass at the node times its density at zero, and its precisions.
    log_prior: Floats
    ridge: Floats
    mean: Floats
    root: Floats


class _Chains:
    """A smaller model is filled up with standard normals that no row depends on."""

    def __init__(
        self,
        likelihood: Fitter,
        models: Sequence[Model],
        owners: Ints,
        rng: np.random.Generator,
    ) -> None:
        columns, backs, parts = zip(*(_fit(likelihood, m) for m in models), strict=True)
        self.owners, self.used = owners, np.unique(np.concatenate(columns))
        size, shape = (
            max(map(len, columns)),
            (len(models), max(len(p.mean) for p in parts)),
        )
        self.normals = _Normals(
            np.full(shape, -np.inf), np.full(shape, -np.inf), np.ones((*shape, size)),
            np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)),
        )  # fmt: skip
        places = np.full((len(models), size), len(self.used))
        back = np.zeros((len(models), size, size))
        for m, k in enumerate(map(len, columns)):
            places[m, :k], back[m, :k, :k] = (
                self.used.searchsorted(columns[m]),
                backs[m],
            )
            for whole, own in zip(self.normals, parts[m], strict=True):
                whole[m][tuple(map(slice, own.shape))] = own
        self.places = np.arange(len(owners))[:, None], places[owners]
        self.back, table = back[owners], likelihood.table
        self.z: Floats = np.zeros((len(owners), size))
        self._go(_pick(self.normals.log_share[owners], rng))
        guesses = np.vstack([*map(self.beta, rng.standard_normal((8, *self.z.shape)))])
        self.surface = Surface(likelihood.observed, table, self.used, guesses)
        self.log = self.surface.logs(self.beta(self.z))

    def beta(self, z: Floats) -> Floats:
        """The coefficients of the columns `used`."""
        return self._beta(self._theta(z))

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
        log = self.surface.logs(self.beta(state.real))
        gains = before - self._energy(state.real, state.imag) + log
        chances = np.nan_to_num(np.exp(np.minimum(gains, 0)))
        moved = rng.random(len(log)) < chances
        self.z[moved], self.log[moved] = state.real[moved], log[moved]
        return chances

    def move_g(self, rng: np.random.Generator) -> None:
        """First with z held, which suits weak data, and then with theta held."""
        normals, owners = self.normals, self.owners
        if normals.log_share.shape[1] == 1:
            return
        old, before = self.node, self._misfit() + self.log
        self._go(_pick(normals.log_share[owners], rng))
        log = self.surface.logs(self.beta(self.z))
        moved = np.log(rng.random(len(log))) < self._misfit() + log - before
        self._go(np.where(moved, self.node, old))
        self.log[moved], theta = log[moved], self._theta(self.z)
        squares = _times(normals.ridge[owners], theta**2)
        self._go(_pick(normals.log_prior[owners] - squares / 2, rng))
        gaps, root = theta - self.at.mean, self.at.root
        for j in range(gaps.shape[1]):  # the root is a lower triangle
            known = np.einsum("ij,ij->i", root[:, j, :j], self.z[:, :j])
            self.z[:, j] = (gaps[:, j] - known) / root[:, j, j]

    def _go(self, node: Ints) -> None:
        self.node = node
        self.at = _Normals._make(whole[self.owners, node] for whole in self.normals)

    def _theta(self, z: Floats) -> Floats:
        return self.at.mean + _times(self.at.root, z)

    def _beta(self, theta: Floats) -> Floats:
        out = np.zeros((len(theta), len(self.used) + 1))
        out[self.places] = _times(self.back, theta)
        return out[:, :-1]

    def _misfit(self) -> Floats:
        """The log of the prior density of z and the node, over the node's share."""
        volume = np.log(self.at.root.diagonal(0, 1, 2)).sum(axis=1)
        return self.at.log_prior + volume - self.at.log_share - self._energy(self.z, 0)

    def _energy(self, z: Floats, p: Floats | float) -> Floats:
        return (self.at.ridge * self._theta(z) ** 2 + p**2).sum(axis=1) / 2

    def _force(self, z: Floats) -> Floats:
        """The gradient in z of the log posterior, less the normal's."""
        theta, pulls = self._theta(z), np.zeros((len(z), len(self.used) + 1))
        pulls[:, :-1] = self.surface.gradients(self._beta(theta))
        gradient = _times(self.back.swapaxes(1, 2), pulls[self.places])
        return _times(self.at.root.swapaxes(1, 2), gradient - self.at.ridge * theta) + z


def _fit(
    likelihood: Fitter, model: Model, room: int = 64
) -> tuple[Ints, Floats, _Normals]:
    """A model's columns, the map from theta to their coefficients, and its normals."""
    found, grid = likelihood.fit([model], 1e-3, room, True), likelihood.grid
    nodes = np.flatnonzero(found.by_node[0] > -np.inf)
    slots = np.flatnonzero(found.log_weight[0] > -np.inf)
    if len(slots) < len(nodes):
        return _fit(likelihood, model, 4 * room)
    flat, k = likelihood.table.flat, int(found.rank[0])
    precision = np.array([precision_at(grid, k, node) for node in nodes])
    prior = grid.log_mass[nodes] + k / 2 * np.log(precision)
    prior[-1] -= np.log(2)  # the end of the trapezoid rule, which counts if it is a cut
    size, share = flat + k, found.log_weight[0, slots] - found.log_evidence[0]
    ridge, some = np.outer(precision, np.arange(size) >= flat), share > -12
    mean, cov = (
        found.mean[0, slots[some], :size],
        found.cov[0, slots[some], :size, :size],
    )
    normals = _Normals(
        share[some], prior[some], ridge[some], mean, np.linalg.cholesky(cov)
    )
    return (
        found.kept[0, :size],
        np.linalg.inv(found.triangle[0, :size, :size].T),
        normals,
    )


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _pick(logs: Floats, rng: np.random.Generator) -> Ints:
    """A place in each row, with chances in proportion to exp(logs)."""
    return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
