"""`to_statsmodels` against statsmodels' own formula interface."""

import copy
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPWarning
from dppreg.formula import design_from_arrays, design_from_formula
from dppreg.results.refit import refit


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    d = pd.DataFrame(rng.uniform(1, 5, (60, 4)), columns=["a", "b", "w", "y"])
    d["f"] = rng.choice(["hi", "lo", "mid"], 60).astype(object)
    d["g"] = rng.choice(["u", "v"], 60).astype(object)
    return d.assign(y=d.y + 3 * np.log(d.a)).set_axis(np.arange(60)[::-1] + 100)


def whole(design, without=()):
    return refit(design, range(len(design.terms)), without)


RIGHT = [
    "1",
    "np.log(a) + center(b)",
    "f + g + f:g",
    "f * a",
    "C(f, Sum) + bs(a, df=4)",
    "0 + f + a",
    "a * b",
]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("right", RIGHT)
def test_it_behaves_as_a_fit_from_the_formula(data, right, weighted):
    formula = f"y ~ {right}"
    ours = whole(design_from_formula(formula, data, weights="w" if weighted else None))
    theirs = smf.wls(formula, data, weights=data.w if weighted else 1.0).fit()
    new = data.iloc[[5, 3, 9], ::-1]
    for fit in (ours, pickle.loads(pickle.dumps(ours)), copy.deepcopy(ours)):
        pd.testing.assert_series_equal(fit.predict(new), theirs.predict(new))
        assert_allclose(
            fit.get_prediction(new).summary_frame(),
            theirs.get_prediction(new).summary_frame(),
        )
    for typ in [3] if right == "1" else [2, 3]:
        pd.testing.assert_frame_equal(
            sm.stats.anova_lm(fit, typ=typ), sm.stats.anova_lm(theirs, typ=typ)
        )
    pd.testing.assert_frame_equal(
        fit.wald_test_terms(scalar=True).table,
        theirs.wald_test_terms(scalar=True).table,
    )
    info = fit.model.data.design_info
    assert_allclose(patsy.dmatrix(info, data), fit.model.exog)


@pytest.mark.parametrize("weights", [None, "w"])
def test_sequential_anova_is_the_fall_in_the_weighted_rss(data, weights):
    design = design_from_formula("y ~ a * f", data, weights=weights)
    rss = [refit(design, range(k)).ssr for k in range(4)]
    table = sm.stats.anova_lm(whole(design))
    assert list(table.index) == ["a", "f", "a:f", "Residual"]
    assert_allclose(table.sum_sq, [*-np.diff(rss), rss[-1]])


@pytest.mark.parametrize("term", ["f", "C(f, Sum)"])
def test_pairs_of_levels(data, term):
    formula = f"y ~ a + {term}"
    theirs = smf.ols(formula, data).fit().t_test_pairwise(term).result_frame
    designs = [
        design_from_formula(formula, data),
        design_from_arrays(*patsy.dmatrices(formula, data)),
    ]
    for design in designs:
        ours = whole(design).t_test_pairwise(term).result_frame
        pd.testing.assert_frame_equal(ours, theirs)


def test_empty_cells_gaps_and_repeated_labels(data):
    data = data[(data.f != "lo") | (data.g != "v")].copy()
    data.iloc[2, 0] = np.nan
    data.index = np.arange(len(data)) // 2
    fit = whole(design_from_formula("y ~ poly(b, 2) + f * g + I(a^2)", data))
    assert_allclose(fit.predict(data), np.insert(fit.fittedvalues.values, 2, np.nan))
    assert len(fit.get_prediction(data).summary_frame()) == len(data)
    assert sm.stats.anova_lm(fit, typ=2).df["f:g"] == 1


