"""A new kernel is one class, and so is a new prior on g."""

import pickle

import numpy as np
import pytest
from brute import Brute, collinear, frame
from checks import assert_same_moments, assert_same_posterior, quietly
from numpy.testing import assert_allclose
from scipy import stats

from dppreg import compare, dppselect, fit_many
from dppreg.likelihoods.gpriors import GPrior
from dppreg.priors.correlation import KernelMatrix
from dppreg.priors.kernels import Kernel, Linear

X, Y = collinear(np.random.default_rng(21), 40, 7, signals=3)
DATA = frame(X, Y)


class Renamed(Linear):
    name, shape_name = "renamed", "rho"


class Squared(Kernel):
    """K = theta R^2 + (1 - theta) I."""

    name, shape_name, largest_shape = "squared", "theta", 1.0

    def matrix(self, shape):
        if shape == 0:
            return self._identity()
        values, vectors = self.correlation.spectrum
        return KernelMatrix(shape * values**2, vectors, 1 - shape)

    def grid(self):
        return np.linspace(0, 1, 11)


class LogNormal(GPrior):
    name = "log-normal"

    def log_density(self, log_g, n):
        return stats.norm.logpdf(log_g, np.log(n))


def test_a_renamed_kernel_is_the_same_kernel():
    new, old = dppselect("y ~ .", DATA, "renamed"), dppselect("y ~ .", DATA, "ldpp")
    assert new.hyperparams["rho"] == old.hyperparams["theta"] > 0
    assert_allclose(new.inclusion_probs, old.inclusion_probs)
    text = pickle.loads(pickle.dumps(new)).summary().as_text()
    assert "RENAMED prior" in text and "rho" in text and "theta" not in text
    assert "rho" in compare(new, old).as_text()
    assert "rho" in new.plot_evidence().axes[0].get_xlabel()
    assert "rho" in fit_many(Y[:, None], X, "renamed").hyperparams


def test_a_new_kernel_in_every_engine():
    given, brute = {"g": 40.0, "w": 0.7, "sigma2": 1.0}, Brute(X, Y)
    R = brute.Z.T @ brute.Z
    K = 0.6 * R @ R + 0.4 * np.eye(7)
    log_dets = np.array([np.linalg.slogdet(K[np.ix_(m, m)])[1] for m in brute.models])
    twin = brute.posterior("dpp", **given, log_dets=log_dets)
    given["theta"] = 0.6
    assert_same_posterior(dppselect("y ~ .", DATA, "squared", **given), twin)
    sampled = dppselect(
        "y ~ .", DATA, "squared", method="mcmc", random_state=0, **given
    )
    assert_allclose(sampled.inclusion_probs, twin.inclusion, atol=0.02)
    assert quietly("y ~ .", DATA, "squared").log_evidence > twin.log_evidence
    with pytest.raises(ValueError, match="theta must be from 0 to 1"):
        dppselect("y ~ .", DATA, "squared", theta=2)


def test_a_new_prior_on_g_in_every_engine():
    brute, log_g = Brute(X, Y), np.linspace(-8, 16, 241)
    mass = stats.norm.pdf(log_g, np.log(40)) / 10
    brute.g_nodes = lambda g: (np.exp(log_g), mass)
    twin = brute.posterior("dpp", "log-normal", 1.0, "jeffreys")
    res = pickle.loads(
        pickle.dumps(dppselect("y ~ .", DATA, "dpp", g="log-normal", w=1))
    )
    assert_same_posterior(res, twin, 1e-9)
    assert_same_moments(res.bma, twin.components(), 1e-8)
    assert res.hyperparams["g"] == "log-normal" and "log-normal" in str(res.summary())
    options = {"g": "log-normal", "w": 1, "method": "mcmc", "random_state": 0}
    sampled = dppselect("y ~ .", DATA, "dpp", **options)
    assert_allclose(sampled.inclusion_probs, twin.inclusion, atol=0.02)
