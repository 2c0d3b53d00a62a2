"""The notes on far rows, on what robust errors overturn, and on survey weights."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.genmod.families import Binomial

from dppreg import DPPRegression, DPPWarning, dppselect
from dppreg.families import assumptions

ALARMS = "far outside", "would overturn", "like a survey"


def frame(n, family="gaussian", seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 3)), [f"id{i}" for i in range(n)], list("abc"))
    responses = {
        "gaussian": d.a + rng.normal(size=n),
        "binomial": rng.binomial(1, expit(d.a)),
        "negbin": rng.poisson(np.exp(1 + d.a / 2) * rng.gamma(4, 1 / 4, n)),
        "gamma": np.exp(d.a / 2) * rng.gamma(4, 1, n),
    }
    return d.assign(y=responses[family])


def alarms(res):
    return [words for words in ALARMS if any(words in note for note in res.notes)]


def fit(d, **options):
    return dppselect("y ~ a + b + c", d, inference="bayes", **options)


@pytest.mark.parametrize("family", ["gaussian", "negbin", "gamma"])
def test_a_code_in_the_response_is_named_by_its_label(family):
    d = frame(300, family)
    d.loc["id7", "y"] = 9999
    with pytest.warns(DPPWarning) as caught:
        fit(d, family=family)
    assert any("row 'id7' (9999)" in str(warning.message) for warning in caught)


def test_many_far_rows_do_not_hide_each_other():
    d = frame(300)
    d.iloc[::10, -1] = 999
    with pytest.warns(DPPWarning, match="in 30 rows.*25 more"):
        fit(d)


def test_a_row_is_judged_by_its_weight():
    d = frame(100).assign(wt=1.0)
    d.loc["id7", ["y", "wt"]] = 100, 1e-4
    assert not alarms(fit(d, weights="wt"))


@pytest.mark.filterwarnings("ignore:The response lies far")
@pytest.mark.parametrize("most_rows", [20_000, 1000])
def test_a_term_that_rests_on_three_rows(most_rows, monkeypatch):
    monkeypatch.setattr(assumptions, "_MOST_ROWS", most_rows)
    d = frame(5000)
    d.loc[["id1", "id2", "id3"], ["b", "y"]] = [[15, 15], [20, 12], [18, -3]]
    res = fit(d)
    assert res.inclusion_probs.b > 0.95 and fit(d, robust=True).inclusion_probs.b < 0.5
    assert any("evidence for b rests" in note for note in res.notes)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negbin", "gamma"])
def test_sound_data_raise_no_alarm(family):
    for seed, n in itertools.product(range(4), (40, 400)):
        assert not alarms(fit(frame(n, family, seed), family=family))


@pytest.mark.parametrize("rounded", [False, True])
def test_survey_weights(rounded):
    d = frame(400, "binomial")
    d = d.clip(-1, 1).round() if rounded else d
    weights = np.random.default_rng(0).lognormal(7, 0.5, 400).round()
    with pytest.warns(DPPWarning, match="like a survey's.*robust=True"):
        fit(d, family="binomial", weights=weights)


@pytest.mark.parametrize(
    ("kind", "family"), [("binomial", "poisson"), ("negbin", "negbin")]
)
def test_survey_weights_of_counts(kind, family):
    weights = np.random.default_rng(0).lognormal(7, 0.5, 400).round()
    with pytest.warns(DPPWarning) as caught:
        fit(frame(400, kind), family=family, weights=weights)
    assert any("like a survey's" in str(one.message) for one in caught)
    table = frame(20_000, kind)
    table[[*"abc"]] = table[[*"abc"]].clip(-1, 1).round()
    table = table.value_counts().reset_index()
    res = dppselect("y ~ a + b + c", table, family=family, weights="count")
    assert len(table) > 50 and not any("survey" in note for note in res.notes)


@pytest.mark.parametrize("formula", ["y ~ a + b + c", "y ~ a", "I(b > 0) ~ a + c"])
def test_a_table_of_counts_is_no_survey(formula):
    table = frame(20_000, "binomial").clip(-1, 1).round().value_counts().reset_index()
    assert not alarms(dppselect(formula, table, family="binomial", weights="count"))


def test_a_response_that_is_mostly_zero_has_no_far_rows():
    d = frame(500).assign(y=np.random.default_rng(0).poisson(0.3, 500))
    assert not alarms(fit(d))
    d.loc["id7", "y"] = 99
    with pytest.warns(DPPWarning, match="in 1 row"):
        fit(d)


def test_survey_weights_in_a_statsmodels_fit():
    d, weights = frame(400, "binomial"), np.random.default_rng(0).uniform(1e3, 9e3, 400)

    def select(weights, **options):
        model = smf.glm("y ~ a + b + c", d, family=Binomial(), var_weights=weights)
        return DPPRegression.from_results(model.fit(**options)).fit().inclusion_probs

    np.testing.assert_allclose(
        *(select(w, cov_type="HC1") for w in (weights, weights / 5e3))
    )
    with pytest.warns(DPPWarning, match="like a survey's.*HC1"):
        select(weights)
