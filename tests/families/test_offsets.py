"""The arguments `offset` and `exposure`."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import quietly
from glm_twin import simulate
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPRegression, DPPWarning, dppselect

DATA = simulate("poisson").assign(o=lambda d: d.c / 4).set_axis(np.arange(90)[::-1])
DATA["log t"] = np.log(DATA.t)
NEW = DATA[:5]
OPTIONS = {"family": "poisson", "g": 90, "w": 1, "theta": 0.5}


@pytest.fixture(scope="module")
def wanted():
    return dppselect("y ~ a + f + offset(log(t))", DATA, **OPTIONS)


def saved(res, path):
    res.save(path / "fit")
    return res, dppreg.load(path / "fit"), pickle.loads(pickle.dumps(res))


@pytest.mark.parametrize(
    "given",
    [
        {"exposure": "t"},
        {"offset": "log t"},
        {"offset": "np.log(t)"},
        {"exposure": "t * exp(o)", "offset": "-o"},
    ],
)
def test_names_and_expressions_are_computed_for_new_rows(given, wanted, tmp_path):
    for res in saved(dppselect("y ~ a + f", DATA, **given, **OPTIONS), tmp_path):
        assert res.log_evidence == pytest.approx(wanted.log_evidence)
        assert_allclose(res.predict(NEW), wanted.predict(NEW))
        assert_allclose(
            res.get_prediction(NEW).summary_frame(),
            wanted.get_prediction(NEW).summary_frame(),
        )
        refit = res.to_statsmodels()
        assert_allclose(refit.predict(NEW), refit.fittedvalues[:5])


@pytest.mark.parametrize("kind", ["formula", "model", "arrays"])
@pytest.mark.parametrize(
    "given",
    [
        {"exposure": DATA.t},
        {"offset": np.log(DATA.t).tolist()},
        {"exposure": DATA.t.to_numpy() * np.exp(DATA.o), "offset": -DATA.o},
    ],
)
def test_numbers_are_asked_for_again(kind, given, wanted, tmp_path):
    if kind == "formula":
        fit = dppselect("y ~ a + f", DATA, **given, **OPTIONS)
    elif kind == "model":
        fit = DPPRegression.from_formula("y ~ a + f", DATA, **given).fit(**OPTIONS)
    else:
        fit = DPPRegression(DATA.y, DATA[["a", "f"]], **given).fit(**OPTIONS)
    first = {name: np.asarray(values)[:5] for name, values in given.items()}
    for res in saved(fit, tmp_path):
        assert_allclose(res.fittedvalues, wanted.fittedvalues)
        assert_allclose(
            res.get_prediction(NEW, **first).summary_frame(),
            wanted.get_prediction(NEW).summary_frame(),
        )
        with pytest.warns(DPPWarning, match="at an offset of 0"):
            assert_allclose(res.predict(NEW), wanted.predict(NEW) / NEW.t)


def test_an_argument_takes_the_place_of_the_fits_offset(wanted):
    rates = wanted.predict(NEW) / NEW.t
    assert_allclose(wanted.predict(NEW[["a", "f"]], exposure=1), rates)
    assert_allclose(wanted.predict(exposure=1000)[:5], 1000 * rates)
    assert_allclose(wanted.predict(NEW, offset=NEW.o), rates * np.exp(NEW.o))
    gappy = wanted.get_prediction(NEW, exposure=[1, np.nan, 1, 1, 1]).summary_frame()
    assert gappy.isna().all(axis=1).tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("as_name", [True, False])
@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_gaps_and_subset_beside_statsmodels(family, theirs, as_name):
    data = DATA.assign(y=DATA.y + 1, t=DATA.t.where(DATA.index > 3))
    data.loc[data.f == "w", "t"] = 0
    rows = data.dropna().query("f != 'w'")
    glm = smf.glm(
        "y ~ f + a", rows, family=theirs, exposure=rows.t, offset=rows.o
    ).fit()
    given = (
        {"exposure": "t", "offset": "o"}
        if as_name
        else {"exposure": data.t, "offset": data.o}
    )
    res = quietly(
        "y ~ f + a", data, family=family, subset="f != 'w'", adjust=["f", "a"], **given
    )
    assert res.nobs == glm.nobs
    assert_allclose(res.params, glm.params, atol=0.1 * glm.bse.min() + 0.02)
    refit, own = res.to_statsmodels(), {"exposure": rows.t, "offset": rows.o}
    assert_allclose(refit.params, glm.params, atol=1e-6)
    assert_allclose(refit.predict(rows, **own), glm.predict(rows, **own), rtol=1e-5)


def test_a_linear_model_takes_an_offset():
    res = dppselect("b ~ a + c", DATA, offset=DATA.t, inference="bayes")
    less = dppselect("I(b - t) ~ a + c", DATA, inference="bayes")
    assert_allclose(res.predict(NEW, offset=NEW.t), less.predict(NEW) + NEW.t)


def test_the_dot_leaves_out_an_exposure():
    for exposure in ("t", "t / 1000"):
        res = quietly("y ~ .", DATA[["y", "a", "t"]], exposure=exposure, **OPTIONS)
        assert list(res.inclusion_probs.index) == ["a"]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("a", {"exposure": "time"}, "time"),
        ("a", {"exposure": "f"}, "numbers"),
        ("a", {"exposure": DATA.t - 2}, "must be above 0"),
        ("a", {"exposure": "t - 2"}, "is NaN in row"),
        ("a", {"exposure": DATA.t[:9].to_numpy()}, "exposure"),
        ("a", {"exposure": DATA.t.sort_index()}, "index"),
        ("a", {"offset": DATA.t * np.inf}, "infinite"),
        ("a + offset(o)", {"exposure": "t"}, "in one way"),
        ("a", {"exposure": "t", "family": "gaussian"}, "identity link"),
        ("a", {"exposure": "t", "family": "probit"}, "probit link"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(ValueError, match=message):
        dppselect(f"sign(y) ~ {right}", DATA, **{"family": "poisson", **options})


def test_refusals_for_new_rows(wanted):
    with pytest.raises(TypeError, match="takes numbers"):
        wanted.predict(NEW, exposure="t")
    for bad, message in ((0, "above 0"), ([1, 2], "5 rows"), (DATA.t, "another index")):
        with pytest.raises(ValueError, match=message):
            wanted.predict(NEW, exposure=bad)
    both = quietly("y ~ a", DATA, exposure="t", offset="o", **OPTIONS)
    with pytest.raises(ValueError, match="pass both"):
        both.predict(NEW, exposure=1)


@pytest.mark.parametrize("family", ["poisson", "negbin", "cloglog"])
@pytest.mark.parametrize("scale", [2, 1000])
def test_an_exposure_without_its_log_is_not_called_separation(family, scale):
    data = simulate("poisson", 400).assign(t=lambda d: scale * d.t**2)
    left = "I(y > 1)" if family == "cloglog" else "y"
    try:
        notes = quietly(f"{left} ~ a", data, family=family, offset="t").notes
    except ValueError as error:
        notes = [str(error)]
    assert "offset(log(exposure))" in notes[0] and "separat" not in " ".join(notes)
    right = quietly(f"{left} ~ a", data, family=family, offset=np.log(data.t))
    assert not any("offset" in note for note in right.notes)
