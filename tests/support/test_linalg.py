"""The quick ways with large matrices, against plain ones."""

import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from dppreg.likelihoods import reduced
from dppreg.priors.correlation import Correlation, KernelMatrix
from dppreg.priors.sizes import log_polynomial
from dppreg.support.linalg import independent


def markers(rng, n, p=140):
    """With a copy, a sum, and columns that are 1e-3 and 1e-6 from dependent."""
    X = rng.binomial(2, rng.uniform(0.1, 0.9, p), (n, p)).astype(float)
    X[:, 7], X[:, 135] = X[:, 3], X[:, 1] + X[:, 130]
    near = X.copy()
    near[:, [20, 21]] = X[:, [10, 11]] + [1e-3, 1e-6] * rng.normal(size=(n, 2))
    return X, near


@pytest.mark.parametrize("rows", [60, 400])
def test_independent_columns_across_panels(rows):
    X = np.hstack(2 * [markers(np.random.default_rng(rows), rows)[1]])
    wanted = np.arange(280) < 140
    wanted[[7, 135]] = False
    wanted &= wanted.cumsum() <= rows
    assert independent(X / np.linalg.norm(X, axis=0)).tolist() == wanted.tolist()


def test_a_shuffled_triangle_can_still_be_dependent():
    """Its diagonal is far from zero, but the first column is in the others' span."""
    upper = np.eye(140) - np.triu(np.ones((140, 140)), 1)
    A = (upper / np.linalg.norm(upper, axis=0))[:, ::-1]
    assert independent(A).sum() == 139
    assert independent(np.eye(141, 140)[:, ::-1]).all()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["whole", "near", "partly whole"])
def test_cross_products_keep_the_accuracy_of_qr(kind, weighted):
    rng = np.random.default_rng(1)
    X = markers(rng, 2500)[kind == "near"]
    X[-1, 50] += 0.3 * (kind == "partly whole")
    weights = rng.uniform(0.1, 5, 2500) if weighted else None
    Y = X[:, [3, 21, 11]] @ [[1, 1], [50, 2], [-50, 0]] + 1e3
    Y += [1, 1e-8] * rng.normal(size=Y.shape)
    R, Z, x_mean, y_mean = reduced._by_cholesky(X, Y, weights)
    A, B, *means = reduced._centre(X, Y, weights)
    assert R.shape == (141, 140)
    assert_allclose(np.r_[x_mean, y_mean], np.concatenate(means), rtol=1e-12)
    models = [0, 1], [3, 11, 21], [10, 20, 3, 21], np.delete(range(140), [7, 135])
    for some, response in product(models, [0, 1]):
        found, wanted = (
            np.abs(np.diag(np.linalg.qr(np.c_[x[:, some], y[:, response]], "r")))
            for x, y in ((R, Z), (A, B))
        )
        # The second response is fitted all but exactly, so rounding shows in its residual.
        assert_allclose(found, wanted, rtol=1e-8, atol=1e-11)
    assert np.flatnonzero(~independent(R / np.linalg.norm(R, axis=0))).tolist() == [
        7,
        135,
    ]


def test_only_equal_columns_are_taken_for_copies():
    X = np.random.default_rng(0).normal(size=(500, 3))[:, [0, 1, 0, 2, 1, 0]] + 5
    X[9, 4] += 1e-12
    kept, places = reduced._distinct(X)
    assert kept.tolist() == [0, 1, 3, 4] and places.tolist() == [0, 1, 0, 2, 3, 0]


@pytest.mark.parametrize(
    "spoil",
    [lambda X: X.cumsum(1).cumsum(1).cumsum(1), lambda X: X + 1e9, lambda X: X * 1e200],
)
def test_what_cross_products_would_spoil_is_left_to_qr(spoil):
    rng = np.random.default_rng(2)
    X = spoil(rng.normal(size=(300, 140)))
    assert reduced._by_cholesky(X, rng.normal(size=(300, 1)), None) is None


@pytest.mark.parametrize("shape", [(200, 170), (170, 200)])
@pytest.mark.parametrize("least", [1e-6, 1e-9])
def test_small_eigenvalues_keep_their_digits(shape, least):
    rng = np.random.default_rng(3)
    left, _, right = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
    singular = np.r_[np.geomspace(1, 0.01, 160), np.geomspace(1e-4, least, 5)]
    root = left[:, :165] * singular @ right[:165]
    values, vectors = Correlation(root).spectrum
    assert_allclose(values, singular**2, rtol=1e-6)
    assert_allclose(np.abs(vectors[:, :] @ right[:165].T), np.eye(165), atol=1e-5)


def test_long_polynomials():
    rng = np.random.default_rng(4)
    log_c = np.r_[-np.inf, -(np.arange(900) ** 1.3) / 5 + rng.normal(0, 20, 900)]
    log_w = np.linspace(-5, 9, 500)
    wanted = logsumexp(np.outer(log_w, np.arange(901)) + log_c, axis=1)
    assert_allclose(log_polynomial(log_c, log_w), wanted, rtol=1e-13)


@pytest.mark.parametrize("rows", [100, 300, 700])
def test_a_block_of_correlations(rows):
    root = np.random.default_rng(0).normal(size=(rows, 520))
    R, first, second = Correlation(root), [7, 3, 519], [0, 7]
    assert (R.matrix is None) == (rows == 100)
    assert_allclose(R.block(first, second), (root.T @ root)[first][:, second])


@pytest.mark.parametrize("columns", [510, 540, 600])
def test_a_large_spectrum_finds_its_vectors_only_when_they_are_read(columns):
    root = np.random.default_rng(0).normal(size=(511, columns)) / 20
    root[[7, -1]] *= 1e-14
    values, vectors = Correlation(root).spectrum
    array, scales = KernelMatrix(0.25 * values, vectors, 0.75).factored
    assert array is root and "left" not in vars(vectors)
    assert_allclose(scales, 0.5)
    assert_allclose(values, np.linalg.svd(root, compute_uv=False)[:509] ** 2, rtol=1e-8)
    rows = pickle.loads(pickle.dumps(vectors))[:, :]
    assert_allclose(rows @ rows.T, np.eye(509), atol=1e-8)
    assert_allclose(rows.T * values @ rows, root.T @ root, atol=1e-10)
