"""A model's prior at every node, against determinants of the kernel written out."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppreg.priors.correlation import Correlation
from dppreg.priors.kernels import Bernoulli, Geometric, Linear, Plain
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import build_space

SHAPES = [
    (Linear, [0.4]),
    (Linear, [0.0, 0.1, 0.9, 1 - 1e-9, 1.0]),
    (Geometric, [0.0, 0.3, 1.0, 2.0]),
    (Plain, [0.0]),
    (Bernoulli, [0.0]),
]


def log_dets(family, shapes, X, widths, models):
    space = build_space(widths, [()] * len(widths))
    log_a = np.zeros((len(shapes), len(widths) + 1))
    prior = ModelPrior(space, family(Correlation(X)), np.array(shapes), log_a)
    together = prior.log_by_node(models)
    alone = np.hstack([prior.log_by_node([model]) for model in models])
    assert_allclose(alone, together, rtol=0, atol=1e-8)
    return together, [space.columns(model).tolist() for model in models]


def eigenvalue(family, shape, value):
    if family is Linear:
        return shape * value + (1 - shape)
    return value ** {Geometric: shape, Plain: 1, Bernoulli: 0}[family]


@pytest.mark.parametrize(("family", "shapes"), SHAPES)
def test_powers_of_one_variable_to_many_digits(family, shapes):
    X = np.linspace(1, 3, 30)[:, None] ** np.arange(1, 8)
    X = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(30)
    widths = [1, 2, 1, 1, 2]
    models = build_space(widths, [()] * 5).models()
    found, columns = log_dets(family, shapes, X, widths, models)
    with mpmath.workdps(80):
        A = mpmath.matrix(X.tolist())
        values, vectors = mpmath.eigsy(A.T * A)
        assert min(values) < 1e-11
        for shape, row in zip(shapes, found, strict=True):
            own = [eigenvalue(family, mpmath.mpf(shape), value) for value in values]
            K = np.array((vectors * mpmath.diag(own) * vectors.T).tolist())
            blocks = (mpmath.matrix(K[np.ix_(c, c)].tolist()) for c in columns[1:])
            wanted = [0.0, *(float(mpmath.log(mpmath.det(block))) for block in blocks)]
            assert_allclose(row, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("family", "shapes"), SHAPES)
@pytest.mark.parametrize("rows", [5, 160])
def test_a_wide_kernel_with_a_repeated_column(family, shapes, rows):
    X = np.random.default_rng(0).normal(size=(rows, 200))
    X[:, 1] = X[:, 0]
    X /= np.linalg.norm(X, axis=0)
    models = [(), (7,), (3, 50, 199), (0, 1, 9), (0, 2, 9), tuple(range(10, 16))]
    found, columns = log_dets(family, shapes, X, [1] * 200, models)
    values, vectors = np.linalg.eigh(X.T @ X)
    values[:-rows] = 0
    for shape, row in zip(shapes, found, strict=True):
        own = eigenvalue(family, shape, values)
        K = vectors * own @ vectors.T
        for got, c in zip(row, columns, strict=True):
            if own[0] == 0 and (len(c) > rows or c[:2] == [0, 1]):
                assert got == -np.inf
            else:
                # The written-out kernel has a ridge of 1e-9 to only six digits.
                assert got == pytest.approx(
                    np.linalg.slogdet(K[np.ix_(c, c)])[1], abs=1e-5
                )
