"""Robust fits, against refitting without each cluster and against the formula of the evidence."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, softmax

import dppreg
from dppreg import DPPRegression, DPPWarning, compare, dppselect

FORMULA, GIVEN = "y ~ a + b + c", {"prior": "bernoulli", "g": 50.0, "w": 0.5}
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
    "poisson": sm.families.Poisson(),
    "negbin": sm.families.NegativeBinomial(alpha=0.4),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def panel(family="gaussian", seed=0, groups=24):
    """Clusters of 1 to 12 rows, so that some have fewer rows than there are columns."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(groups), 1 + np.arange(groups) % 12)
    n = len(unit)
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcz"))
    d["a"] += rng.normal(size=groups)[unit]
    eta = 0.4 * d.a + 0.15 * d.b + 0.4 * rng.normal(size=groups)[unit]
    d["y"] = eta + rng.normal(size=n) * np.exp(d.c / 2)
    if family in ("binomial", "probit", "cloglog"):
        d["y"] = rng.binomial(1, expit(eta))
    elif family != "gaussian":
        d["y"] = np.exp(eta) * rng.gamma(2, 1, n)
    d = d.assign(unit=[f"u{u}" for u in unit], wt=rng.uniform(1, 4, n))
    return d.sample(frac=1, random_state=0)


def by_refitting(d, family, columns, groups):
    """The estimates and their covariance, by one Newton step without each group."""
    X = sm.add_constant(d[columns].to_numpy(float))

    def model(rows):
        weights = d.wt.to_numpy()[rows]
        return sm.GLM(
            d.y.to_numpy()[rows], X[rows], FAMILIES[family], var_weights=weights
        )

    b, steps = model(slice(None)).fit(tol=1e-14).params, []
    for group in np.unique(groups):
        rest = model(groups != group)
        hessian = rest.hessian(b, scale=1, observed=True)
        steps.append(np.linalg.solve(hessian, rest.score(b, scale=1)))
    steps = np.array(steps)
    return b, steps.T @ steps * (1 - 1 / len(steps)), len(steps) - 1


def by_listing(b, V, df, left_out, g=50.0):
    """Inclusion probabilities and means, where the first few are not candidates."""
    own, precision = b[left_out:], np.linalg.inv(V[left_out:, left_out:])
    h, s, logs, means = precision @ own, g / (1 + g), [], []
    models = np.array(list(itertools.product([False, True], repeat=len(own))))
    for held in models:
        slopes = np.zeros(len(own))
        slopes[held] = s * np.linalg.solve(precision[np.ix_(held, held)], h[held])
        rest = df + h @ own - h @ slopes
        logs.append(-held.sum() / 2 * np.log1p(g) - df / 2 * np.log(rest))
        means.append(slopes)
    probs = softmax(logs)
    slopes = probs @ np.array(means)
    others = b[:left_out] + V[:left_out, left_out:] @ precision @ (slopes - own)
    return probs @ models, np.append(others, slopes)


@pytest.mark.filterwarnings("ignore:The estimates rest on")
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cluster", ["unit", None])
def test_against_leaving_each_cluster_out(family, cluster):
    d = panel(family, groups=24 if cluster else 14)
    groups = d.unit.to_numpy() if cluster else np.arange(len(d))
    probs, means = by_listing(*by_refitting(d, family, list("zabc"), groups), 2)
    res = dppselect(
        "y ~ z + a + b + c", d, family=FAMILIES[family], adjust="z", weights="wt",
        robust=True, cluster=cluster, **GIVEN,
    )  # fmt: skip
    np.testing.assert_allclose(res.inclusion_probs[1:], probs, atol=1e-6)
    np.testing.assert_allclose(res.params, means, atol=1e-6)


def test_fixed_effects_of_the_clusters_are_absorbed():
    d = panel()
    res = dppselect(FORMULA + " + unit", d, adjust="unit", cluster="unit", **GIVEN)
    within = d[list("yabc")] - d.groupby("unit")[list("yabc")].transform("mean")
    b, V, df = by_refitting(within.assign(wt=1.0), "gaussian", list("abc"), d.unit)
    probs, means = by_listing(b[1:], V[1:, 1:], df, 0)
    np.testing.assert_allclose(res.inclusion_probs[list("abc")], probs, atol=1e-8)
    np.testing.assert_allclose(res.params[list("abc")], means, atol=1e-8)
    assert not any("alone" in note for note in res.notes)
    assert np.isfinite(res.conf_int()).all().all()


