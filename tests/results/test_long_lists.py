"""Long lists of models take quicker ways, which must agree with the plain ones."""

import numpy as np
import pytest
from brute import Brute, collinear, frame
from numpy.testing import assert_allclose
from scipy import special

from dppreg import datasets, dppselect
from dppreg.likelihoods import sparse
from dppreg.likelihoods.base import Rows
from dppreg.likelihoods.quadratic import coefficients, fits
from dppreg.likelihoods.quadratic import listed as listed_slopes
from dppreg.likelihoods.quadratic.squares import ranks_and_rss


def listed(res):
    """The average as an engine without its own moments would give it."""
    posterior = res._posterior
    return posterior.likelihood.coefficients(
        posterior.shortlist.models, posterior.shortlist.weights
    )


class Twin:
    """The distribution function of a row's mean, from every model and node of g."""

    def __init__(self, brute, g, sigma2):
        self.brute, self.solvers = brute, np.zeros((len(brute.k), *brute.X.T.shape))
        for solver, model in zip(self.solvers, brute.models, strict=True):
            solver[list(model)] = np.linalg.pinv(brute.X[:, model])
        mass = brute.posterior("bernoulli", g, 0.5, sigma2).by_g
        self.model, node = np.nonzero(mass > 1e-13)
        gs = np.broadcast_to(brute.g_nodes(g)[0], mass.shape)[self.model, node]
        self.mass, self.s = mass[self.model, node], gs / (1 + gs)
        rss = brute.rss[self.model]
        self.known = sigma2 != "jeffreys"
        Q = rss + (brute.T - rss) / (1 + gs)
        self.sigma2 = sigma2 if self.known else Q / brute.dof

    def check(self, limit, prob, x, noise, tolerance):
        lines = x @ self.solvers
        location = self.s * (lines @ self.brute.y)[self.model]
        spread = self.s * (lines**2).sum(axis=1)[self.model]
        scale = np.sqrt((spread + noise) * self.sigma2) + 1e-100
        sd = np.sqrt(self.mass @ (scale**2 + (location - self.mass @ location) ** 2))
        z = (limit + np.array([[-1], [1]]) * tolerance * sd - location) / scale
        below = special.ndtr(z) if self.known else special.stdtr(self.brute.dof, z)
        low, high = below @ self.mass
        assert low <= prob <= high


@pytest.mark.parametrize(
    ("p", "n", "noise", "intercept", "g", "sigma2", "alpha"),
    [
        (10, 40, 1.0, True, "robust", "jeffreys", 0.05),
        (10, 40, 1.0, True, "zellner-siow", "jeffreys", 0.01),
        (10, 40, 1.0, False, "zellner-siow", "jeffreys", 0.5),
        (10, 13, 1.0, True, "zellner-siow", "jeffreys", 0.05),
        (9, 40, 1.0, True, "zellner-siow", "jeffreys", 1e-5),
        (9, 200, 1e3, True, "hyper-g", "jeffreys", 0.05),
        (6, 30, 1.0, True, "hyper-g/n", "jeffreys", 0.05),
        (13, 60, 1e-5, True, 1e3, "jeffreys", 0.05),
        (13, 40, 1.0, False, 30.0, 2.0, 0.05),
    ],
)
def test_intervals_against_brute_force(p, n, noise, intercept, g, sigma2, alpha):
    X, y = collinear(np.random.default_rng(7), n, p, signals=3, noise=noise)
    formula = "y ~ ." if intercept else "y ~ 0 + ."
    bma = dppselect(formula, frame(X, y), "bernoulli", g=g, w=0.5, sigma2=sigma2).bma
    brute = Brute(X, y, intercept=intercept)
    twin, tails = Twin(brute, g, sigma2), (alpha / 2, 1 - alpha / 2)
    # A far row has several modes; a sparse one has a point mass if there is no intercept.
    new = np.array([X[0], 30 * X[1], np.eye(p)[4]])
    table = bma.get_prediction(frame(new, 0.0)).summary_frame(alpha).to_numpy()
    for i, limit in [(0, 0), (0, 3), (1, 1), (2, 0)]:
        found, own = table[i, 2 + limit] - brute.y_mean, intercept / n + limit // 2
        twin.check(found, tails[limit % 2], new[i] - brute.x_mean, own, 3e-5)
    twin.check(bma.conf_int(alpha).loc["x2", 1], tails[1], np.eye(p)[1], 0, 3e-5)


def test_a_rows_interval_does_not_depend_on_the_other_rows():
    crime = datasets.load_uscrime()
    bma = dppselect("y ~ . - So - LF - M", crime, inference="bayes").bma
    whole = bma.get_prediction(crime).summary_frame()
    for rows in ([40], [46, 3, 17]):
        own = bma.get_prediction(crime.iloc[rows]).summary_frame()
        assert_allclose(own, whole.iloc[rows], rtol=1e-8)


