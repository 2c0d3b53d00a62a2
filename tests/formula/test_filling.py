"""missing="mean", against the same frame filled by pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dppreg import DPPRegression, DPPWarning, dppselect

GIVEN = {"g": 40, "w": 0.5, "theta": 0.5, "sigma2": "jeffreys"}


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(1, 3, (60, 4)), columns=list("abct"))
    d["y"] = d.a + d.b * d.c + rng.normal(size=60) / 3
    d["f"] = rng.choice(list("uv"), 60)
    d.loc[[1, 5, 9], "a"] = d.loc[[5, 20], "b"] = np.nan
    return d


def test_columns_transforms_and_new_rows(d):
    before = d.copy()
    res = dppselect("y ~ log(a) + b * c + f", d, missing="mean", **GIVEN)
    whole = d.assign(la=np.log(d.a))[["y", "la", "b", "c"]]
    whole = whole.fillna(means := whole.mean()).assign(f=d.f)
    right = dppselect("y ~ la + b * c + f", whole, **GIVEN)
    np.testing.assert_allclose(res.bma.params, right.bma.params, atol=1e-12)
    pd.testing.assert_frame_equal(d, before)
    assert "Filled 5 missing values" in res.notes[0] and "log(a) (5%)" in res.notes[0]
    again, new = pickle.loads(pickle.dumps(res)), d.head(6).assign(c=np.nan)
    wanted = right.bma.predict(whole.head(6).assign(c=means.c))
    np.testing.assert_allclose(again.bma.predict(new), wanted)
    np.testing.assert_allclose(res.predict(d), res.fittedvalues)


def test_arrays_with_a_subset_and_weights(d):
    X, rows = d[list("abc")].to_numpy(), np.arange(60) < 40
    model = DPPRegression(d.y, X, missing="mean", subset=rows, weights=d.t)
    used = np.ma.masked_invalid(X[rows])
    whole = used.filled(np.ma.average(used, 0, d.t[rows]))
    right = DPPRegression(d.y[rows], whole, weights=d.t[rows])
    np.testing.assert_allclose(model.fit(**GIVEN).params, right.fit(**GIVEN).params)
    assert np.isnan(X).sum() == 5


@pytest.mark.parametrize("column", ["y", "f", "t"])
def test_only_numeric_predictors_are_filled(d, column):
    d.loc[30, column] = None
    res = dppselect("y ~ a + f + offset(t)", d, missing="mean", **GIVEN)
    assert res.nobs == 59 and "missing values in" in res.notes[0]


def test_much_or_all_missing(d):
    d.loc[:29, "b"] = np.nan
    with pytest.warns(DPPWarning, match=r"b \(50%\).*biased"):
        dppselect("y ~ a + b", d, missing="mean", **GIVEN)
    with pytest.warns(DPPWarning, match='missing="mean"'):
        dppselect("y ~ a + b", d, **GIVEN)
    with pytest.raises(ValueError, match="'b' is missing in every row"):
        dppselect("y ~ a + b", d, missing="mean", subset=slice(30))


@pytest.mark.parametrize("formula", ["y ~ log(a) + c", "y ~ ns(a, df=3) + a:c"])
def test_the_effect_of_a_filled_column_is_drawn(d, formula):
    pytest.importorskip("matplotlib")
    figure = dppselect(formula, d, missing="mean", **GIVEN).plot_effect("a")
    assert np.isfinite(figure.axes[0].lines[0].get_xydata()).all()


def test_a_code_for_a_missing_call_is_still_noted(d):
    d["g"] = np.tile([0, 1, 2, 1, 0, 1, 2, 0, 0, 1, -9, np.nan], 5)
    with pytest.warns(DPPWarning, match="apart from -9"):
        dppselect("y ~ c + g", d, missing="mean", **GIVEN)