def test_a_level_seen_once_takes_the_models_variance():
    d = panel().assign(once=lambda d: 1.0 * (np.arange(len(d)) == 3))
    res = dppselect("y ~ a + once", d, robust=True, adjust=["a", "once"])
    assert any("One row alone determines a coefficient of once" in n for n in res.notes)
    plain = sm.OLS(d.y, sm.add_constant(d[["a", "once"]])).fit()
    assert res.bse["once"] == pytest.approx(plain.bse["once"], rel=0.05)


def test_one_treated_cluster_is_a_warning():
    d = panel().assign(law=lambda d: 1.0 * (d.unit == "u11"))
    with pytest.warns(DPPWarning, match="One cluster alone determines .* law"):
        dppselect("y ~ a + law", d, cluster="unit", treatment="law")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_units_origins_order_and_the_scale_of_weights(family):
    d, options = panel(family), {"family": family, "cluster": "unit", "weights": "wt"}
    moved = d.assign(a=1e6 + d.a, b=1e-7 * d.b, y=1e4 * d.y, wt=1e5 * d.wt)[::-1]
    one, other = (dppselect(FORMULA, own, **options) for own in (d, moved))
    np.testing.assert_allclose(one.inclusion_probs, other.inclusion_probs, atol=1e-7)
    np.testing.assert_allclose(1e4 * one.predict(d), other.predict(moved)[::-1], 1e-6)


