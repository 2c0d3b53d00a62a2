"""Work that would not end, or not fit, is refused; and a summary says what was done."""

import pickle

import numpy as np
import pytest
from brute import collinear, frame
from checks import quietly

from dppreg import dppselect
from dppreg.engine.screening import least_angle

GIVEN = {"g": 50, "w": 0.5, "sigma2": "jeffreys"}


@pytest.mark.parametrize(("p", "method"), [(60, "mcmc"), (60, "auto"), (12, "exact")])
def test_a_screened_null_result_claims_no_sum(p, method):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.c_[np.ones(200), rng.normal(size=(200, p + 1))])[0]
    res = quietly("y ~ .", frame(basis[:, 2:], basis[:, 1]), screen=5, method=method)
    for one in (res, pickle.loads(pickle.dumps(res))):
        text = " ".join(one.summary().as_text().split())
        assert (
            "every model was summed" not in text and "screening found nothing" in text
        )
    if p == 60:
        with pytest.raises(ValueError, match="Sampling does not give the evidence"):
            res.plot_evidence()


def test_later_passes_respect_max_hours():
    data = frame(*collinear(np.random.default_rng(0), 60, 22))
    # The fit has a nominal 0.01 s, and a pass for covariances twelve times that.
    res = dppselect("y ~ .", data, theta=0.5, max_hours=0.03 / 3600, n_jobs=1, **GIVEN)
    for one in (res, pickle.loads(pickle.dumps(res))):
        for later in (one.bma.cov_params, one.plot_evidence):
            with pytest.raises(ValueError, match="further passes.*max_hours"):
                later()


def test_a_table_of_models_that_cannot_fit():
    data = frame(*collinear(np.random.default_rng(0), 60, 29))
    with pytest.raises(ValueError, match="536,870,912 models would need about"):
        dppselect("y ~ .", data, "bernoulli", **GIVEN).model_probs(10**9)
    few = dppselect("y ~ x1 + x2", data, "bernoulli", **GIVEN)
    assert len(few.model_probs(10**9)) == 4


@pytest.mark.parametrize("seed", range(10))
def test_least_angle_regression_against_tiny_steps(seed):
    X, y = collinear(np.random.default_rng(seed), 15, 8, signals=4)
    X = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(15)
    residual = y - y.mean()
    order = [np.abs(residual @ X).argmax()]
    while len(order) < 6:
        move = X[:, order] @ np.linalg.lstsq(X[:, order], residual, rcond=None)[0]
        path = residual - np.linspace(0, 1, 200_001)[1:, None] * move
        sizes = np.abs(path @ X)
        level, sizes[:, order] = sizes[:, order[0]].copy(), 0
        step = np.argmax(sizes.max(axis=1) > level)
        order.append(sizes[step].argmax())
        residual = path[step]
    assert list(least_angle(X, y - y.mean()))[:6] == order
