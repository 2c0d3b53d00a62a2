import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.quadratic import gtable
from dppreg.priors.hyperprior import named
from dppreg.support import lanes


def apply(function, values):
    @numba.njit
    def kernel(x, out):
        for i in range(len(x) // 8):
            lanes.store(out, i, function(lanes.load(x, i)))

    out = np.empty_like(values)
    kernel(values, out)
    return out


def test_exp():
    x = np.random.default_rng(0).uniform(-699, 699, 80_000) * np.repeat(
        [1, 1e-3], 40_000
    )
    x[:4] = -701, -np.inf, np.nan, 0
    found = apply(lanes.exp, x)
    assert found[:4].tolist() == [0, 0, 0, 1]
    assert_allclose(found[4:], np.exp(x[4:]), rtol=5e-16)


def test_log():
    x = np.exp(
        np.random.default_rng(0).uniform(-340, 340, 80_000)
        * np.repeat([1, 1e-2], 40_000)
    )
    assert_allclose(apply(lanes.log, x), np.log(x), rtol=7e-16)


@pytest.mark.parametrize("name", ["hyper-g", "zellner-siow"])
@pytest.mark.parametrize(
    ("n", "k", "rss"),
    [
        (4, 1, 0.5),
        (5, 3, 1e-6),
        (47, 15, 0.2),
        (200, 90, 0.5),
        (200, 1, 1.0),
        (10**6, 20, 0.99997),
        (10**6, 3, 1e-12),
    ],
)
def test_integrals_over_g_against_high_precision(name, n, k, rss):
    def log_integrand(t):
        g = mpmath.exp(t)
        if name == "hyper-g":
            prior = t - 1.5 * mpmath.log(1 + g) - mpmath.log(2)
        else:
            prior = mpmath.log(n / (2 * g * mpmath.pi)) / 2 - n / (2 * g)
        return (
            prior
            - k / 2 * mpmath.log(1 + g)
            - (n - 1) / 2 * mpmath.log(rss + (1 - mpmath.mpf(rss)) / (1 + g))
        )

    with mpmath.workdps(30):
        mode = max(range(-10, 60), key=log_integrand)
        top, cuts = (
            log_integrand(mode),
            [mode + d for d in (-40, -10, -3, -1, 0, 1, 3, 10, 50)],
        )
        expected = top + mpmath.log(
            mpmath.quad(lambda t: mpmath.exp(max(log_integrand(t) - top, -200)), cuts)
        )
    table = gtable.GTable(
        named(GPrior)[name](), n, 1, n - 1, *gtable.rounded_bounds(k, rss)
    )
    arrays = np.array([k]), np.array([rss])
    found = gtable.look_up(table.log_bayes_factors, (n - 1) / 2, table.floor, *arrays)
    assert found[0] == pytest.approx(float(expected), abs=2e-10, rel=1e-14)
