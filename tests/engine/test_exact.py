"""The enumeration against brute force, at fixed hyperparameters."""

import numpy as np
import pandas as pd
import pytest
from brute import Brute, collinear, frame, precise
from checks import PRIORS, assert_same_moments, assert_same_posterior, quietly
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from dppreg import datasets, dppselect

LIKELIHOODS = [
    {"g": 20.0, "w": 0.4, "sigma2": 1.3},
    {"g": 50.0, "w": "uniform", "sigma2": "jeffreys"},
    {"g": "hyper-g", "w": 0.3, "sigma2": "jeffreys"},
    {"g": "zellner-siow", "w": "uniform", "sigma2": "jeffreys"},
]
FIXED = LIKELIHOODS[0]


@pytest.mark.parametrize("p", [1, 2, 5, 6, 7, 9])
@pytest.mark.parametrize("options", LIKELIHOODS)
@pytest.mark.parametrize("prior", PRIORS)
def test_random_designs(prior, options, p):
    X, y = collinear(np.random.default_rng(p), 30, p, signals=1)
    options = {**options, **PRIORS[prior]}
    res = dppselect("y ~ .", frame(X, y), prior, **options)
    twin = Brute(X, y).posterior(prior, **options)
    assert_same_posterior(res, twin)
    if p < 9 or not isinstance(options["g"], str):
        assert_same_moments(res.bma, twin.components())


@pytest.mark.parametrize("prior", ["bernoulli", "gdpp"])
def test_longest_tail(prior):
    X, y = collinear(np.random.default_rng(0), 40, 15)
    res = dppselect("y ~ .", frame(X, y), prior, **FIXED, **PRIORS[prior])
    assert len(res._posterior._tree.plan.tail) == 11
    twin = Brute(X, y).posterior(prior, **FIXED, **PRIORS[prior])
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())


@pytest.mark.parametrize("seed", range(40))
def test_random_restrictions(seed):
    """Factors, an interaction, weights, `always`, heredity and limits, mixed."""
    rng = np.random.default_rng(seed)
    n, p = 45, int(rng.integers(2, 8))
    X, y = collinear(rng, n, p)
    f = rng.permutation(np.arange(n) % 3)
    data = frame(X, y + 0.7 * (f == 1)).assign(f=np.array(list("abc"))[f])
    dummies = np.eye(3)[f][:, 1:]
    names = [*data.columns[1:], "x1:f"]
    columns = np.column_stack([X, dummies, X[:, :1] * dummies])
    terms = [*([j] for j in range(p)), [p, p + 1], [p + 2, p + 3]]
    heredity = bool(rng.integers(2))
    always = [(), (1,), (p,), (p + 1,)][rng.integers(4)]
    max_size = [None, 3, 5][rng.integers(3)]
    weights = [None, rng.uniform(0.2, 3, n)][rng.integers(2)]
    prior = list(PRIORS)[seed % 4]
    options = {**LIKELIHOODS[seed // 4 % 4], **PRIORS[prior]}
    res = quietly(
        f"y ~ {' + '.join(names)}", data, prior, always=[names[t] for t in always],
        heredity=heredity, max_size=max_size, weights=weights, **options,
    )  # fmt: skip
    twin = Brute(
        columns, data.y.to_numpy(), terms, weights=weights, always=always,
        max_size=max_size, parents={p + 1: (0, p)} if heredity else None,
    ).posterior(prior, **options)  # fmt: skip
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    "limits", [{"max_size": 5}, {"always": (0, 4)}, {"always": (2,), "max_size": 6}]
)
def test_limits_on_single_columns(prior, limits):
    X, y = collinear(np.random.default_rng(1), 40, 12)
    options = {**LIKELIHOODS[1], **PRIORS[prior]}
    named = {**limits, "always": [f"x{j + 1}" for j in limits.get("always", ())]}
    res = dppselect("y ~ .", frame(X, y), prior, **named, **options)
    twin = Brute(X, y, **limits).posterior(prior, **options)
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())


@pytest.mark.parametrize("options", LIKELIHOODS[:3])
@pytest.mark.parametrize("prior", PRIORS)
def test_no_intercept(prior, options):
    X, y = collinear(np.random.default_rng(2), 25, 6)
    res = dppselect("y ~ . - 1", frame(X, y), prior, **options, **PRIORS[prior])
    twin = Brute(X, y, intercept=False).posterior(prior, **options, **PRIORS[prior])
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())


