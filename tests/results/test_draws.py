import numpy as np
import pytest
from brute import Brute, collinear, frame
from numpy.testing import assert_allclose
from scipy import special, stats

from dppreg import dppselect

G_PRIORS = ["hyper-g", "zellner-siow", "hyper-g/n", "robust"]


def overlapping():
    """Two factors that share a level, so that a column is aliased when both are in."""
    rng = np.random.default_rng(5)
    data = frame(*collinear(rng, 48, 3))
    none = np.arange(48) < 12
    for name, effect in (("f", 1.0), ("h", 0.8)):
        data[name] = np.where(none, "z", rng.choice(["a", "b"], 48))
        data["y"] += effect * (data[name] == "a")
    return data


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("y ~ x1 + x2 + x3", {"g": g}) for g in G_PRIORS),
        ("y ~ x1 + x2 + x3", {"g": 4.0, "sigma2": 1.5}),
        ("y ~ 0 + x1 + x2 + x3", {"g": 9.0, "sigma2": "jeffreys"}),
        ("y ~ .", {"g": "robust", "adjust": ["x1", "f"]}),
        ("y ~ .", {"g": "hyper-g", "weights": np.linspace(0.2, 3, 48)}),
    ],
)
def test_draws_have_the_posteriors_moments_and_quantiles(formula, options):
    res = dppselect(formula, overlapping(), "bernoulli", w=0.5, **options)
    size, bma = 100_000, res.bma
    draws = res.draws(size, random_state=1)
    sigma2, draws = draws["sigma2"], draws[bma.params.index].to_numpy()
    gaps = draws - bma.params.to_numpy()
    assert np.all(np.abs(gaps.mean(axis=0)) <= 4.5 * bma.bse / np.sqrt(size))
    products = gaps.T @ gaps / size
    errors = np.sqrt(((gaps**2).T @ gaps**2 / size - products**2) / size)
    assert np.all(np.abs(products - bma.cov_params().to_numpy()) <= 4.5 * errors)
    slack = 4.5 * np.sqrt(0.1 * 0.9 / size)
    for prob, limit in zip((0.1, 0.9), bma.conf_int(0.2).to_numpy().T, strict=True):
        assert np.all((draws < limit).mean(axis=0) < prob + slack)
        assert np.all((draws <= limit).mean(axis=0) > prob - slack)
    # Draws come in no order, so any part of them is a sample.
    assert abs(np.corrcoef(draws[1:].sum(1), draws[:-1].sum(1))[0, 1]) < 0.015
    summary = bma._coefficients.hyperparameters([0.1, 0.9])
    if options.get("sigma2") == 1.5:
        assert_allclose(sigma2, 1.5)
        assert not summary
    else:
        mean, low, high = summary["sigma2"]
        assert abs(sigma2.mean() - mean) < 4.5 * sigma2.std() / np.sqrt(size)
        assert_allclose([(sigma2 < low).mean(), (sigma2 > high).mean()], 0.1, 0, slack)


def prior_of_g(name, g, n, k):
    if name == "zellner-siow":
        return stats.invgamma.pdf(g, 0.5, scale=n / 2)
    if name == "robust":
        least = (1 + n) / (k + 1)
        return np.sqrt(least) * (1 + g) ** -1.5 / 2 * (1 + g > least)
    scale = n if name == "hyper-g/n" else 1
    return (1 + g / scale) ** -1.5 / 2 / scale


@pytest.mark.parametrize("name", G_PRIORS)
@pytest.mark.parametrize(("n", "noise"), [(8, 1.0), (60, 0.2), (3000, 30.0)])
def test_the_posteriors_of_g_and_sigma2_against_a_fine_grid(name, n, noise):
    X, y = collinear(np.random.default_rng(n), n, 4, noise=noise)
    res = dppselect("y ~ .", frame(X, y), "bernoulli", g=name, w=0.5)
    found = res.bma._coefficients.hyperparameters([0.025, 0.975])
    brute, g = Brute(X, y), np.exp(np.arange(-16, 30, 0.001))
    k, rss = brute.k[:, None], brute.rss[:, None]
    Q = rss + (brute.T - rss) / (1 + g)
    logs = -k / 2 * np.log1p(g) - (n - 1) / 2 * np.log(Q)
    mass = np.exp(logs - logs.max()) * prior_of_g(name, g, n, k) * g
    mass /= mass.sum()
    by_g = mass.sum(axis=0)
    limits = np.interp([0.025, 0.975], by_g.cumsum() - by_g / 2, g)
    s = np.append(by_g @ (g / (1 + g)), limits / (1 + limits))
    assert_allclose(found["g"], s, rtol=2e-3)
    assert_allclose(1 - found["g"], 1 - s, rtol=2e-3)
    mean, *limits = found["sigma2"]
    assert mean == pytest.approx((mass * Q).sum() / (n - 3), rel=2e-4)
    mass, Q = mass[mass > 1e-10], Q[mass > 1e-10]
    below = [mass @ special.chdtrc(n - 1, Q / limit) for limit in limits]
    assert_allclose(below, [0.025, 0.975], atol=5e-5)