def test_sampled_arrays_aliases_and_no_intercept():
    d = panel()
    exact = dppselect(FORMULA, d, cluster="unit")
    model = DPPRegression(d.y, d[list("abc")], cluster=d.unit)
    sampled = model.fit(method="mcmc", random_state=0)
    np.testing.assert_allclose(
        sampled.inclusion_probs, exact.inclusion_probs, atol=0.02
    )
    assert list(dppselect("y ~ . - z - wt", d, cluster="unit").params) == list(
        exact.params
    )
    summed = dppselect(FORMULA + " + I(a + b)", d, cluster="unit", **GIVEN)
    chi2 = summed.model_probs(20).set_index("terms").chi2
    assert chi2[("a", "I(a + b)")] == pytest.approx(chi2[("a", "b")])
    d["one"] = 1.0
    free = dppselect(FORMULA + " + one - 1", d, cluster="unit", adjust="one", **GIVEN)
    usual = dppselect(FORMULA, d, cluster="unit", **GIVEN)
    np.testing.assert_allclose(free.predict(), usual.predict(), atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_predictions_reports_and_saving(family, tmp_path):
    d = panel(family, groups=60)
    res = dppselect(FORMULA, d, family=family, cluster="unit", weights=1e3 * d.wt)
    draws, rows = res.draws(40_000, random_state=0), d.head(4)
    assert list(draws) == ["Intercept", *"abc"] and "sigma2" not in res.hyperparams
    eta = sm.add_constant(rows[list("abc")]).to_numpy() @ draws.to_numpy().T
    means, table = (
        FAMILIES[family].fitted(eta),
        res.get_prediction(rows).summary_frame(),
    )
    wanted = [means.mean(1), means.std(1), *np.quantile(means, [0.025, 0.975], 1)]
    np.testing.assert_allclose(table.iloc[:, :4].T, wanted, rtol=0.02, atol=0.01)
    whole = res.get_prediction().summary_frame()
    inside = d.y.between(whole.obs_ci_lower, whole.obs_ci_upper).mean()
    assert inside > 0.92 and (family != "gaussian" or inside < 0.98)
    text = res.summary().as_text()
    assert "60 clusters of unit" in text and "sampling weights" in text
    res.save(tmp_path / "fit")
    for again in (dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == text
    assert res.to_statsmodels().cov_type == "cluster"


@pytest.mark.parametrize(
    "formula, options, words",
    [
        (FORMULA, {"inference": "bayes"}, "only one of the fits is robust"),
        (FORMULA, {"cluster": "unit"}, "different clusters"),
        ("y ~ a + b", {"robust": True}, "depends on all the terms"),
    ],
)
def test_evidences_that_cannot_be_ranked(formula, options, words):
    d = panel().assign(y=lambda d: d.z)
    fits = dppselect(FORMULA, d, robust=True), dppselect(formula, d, **options)
    assert words in " ".join(str(compare(*fits)).split())


def test_a_full_fit_that_is_far_from_normal():
    d = panel(groups=30)
    with pytest.warns(DPPWarning, match="events for 3 columns"):
        dppselect("I(y > 3) ~ a + b + c", d, family="binomial", robust=True)
    with pytest.warns(DPPWarning, match="nearly separated"):
        dppselect("I(a > z / 5) ~ a + b + c + y", d, family="binomial", robust=True)


def test_a_share_that_is_no_count():
    d = panel().assign(y=lambda d: expit(d.y))
    res = dppselect("y ~ a", d, family="binomial", robust=True, adjust="a")
    np.testing.assert_allclose(res.params, res.to_statsmodels().params, atol=1e-7)


def test_intervals_pay_for_the_columns_that_a_model_leaves_out():
    """Given the model of a alone, the slope is that of regressing the estimates of b and c
    out of a's: t on two degrees of freedom fewer."""
    d = panel(groups=12).assign(wt=1.0)
    res = dppselect(
        FORMULA, d, cluster="unit", always="a", max_size=1, **GIVEN | {"g": 1e12}
    )
    b, V, df = by_refitting(d, "gaussian", list("abc"), d.unit)
    pull = np.linalg.solve(V[2:, 2:], V[2:, 1])
    variance = (V[1, 1] - pull @ V[2:, 1]) * (
        df + b[2:] @ np.linalg.solve(V[2:, 2:], b[2:])
    )
    wanted = stats.t.interval(
        0.95, df - 2, b[1] - pull @ b[2:], (variance / (df - 2)) ** 0.5
    )
    np.testing.assert_allclose(res.conf_int().loc["a"], wanted, rtol=1e-6)
    draws = res.draws(100_000, random_state=0).a
    np.testing.assert_allclose(draws.quantile([0.025, 0.975]), wanted, atol=0.01)
    assert draws.std() == pytest.approx(res.bse.a, rel=0.02)


def test_a_variance_that_rests_on_two_rows_or_clusters():
    d = panel(groups=40).reset_index(drop=True)
    d["rare"] = 1.0 * (d.index < 2)
    d.loc[:1, "y"] = 0.4 * d.a[:2] + [2.0, 2.1]
    with pytest.warns(DPPWarning, match=r"very few rows for rare \(about 2\)"):
        dppselect("y ~ a + rare", d, robust=True)
    d["law"] = 1.0 * d.unit.isin(["u10", "u11"])
    with pytest.warns(DPPWarning, match="very few clusters for law"):
        dppselect("y ~ a + law", d, cluster="unit", treatment="law")


def test_too_few_clusters():
    d = panel(groups=60)
    codes = pd.factorize(d.unit)[0]
    for count in (1, 3):
        with pytest.raises(ValueError, match=f"Too few clusters: {count} cluster"):
            dppselect(FORMULA, d, cluster=codes % count)
    with pytest.warns(DPPWarning, match="only 5 clusters"):
        dppselect(FORMULA, d, cluster=codes % 5)
    assert not dppselect(FORMULA, d, cluster=codes % 6).notes


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("I(a > 0) ~ a + b", {"family": "binomial"}, "separated.* by a"),
        ("y ~ a + b + c", {"subset": slice(4)}, "leave no residual in 4 rows"),
        ("I(a + b) ~ a + b", {}, "fits the response exactly"),
        (FORMULA, {"sigma2": 1}, "no one error variance"),
        (FORMULA, {"inference": "empirical"}, "implies"),
        (FORMULA, {"cluster": ["unit", "z"]}, "one column"),
        (FORMULA, {"cluster": "a + b"}, "one column"),
        (FORMULA, {"cluster": "units"}, "Did you mean 'unit'"),
        (FORMULA, {"family": "quasipoisson"}, "robust=True"),
        ("exp(y) ~ a", {"family": "poisson", "robust": False}, "robust=True"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(ValueError, match=words):
        dppselect(formula, panel(), **{"robust": True} | options)


def test_a_row_with_no_cluster_is_dropped_with_a_note():
    d = panel()
    res = dppselect(FORMULA, d.assign(unit=d.unit.mask(d.unit == "u5")), cluster="unit")
    assert res.nobs == len(d) - 6 and "missing values in unit (6)" in res.notes[0]


def test_labels_that_may_split_or_merge_clusters_are_noted():
    d = panel()
    d.iloc[:2, d.columns.get_loc("unit")] = ["U5 ", "?"]
    notes = " ".join(dppselect(FORMULA, d, cluster="unit").notes)
    assert "'?' counts as a level" in notes and "spelt almost alike" in notes
