"""The chain's running factors, against a fresh factorisation of every model drawn."""

from string import ascii_letters

import mpmath
import numpy as np
import pytest
from brute import frame
from checks import quietly
from numpy.testing import assert_allclose

from dppreg import datasets
from dppreg.engine.sampler import fit, source
from dppreg.engine.sampler.chains import Chains


@pytest.fixture
def rounds(monkeypatch):
    """A function that fits, and returns the problem with the final run's draws."""
    seen = []
    summarise = fit.posterior_from
    monkeypatch.setattr(
        fit, "posterior_from", lambda *given: seen.append(given[0]) or summarise(*given)
    )

    def run(*arguments, **options):
        quietly(*arguments, method="mcmc", random_state=0, n_jobs=1, **options)
        pool = seen[-1].evidence.pool
        return pool.chains.problem, pool.models.tuples(), pool.draws

    return run


def assert_fits(problem, models, draws, rtol):
    X, y = problem.data.X, problem.data.y
    for model, draw in zip(models, draws, strict=True):
        A = X[:, problem.space.columns(model)]
        slopes, _, rank, _ = np.linalg.lstsq(A, y, rcond=1e-11)
        assert draw["k"] == rank
        assert_allclose(draw["rss"], ((y - A @ slopes) ** 2).sum(), rtol=rtol)


@pytest.mark.parametrize("stored", [True, False])
def test_overlapping_factors(rounds, stored, monkeypatch):
    monkeypatch.setattr(source, "MOST_GRAM_BYTES", 1e8 * stored)
    rng = np.random.default_rng(0)
    data = frame(rng.normal(size=(150, 12)), rng.normal(size=150))
    absent = rng.random(150) < 0.3
    for name, levels in zip("fghi", (2, 3, 11, 4), strict=True):
        data[name] = np.where(
            absent, "none", rng.choice(list(ascii_letters[:levels]), 150)
        )
    problem, models, draws = rounds(
        "y ~ .", data, g=0.1, w=2, theta=0.6, sigma2="jeffreys", steps=600
    )
    widths = [len(problem.space.columns(model)) for model in models]
    assert {*(widths - draws["k"])} == {0, 1, 2, 3}
    assert_fits(problem, models, draws, 1e-10)
    root = problem.kernel.correlation.root
    K = 0.6 * root.T @ root + 0.4 * np.eye(root.shape[1])
    blocks = (K[np.ix_(*[problem.space.columns(model)] * 2)] for model in models)
    assert_allclose(
        draws["log_det"], [np.linalg.slogdet(b)[1] for b in blocks], atol=1e-9
    )


def test_spectra_under_a_kernel_of_condition_1e36(rounds):
    problem, models, draws = rounds(
        "fat ~ .", datasets.load_meatspec(), "gdpp", g=200, w=1e24, alpha=3,
        sigma2="jeffreys", steps=1000, chains=2,
    )  # fmt: skip
    assert draws["k"].min() > 10
    assert_fits(problem, models, draws, 1e-7)
    root = problem.kernel.matrix(3.0).root
    with mpmath.workdps(80):
        for model, draw in zip(models[:4], draws, strict=False):
            B = mpmath.matrix(root[:, model].tolist())
            assert abs(mpmath.log(mpmath.det(B.T * B)) - draw["log_det"]) < 1e-7


def test_a_nearly_exact_fit_keeps_its_digits(rounds):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 10))
    data = frame(X, X[:, 0] - X[:, 1] + 1e-7 * rng.normal(size=40))
    found = rounds(
        "y ~ .", data, g=1e14, w=1e6, theta=0.5, sigma2="jeffreys", steps=500
    )
    assert len(found[1]) > 5
    assert_fits(*found, 1e-7)


def test_work_space_grows_without_changing_the_chain(rounds, monkeypatch):
    rng = np.random.default_rng(2)
    data = frame(rng.normal(size=(200, 90)), rng.normal(size=200))
    options = {"g": 0.1, "w": 0.8, "sigma2": "jeffreys", "steps": 200}
    grown = rounds("y ~ .", data, "bernoulli", **options)
    make_room = Chains._make_room
    monkeypatch.setattr(Chains, "_make_room", lambda c, _, rss: make_room(c, 90, rss))
    assert grown[2]["size"].min() > 50
    assert rounds("y ~ .", data, "bernoulli", **options)[1] == grown[1]
