import pickle

import numpy as np
import pytest
from brute import collinear, frame
from numpy.testing import assert_allclose
from scipy import optimize, stats

from dppreg import DPPWarning, ridge


@pytest.mark.parametrize("sigma2", [None, 0.81])
@pytest.mark.parametrize(
    ("intercept", "standardize"), [(True, True), (True, False), (False, False)]
)
def test_against_the_normal_density(intercept, standardize, sigma2):
    X, y = collinear(np.random.default_rng(0), 25, 6)
    y += X.sum(axis=1)
    X[:, 0] *= 5
    res = ridge(
        "y ~ ." + " - 1" * (not intercept),
        frame(X, y),
        sigma2=sigma2,
        standardize=standardize,
    )
    Z, v = X - intercept * X.mean(axis=0), y - intercept * y.mean()
    scale = np.linalg.norm(Z, axis=0) if standardize else 1
    Z = Z / scale

    def loss(x):
        cov = (sigma2 or np.exp(x[1])) * (np.eye(25) + Z @ Z.T / np.exp(x[0]))
        return -stats.multivariate_normal.logpdf(v, cov=cov)

    best = min(
        (optimize.minimize(loss, [start, 0]) for start in (-4, 0, 4)),
        key=lambda found: found.fun,
    )
    lam = res.hyperparams["lam"]
    assert res.log_evidence == pytest.approx(-best.fun, abs=1e-8)
    assert lam == pytest.approx(np.exp(best.x[0]), rel=1e-3)
    slopes = np.linalg.solve(Z.T @ Z + lam * np.eye(6), Z.T @ v)
    assert_allclose(res.params.iloc[-6:], slopes / scale)
    assert_allclose(
        pickle.loads(pickle.dumps(res)).predict(frame(X, y)),
        Z @ slopes + intercept * y.mean(),
    )


def test_no_signal_shrinks_everything_away():
    basis = np.linalg.qr(
        np.column_stack([np.ones(12), np.random.default_rng(0).normal(size=(12, 3))])
    )[0]
    with pytest.warns(DPPWarning, match="every slope is zero"):
        res = ridge("y ~ .", frame(basis[:, 1:3], 2 + basis[:, 3]))
    assert_allclose(res.params, [2, 0, 0])


def test_more_predictors_than_rows_does_not_interpolate():
    X, y = collinear(np.random.default_rng(1), 30, 40, noise=2)
    y += 2 * X[:, 0]
    res = ridge("y ~ .", frame(X, y))
    assert 1 < res.hyperparams["sigma2"] < 10 and "integrated out" in res.notes[0]


def test_a_fixed_penalty_and_a_bad_one():
    data = frame(*collinear(np.random.default_rng(2), 20, 2))
    assert ridge("y ~ .", data, lam=3).hyperparams["lam"] == 3
    with pytest.raises(ValueError, match="lam must be above 0"):
        ridge("y ~ .", data, lam=0)


def test_columns_in_very_different_units():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 3)) * [0.02, 1e13, 1]
    y = 100 * X[:, 0] + 0.1 * rng.normal(size=50)
    res = ridge("y ~ . - 1", frame(X, y), lam=1e-3, standardize=False)
    scale = np.linalg.norm(X, axis=0)
    unit = X / scale
    expected = np.linalg.solve(unit.T @ unit + np.diag(1e-3 / scale**2), unit.T @ y)
    assert_allclose(res.params * scale, expected, rtol=1e-8)
