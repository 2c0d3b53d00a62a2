"""Selection from estimates, against brute force with quadrature over g."""

import pickle

import numpy as np
import pandas as pd
import pytest
from brute import Brute
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPRegression, DPPWarning

NAMES = ["const", "a", "b", "c", "d", "e"]
GIVEN = {"w": 0.7, "theta": 0.6}


def estimates(z, seed=0):
    """Correlated, in odd units, and with an intercept."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(len(z), len(z) + 4)) * rng.lognormal(0, 2, (len(z), 1))
    return np.sqrt(np.diag(A @ A.T)) * z, A @ A.T


def model_of(b, V, nobs=200, **more):
    return DPPRegression.from_estimates(pd.Series(b, NAMES), V, nobs, **more)


def twin(b, V, nobs, df, g, **structure):
    """The posterior of the slopes, from rows whose cross-products are the form's."""
    root = np.linalg.cholesky(np.linalg.inv(V[1:, 1:])).T
    X, y = np.vstack([root, 0 * b[1:]]), np.append(root @ b[1:], np.sqrt(df or 1))
    # With each row's negative beside it, centring for the kernel changes nothing.
    X, y = np.vstack([X, -X]) / np.sqrt(2), np.append(y, -y) / np.sqrt(2)
    brute = Brute(X, y, intercept=False, **structure)
    # With no n the evidence has no constant. The robust prior reads nobs - dof as flat.
    brute.nobs, brute.n, brute.dof = nobs, 0, df or nobs - 1
    return brute.posterior("ldpp", g, GIVEN["w"], "jeffreys" if df else 1.0, 0.6)


@pytest.mark.parametrize(
    ("g", "df", "size"),
    [
        *((g, None, 1) for g in (50, "zellner-siow", "hyper-g", "hyper-g/n", "robust")),
        ("hyper-g", None, 0.05),
        ("zellner-siow", None, 300),
        (50, 3, 1),
        ("zellner-siow", 11.5, 1),
    ],
)
def test_against_brute_force(g, df, size):
    b, V = estimates(np.array([9, 4 * size, -2.5, 0.3, 1.5, -1]) * min(size, 1))
    res, wanted = model_of(b, V, df=df).fit(g=g, **GIVEN), twin(b, V, 200, df, g)
    null = 0 if df else -wanted.brute.T / 2
    assert_allclose(res.inclusion_probs, wanted.inclusion, atol=1e-8)
    assert_allclose(res.log_evidence, wanted.log_evidence - null, rtol=1e-8, atol=1e-8)
    parts = wanted.components()
    mean, cov, sd = parts.mean[1:], parts.cov[1:, 1:], np.sqrt(np.diag(parts.cov)[1:])
    assert_allclose((res.params[1:] - mean) / sd, 0, atol=1e-6)
    assert_allclose(res.bse[1:], sd, rtol=1e-6)
    limits = [parts.quantile(np.eye(6)[1], p) for p in (0.025, 0.975)]
    assert_allclose(res.conf_int().loc["a"], limits, atol=1e-5 * sd[0])
    # The intercept follows from its regression on the slopes.
    slope = np.linalg.solve(V[1:, 1:], V[1:, 0])
    noise = parts.weights @ parts.variances * (df / (df - 2) if df else 1)
    variance = slope @ cov @ slope + (V[0, 0] - slope @ V[1:, 0]) * noise
    assert_allclose(res.params.Intercept, b[0] + slope @ (mean - b[1:]), rtol=1e-6)
    assert_allclose(res.bse.Intercept, np.sqrt(variance), rtol=1e-6)
    best = res.model_probs(1)
    row = wanted.brute.models.index(tuple("abcde".index(t) for t in best.terms[0]))
    assert_allclose(best.chi2, wanted.brute.T - wanted.brute.rss[row], atol=1e-8)


@pytest.mark.parametrize("df", [None, 9])
def test_the_sampler_the_draws_and_the_posterior_of_g(df):
    b, V = estimates([9, 1.5, -1, 0.3, 0.5, -1])
    model, wanted = model_of(b, V, df=df), twin(b, V, 200, df, "hyper-g")
    res = model.fit(g="hyper-g", method="mcmc", random_state=0, **GIVEN)
    gaps = abs(res.inclusion_probs - wanted.inclusion)
    assert (gaps <= 4 * res.diagnostics.mcse + 1e-6).all()
    parts, gs = wanted.components(), wanted.brute.g_nodes("hyper-g")[0]
    exact = model.fit(g="hyper-g", **GIVEN)
    for one, error in (res, 0.03), (exact, 1e-4):
        table = one.summary().as_frames()["hyperparameters"]
        assert list(table.index) == ["g/(1+g)", "w", "theta"]
        shrinkage = wanted.by_g.sum(axis=0) @ (gs / (1 + gs))
        assert_allclose(table.value.iloc[0], shrinkage, atol=error)
        draws = one.draws(40_000, 0)
        assert list(draws) == ["Intercept", *NAMES[1:]]
        assert_allclose(draws.std()[1:], np.sqrt(np.diag(parts.cov))[1:], rtol=0.06)


