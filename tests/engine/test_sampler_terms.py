"""The sampler against the exact engine, on terms that overlap, nest and need each other."""

import numpy as np
import pandas as pd
import pytest
from checks import PRIORS, quietly
from numpy.testing import assert_allclose

import dppreg


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 96
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abte"))
    site, garage = np.arange(n) % 6, rng.random(n) < 0.7
    d = d.assign(
        site=pd.Categorical(site),
        region=pd.Categorical(site // 2),
        x=rng.normal(size=6)[site],
        cond=np.where(garage, rng.choice(["good", "poor"], n), "none"),
        finish=np.where(garage, rng.choice(["fine", "rough"], n), "none"),
        total=d.a + d.b,
    )
    signal = 0.3 * d.a + 0.3 * d.t * d.x + 0.5 * (d.cond == "good") + 0.3 * (site // 2)
    return d.assign(
        y=signal + 0.5 * (d.finish == "fine") + d.e, crossed=d.a * d.b * d.t + d.e
    )


CASES = {
    "overlap": ("y ~ cond + finish + a + b + total + region + site", {}),
    "forced": ("y ~ cond + finish + a + region + site", {"always": ["region"]}),
    "absorbed": ("y ~ t * x + a * x + cond", {"adjust": ["site"]}),
    "spanned": ("y ~ site + t * x + a", {"always": ["site"]}),
    "no main effects": ("crossed ~ a * b * t + cond", {}),
    "odds": (
        "y ~ a + I(a^2) + b + cond + t",
        {"requires": {"I(a^2)": "a"}, "prior_odds": {"b": 9, "a": 0.2}, "max_size": 3},
    ),
}


def assert_agrees(formula, data, prior, **options):
    exact = quietly(formula, data, prior, method="exact", **options)
    res = quietly(
        formula, data, prior, method="mcmc", random_state=0, n_jobs=1, **options
    )
    errors = res.diagnostics.mcse
    assert errors.max() <= 0.01
    assert ((res.inclusion_probs - exact.inclusion_probs).abs() <= 5 * errors).all()
    assert_allclose(res.size_probs, exact.size_probs, atol=0.03)
    return res, exact


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("case", CASES)
def test_fully_bayesian_fits(data, case, prior):
    formula, options = CASES[case]
    if "adjust" in options:
        formula += " + site"
    res, exact = assert_agrees(formula, data, prior, inference="bayes", **options)
    assert res.selected == exact.selected
    assert_allclose(res.prior_inclusion_probs, exact.prior_inclusion_probs, atol=0.02)
    truth = exact.model_probs(5).query("post_prob > 0.001").post_prob
    assert_allclose(res.model_probs(len(truth)).post_prob, truth, rtol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"theta": "uniform"},
        {"theta": "uniform", "w": 0.5, "sigma2": 1.0},
        {"g": "robust", "w": ("beta", 1, 4)},
        {"g": "hyper-g/n", "theta": 0.5},
        {"g": 20.0, "w": "uniform", "theta": 0.9},
    ],
    ids=str,
)
def test_mixtures_of_given_estimated_and_integrated(data, options):
    assert_agrees("y ~ cond + finish + a + b + t + region + x", data, "ldpp", **options)


@pytest.mark.parametrize("prior", ["bernoulli", "ldpp", "gdpp"])
def test_dependent_terms_in_always(data, prior):
    formula = "y ~ cond + finish + a + b + t + region + x"
    assert_agrees(formula, data, prior, always=["cond", "finish"], w=0.5)


def test_a_saved_fit_keeps_its_estimated_prior(data, tmp_path):
    res = quietly(
        "y ~ (a + b + t + cond + region)^2", data, inference="bayes", method="mcmc",
        steps=500, random_state=0,
    )  # fmt: skip
    res.save(tmp_path / "fit.dpp")
    again = dppreg.load(tmp_path / "fit.dpp")
    assert again.summary().as_text() == res.summary().as_text()
    assert again.prior_inclusion_probs.equals(res.prior_inclusion_probs)
