"""`to_statsmodels` against statsmodels' own formula interface."""

import copy
import inspect
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPWarning
from dppreg.families.gaussian import Gaussian
from dppreg.formula import design_from_arrays, design_from_formula
from dppreg.results.carried import Formula, carry


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    d = pd.DataFrame(rng.uniform(1, 5, (60, 4)), columns=["a", "b", "w", "y"])
    d["f"] = rng.choice(["hi", "lo", "mid"], 60).astype(object)
    d["g"] = rng.choice(["u", "v"], 60).astype(object)
    return d.assign(y=d.y + 3 * np.log(d.a)).set_axis(np.arange(60)[::-1] + 100)


def refit(design, terms, without=()):
    formula = Formula.of(design, terms, without)
    exog = formula.frame(design.X, design.index)
    return carry(Gaussian().refit(design, exog), formula).fit()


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


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(
            statsmodels.formula.options, "formula_engine", request.param
        )
    elif request.param == "formulaic":
        pytest.skip("this statsmodels has only patsy")


def carried(kind, design, **options):
    formula = Formula.of(design, range(len(design.terms)), ())
    exog = formula.frame(design.X, design.index)
    endog = pd.Series(design.y, design.index, name="y")
    return carry(kind(endog, exog, **options), formula).fit()


def both(kind, data):
    """Our fit and statsmodels' own. The GLM has the offset log(w)."""
    formula = "y ~ f + np.log(a)"
    if kind == "glm":
        design = design_from_formula(f"{formula} + offset(log(w))", data)
        options = {"family": sm.families.Poisson(), "offset": design.offset}
        return carried(sm.GLM, design, **options), smf.glm(
            formula, data, **options
        ).fit()
    options = {"weights": data.w} if kind == "wls" else {}
    theirs = getattr(smf, kind)(formula, data, **options).fit()
    return whole(design_from_formula(formula, data, **options)), theirs


@pytest.mark.parametrize("kind", ["ols", "wls", "glm"])
def test_the_classes_and_signatures_are_statsmodels_own(data, kind):
    ours, theirs = both(kind, data)
    for fit in (ours, pickle.loads(pickle.dumps(ours))):
        pairs = [(f._results, f.model, f.model.data) for f in (fit, theirs)]
        for mine, own in zip(*pairs, strict=True):
            assert type(mine) is type(own)
            for name, method in inspect.getmembers(type(own), inspect.isfunction):
                # A few methods are hidden by values of the same name.
                if callable(kept := getattr(mine, name)):
                    assert inspect.signature(kept) == inspect.signature(
                        getattr(own, name)
                    )
                    assert kept.__doc__ == method.__doc__


@pytest.mark.parametrize("right", ["f * w", "0 + f + a", "f + g + f:g"])
def test_terms_are_tested_under_either_engine(data, engine, right):
    theirs = smf.ols(f"y ~ {right}", data).fit()
    ours = pickle.loads(pickle.dumps(whole(design_from_formula(f"y ~ {right}", data))))
    tables = [
        *(lambda fit, typ=typ: sm.stats.anova_lm(fit, typ=typ) for typ in (1, 2, 3)),
        lambda fit: fit.wald_test_terms(scalar=True).table,
        lambda fit: fit.t_test_pairwise("f").result_frame,
    ]
    for table in tables:
        pd.testing.assert_frame_equal(table(ours), table(theirs))
    assert_allclose(ours.get_prediction(data).se, theirs.get_prediction(data).se)


def test_names_that_neither_engine_could_parse(data, engine):
    data = data.assign(**{"1": data.b, "p: q": data.w})
    fit = whole(design_from_formula("y ~ `1` + `p: q` + poly(a, 2)", data))
    theirs = smf.ols("y ~ b + w + a + I(a**2)", data).fit()
    table = sm.stats.anova_lm(fit, typ=2)
    assert list(table.df[:3]) == [1, 1, 2]
    assert_allclose(table.F[:2], theirs.tvalues[["b", "w"]] ** 2)