def test_columns_can_be_left_out(data):
    data = data.assign(hi=1.0 * (data.f == "lo"), twin=data.a)
    design = design_from_formula("y ~ hi + f + a + twin", data)
    fit = whole(design, [design.columns.index(c) for c in ("f[T.lo]", "twin")])
    assert list(fit.params.index) == ["Intercept", "hi", "f[T.mid]", "a"]
    assert_allclose(fit.predict(data), smf.ols("y ~ f + a", data).fit().fittedvalues)
    assert list(sm.stats.anova_lm(fit).df[:3]) == [1, 1, 1]


def test_the_coded_matrix_is_still_taken(data):
    fit = whole(design_from_formula("y ~ log(a) + f", data))
    exog, fitted = fit.model.data.orig_exog, fit.fittedvalues
    assert isinstance(fit.predict(exog.to_numpy()), np.ndarray)
    renamed = exog.set_axis(["const", "p", "q", "r"], axis=1)
    for same in (fit, fit.get_robustcov_results(), fit.model.fit(cov_type="HC3")):
        for given in (exog, exog.iloc[:, ::-1], exog.values.tolist(), renamed, data):
            assert_allclose(same.predict(given), fitted)
            assert_allclose(same.get_prediction(given).predicted_mean, fitted)
    for row in (exog.iloc[0], exog.values[0], data.iloc[0], dict(data.iloc[0])):
        assert_allclose(fit.predict(row), fitted[:1])
    assert_allclose(fit.predict([0, 1, 0, 0]), fit.params["log(a)"])
    assert np.isfinite(fit.get_influence().dffits[0]).all()
    assert isinstance(fit.model, sm.OLS) and " OLS" in str(fit.summary())


def test_what_could_be_read_two_ways_is_refused(data):
    fit = whole(design_from_formula("y ~ log(a) + log(b)", data))
    with pytest.raises(ValueError, match="no column 'b'"):
        fit.predict(data[["w", "a", "y"]])
    for unclear in (data[["w", "a", "b"]].to_numpy(), data[["w", "a", "b"]].values[0]):
        with pytest.raises(ValueError, match="transform=False"):
            fit.predict(unclear)
    logs = sm.add_constant(np.log(data[["a", "b"]]))
    with pytest.raises(ValueError, match="transform=False"):
        fit.predict(logs)
    assert_allclose(fit.predict(logs, transform=False), fit.fittedvalues)


def test_a_fit_from_arrays_takes_all_its_columns(data):
    X = data[["a", "b", "w"]].to_numpy()
    design = design_from_arrays(data.y.to_numpy(), X)
    fit = refit(design, [1])
    assert_allclose(fit.predict(X), fit.fittedvalues)
    assert_allclose(fit.predict({"x2": X[:, 1]}), fit.fittedvalues)
    with pytest.raises(ValueError, match="transform=False"):
        refit(design, [0, 1]).predict(X)


@pytest.mark.parametrize("right", ["a", "0 + a"])
def test_an_offset_is_left_out_with_a_warning(data, right):
    fit = whole(design_from_formula(f"y ~ {right} + offset(b)", data))
    with pytest.warns(DPPWarning, match="less its offset"):
        predicted = fit.predict(data[["a"]])
    assert_allclose(predicted, smf.ols(f"I(y - b) ~ {right}", data).fit().fittedvalues)


def test_names_that_clash_in_patsy(data):
    data = data.assign(**{"Intercept": data.b, "f[T.lo]": data.a})
    fit = whole(design_from_formula("y ~ Intercept + f + `f[T.lo]`", data))
    assert list(sm.stats.anova_lm(fit).df[:3]) == [1, 2, 1]
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_a_loaded_result(data, tmp_path):
    dppreg.dppselect("y ~ log(a) + b", data, "dpp", g=60, w=1).save(tmp_path / "r")
    fit = dppreg.load(tmp_path / "r").to_statsmodels()
    assert fit.model.formula == "y ~ log(a)"
    fitted = fit.fittedvalues
    fit.save(tmp_path / "ols", remove_data=True)
    assert_allclose(sm.load(tmp_path / "ols").predict(data[["a"]]), fitted)
