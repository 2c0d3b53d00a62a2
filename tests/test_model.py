"""`dppselect` and `DPPRegression` as a whole: invariances, edge cases and errors."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from brute import collinear, frame
from checks import PRIORS, quietly
from numpy.testing import assert_allclose

from dppreg import DPPRegression, datasets, dppselect

HALD = datasets.load_hald()


def assert_alike(a, b, tolerance=1e-9):
    assert_allclose(
        a.inclusion_probs, b.inclusion_probs[a.inclusion_probs.index], atol=tolerance
    )
    assert a.log_evidence == pytest.approx(b.log_evidence, abs=1e-9)


@pytest.mark.parametrize(
    ("prior", "options", "same"),
    [
        ("ldpp", {"theta": 0}, "bernoulli"),
        ("gdpp", {"alpha": 0}, "bernoulli"),
        ("ldpp", {"theta": 1}, "dpp"),
        ("gdpp", {"alpha": 1}, "dpp"),
    ],
)
def test_the_mixtures_meet_the_other_priors(prior, options, same):
    assert_alike(
        dppselect("y ~ .", HALD, prior, **options), dppselect("y ~ .", HALD, same)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prior", PRIORS)
def test_order_of_rows_and_terms(prior, seed):
    rng = np.random.default_rng(seed)
    data = frame(*collinear(rng, 40, 7))
    shuffled = data.iloc[rng.permutation(40), rng.permutation(8)]
    assert_alike(quietly("y ~ .", data, prior), quietly("y ~ .", shuffled, prior), 1e-6)


@pytest.mark.parametrize(
    "coding", ["C(f, Sum)", "C(f, Treatment(reference='c'))", "C(f, Helmert)"]
)
@pytest.mark.parametrize("prior", PRIORS)
def test_contrasts_do_not_matter(prior, coding):
    rng = np.random.default_rng(0)
    X, y = collinear(rng, 60, 4)
    f = np.digitize(
        X[:, 0] + rng.normal(size=60), np.quantile(X[:, 0], [0.25, 0.5, 0.75])
    )
    data = frame(X, y + (f == 2)).assign(f=np.array(list("abcd"))[f])
    fits = [
        dppselect(f"y ~ x1 + x2 + x3 + x4 + {term}", data, prior)
        for term in ("f", coding)
    ]
    assert_allclose(*(fit.inclusion_probs for fit in fits), atol=1e-6)
    assert_allclose(*(fit.bma.predict() for fit in fits), atol=1e-6)


def test_integer_weights_against_weighted_least_squares():
    rng = np.random.default_rng(1)
    data = frame(*collinear(rng, 40, 3)).assign(n=rng.integers(0, 4, 40))
    options = {"always": ["x1", "x2", "x3"], "g": 1e15, "sigma2": "jeffreys"}
    res = dppselect("y ~ x1 + x2 + x3", data, weights="n", **options)
    used = data[data.n > 0]
    wls = smf.wls("y ~ x1 + x2 + x3", used, weights=used.n).fit()
    assert res.nobs == len(used)
    assert_allclose(res.params, wls.params)
    assert_allclose(res.to_statsmodels().bse, wls.bse)
    assert res.model_probs().rsquared[0] == pytest.approx(wls.rsquared)
    repeated = dppselect(
        "y ~ x1 + x2 + x3", data.loc[data.index.repeat(data.n)], **options
    )
    assert_allclose(res.params, repeated.params)


def test_an_offset_is_part_of_the_prediction():
    data = frame(*collinear(np.random.default_rng(2), 40, 4))
    res = dppselect("y ~ x1 + x2 + x3 + offset(x4)", data, w=1)
    plain = dppselect("I(y - x4) ~ x1 + x2 + x3", data, w=1)
    assert_alike(res, plain)
    shift = np.outer(data.x4, [1, 0, 1, 1, 1, 1])
    assert_allclose(
        res.bma.get_prediction(data).summary_frame(),
        plain.bma.get_prediction().summary_frame() + shift,
    )
    assert_allclose(res.resid, plain.resid, atol=1e-12)


def test_arrays_formulas_and_the_class_agree():
    res, X = dppselect("y ~ .", HALD), HALD.drop(columns="y")
    for model in (
        DPPRegression.from_formula("y ~ .", HALD),
        DPPRegression(HALD.y.to_numpy(), X.to_numpy()),
        DPPRegression(HALD.y, sm.add_constant(X)),
    ):
        assert_allclose(model.fit().params, res.params)


def test_the_callers_names_are_seen():
    power = 2  # noqa: F841
    for res in (
        dppselect("y ~ x1 + I(x2^power)", HALD, g=10, w=1),
        DPPRegression.from_formula("y ~ x1 + I(x2^power)", HALD).fit(g=10, w=1),
    ):
        assert_allclose(
            res.params, dppselect("y ~ x1 + I(x2^2)", HALD, g=10, w=1).params
        )


def test_neither_the_data_nor_the_result_can_be_changed_through_the_other():
    data = HALD.astype(float)
    res = dppselect("y ~ .", data)
    pd.testing.assert_frame_equal(data, HALD.astype(float))
    before = str(res.summary("bma"))
    data.iloc[:] = 0.0
    for series in (
        res.inclusion_probs,
        res.prior_inclusion_probs,
        res.params,
        res.bma.params,
        res.size_probs,
    ):
        series.iloc[:] = 0.0
    res.notes.clear(), res.selected.clear(), res.hyperparams.clear()
    assert str(res.summary("bma")) == before


EDGES = {
    "one predictor": lambda rng: ("y ~ .", frame(*collinear(rng, 20, 1, 1))),
    "no predictor": lambda rng: ("y ~ 1", frame(*collinear(rng, 20, 1, 1))),
    "nothing at all": lambda rng: ("y ~ 0", frame(*collinear(rng, 20, 1, 1))),
    "only a constant": lambda rng: (
        "y ~ .",
        frame(np.ones((9, 1)), rng.normal(size=9)),
    ),
    "a constant for intercept": lambda rng: (
        "y ~ . - 1",
        frame(*collinear(rng, 20, 2)).assign(one=1.0),
    ),
    "all the same": lambda rng: (
        "y ~ .",
        frame(np.tile(np.arange(20.0), (15, 1)).T, np.arange(20) + rng.normal(size=20)),
    ),
    "noise": lambda rng: (
        "y ~ .",
        frame(rng.normal(size=(30, 5)), rng.normal(size=30)),
    ),
    "four rows": lambda rng: ("y ~ .", frame(*collinear(rng, 4, 6))),
    "wide": lambda rng: ("y ~ .", frame(*collinear(rng, 10, 24, noise=0.1))),
}


@pytest.mark.parametrize("options", [{}, {"g": "zellner-siow", "w": "uniform"}])
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("case", EDGES)
@pytest.mark.filterwarnings("ignore:The median-probability")
def test_edge_cases_give_numbers(case, prior, options):
    res = quietly(*EDGES[case](np.random.default_rng(0)), prior, **options)
    assert res.size_probs.sum() == pytest.approx(1)
    assert res.inclusion_probs.sum() == pytest.approx(
        res.size_probs @ res.size_probs.index.to_numpy()
    )
    numbers = [
        res.log_evidence,
        res.prior_inclusion_probs,
        res.joint_inclusion_probs,
        res.model_probs().iloc[:, 1:],
    ]
    for estimates in (res, res.bma, res.mpm):
        table = estimates.get_prediction().summary_frame()
        assert (table.obs_ci_lower < table.obs_ci_upper).all()
        numbers += [
            estimates.params,
            estimates.bse,
            estimates.cov_params(),
            estimates.conf_int(),
            table,
        ]
    assert all(np.isfinite(np.asarray(values, dtype=float)).all() for values in numbers)
    for name in ("selected", "bma", "mpm"):
        assert "nan" not in str(res.summary(name))


def test_three_rows_leave_no_finite_variance_but_finite_intervals():
    res = dppselect(
        "y ~ x", {"y": [1.0, 2.1, 2.9], "x": [1, 2, 3]}, g=3, w=1, sigma2="jeffreys"
    )
    assert np.isinf(res.bse).all() and np.isfinite(res.conf_int()).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "LDP"}, "Unknown prior 'LDP'.*Did you mean 'ldpp'"),
        ({"prior": None}, "Unknown prior None"),
        ({"thetta": 1}, "thetta"),
        ({"prior": "dpp", "theta": 0.5}, "has no theta"),
        ({"alpha": 0.05}, "has no alpha"),
        ({"theta": 1.5}, "theta must be from 0 to 1"),
        ({"theta": np.nan}, "theta must be"),
        ({"prior": "gdpp", "alpha": -1}, "alpha must be"),
        ({"prior": "gdpp", "alpha": 500}, "alpha=500"),
        ({"g": 0}, "g must be above 0"),
        ({"g": True}, "g must be a number"),
        ({"g": "ZS"}, "Unknown g 'ZS'"),
        ({"g": "hyper-g", "sigma2": 1}, "cannot be fixed"),
        ({"prior": "bernoulli", "w": 1}, "it is a probability"),
        ({"w": np.inf}, "w must be"),
        ({"sigma2": -1}, "sigma2 must be"),
        ({"sigma2": 1e-200}, "out of all proportion"),
        ({"always": "x5"}, "x5"),
        ({"always": ["x1", "x2"], "max_size": 1}, "max_size=1 is less"),
        ({"max_size": 2.5}, "whole number"),
        ({"max_size": -1}, "at least 0"),
        ({"heredity": "yes"}, "True or False"),
        ({"method": "fast"}, "Unknown method"),
        ({"method": "exact", "steps": 10}, "belong to the sampler"),
        ({"screen": 0}, "at least 1"),
        ({"screen": 2, "prior": "dpp", "g": 1, "w": 1, "sigma2": 1}, "none is left"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
        ({"random_state": "x"}, "random_state"),
        ({"max_hours": 0}, "max_hours"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dppselect("y ~ .", HALD, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (HALD.assign(y=1.0), {}, "constant"),
        (HALD.head(2), {}, "rows"),
        (HALD.assign(x2=np.inf), {}, "x2"),
        (HALD.head(5), {"always": ["x1", "x2", "x3", "x4"]}, "too many for 5 rows"),
        (
            HALD.assign(z=HALD.x1),
            {"always": ["x1", "z"], "prior": "dpp"},
            "linearly dependent",
        ),
        (
            HALD.assign(z=HALD.x1),
            {"always": ["x1", "z"], "g": 9, "w": 1, "sigma2": 1, "theta": 1},
            "linearly dependent",
        ),
        (
            HALD.assign(z=HALD.x1),
            {"always": ["x1", "z"], "method": "mcmc", "prior": "dpp"},
            "linearly dependent",
        ),
    ],
)
def test_bad_data(data, options, message):
    with pytest.raises(ValueError, match=message):
        dppselect("y ~ .", data, **options)


def test_an_endless_enumeration_is_refused_before_any_allocation():
    data = frame(*collinear(np.random.default_rng(0), 100, 70))
    with pytest.raises(ValueError, match="too many"):
        dppselect("y ~ .", data, method="exact")  # imports what the message needs
    tracemalloc.start()
    with pytest.raises(
        ValueError, match=r"1\.2e\+21 models.*years.*mcmc.*max_size.*max_hours"
    ):
        dppselect("y ~ .", data, method="exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_max_hours_sets_the_limit():
    with pytest.raises(ValueError, match="To insist"):
        dppselect("y ~ .", HALD, method="exact", max_hours=1e-12)
    assert dppselect("y ~ .", HALD, method="exact", max_hours=np.inf).method == "exact"


def test_a_fit_imports_nothing_heavy():
    code = """import sys, dppreg
