import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from brute import Brute, collinear, frame
from checks import PRIORS, assert_same_moments
from numpy.testing import assert_allclose
from scipy import stats

from dppreg import DPP, DPPRegression, DPPWarning, datasets, dppselect
from dppreg.engine.exact import posterior as exact_posterior


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("dpp", {"g": 15.0, "w": 0.8, "sigma2": 1.2}),
        ("ldpp", {"g": 40.0, "w": "uniform", "sigma2": "jeffreys"}),
        ("gdpp", {"g": "hyper-g", "w": 2.0, "sigma2": "jeffreys"}),
        ("dpp", {"g": "zellner-siow", "w": "uniform", "sigma2": "jeffreys"}),
    ],
)
def test_all_three_estimators_with_a_factor_and_weights(prior, options):
    rng = np.random.default_rng(3)
    X, y = collinear(rng, 30, 3)
    f, weights = np.arange(30) % 3, rng.uniform(0.5, 2, 30)
    y, options = y + 0.8 * (f == 1), {**options, **PRIORS[prior]}
    data = frame(X, y).assign(f=np.array(list("abc"))[f])
    X = np.column_stack([X, np.eye(3)[f][:, 1:]])
    res = dppselect("y ~ .", data, prior, weights=weights, **options)
    brute = Brute(X, y, [[0], [1], [2], [3, 4]], weights=weights)
    twin = brute.posterior(prior, **options)
    median = tuple(np.flatnonzero(twin.inclusion >= 0.5))
    assert res.bma.exact_share == 1
    for estimates, only in (
        (res, brute.models[twin.probs.argmax()]),
        (res.mpm, median),
        (res.bma, None),
    ):
        parts = twin.components(only)
        assert_same_moments(estimates, parts)
        expected = [[parts.quantile(row, q) for q in (0.05, 0.95)] for row in np.eye(6)]
        assert_allclose(estimates.conf_int(0.1), expected, atol=1e-7)
        table = estimates.get_prediction(data.head(2), 1.0).summary_frame()
        for row, found in zip(
            np.column_stack([np.ones(2), X[:2]]), table.to_numpy(), strict=True
        ):
            limits = [
                parts.quantile(row, q, new)
                for new in (False, True)
                for q in (0.025, 0.975)
            ]
            assert_allclose(
                found,
                [row @ parts.mean, np.sqrt(row @ parts.cov @ row), *limits],
                atol=1e-7,
            )


def test_a_flat_prior_gives_least_squares_intervals():
    data = frame(*collinear(np.random.default_rng(0), 30, 3))
    ols = smf.ols("y ~ x1 + x2 + x3", data).fit()
    res = dppselect("y ~ .", data, always=["x1", "x2", "x3"], g=1e15, sigma2=ols.scale)
    pd.testing.assert_frame_equal(res.cov_params(), ols.cov_params())
    pd.testing.assert_series_equal(res.resid, ols.resid)
    normal = smf.ols("y ~ x1 + x2 + x3", data).fit(use_t=False)
    pd.testing.assert_frame_equal(res.conf_int(), normal.conf_int())
    pd.testing.assert_frame_equal(
        res.get_prediction(data).summary_frame(),
        normal.get_prediction(data).summary_frame(),
    )
    pd.testing.assert_series_equal(res.to_statsmodels().params, ols.params)


def test_intervals_from_a_thinned_posterior_are_close_and_say_so(monkeypatch):
    data = frame(*collinear(np.random.default_rng(1), 40, 15))
    options = {"g": 5, "w": 1, "sigma2": "jeffreys", "theta": 0.5}
    full = dppselect("y ~ .", data, **options).bma
    limits = full.conf_int()
    monkeypatch.setattr(exact_posterior, "_MOST_COMPLETE", 10)
    monkeypatch.setattr(exact_posterior, "_CUTOFF", 2.0**-13)
    res = dppselect("y ~ .", data, **options)
    probs = res.model_probs(2**15).post_prob
    assert 0.1 < res.bma.exact_share == pytest.approx(probs[probs >= 2.0**-13].sum())
    assert res.bma.exact_share < 0.9
    assert (res.bma.conf_int() - limits).div(full.bse, axis=0).abs().max(
        axis=None
    ) < 0.15
    assert_allclose(res.bma.bse, full.bse)
    assert f"{np.floor(1000 * res.bma.exact_share) / 10}%" in str(res.summary("bma"))


