"""The mixture of sparse fits, against the same mixture written out in full."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dppreg.likelihoods.mixture import Mixture, Nodes
from dppreg.likelihoods.sparse import MANY, FitGroup, SparseFits

WIDTH = 6


def example(count, triangular, dof):
    """A mixture, and its components' locations and squared scales. Column 5 is unused."""
    rng = np.random.default_rng(0)
    groups, centres, matrices = [], [], []
    for k in (0, 1, 3, 4):
        columns = rng.random((count, WIDTH - 1)).argsort()[:, :k].copy()
        b, V = rng.normal(1, size=(count, k)), rng.normal(size=(count, k, k))
        mask = np.tri(k, dtype=bool) | (not triangular)
        V *= mask
        packed = np.ascontiguousarray(V[:, mask])
        groups.append(FitGroup(columns, b, (V**2).sum(axis=1), packed))
        units = np.eye(WIDTH)[columns]
        centres.append(np.einsum("mk,mkp->mp", b, units))
        matrices.append((V @ units).transpose(0, 2, 1) @ (V @ units))
    fit = np.arange(4 * count).repeat(rng.integers(1, 4, 4 * count))
    s, scale = rng.uniform(0.3, 1, (2, len(fit)))
    nodes = Nodes(fit, rng.dirichlet(np.ones(len(fit))), s, scale)
    return (
        Mixture(SparseFits(groups, WIDTH), nodes, dof),
        s[:, None] * np.concatenate(centres)[fit],
        (s * scale)[:, None, None] * np.concatenate(matrices)[fit],
    )


@pytest.mark.parametrize("count", [3, MANY // 4])
@pytest.mark.parametrize(("triangular", "dof"), [(True, 5.0), (False, np.inf)])
def test_moments_and_quantiles(count, triangular, dof):
    mixture, locations, squares = example(count, triangular, dof)
    weight, law = mixture.nodes.weight, stats.t(dof) if dof < np.inf else stats.norm()
    gaps = locations - weight @ locations
    cov = law.var() * np.tensordot(weight, squares, 1) + gaps.T * weight @ gaps
    assert_allclose(mixture.mean, weight @ locations)
    assert_allclose(mixture.cov(), cov)
    assert_allclose(mixture.variances(), cov.diagonal())
    rows = np.random.default_rng(1).normal(size=(40, WIDTH))
    for some in (rows, rows[:2]):
        assert_allclose(mixture.variances(some), (some @ cov * some).sum(axis=1))

    def below(x, row, noise=0.0):
        scale = np.sqrt(squares @ row @ row + noise * mixture.nodes.scale) + 1e-100
        return weight @ law.cdf((x - locations @ row) / scale)

    probs = [0.03, 0.5, 0.9]
    limits = mixture.row_quantiles(probs, rows[:2], np.array([[0.0, 0], [2, 2]]))
    cases = [
        *zip(np.eye(WIDTH), mixture.quantiles(probs), [0] * WIDTH, strict=True),
        *zip(rows[:2], limits[:, :3], [0, 0], strict=True),
        *zip(rows[:2], limits[:, 3:], [2, 2], strict=True),
    ]
    for row, found, noise in cases:
        for x, prob in zip(found, probs, strict=True):
            assert below(x - 1e-7, row, noise) <= prob <= below(x + 1e-7, row, noise)


@pytest.mark.parametrize("triangular", [True, False])
def test_draws_have_the_moments(triangular):
    sample = example(3, triangular, np.inf)[0]
    mixture, size = Mixture.of_normals(sample.fits, sample.weights), 40_000
    draws = mixture.draw(size, np.random.default_rng(2))[0] - mixture.mean
    products = draws[:, :, None] * draws[:, None, :]
    for values, wanted in ((draws, 0), (products, mixture.cov())):
        error = values.std(axis=0) / np.sqrt(size)
        assert (abs(values.mean(axis=0) - wanted) <= 4 * error).all()


def test_work_space_is_not_the_square_of_the_columns():
    width, rng = 12_000, np.random.default_rng(3)
    ones, rows = np.ones((width, 1)), rng.normal(size=(50, width))
    group = FitGroup(np.arange(width)[:, None], rng.normal(size=(width, 1)), ones, ones)
    mixture = Mixture.of_normals(SparseFits([group], width), np.full(width, 1 / width))
    mixture.row_quantiles([0.1], rows[:1])  # compiling is not what is measured
    tracemalloc.start()
    mixture.variances(), mixture.variances(rows), mixture.quantiles([0.1, 0.9])
    mixture.row_quantiles([0.1], rows), mixture.draw(50, rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * width**2 / 10