def test_a_factor_that_spans_the_constant_keeps_its_prior():
    X, y = collinear(np.random.default_rng(3), 30, 2)
    data = frame(X, y).assign(f=list("abc") * 10)
    fits = [
        dppselect(f"y ~ .{end}", data, "gdpp", alpha=2, **FIXED) for end in ("", " - 1")
    ]
    assert_allclose(
        fits[1].prior_inclusion_probs, fits[0].prior_inclusion_probs, atol=1e-12
    )


@pytest.mark.parametrize("prior", PRIORS)
def test_more_predictors_than_rows(prior):
    X, y = collinear(np.random.default_rng(4), 9, 13)
    options = {**LIKELIHOODS[1], **PRIORS[prior]}
    res = dppselect("y ~ .", frame(X, y), prior, **options)
    twin = Brute(X, y, max_columns=4).posterior(prior, **options)
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())
    assert any("limited to 4 columns" in note for note in res.notes)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_limit_on_columns_counts_a_factor_in_full(prior):
    X, y = collinear(np.random.default_rng(5), 12, 9)
    f = np.arange(12) % 4
    res = dppselect(
        "y ~ .",
        frame(X, y).assign(f=pd.Categorical(f)),
        prior,
        **FIXED,
        **PRIORS[prior],
    )
    terms = [*([j] for j in range(9)), [9, 10, 11]]
    brute = Brute(np.column_stack([X, np.eye(4)[f][:, 1:]]), y, terms, max_columns=5)
    assert_same_posterior(res, brute.posterior(prior, **FIXED, **PRIORS[prior]))


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("prior", PRIORS)
def test_dependent_columns(prior, order):
    rng = np.random.default_rng(order)
    X, y = collinear(rng, 30, 6)
    X = np.column_stack([X, X[:, 0], 2 * X[:, 0], X[:, 1] - X[:, 2]])[
        :, rng.permutation(9)
    ]
    res = quietly("y ~ .", frame(X, y), prior, **FIXED, **PRIORS[prior])
    twin = Brute(X, y).posterior(prior, **FIXED, **PRIORS[prior])
    assert_same_posterior(res, twin)
    assert_same_moments(res.bma, twin.components())
    assert any("linear combinations" in note for note in res.notes)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("names", [["a", "b", "c"], ["c", "b", "a"]])
def test_a_tie_goes_to_the_first_term(prior, names):
    X, y = collinear(np.random.default_rng(6), 40, 6, signals=1, noise=0.2)
    data = frame(X[:, 1:], y).assign(a=X[:, 0], b=X[:, 0], c=X[:, 0])
    res = quietly(f"y ~ x1 + {' + '.join(names)} + x2 + x3 + x4 + x5", data, prior)
    assert [term for term in res.selected if term in names] == names[:1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["graded", "one pair"])
@pytest.mark.parametrize("w", [1.0, 1e12])
def test_condition_number_1e12_cubed(shape, w, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(30, 7))
    if shape == "graded":
        rotation = np.linalg.qr(rng.normal(size=(7, 7)))[0]
        X = np.linalg.qr(A - A.mean(axis=0))[0] * np.logspace(0, -6, 7) @ rotation
    else:
        X = np.column_stack([A[:, :6], A[:, seed] + 2e-6 * A[:, 6]])
    assert np.linalg.cond(np.corrcoef(X.T)) > 5e11
    y = X[:, 0] / X[:, 0].std() + rng.normal(size=30)
    options = {"g": 30.0, "w": w, "sigma2": "jeffreys", "alpha": 3.0}
    brute, log_dets = precise(X, y, 3)
    twin = brute.posterior("gdpp", **options, log_dets=log_dets)
    res = dppselect("y ~ .", frame(X, y), "gdpp", **options)
    assert_same_posterior(res, twin, 1e-8)
    # Even the least likely model keeps its digits.
    table = res.model_probs(128)
    rows = [
        brute.models.index(tuple(int(t[1:]) - 1 for t in terms))
        for terms in table.terms
    ]
    assert len(rows) == 128
    assert_allclose(table.post_prob, twin.probs[rows], rtol=1e-7)


