"""treatment=, against its definition and against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from dppreg import DPPRegression, DPPWarning, dppselect

RIGHT = "~ d + a + b + c + e"


@pytest.fixture
def study():
    """a drives the treatment and barely moves y; b moves only y."""
    rng = np.random.default_rng(0)
    s = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("abce"))
    s["d"] = s.a + rng.normal(size=300)
    eta = 0.5 * s.d + 0.05 * s.a + 0.6 * s.b
    arms = 1 * (s.c + rng.normal(size=300) > 0)
    return s.assign(
        y=eta + rng.normal(size=300),
        event=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta / 2)),
        arm=np.where(s.e + rng.normal(size=300) > 1, "r", np.array(["p", "q"])[arms]),
    )


@pytest.mark.parametrize(
    "response, family",
    [
        ("y", sm.families.Gaussian()),
        ("event", sm.families.Binomial()),
        ("count", sm.families.Poisson()),
    ],
)
def test_it_is_adjusting_for_what_predicts_the_treatment(study, response, family):
    res = dppselect(response + RIGHT, study, family=family, treatment="d")
    same = dppselect(
        response + RIGHT, study, family=family, adjust=["d", "a"], inference="bayes"
    )
    pd.testing.assert_series_equal(res.params, same.params)
    table = res.summary().as_frames()["treatment"].loc["d"]
    assert list(table.loc["effect"]) == [
        res.params.d,
        res.bse.d,
        *res.conf_int().loc["d"],
    ]
    for name, right in {"unadjusted": "~ d", "all terms": RIGHT}.items():
        fit = smf.glm(response + right, study, family=family).fit(use_t=response == "y")
        wanted = [fit.params.d, fit.bse.d, *fit.conf_int().loc["d"]]
        np.testing.assert_allclose(table.loc[name], wanted, rtol=1e-5)


def test_the_summary_leads_with_the_effect_and_is_saved(study):
    res = dppselect("event" + RIGHT, study, family="binomial", treatment="d")
    text = res.summary(ratios=True).as_text()
    lines = text.splitlines()
    assert lines[2] == "Effect of d on event (odds ratio)" and "confounder a," in text
    assert float(lines[5].split()[1]) == pytest.approx(np.exp(res.params.d), 1e-3)
    assert pickle.loads(pickle.dumps(res)).summary(ratios=True).as_text() == text


def test_each_arm_has_its_confounders(study):
    res = dppselect("y ~ arm + a + b + c + e", study, treatment="arm")
    assert list(res.inclusion_probs.index[res.prior_inclusion_probs == 1]) == [
        "arm",
        *"ce",
    ]


def test_robust_errors_reach_the_estimates_beside_it(study):
    res = dppselect("y" + RIGHT, study, treatment="d", robust=True)
    wanted = smf.ols("y" + RIGHT, study).fit(cov_type="HC3").bse.d * np.sqrt(299 / 300)
    assert res.summary().as_frames()["treatment"].sd.iloc[2] == pytest.approx(wanted)


def test_a_weight_counts_its_row(study):
    table = study[["event", *"dabce"]].clip(-1, 1).round()
    long = dppselect("event" + RIGHT, table, family="binomial", treatment="d")
    counts = table.value_counts().reset_index()
    short = dppselect(
        "event" + RIGHT, counts, family="binomial", treatment="d", weights="count"
    )
    np.testing.assert_allclose(short.inclusion_probs, long.inclusion_probs, atol=1e-6)


def test_its_own_transforms_are_not_confounders(study):
    with pytest.warns(DPPWarning, match=r"also enters through I\(d\^3\) and d:b"):
        res = dppselect("y ~ d * b + I(d^3) + a", study, treatment="d")
    assert list(res.inclusion_probs.index[res.prior_inclusion_probs == 1]) == ["d", "a"]


def test_an_arm_with_no_events():
    trial = {"d": [0] * 60 + [1] * 60, "y": [1] * 8 + [0] * 112}
    with pytest.warns(DPPWarning, match="separated by d"):
        res = dppselect("y ~ d", trial, family="binomial", treatment="d")
    assert res.conf_int().loc["d"].iloc[1] == pytest.approx(-2.2, abs=0.3)
    assert "none exists" in res.summary().as_text()


def test_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(30, 40))
    d = 2 * Z[:, 5] + rng.normal(size=30)
    model = DPPRegression(d + rng.normal(size=30), np.c_[d, Z])
    res = model.fit(treatment="x1", max_size=2, random_state=0)
    effects = res.summary().as_frames()["treatment"].coef["x1"]
    assert res.inclusion_probs.x7 == 1 and list(effects.isna()) == [False, False, True]


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ d + a + b + rest", {}, "d is determined by a and rest"),
        ("y" + RIGHT, {"always": "d"}, "both `always`"),
        ("y" + RIGHT, {"inference": "empirical"}, "implies"),
        ("y ~ a + b", {}, "'d' is not a term"),
    ],
)
def test_refusals(study, formula, options, words):
    with pytest.raises(ValueError, match=words):
        dppselect(
            formula, study.assign(rest=study.d - study.a), treatment="d", **options
        )


@pytest.mark.parametrize(
    "treatment, other", [("factor(z)", "z:a"), ("exp(d)", "d"), ("exp(d)", "d:b")]
)
def test_a_recoded_treatment_is_still_its_column(study, treatment, other):
    study["z"], formula = 1 * (study.d > 0), f"y ~ {treatment} + {other} + a + b"
    with pytest.warns(DPPWarning, match="also enters through"):
        res = dppselect(formula, study, treatment=treatment)
    assert res.prior_inclusion_probs[other] < 1


def test_the_column_behind_a_cut_is_a_confounder(study):
    res = dppselect("y ~ I(d > 0) + d + b", study, treatment="I(d > 0)")
    assert res.prior_inclusion_probs.d == 1


def test_a_factor_that_stands_in_for_the_intercept(study):
    fits = (dppselect(f"y ~ {c} + d + arm", study, treatment="d") for c in "01")
    one, other = (res.summary().as_frames()["treatment"].iloc[1:] for res in fits)
    np.testing.assert_allclose(one, other)
