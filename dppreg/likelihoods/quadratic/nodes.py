"""Quadrature over g within each model of a list.

Given g, the slopes are normal or t. So with a few nodes of g for each model, their
posterior is a finite mixture.
"""

import numpy as np

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.mixture import Nodes
from dppreg.likelihoods.quadratic.gtable import GTable
from dppreg.likelihoods.quadratic.scales import NormalModel, cubic_shares
from dppreg.likelihoods.sparse import BATCH, MANY, ranges
from dppreg.support.types import Floats, Ints

_FEW_ROWS = 100
_HIGHEST_ORDER = 24
#: In a longer list, even the rules for moments are interpolated, to about 1e-7.
_MOST_DIRECT = 1024
#: A bound on the sum of the models' errors, in standard deviations; it is far from sharp.
#: A list shorter than `_LONG` can afford far less.
_ERROR, _LONG = 1e-3, 2**15


def for_moments(normal: NormalModel, k: Ints, rss: Floats, weights: Floats) -> Nodes:
    """Three for each model, which give the slopes' means and variances exactly."""
    if isinstance(normal.g, GPrior) and len(k) > _MOST_DIRECT:
        return _interpolated(normal, k, rss, weights, np.full(len(k), 3))
    return _gauss_nodes(normal, k, rss, weights, 3)


def for_quantiles(
    normal: NormalModel, k: Ints, rss: Floats, weights: Floats, far: bool
) -> Nodes:
    """As many as each model needs, or for the `far` tails all that can be afforded."""
    budget = max(6, min(200_000 // len(k), BATCH // max(int(k.sum()), 1)))
    order, few_rows = min(budget, _HIGHEST_ORDER), normal.t_dof < _FEW_ROWS
    if not isinstance(normal.g, GPrior) or (len(k) < MANY and not few_rows):
        return _gauss_nodes(normal, k, rss, weights, order)
    if len(k) < MANY:  # heavy tails want the whole grid
        log_u, mass = normal.table(int(k.max()), rss.min()).posterior(k, rss)
        used = mass > 1e-18
        u = np.exp(log_u[used])
        return _nodes(normal, rss, weights, np.nonzero(used)[0], u, mass[used])
    # Across u's posterior the slopes move by about sqrt(2 E u) standard deviations,
    # and each node divides the error by the square of that.
    noise = (k + 1) * (np.maximum(rss, 1e-20) if normal.t_dof < np.inf else 1.0)
    ratio = 2 * noise / np.maximum(2 * normal.rate * (1 - rss), 3 * noise)
    allowed = 1e-30 if far else _ERROR * min(len(k) / _LONG, 1) ** 3 / len(k)
    needed = np.log(allowed / np.maximum(weights, 1e-300)) / np.log(ratio)
    counts = np.clip(np.ceil(needed), 1, order).astype(np.intp)
    return _interpolated(normal, k, rss, weights, counts)


def _gauss_nodes(
    normal: NormalModel, k: Ints, rss: Floats, weights: Floats, order: int
) -> Nodes:
    if not isinstance(normal.g, GPrior):
        return _nodes(normal, rss, weights, np.arange(len(k)), 1 / (1 + normal.g), 1.0)
    u, mass = _gauss(_jacobi(normal.table(int(k.max()), rss.min()), k, rss, order))
    model = np.repeat(np.arange(len(k)), order)
    return _nodes(normal, rss, weights, model, u.ravel(), mass.ravel())


def _nodes(
    normal: NormalModel, rss: Floats, weights: Floats, model: Ints, u: Floats | float,
    mass: Floats | float,
) -> Nodes:  # fmt: skip
    s = 1 - u + np.zeros(len(model))
    if normal.t_dof == np.inf:
        scale = np.full(len(model), normal.sigma2)
    else:
        scale = (rss[model] * s + u) / normal.t_dof
    return Nodes(model, weights[model] * mass, s, scale)


def _interpolated(
    normal: NormalModel, k: Ints, rss: Floats, weights: Floats, counts: Ints
) -> Nodes:
    """Gauss rules of these sizes, by cubics through the rules at a few values of RSS."""
    table = normal.table(int(k.max()), rss.min() / 2)
    step = 0.4 / np.sqrt(k.max() + 10)
    place = np.log1p(table.dof / 4 * (1 / np.clip(rss, table.floor, 1) - 1)) / step
    first = np.maximum(place.astype(np.intp) - 1, 0)
    shares = cubic_shares(place - first - 1)
    span = first.max() + 4
    keys = k * span + first
    knots = np.unique(np.unique(keys)[:, None] + np.arange(4))
    at_knots = 1 / (1 + np.expm1(knots % span * step) * 4 / table.dof)
    jacobi = _jacobi(table, knots // span, at_knots, counts.max())
    stencils = np.searchsorted(knots, keys)[:, None] + np.arange(4)
    starts, found = counts.cumsum() - counts, np.empty((2, counts.sum()))
    for count in np.unique(counts).tolist():
        own = np.flatnonzero(counts == count)
        used = np.bincount(stencils[own].ravel(), minlength=len(knots)) > 0
        rules = np.log(np.maximum(_gauss(jacobi[used, :count, :count]), 1e-300))
        near = rules[:, (used.cumsum() - 1)[stencils[own]]]
        u, mass = np.exp(np.einsum("mi,amic->amc", shares[own], near))
        mass /= mass.sum(axis=1, keepdims=True)
        found[:, ranges(starts[own], counts[own])] = u.ravel(), mass.ravel()
    model = np.repeat(np.arange(len(k)), counts)
    return _nodes(normal, rss, weights, model, np.minimum(found[0], 1), found[1])


def _jacobi(table: GTable, k: Ints, rss: Floats, order: int) -> Floats:
    """For each model, the Jacobi matrix of the posterior of v = 1 - sqrt(s), by Lanczos.

    The slopes' scale is smooth in v even where weak data leave s near zero.
    """
    if len(k) > MANY:  # in parts that fit the cache
        parts = (slice(i, i + MANY) for i in range(0, len(k), MANY))
        return np.concatenate([_jacobi(table, k[i], rss[i], order) for i in parts])
    log_u, mass = table.posterior(k, rss)
    v = np.exp(log_u) / (1 + np.sqrt(np.maximum(-np.expm1(log_u), 0)))
    jacobi = np.zeros((len(k), order, order))
    previous, current, beta = 0 * mass, np.sqrt(mass), 0 * rss
    for i in range(order):
        following = v * current - beta[:, None] * previous
        jacobi[:, i, i] = alpha = np.einsum("ij,ij->i", following, current)
        if i + 1 < order:
            following -= alpha[:, None] * current
            beta = np.sqrt(np.einsum("ij,ij->i", following, following))
            jacobi[:, i + 1, i] = beta
            previous, current = current, following / beta[:, None]
    return jacobi


def _gauss(jacobi: Floats) -> tuple[Floats, Floats]:
    """The rules' values of u, and their weights."""
    v, vectors = np.linalg.eigh(jacobi)
    return np.clip(v * (2 - v), 0, 1), vectors[:, 0] ** 2