@pytest.mark.parametrize("g", [1e13, "hyper-g", "zellner-siow"])
def test_nearly_exact_fit(g):
    rng = np.random.default_rng(7)
    X, y = collinear(rng, 30, 7, noise=0)
    y += 1e-6 * y.std() * rng.normal(size=30)
    brute, log_dets = precise(X, y, 1)
    assert brute.rss.min() / brute.T < 1e-12
    options = {"g": g, "w": 1e6, "sigma2": "jeffreys"}
    twin = brute.posterior("dpp", **options, log_dets=log_dets)
    res = dppselect("y ~ .", frame(X, y), "dpp", **options)
    assert_same_posterior(res, twin, 1e-7)
    assert_same_moments(res.bma, twin.components(), 1e-6)


@pytest.mark.parametrize("prior", PRIORS)
def test_units_and_shifts(prior):
    X, y = collinear(np.random.default_rng(8), 40, 7)
    X = np.round(X * 2**20) / 2**20  # so that adding 1e9 loses nothing
    units = np.array([1e-100, 1e100, 1, 1, 1e-100, 1e100, 1])
    moved = frame(X * units + np.array([0, 0, 1e9, -1e9, 0, 0, 1e9]), y * 1e100)
    plain, res = (
        dppselect("y ~ .", frame(X, y), prior),
        dppselect("y ~ .", moved, prior),
    )
    assert_allclose(res.inclusion_probs, plain.inclusion_probs, atol=1e-6)
    assert res.log_evidence == pytest.approx(
        plain.log_evidence - 40 * np.log(1e100), abs=1e-8
    )
    for ours, theirs in ((res, plain), (res.bma, plain.bma)):
        assert_allclose(
            ours.params.iloc[1:] * units / 1e100, theirs.params.iloc[1:], rtol=1e-5
        )
        assert_allclose(
            ours.bse.iloc[1:] * units / 1e100, theirs.bse.iloc[1:], rtol=1e-5
        )
        frames = (e.get_prediction().summary_frame() for e in (ours, theirs))
        assert_allclose(next(frames) / 1e100, next(frames), atol=1e-5)
    options = {**LIKELIHOODS[1], **PRIORS[prior]}
    assert_same_posterior(
        dppselect("y ~ .", moved, prior, **options),
        Brute(X, y).posterior(prior, **options),
    )


def test_many_rows_in_several_blocks():
    rng = np.random.default_rng(9)
    X, y = collinear(rng, 7000, 5, noise=20)
    weights = rng.uniform(0.5, 2, 7000)
    options = {"g": "hyper-g", "w": 1.0, "sigma2": "jeffreys"}
    res = dppselect("y ~ .", frame(X, y), "dpp", weights=weights, **options)
    assert_same_posterior(res, Brute(X, y, weights=weights).posterior("dpp", **options))


def test_more_than_64_terms():
    X, y = collinear(np.random.default_rng(10), 90, 70)
    res = dppselect("y ~ .", frame(X, y), "ldpp", max_size=2, theta=0.5, **FIXED)
    twin = Brute(X, y, max_size=2).posterior("ldpp", theta=0.5, **FIXED)
    assert_same_posterior(res, twin)
    assert_allclose(res.bma.params, twin.components().mean, atol=1e-10)


def test_sixty_predictors_of_which_four():
    X, y = collinear(np.random.default_rng(11), 100, 60, signals=3, noise=0.3)
    res = quietly("y ~ .", frame(X, y), max_size=4)
    assert res.method == "exact"
    assert {"x1", "x2", "x3"} <= set(res.selected)
    assert res.size_probs.iloc[5:].sum() == 0
    assert "523,686" in str(res.summary())


@pytest.mark.parametrize("sigma2", [1e-5, 1e-9])
@pytest.mark.parametrize("prior", ["dpp", "ldpp"])
def test_log_weights_too_large_for_an_absolute_tolerance(prior, sigma2):
    res = quietly("y ~ .", datasets.load_hald(), prior, sigma2=sigma2)
    assert len(res.selected) == 4
    assert res.model_probs(10).post_prob.tolist() == pytest.approx([1] + [0] * 9)


def test_a_tie_among_very_many_models():
    H = hadamard(32).astype(float)
    data = frame(H[:, 1:21], H[:, 1:21].sum(axis=1) + H[:, 25])
    res = dppselect("y ~ .", data, "dpp", max_size=8, g=30, w=5, sigma2=1)
    assert res.selected == [f"x{j}" for j in range(1, 9)]


@pytest.mark.parametrize("seed", range(10))
def test_a_tie_that_rounding_splits(seed):
    X, y = collinear(np.random.default_rng(seed), 100, 3, signals=1, noise=1e-6)
    assert "x1" in quietly("y ~ .", frame(X, y).assign(copy=X[:, 0]), "dpp").selected
