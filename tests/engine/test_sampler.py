"""The sampled posterior at given hyperparameters, against brute force."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from brute import Brute, collinear, frame
from checks import PRIORS, quietly, reference, third_party
from numpy.testing import assert_allclose, assert_array_equal

from dppreg import DPPWarning, dppselect
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.sampler import chains, fit, source, tuning

FIXED = {"g": 30.0, "w": 0.4, "sigma2": "jeffreys"}


def sampled(formula, data, prior, seed=0, **options):
    options = {"method": "mcmc", "random_state": seed, "n_jobs": 1, **options}
    return quietly(formula, data, prior, **options)


def assert_within_error(res, truth):
    """Five standard errors, which are themselves small."""
    errors = res.diagnostics.mcse.to_numpy()
    assert errors.max() <= MCSE_TARGET
    assert (np.abs(res.inclusion_probs.to_numpy() - truth) <= 5 * errors + 1e-12).all()


@pytest.fixture(scope="module")
def plain():
    X, y = collinear(np.random.default_rng(1), 50, 8, signals=3, noise=1.5)
    return frame(X, y), Brute(X, y)


@pytest.fixture(scope="module")
def grouped():
    """A factor, two interactions under heredity, a forced term and weights."""
    rng = np.random.default_rng(2)
    X, y = collinear(rng, 70, 4, noise=1.5)
    level, weights = rng.integers(3, size=70), rng.uniform(0.5, 2, 70)
    y = y + (level == 1) * (0.6 + 0.5 * X[:, 0])
    data = frame(X, y).assign(f=np.array(list("abc"))[level], weight=weights)
    options = {"always": ["x4"], "max_size": 6, "weights": "weight"}
    return "y ~ f + x1 + x2 + x3 + x4 + f:x1 + x2:x3", data, options


@pytest.mark.parametrize("prior", PRIORS)
def test_every_summary_matches_brute_force(plain, prior):
    data, brute = plain
    twin = brute.posterior(prior, **FIXED, **PRIORS[prior])
    res = sampled("y ~ .", data, prior, **FIXED, **PRIORS[prior])
    assert res.method == "mcmc" and np.isnan(res.log_evidence)
    assert_within_error(res, twin.inclusion)
    assert_allclose(res.size_probs, np.bincount(brute.size, twin.probs), atol=0.015)
    joint = brute.held.T * twin.probs @ brute.held
    assert_allclose(res.joint_inclusion_probs, joint, atol=0.015)
    assert_allclose(res.prior_inclusion_probs, twin.prior @ brute.held, atol=1e-10)
    top, best = res.model_probs(5), np.argsort(-twin.probs)[:5]
    assert [*top.terms] == [tuple(f"x{t + 1}" for t in brute.models[i]) for i in best]
    assert_allclose(top.post_prob, twin.probs[best], rtol=0.01)
    assert_allclose(top.prior_prob, twin.prior[best], rtol=1e-9)
    average = twin.components()
    sd = np.sqrt(np.diag(average.cov))
    assert_allclose((res.bma.params - average.mean) / sd, 0, atol=0.01)
    assert_allclose(res.bma.bse, sd, rtol=0.02)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    "hyper",
    [
        {"g": 20.0, "w": 0.6, "sigma2": 2.5},
        {"g": "zellner-siow", "w": "uniform", "sigma2": "jeffreys"},
    ],
    ids=["fixed", "integrated"],
)
def test_factors_heredity_and_weights(grouped, prior, hyper):
    formula, data, options = grouped
    res = sampled(formula, data, prior, **hyper, **PRIORS[prior], **options)
    exact = quietly(formula, data, prior, **hyper, **PRIORS[prior], **options)
    assert_within_error(res, exact.inclusion_probs.to_numpy())
    assert_allclose(res.prior_inclusion_probs, exact.prior_inclusion_probs, atol=0.01)


@pytest.mark.parametrize("prior", ["bernoulli", "ldpp", "gdpp"])
def test_sweeps_that_see_only_some_terms(grouped, prior, monkeypatch):
    monkeypatch.setattr(
        source, "MOST_GRAM_BYTES", 0
    )  # as with too many to store cross-products
    monkeypatch.setattr(tuning, "_LOOKS_PER_CHANGE", 0.5)
    monkeypatch.setattr(tuning, "_LEAST_SEEN", 1)
    monkeypatch.setattr(tuning, "_LEAST_RATE", 0.1)
    formula, data, options = grouped
    hyper = {"g": "hyper-g", "w": 0.3, "sigma2": "jeffreys", **PRIORS[prior]}
    res = sampled(formula, data, prior, **hyper, **options)
    exact = quietly(formula, data, prior, **hyper, **options)
    assert_within_error(res, exact.inclusion_probs.to_numpy())


def test_many_more_columns_than_rows():
    rng = np.random.default_rng(3)
    X = (
        np.repeat(rng.normal(size=(40, 30)), 10, axis=1)
        + rng.normal(size=(40, 300)) / 3
    )
    data = frame(X, X[:, 3] - 0.5 * X[:, 150] + rng.normal(size=40))
    options = {"g": 40, "w": 0.02, "theta": 0.8, "sigma2": "jeffreys", "max_size": 2}
    exact = quietly("y ~ .", data, method="exact", **options)
    res = sampled("y ~ .", data, "ldpp", **options)
    assert_within_error(res, exact.inclusion_probs.to_numpy())
    assert res.selected == exact.selected


def test_tempering_crosses_between_distant_modes():
    # Either triple gives y to within the noise, and no part of one is of any use.
    rng = np.random.default_rng(4)
    signal, big = rng.normal(size=40), 30 * rng.normal(size=(40, 4))
    triples = [signal - big[:, :2].sum(axis=1), signal - big[:, 2:].sum(axis=1)]
    X = np.column_stack([big, *triples]) + 0.01 * rng.normal(size=(40, 6))
    y = signal + 0.7 * rng.normal(size=40)
    twin = Brute(X, y, max_size=3).posterior("bernoulli", 40.0, 0.5, "jeffreys")
    assert twin.inclusion.min() > 0.2
    options = {"g": 40.0, "w": 0.5, "sigma2": "jeffreys", "max_size": 3}
    res = sampled("y ~ .", frame(X, y), "bernoulli", **options)
    assert_within_error(res, twin.inclusion)


def test_dependent_columns_are_never_drawn_together():
    X, y = collinear(np.random.default_rng(5), 30, 6)
    X[:, 1], X[:, 5] = X[:, 0], X[:, 2] + X[:, 3]
    res = sampled("y ~ .", frame(X, y), "bernoulli", **FIXED)
    assert_within_error(res, Brute(X, y).posterior("bernoulli", **FIXED).inclusion)
    assert not any({"x1", "x2"} <= set(terms) for terms in res.model_probs(64).terms)
    assert "x2" not in res.selected


def test_reported_errors_match_real_ones(plain):
    data, brute = plain
    truth = brute.posterior("dpp", **FIXED).inclusion
    fits = [
        sampled("y ~ .", data, "dpp", seed, steps=8000, **FIXED) for seed in range(40)
    ]
    z = np.array([(f.inclusion_probs - truth) / f.diagnostics.mcse for f in fits])
    unsure = (truth > 0.05) & (truth < 0.95)
    assert 0.75 < np.sqrt((z[:, unsure] ** 2).mean()) < 1.25


def test_the_best_model_is_found_even_if_it_was_not_drawn(plain):
    data, brute = plain
    best = brute.models[brute.posterior("dpp", **FIXED).probs.argmax()]
    res = sampled("y ~ .", data, "dpp", chains=1, steps=1, **FIXED)
    assert res.selected == [f"x{t + 1}" for t in best]
    assert np.isnan(res.model_probs(1).post_prob[0])


def test_a_seed_fixes_the_result_however_it_is_run(plain):
    options = {"steps": 60_000, "theta": 0.5, **FIXED}
    first = sampled("y ~ .", plain[0], "ldpp", 7, **options)
    others = [
        sampled("y ~ .", plain[0], "ldpp", np.random.default_rng(7), **options),
        sampled("y ~ .", plain[0], "ldpp", 7, n_jobs=2, **options),
        pickle.loads(pickle.dumps(first)),
    ]
    with joblib.parallel_config(backend="loky"):
        others.append(sampled("y ~ .", plain[0], "ldpp", 7, n_jobs=2, **options))
    for other in others:
        pd.testing.assert_frame_equal(other.diagnostics, first.diagnostics)
        assert_array_equal(other.inclusion_probs, first.inclusion_probs)
        assert_array_equal(other.bma.params, first.bma.params)
    another = sampled("y ~ .", plain[0], "ldpp", 8, **options)
    assert not another.inclusion_probs.equals(first.inclusion_probs)


def test_a_short_run_has_the_length_asked_for_and_warns(plain):
    with pytest.warns(DPPWarning, match="before its errors were small"):
        res = dppselect(
            "y ~ .",
            plain[0],
            "dpp",
            method="mcmc",
            chains=3,
            steps=131,
            random_state=0,
            **FIXED,
        )
    assert "3 chains of 131 steps" in " ".join(res.summary().as_text().split())
    assert res.diagnostics.ess.max() <= 3 * 131


def test_the_budget_ends_a_run(plain, monkeypatch):
    monkeypatch.setattr(fit, "BUDGET", 0.001)
    with pytest.warns(DPPWarning, match="before its errors were small"):
        dppselect("y ~ .", plain[0], "dpp", method="mcmc", random_state=0, **FIXED)


@pytest.mark.parametrize("name", ["chains", "steps"])
@pytest.mark.parametrize("value", [0, -1, 2.5, True, "4"])
def test_bad_lengths_are_named(plain, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        sampled("y ~ .", plain[0], "dpp", **{name: value})


@pytest.mark.parametrize(("name", "value"), [("chains", 10**6), ("steps", 10**12)])
def test_absurd_lengths_are_refused(plain, name, value):
    with pytest.raises(ValueError, match=f"{name}={value:,}"):
        sampled("y ~ .", plain[0], "dpp", **{name: value})


def test_steps_bound_every_stage(grouped, monkeypatch):
    formula, data, options = grouped
    sweeps, advance = [], chains._advance

    def counted(*task):
        sweeps.append(len(task[-1]))
        return advance(*task)

    monkeypatch.setattr(chains, "_advance", counted)
    sampled(formula, data, "ldpp", chains=2, steps=2000, **options)
    assert 400 <= sum(sweeps) <= 8 * 400


def test_ozone():
    data = pd.read_csv(third_party("ozone35.csv"))
    res = sampled("y ~ .", data, "bernoulli", g=178, w=0.5, sigma2="jeffreys")
    exact = pd.Series(reference("ozone35_exact"))
    assert_allclose(res.inclusion_probs[exact.index], exact, atol=0.01)
