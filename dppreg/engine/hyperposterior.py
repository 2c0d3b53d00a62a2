"""The posterior of the hyperparameters that were integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from dppreg.engine.posterior import Posterior
from dppreg.likelihoods.base import Coefficients, Summary
from dppreg.likelihoods.quadratic.scales import refined
from dppreg.priors.kernels import ShapePrior
from dppreg.priors.sizes import WPrior
from dppreg.support.linalg import log_sum
from dppreg.support.types import Floats

#: A density is drawn through this many points between neighbouring nodes.
_FINE = 16


def summaries(
    posterior: Posterior, averaged: Coefficients, probs: Sequence[float]
) -> dict[str, Summary]:
    """By field of a `Hyper`, the posterior mean and then the quantiles.

    Those of g and w are of g / (1 + g) and w / (1 + w): their own means are infinite.
    """
    hyper, found = posterior.fitted.hyper, averaged.hyperparameters(probs)
    if isinstance(hyper.w, WPrior):
        found["w"] = _w_summary(posterior, hyper.w, probs)
    if isinstance(hyper.shape, ShapePrior):
        shapes, density = shape_density(posterior)
        mean = posterior.node_sizes().sum(axis=1) @ posterior.prior.shapes
        found["shape"] = np.append(mean, _quantiles(shapes, density, probs))
    return found


def shape_density(posterior: Posterior) -> tuple[Floats, Floats]:
    """A fine grid of shapes, and the posterior density there."""
    from scipy.interpolate import PchipInterpolator

    kernel = posterior.problem.kernel
    nodes, log_mass = kernel.nodes(posterior.problem.space)
    logs = np.log(np.maximum(posterior.node_sizes().sum(axis=1), 1e-300)) - log_mass
    knots = np.insert(kernel.grid()[[0, -1]], 1, nodes)
    shapes = np.interp(
        np.arange(_FINE * (len(knots) - 1) + 1) / _FINE, range(len(knots)), knots
    )
    density = np.exp(
        PchipInterpolator(nodes, np.maximum(logs, logs.max() - 30))(shapes)
    )
    return shapes, density / _areas(shapes, density)[-1]


def _w_summary(posterior: Posterior, prior: WPrior, probs: Sequence[float]) -> Summary:
    """Given the size and the shape, w is independent of the data."""
    sums = posterior.size_sums()
    if sums is None:
        return np.full(1 + len(probs), np.nan)
    mean, grid = 0.0, np.arange(-40, 40, 0.01)
    below = np.zeros(len(grid))
    for own, by_size in zip(sums, posterior.node_sizes(), strict=True):
        log_w, shares = prior.integrands(own)
        sizes = np.flatnonzero(by_size > 1e-12)
        logs = sizes * log_w[:, None] + shares[:, None]
        mass = np.exp(logs - log_sum(logs, axis=0)) @ by_size[sizes]
        mean += mass @ expit(log_w)
        # The trapezoid rule's partial sums, with Euler and Maclaurin's correction.
        partial = np.cumsum(mass) - mass / 2 - np.gradient(mass) / 12
        below = below + np.interp(grid, refined(log_w), refined(partial))
    return np.append(mean, expit(np.interp(probs, np.maximum.accumulate(below), grid)))


def _areas(x: Floats, density: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))


def _quantiles(x: Floats, density: Floats, probs: Sequence[float]) -> Floats:
    return np.interp(probs, _areas(x, density), x)