def test_every_way_to_give_an_offset(data, engine):
    ours, theirs = both("glm", data)
    new, t = data[["f", "a"]][:4], np.arange(2.0, 6.0)
    calls = [
        lambda fit: fit.predict(new, offset=t),
        lambda fit: fit.predict(new, True, t),
        lambda fit: fit.predict(new, True, None, t, "linear"),
        lambda fit: fit.predict(exog=new, exposure=t, offset=t),
        lambda fit: fit.predict(None, True, None, 1.0),
        lambda fit: fit.get_prediction(new, t).summary_frame(),
        lambda fit: fit.get_prediction(new, None, t, True, "linear").summary_frame(),
        lambda fit: fit.get_prediction(fit.model.exog[:4], t, None, False).se,
    ]
    for call in calls:
        assert_allclose(call(ours), call(theirs))
    with pytest.raises(TypeError, match="exposure"):
        ours.predict(new, True, t, exposure=t)
    with pytest.raises(ValueError, match="no column 'w'"):
        ours.predict(new)


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("which", [None, "mean", "linear", "var_unscaled"])
def test_the_offset_of_new_rows_is_included(data, engine, which, average):
    ours, theirs = both("glm", data)
    new, options = data[:5], {"which": which, "average": average}
    offset = np.log(new.w.to_numpy())
    assert_allclose(
        ours.get_prediction(new, None, None, **options).summary_frame(),
        theirs.get_prediction(new, offset=offset, **options).summary_frame(),
        # statsmodels differentiates that one by forward differences, to about 7 digits.
        rtol=1e-5 if which == "var_unscaled" else 1e-7,
    )
    assert_allclose(
        ours.predict(new, True, None, None, which or "mean"),
        theirs.predict(new, offset=offset, which=which or "mean"),
    )


def test_an_offset_that_was_an_array_is_for_the_caller_to_give(data):
    offset = np.log(data.w.to_numpy())
    design = replace(design_from_formula("y ~ f + np.log(a)", data), offset=offset)
    ours = carried(sm.GLM, design, family=sm.families.Poisson(), offset=offset)
    theirs = both("glm", data)[1]
    for options in ({}, {"offset": offset}, {"exposure": data.w}):
        assert_allclose(ours.predict(data, **options), theirs.predict(data, **options))


REFITS = {
    "robust": lambda fit: fit.model.fit(cov_type="HC0"),
    "ridge": lambda fit: fit.model.fit_regularized(alpha=0.01, L1_wt=0),
    "lasso": lambda fit: fit.model.fit_regularized("elastic_net", 0.01, maxiter=200),
    "relaxed": lambda fit: fit.model.fit_regularized(
        alpha=0.01, refit=True, maxiter=200
    ),
}
CONSTRAINED = {
    "constrained": lambda fit: fit.model.fit_constrained(([[0, 1, -1, 0]], [0]))
}


@pytest.mark.parametrize(
    ("kind", "how"), [*product(["ols", "wls", "glm"], REFITS), ("glm", "constrained")]
)
def test_a_refit_of_the_refit_predicts(data, kind, how):
    ours, theirs = map((REFITS | CONSTRAINED)[how], both(kind, data))
    offset = {"offset": np.log(data.w)} if kind == "glm" else {}
    wanted = theirs.predict(data, **offset)
    for fit in (ours, pickle.loads(pickle.dumps(ours))):
        assert_allclose(fit.predict(data), wanted, rtol=1e-6)
        assert_allclose(fit.predict(fit.model.exog, **offset), wanted, rtol=1e-6)


@pytest.mark.parametrize("kind", ["ols", "wls", "glm"])
def test_it_predicts_without_its_data(data, engine, kind):
    fit, theirs = both(kind, data)
    before = fit.get_prediction(data).se
    fit.remove_data()
    assert_allclose(fit.get_prediction(data).se, before)
    assert fit.model.exog is None
    for predict in (fit.predict, pickle.loads(pickle.dumps(fit.predict))):
        assert_allclose(predict(data), theirs.fittedvalues)


def test_a_copy_acts_on_itself(data):
    fit, _ = both("ols", data)
    model, results = copy.copy(fit.model), copy.copy(fit._results)
    model.endog = model.wendog = 2 * model.endog
    results.params = 2 * results.params
    for doubled in (model.fit(), results):
        assert_allclose(doubled.predict(data), 2 * fit.predict(data))


def test_a_model_with_other_signatures_carries_the_formula(data):
    design = design_from_formula("y ~ 0 + log(a) + b + offset(w)", data)
    ours = carried(sm.PHReg, design, offset=design.offset)
    theirs = smf.phreg("y ~ np.log(a) + b", data, offset=design.offset).fit()
    wanted = theirs.predict(exog=data, offset=design.offset)
    for fit in (ours, pickle.loads(pickle.dumps(ours))):
        assert_allclose(
            fit.predict(None, data).predicted_values, wanted.predicted_values
        )
