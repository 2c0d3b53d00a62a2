"""Probit, cloglog and gamma, against a twin, statsmodels and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glm_twin import NumericalTwin, simulate_other
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dppreg
from dppreg import DPPWarning, dppselect

links = sm.families.links
THEIRS = {
    "probit": sm.families.Binomial(links.Probit()),
    "cloglog": sm.families.Binomial(links.CLogLog()),
    "gamma": sm.families.Gamma(links.Log()),
}
GIVEN = {"g": 30, "w": 0.7, "theta": 0.8}
every_family = pytest.mark.parametrize("family", THEIRS)


def own(family):
    return {"dispersion": 0.4} if family == "gamma" else {}


@pytest.mark.parametrize("weighted", [False, True])
@every_family
def test_against_the_twin(family, weighted):
    data = simulate_other(family)
    F, a = pd.get_dummies(data.f, drop_first=True).to_numpy(float), data.a.to_numpy()
    flat, terms = np.c_[np.ones(len(a)), data.c], [a, F, F * a[:, None]]
    weights = {"weights": data.m} if weighted else {}
    twin = NumericalTwin(
        family, data.y, flat, terms, data.t / 4, **own(family), **weights
    )
    models, probs, log_evidence = twin.posterior(30, 0.7, 0.8, {2: (0, 1)})
    weight, mean, cov, _ = twin.mixture(models, probs, 30)
    gaps = mean - weight @ mean
    for spelling in (family, THEIRS[family]):
        res = dppselect(
            "y ~ c + a * f + offset(t / 4)", data, family=spelling, adjust="c",
            **GIVEN, **own(family), **weights,
        )  # fmt: skip
        assert res.log_evidence == pytest.approx(log_evidence, abs=1e-6)
        assert_allclose(res.model_probs().post_prob, np.sort(probs)[::-1], rtol=1e-5)
        assert_allclose(res.params, weight @ mean, atol=1e-6)
        wanted = np.tensordot(weight, cov, 1) + gaps.T * weight @ gaps
        assert_allclose(res.cov_params(), wanted, atol=1e-6)


@every_family
def test_the_integral_over_g(family):
    data, g = simulate_other(family), "zellner-siow"
    twin = NumericalTwin(family, data.y, np.ones((70, 1)), [data.a], **own(family))
    res = dppselect("y ~ a", data, family=family, g=g, always="a", **own(family))
    assert res.log_evidence == pytest.approx(twin.log_evidence((0,), g), abs=1e-5)


@every_family
def test_sampled_against_exact(family):
    data = simulate_other(family)
    exact, sampled = (
        dppselect(
            "y ~ a + b + f", data, family=family, method=how, random_state=0, **GIVEN
        )
        for how in ("exact", "mcmc")
    )
    assert_allclose(sampled.inclusion_probs, exact.inclusion_probs, atol=0.04)


@pytest.mark.parametrize("family", ["probit", "cloglog"])
def test_grouped_against_ungrouped_rows(family):
    rows = simulate_other(family, 120).assign(a=lambda d: d.a.round())
    table = rows.groupby(["a", "f"]).y.agg(s="sum", n="size").reset_index()
    long = dppselect("y ~ a + f", rows, family=family)
    for short in (
        dppselect("cbind(s, n - s) ~ a + f", table, family=family),
        dppselect("I(s / n) ~ a + f", table, family=family, weights="n"),
    ):
        assert short.log_evidence == pytest.approx(long.log_evidence, abs=1e-6)
        assert_allclose(short.params, long.params, atol=1e-6)


def test_the_dispersion_maximises_the_adjusted_profile_likelihood():
    data = simulate_other("gamma")
    Z = np.c_[np.ones(70), data.a, data.c]

    def loss(d):
        return -NumericalTwin("gamma", data.y, Z, [], 0.0, d, data.m).null

    wanted = optimize.minimize_scalar(loss, bounds=(0.1, 2)).x
    res = dppselect("y ~ a + c", data, family="gamma", weights="m")
    assert res.hyperparams["dispersion"] == pytest.approx(wanted, rel=1e-3)
    # Neither the units of the weights nor those of the response matter.
    other = dppselect("I(1e6 * y) ~ a + c", data, family="gamma", weights="m / 50")
    assert other.hyperparams["dispersion"] == pytest.approx(wanted / 50, rel=1e-3)
    assert_allclose(other.params[1:], res.params[1:], atol=1e-5)


def test_many_effects_of_like_size_are_not_taken_for_dispersion():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.normal(size=(36, 14)))[0] * 6
    y = rng.gamma(100, 0.01, 36) * np.exp(0.3 * X.sum(axis=1))
    res = dppreg.DPPRegression(y, X, family="gamma").fit(
        always=[f"x{j}" for j in range(1, 12)]
    )
    assert 0.005 < res.hyperparams["dispersion"] < 0.02
    assert res.inclusion_probs.min() > 0.99


@pytest.mark.parametrize("family", ["gamma", "negbin"])
def test_a_dispersion_from_few_rows_is_a_warning(family):
    data = simulate_other("gamma", 10).assign(y=lambda d: np.ceil(20 * d.y))
    with pytest.warns(DPPWarning, match="only 7 degrees of freedom"):
        dppselect("y ~ a + c", data, family=family)
    assert not dppselect("y ~ a + c", data, family=family, dispersion=0.5).notes


def test_a_tail_too_long_for_gamma_is_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    with pytest.warns(DPPWarning, match="overdispersed.*fit the log"):
        dppselect("y ~ x", {"x": x, "y": rng.lognormal(x, 1.5)}, family="gamma")
    for d in (0.01, 0.3, 1, 5):
        y = rng.gamma(1 / d, d * np.exp(x))
        assert not dppselect("y ~ x", {"x": x, "y": y}, family="gamma", **GIVEN).notes
    with pytest.warns(DPPWarning, match="overdispersed"):
        dppselect("y ~ x", {"x": x, "y": y}, family="gamma", dispersion=1)


@every_family
def test_deviances_and_the_refit(family):
    data, formula = simulate_other(family), "y ~ f + a"
    kind = "var_weights" if family == "gamma" else "freq_weights"
    theirs = smf.glm(formula, data, family=THEIRS[family], **{kind: data.m}).fit()
    res = dppselect(formula, data, family=family, weights="m", adjust=["a", "f"])
    refit = res.to_statsmodels()
    assert_allclose(refit.params, theirs.params, atol=1e-8)
    assert_allclose(refit.bse, theirs.bse, rtol=1e-6)
    assert_allclose(refit.predict(data[:4]), theirs.predict(data[:4]), rtol=1e-6)
    res = dppselect(formula, data, family=family, weights="m", always=["a", "f"], g=1e9)
    assert res.model_probs().deviance[0] == pytest.approx(theirs.deviance, rel=1e-6)


@every_family
def test_predictions_against_simulation(family):
    data, rng = simulate_other(family, 200), np.random.default_rng(0)
    res = dppselect("y ~ a + c", data, family=family, **GIVEN)
    new, weights = data[:3], np.array([20, 50, 100] if not own(family) else [0.5, 1, 4])
    table = res.get_prediction(new, weights).summary_frame(0.1)
    eta = res.draws(100_000, 0).to_numpy() @ np.c_[np.ones(3), new.a, new.c].T
    if family == "gamma":
        mu, shape = np.exp(eta), weights / res.hyperparams["dispersion"]
        y, step = rng.gamma(shape, mu / shape), 0
    else:
        mu = (stats.norm if family == "probit" else stats.gumbel_l).cdf(eta)
        y, step = rng.binomial(weights, mu) / weights, 1 / weights
    assert_allclose(table["mean"], mu.mean(axis=0), rtol=0.005)
    assert_allclose(table.mean_se, mu.std(axis=0), rtol=0.02)
    assert_allclose(table.iloc[:, 2:4].T, np.quantile(mu, [0.05, 0.95], 0), rtol=0.01)
    for limit, prob in ((table.obs_ci_lower, 0.05), (table.obs_ci_upper, 0.95)):
        at = limit.to_numpy() + step / 2
        assert ((y < at).mean(axis=0) > prob - 0.004).all()
        assert ((y < at - step).mean(axis=0) < prob + 0.004).all()


@every_family
def test_saving_and_showing(family, tmp_path):
    data = simulate_other(family)
    res = dppselect("y ~ a + f", data, family=family, weights="m")
    res.save(tmp_path / "fit")
    for again in (dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == res.summary().as_text()
        assert_allclose(again.predict(data), res.predict(data))
    if family == "probit":
        with pytest.raises(ValueError, match="ratios"):
            res.summary(ratios=True)
    else:
        label = {"gamma": "Mean ratio", "cloglog": "Hazard ratio"}[family]
        assert label.lower() in res.summary(ratios=True).as_text().lower()
    for name in {name for name in dir(res) if "plot_" in name} - {"plot_survival"}:
        figure = getattr(res, name)(*["a"] * (name == "plot_effect"))
        assert figure.axes, name
        pyplot.close(figure)