def test_calibration_with_data_drawn_from_the_prior():
    rng = np.random.default_rng(0)
    n, p, g, w, draws = 20, 5, 6.0, 1.5, 1200
    X = collinear(rng, n + 1, p)[0]
    X, new = X[:n] - X[:n].mean(axis=0), X[n:] - X[:n].mean(axis=0)
    truth, probs, covered = np.zeros((draws, p), bool), [], []
    for held, model in zip(
        truth, DPP(w * np.corrcoef(X.T)).sample(draws, rng), strict=True
    ):
        held[list(model)] = True
        beta = np.zeros(p)
        beta[held] = np.sqrt(g) * np.linalg.pinv(X[:, held]) @ rng.normal(size=n)
        res = DPPRegression(X @ beta + rng.normal(size=n), X).fit(
            "dpp", g=g, w=w, sigma2=1.0
        )
        low, high = res.bma.get_prediction(new).summary_frame().iloc[0, 4:]
        probs.append(res.inclusion_probs)
        covered.append(low < (new @ beta)[0] + rng.normal() < high)
    assert stats.binomtest(sum(covered), draws, 0.95).pvalue > 1e-3
    probs = np.array(probs)
    for low in np.arange(0, 1, 0.2):
        inside = (low <= probs) & (probs < low + 0.2001)
        # Terms of one draw are dependent, so the error is judged by draw.
        gaps = ((truth - probs) * inside).sum(axis=1)
        assert inside.sum() > 100 and abs(gaps.sum()) < 3.5 * np.sqrt(gaps @ gaps)


def test_collinear_terms_repel():
    res = dppselect("y ~ .", datasets.load_uscrime(), "dpp")
    probs = res.inclusion_probs
    assert (
        res.joint_inclusion_probs.loc["Po1", "Po2"] < 0.2 * probs["Po1"] * probs["Po2"]
    )


def test_prediction_needs_only_what_it_uses():
    fat = datasets.load_bodyfat()
    res = dppselect("density ~ . - bodyfat", fat)
    new = fat.loc[[7, 3, 3], res.selected].astype(float)
    assert_allclose(res.predict(new), res.fittedvalues[[7, 3, 3]])
    assert res.predict(new.iloc[0]).item() == pytest.approx(res.fittedvalues[7])
    assert_allclose(res.predict(new.to_dict("list")), res.predict(new))
    new.iloc[1, 0] = np.nan
    table = res.get_prediction(new).summary_frame()
    assert table.index.tolist() == [7, 3, 3]
    assert table.isna().sum(axis=1).tolist() == [0, 6, 0]
    assert res.get_prediction(new.iloc[:0]).summary_frame().shape == (0, 6)
    with pytest.raises(ValueError, match="age"):
        res.bma.predict(new)


def test_weights_of_new_rows_set_the_width_for_an_observation():
    res = dppselect("y ~ .", datasets.load_hald(), sigma2=4.0)
    table = res.get_prediction(
        datasets.load_hald().head(2), weights=[1, 4]
    ).summary_frame()
    half = (table.obs_ci_upper - table["mean"]) / stats.norm.ppf(0.975)
    assert_allclose(half**2 - table.mean_se**2, [4, 1])
    with pytest.raises(ValueError, match="weights"):
        res.get_prediction(weights=[1, 2])
    with pytest.raises(ValueError, match="alpha"):
        res.conf_int(95)


def test_a_median_model_that_is_not_allowed_is_cut_down():
    rng = np.random.default_rng(2)
    a, b = rng.normal(size=(2, 50))
    data = frame(np.column_stack([a, b, a + b]), 3 * a - 2 * b + rng.normal(size=50))
    res = dppselect("y ~ .", data, "bernoulli", g=50, w=0.5)
    assert_allclose(res.inclusion_probs, 2 / 3)
    with pytest.warns(DPPWarning, match="leaves out x3"):
        assert res.mpm.selected == ["x1", "x2"]


def test_new_rows_of_a_weighted_fit_need_weights():
    data = frame(*collinear(np.random.default_rng(0), 30, 2))
    res = dppselect("y ~ .", data, "dpp", g=30, w=1, weights=np.full(30, 1e4))
    with pytest.warns(DPPWarning, match="no weights"):
        wide = res.bma.get_prediction(data).summary_frame()
    own = res.bma.get_prediction().summary_frame()
    assert_allclose(res.bma.get_prediction(data, 1e4).summary_frame(), own)
    assert (wide.obs_ci_upper - own.obs_ci_upper).min() > 10
