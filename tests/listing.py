"""The prior's sums, by listing every model."""

from dataclasses import replace

import numpy as np

from dppreg.priors.correlation import Correlation
from dppreg.priors.space import build_space


def correlation(rng, rows, widths, shared=1.0):
    """Terms that are orthonormal within, with neighbours and all others correlated."""
    X = rng.normal(size=(rows, sum(widths)))
    X[:, 1:] += shared * X[:, :-1]
    X += 0.4 * shared * rng.normal(size=(rows, 1))
    blocks = np.split(X, np.cumsum(widths)[:-1], axis=1)
    return Correlation(np.hstack([np.linalg.qr(block)[0] for block in blocks]))


def space_of(widths, parents=None, odds=None, **limits):
    parents = [(parents or {}).get(term, ()) for term in range(len(widths))]
    space = build_space(widths, parents, **limits)
    if odds is not None:
        logs = tuple(np.log([odds.get(term, 1.0) for term in range(len(widths))]))
        space = replace(space, log_odds=logs)
    return space


def dense(kernel, shape):
    R = kernel.correlation.root.T @ kernel.correlation.root
    if kernel.name == "gdpp" and shape:
        values, vectors = np.linalg.eigh(R)
        return vectors * np.where(values > 1e-12, abs(values) ** shape, 0) @ vectors.T
    theta = {"dpp": 1, "ldpp": shape}.get(kernel.name, 0)
    return theta * R + (1 - theta) * np.eye(len(R))


def listed(space, K, limits=True):
    """By size, the sum of the weights, and of those of the models with each term."""
    odds = np.exp(space.log_odds or np.zeros(space.n_terms))
    if not limits:
        space = space.unlimited
    sums = np.zeros(space.largest_size + 1)
    held = np.zeros((len(sums), space.n_terms))
    rank = np.linalg.matrix_rank(K)
    for model in map(list, space.models()):
        columns = space.columns(model)
        det = np.linalg.det(K[np.ix_(columns, columns)]) * (len(columns) <= rank)
        sums[len(model)] += det * odds[model].prod()
        held[len(model), model] += det * odds[model].prod()
    return sums, held
