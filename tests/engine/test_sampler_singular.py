"""The sampler on small designs with a dependent column and an estimated normaliser."""

import numpy as np
import pandas as pd
import pytest
from brute import frame
from checks import quietly
from numpy.testing import assert_allclose

from dppreg import datasets

FORMULA = "y ~ a * f + b + c + u"


def dependent(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([6, 10, 25, 80]))
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdeh"))
    data["b"] = data.a + rng.choice([0.01, 0.3, 1]) * data.b
    y = rng.choice([0, 0.5, 3]) * (data.a - data.c) + rng.normal(size=n)
    return data.assign(f=np.resize(list("xyz"), n), u=data.a + data.c, y=y)


def test_close_maxima():
    res = quietly(FORMULA, dependent(9), "dpp", method="mcmc", random_state=0)
    exact = quietly(FORMULA, dependent(9), "dpp")
    assert_allclose(res.inclusion_probs, exact.inclusion_probs, atol=0.02)


def test_a_maximum_just_above_the_jump_in_alpha():
    exact, res = (
        quietly(FORMULA, dependent(78), "gdpp", w="uniform", method=m, random_state=0)
        for m in ("exact", "mcmc")
    )
    alpha = res.hyperparams["alpha"]
    there = quietly(FORMULA, dependent(78), "gdpp", w="uniform", alpha=alpha)
    assert there.log_evidence == pytest.approx(exact.log_evidence, abs=0.05)
    assert_allclose(res.inclusion_probs, exact.inclusion_probs, atol=0.02)
    assert any("just above 0" in note for note in exact.notes)


def test_a_single_step_invents_no_number():
    options = {"method": "mcmc", "chains": 1, "steps": 1, "random_state": 0}
    text = str(quietly("y ~ .", datasets.load_hald(), **options).summary())
    assert "These hold" not in text and "nan" not in text and "too soon" in text


def test_an_unbounded_w_keeps_its_theta_when_the_full_model_is_dependent():
    res = quietly(FORMULA, dependent(119), method="mcmc", random_state=0)
    there = quietly(FORMULA, dependent(119), **res.hyperparams)
    best = quietly(FORMULA, dependent(119)).log_evidence
    assert there.log_evidence == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize("prior", ["dpp", "gdpp"])
def test_the_estimated_normaliser_keeps_terms_that_a_factor_spans(prior):
    rng = np.random.default_rng(2)
    data, site = (
        frame(rng.normal(size=(200, 5)), rng.normal(size=200)),
        rng.integers(12, size=200),
    )
    height, rain = rng.normal(size=(2, 12))[:, site]
    data = data.assign(site=site, region=site // 3, height=height, rain=rain)
    formula = "y ~ x1 + x2 + x3 + x4 + x5 + C(site) + C(region) + height + rain"
    sampled, exact = (
        quietly(formula, data, prior, inference="bayes", method=method, random_state=0)
        for method in ("mcmc", "exact")
    )
    assert_allclose(
        sampled.prior_inclusion_probs, exact.prior_inclusion_probs, atol=0.03
    )
    assert_allclose(sampled.inclusion_probs, exact.inclusion_probs, atol=0.015)