def test_many_models_with_a_known_covariance_are_the_limit_of_many_degrees_of_freedom():
    """So many that the rules over g are interpolated."""
    b, V = estimates([3, 2, -2, *np.linspace(-1, 1, 9)])
    V = np.diag(np.diag(V)) * 0.8 + 0.2 * V
    known, limit = (
        DPPRegression.from_estimates(b, V, 150, df=df).fit(g="hyper-g", **GIVEN)
        for df in (None, 1e7)
    )
    assert_allclose(known.inclusion_probs, limit.inclusion_probs, atol=1e-5)
    gaps = (known.conf_int() - limit.conf_int()).div(known.bse, axis=0)
    assert_allclose(gaps, 0, atol=1e-3)


def test_terms_heredity_and_restrictions():
    b, V = estimates([9, 2, -2.5, 0.3, 1.5, -1])
    wanted = twin(
        b,
        V,
        200,
        None,
        50,
        terms=[[0], [1, 2], [3, 4]],
        parents={2: [0, 1]},
        always=[0],
    )
    by_label = {"f": ["b", "c"], "a:f": [4, 5]}
    for terms in (by_label, ["const", "a", "f", "f", "a:f", "a:f"]):
        res = model_of(b, V, terms=terms).fit(g=50, always="a", **GIVEN)
        assert list(res.inclusion_probs.index) == ["a", "f", "a:f"]
        assert_allclose(res.inclusion_probs, wanted.inclusion, atol=1e-9)


@pytest.mark.parametrize("df", [None, 2])
def test_adjusting_is_leaving_out_and_labels_set_the_order(df):
    b, V = estimates([9, 4, -2.5, 0.3, 1.5, -1], seed=1)
    cov = pd.DataFrame(V, NAMES, NAMES).iloc[::-1, [2, 0, 1, 5, 4, 3]]
    res = model_of(b, cov, df=df).fit(adjust="a")
    rest = DPPRegression.from_estimates(b[2:], V[2:, 2:], 200, df=df).fit()
    assert list(rest.params.index) == ["x1", "x2", "x3", "x4"]
    assert_allclose(res.inclusion_probs[1:], rest.inclusion_probs, atol=1e-9)
    assert_allclose(res.params[2:], rest.params)
    assert not res.notes  # nor is the size limited where df is below the columns


def test_prediction_saving_and_comparison(tmp_path):
    model = model_of(*estimates([9, 4, -2.5, 0.3, 1.5, -1]))
    res, new = model.fit(), pd.DataFrame(np.eye(6), columns=NAMES).assign(const=1)
    res.save(tmp_path / "fit")
    refit = pickle.loads(pickle.dumps(model)).fit()
    for one in (dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)), refit):
        assert one.summary().as_text() == res.summary().as_text()
        for rows in (new, new.to_numpy(), new.iloc[:, :0:-1]):
            assert_allclose(one.predict(rows, which="linear"), new @ res.params.values)
    fits = dppreg.compare(res, model.fit("bernoulli")).as_frames()["fits"]
    assert sorted(fits["rank"]) == [1, 2]
    for use, message in [
        (lambda: res.predict(new), 'which="linear"'),
        (lambda: res.get_prediction(new).summary_frame(), 'which="linear"'),
        (lambda: res.predict(new[["a"]], which="linear"), "lacks b.*no formula"),
        (lambda: res.summary(ratios=True), "ratios=True"),
        (lambda: model.fit(family="poisson"), "has no rows"),
        (lambda: model.fit(robust=True), "needs the rows"),
        (lambda: model.fit(sigma2=1), "scale from the covariance"),
        (lambda: model.fit(inference="empirical"), "given or integrated out"),
    ]:
        with pytest.raises(ValueError, match=message):
            use()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": [1, 1]}, "shapes are"),
        ({"cov": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"cov": [[4e-20, 2e-10], [2e-10, 1]]}, "combination of a and b"),
        ({"cov": [[1, 0], [0, 0]]}, "fails for b"),
        ({"cov": [[1, np.nan], [np.nan, np.nan]]}, "fails for b"),
        ({"cov": [[1, np.inf], [np.inf, 1]]}, "fails for a and b"),
        ({"cov": pd.DataFrame(np.eye(2), columns=["a", "c"])}, "same labels"),
        ({"params": {"a": np.nan, "b": 1}}, "fails for a"),
        ({"params": pd.Series([1, 2], ["a", "a"])}, "each of them once"),
        ({"params": ["a", "b"]}, "arrays of numbers"),
        ({"params": {"const": 1}, "cov": [[1]]}, "no estimates to select"),
        ({"nobs": 0}, "nobs must"),
        ({"nobs": np.inf}, "nobs must"),
        ({"df": 0}, "df must"),
        ({"df": np.nan}, "df must"),
        ({"terms": ["a"]}, "each of the 2"),
        ({"terms": {"f": ["a", "bb"]}}, "'bb'"),
        ({"terms": {"f": ["a", "b"], "g": "b"}}, "b more than once"),
        ({"terms": {"a": ["b"]}}, "another estimate"),
    ],
)
def test_bad_input(change, message):
    given = {"params": {"a": 1, "b": 2}, "cov": np.eye(2), "nobs": 50} | change
    with pytest.raises((ValueError, TypeError), match=message):
        DPPRegression.from_estimates(**given)


def test_few_observations_are_a_warning_and_then_a_note():
    with pytest.warns(DPPWarning, match="24 observations for 5 columns"):
        model_of(*estimates(np.ones(6)), 24).fit()
    assert "49 observations" in model_of(*estimates(np.ones(6)), 49).fit().notes[0]