@pytest.mark.parametrize("gap", [1.0, 1e-3, 1e-5])
@pytest.mark.parametrize("largest_gram", [2500, 0])
def test_cross_products_with_aliased_and_nearly_dependent_columns(
    gap, largest_gram, monkeypatch
):
    rng = np.random.default_rng(1)
    data = frame(*collinear(rng, 80, 6))
    data["x6"] = data.x5 + gap * rng.normal(size=80)
    for name in "fgh":
        data[name] = np.where(np.arange(80) < 20, "z", rng.choice(list("abc"), 80))
    res = dppselect("y ~ .", data, "bernoulli", g="hyper-g", w=0.7)
    monkeypatch.setattr(fits, "_LARGEST_GRAM", largest_gram)
    problem, models = res._posterior.problem, res._posterior.shortlist.models
    k, rss = ranks_and_rss(problem.data, problem.space, models)
    solved, order, own_k, own_rss = fits.fit_all(problem.data, problem.space, models)
    assert sorted(order) == list(range(len(k)))
    assert own_k.sum() < len(solved.entries.column), "Some aliased columns are there."
    assert_allclose(own_k, k[order])
    assert_allclose(own_rss, rss[order], rtol=1e-8)
    found, sd = listed(res), res.bma.bse.to_numpy()
    assert_allclose(found.mean / sd, res.bma.params / sd, atol=1e-7)
    # The engine has the intercept's variance from covariances as large as 1 / gap^2.
    rounding = 1e-8 + 1e-16 / gap**2
    assert_allclose(found.sd(), sd, rtol=rounding)
    gaps = found.cov() - res.bma.cov_params().to_numpy()
    assert_allclose(gaps / sd / sd[:, None], 0, atol=2 * rounding)
    moments, x = found.moments, rng.normal(size=(50, problem.data.X.shape[1]))
    assert_allclose(moments.variances(x)[:3], moments.variances(x[:3]), rtol=rounding)
    limits = found.quantiles([0.05, 0.95]) / sd[:, None]
    for module in (fits, sparse):
        monkeypatch.setattr(module, "MANY", 10**9)
    assert_allclose(
        limits, listed(res).quantiles([0.05, 0.95]) / sd[:, None], atol=1e-7
    )


def test_a_list_too_large_to_keep_is_sampled(monkeypatch):
    res = dppselect("y ~ .", datasets.load_uscrime(), inference="bayes")
    monkeypatch.setattr(fits, "_ROOM", 50_000)
    found, sd = listed(res), res.bma.bse.to_numpy()
    assert sum(group.packed.size for group in found.moments.fits.groups) < 70_000
    # A simple random sample of its 1,500 models would have errors of 0.025 sd.
    assert_allclose(found.mean / sd, res.bma.params / sd, atol=0.04)
    assert_allclose(found.sd(), sd, rtol=0.05)


def test_adjusted_levels_get_the_limits_that_they_would_get_one_by_one(monkeypatch):
    rng = np.random.default_rng(4)
    data = frame(*collinear(rng, 120, 11)).assign(f=np.arange(120) % 40)
    bma = dppselect("y ~ . - f + C(f)", data, inference="bayes", adjust="C(f)").bma
    monkeypatch.setattr(listed_slopes, "_FEWEST_SWEPT", 0)
    quick = bma.conf_int()
    monkeypatch.setattr(coefficients, "_FEW_FLAT", 100)
    gaps = (quick - bma.conf_int()).div(bma.bse, axis=0).abs()
    assert 0 < gaps.max(axis=None) < 3e-5


def test_a_wide_exact_fit_needs_no_covariance_matrix_for_its_errors():
    data = frame(*collinear(np.random.default_rng(6), 30, 600, noise=3.0))
    res = dppselect("y ~ .", data, "bernoulli", inference="bayes", max_size=1)
    errors = res.bse
    assert "cov" not in res._posterior._known
    assert_allclose(errors, np.sqrt(np.diag(res.cov_params())), rtol=1e-7)


def test_the_sd_of_a_new_observation():
    X, y = collinear(np.random.default_rng(2), 25, 3)
    options = {"g": "zellner-siow", "w": 0.5, "sigma2": "jeffreys"}
    res = dppselect("y ~ .", frame(X, y), "bernoulli", **options)
    parts = Brute(X, y).posterior("bernoulli", **options).components()
    rows = np.column_stack([np.ones(25), X])
    wanted = ((rows @ parts.cov) * rows).sum(axis=1)
    wanted += parts.weights @ parts.variances * 24 / 22
    for own in (res.bma._coefficients, listed(res)):
        found = own.predictive_sd(Rows(X, np.arange(3), None))
        assert_allclose(found, np.sqrt(wanted))