print(dppreg.dppselect("y ~ .", dppreg.datasets.load_hald()).summary())
heavy = {"statsmodels", "matplotlib", "sklearn", "joblib", "scipy.stats"}
assert not heavy & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_factor_in_the_intercepts_place_earns_a_note():
    data = HALD.assign(f=[*"abc" * 4, "a"])
    for always, expected in (((), True), ("f", False)):
        notes = quietly("y ~ f + x1 - 1", data, always=always).notes
        assert any("stands in for the intercept" in note for note in notes) == expected


def test_a_uniform_w_under_a_tight_limit_earns_a_note():
    data = frame(*collinear(np.random.default_rng(0), 40, 19))
    res = dppselect("y ~ .", data, "bernoulli", g=40, w="uniform", max_size=2)
    assert res.prior_inclusion_probs.sum() > 1.6
    assert any('w=("beta", 1, 1) spreads' in note for note in res.notes)


@pytest.mark.parametrize(
    "subset", ["flag %in% c(1)", "k %in% c(TRUE)", "k %in% c('1')"]
)
def test_in_matches_true_with_one_as_r_does(subset):
    data = HALD.assign(flag=HALD.index < 9, k=(HALD.index < 9) * 1)
    assert quietly("y ~ x1", data, subset=subset).nobs == 9
