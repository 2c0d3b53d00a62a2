"""Large blocks of copies of a marker, whose terms' errors must not add up."""

import tracemalloc
import warnings
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppreg import DPPRegression, DPPWarning
from dppreg.engine.sampler import estimates
from dppreg.engine.sampler.chains import Trace

ROWS = 80
GIVEN = {"g": 80.0, "sigma2": "jeffreys"}


def markers(slopes, copies, errors=0.0, seed=0):
    """y, the markers, and their copies in blocks, with this share of wrong calls."""
    rng = np.random.default_rng(seed)
    causal = rng.binomial(2, 0.3, (ROWS, len(slopes))).astype(float)
    X = np.repeat(causal, copies, axis=1)
    wrong = rng.random(X.shape) < errors
    X[wrong] = rng.binomial(2, 0.3, wrong.sum())
    return causal @ slopes + rng.normal(size=ROWS), causal, X


def fit(y, X, prior="ldpp", method="mcmc", seed=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        return DPPRegression(y, X).fit(
            prior, method=method, random_state=seed, n_jobs=1, **options
        )


def joint_of_blocks(y, causal, copies, w):
    """Under the Bernoulli prior, by enumeration: a model has one copy of a marker at most."""
    held = np.array(list(product([0, 1], repeat=len(copies))))
    y, causal, g, logs = y - y.mean(), causal - causal.mean(axis=0), GIVEN["g"], []
    for row in held:
        A = causal[:, row > 0]
        rss = np.sum((y - A @ np.linalg.pinv(A) @ y) ** 2) / (y @ y)
        evidence = (ROWS - 1 - row.sum()) * np.log1p(g) - (ROWS - 1) * np.log1p(g * rss)
        logs.append(evidence / 2 + row @ np.log(np.multiply(copies, w / (1 - w))))
    probs = np.exp(logs - np.max(logs))
    return held.T * (probs / probs.sum()) @ held


def assert_sums_to_the_mean_size(res):
    size = res.size_probs @ res.size_probs.index
    assert res.inclusion_probs.sum() == pytest.approx(size, abs=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_several_blocks_against_enumeration(seed):
    copies, w = [1200, 600, 300, 1], 1e-3
    y, causal, X = markers([1.5, 0.7, 0.3, 0.7], copies)
    truth = joint_of_blocks(y, causal, copies, w)
    assert ((truth.diagonal() > 0.1) & (truth.diagonal() < 0.9)).sum() >= 2
    res = fit(y, X, "bernoulli", seed=seed, w=w, **GIVEN)
    member = np.repeat(np.eye(len(copies)), copies, axis=1)
    probs, joint = res.inclusion_probs, res.joint_inclusion_probs.to_numpy()
    assert_allclose(member @ probs, truth.diagonal(), atol=0.02)
    any_of = [res.prob_any(list(probs.index[row > 0])) for row in member]
    assert_allclose(any_of, truth.diagonal(), atol=0.02)
    assert_allclose(member @ joint @ member.T, truth, atol=0.03)
    assert (joint == joint.T).all() and (joint <= probs.to_numpy()).all()
    assert_sums_to_the_mean_size(res)


def test_a_block_of_5000_has_its_credible_set():
    y, _, X = markers([1.5, 0.0], [5000, 10])
    res = fit(y, X, inference="bayes")
    assert res._posterior.precision.converged
    assert res.inclusion_probs.iloc[:5000].sum() == pytest.approx(1, abs=0.005)
    assert_sums_to_the_mean_size(res)
    (terms,) = res.credible_sets().terms
    # The copies are equally likely, so this is the set's true probability.
    assert len(terms) / 5000 == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    "options", [{}, {"inference": "bayes"}], ids=["default", "bayes"]
)
def test_near_copies_against_enumeration(options):
    y, _, X = markers([1.2, 0.6], [200, 120], errors=0.005)
    res, exact = (fit(y, X, method=m, max_size=2, **options) for m in ("mcmc", "exact"))
    gaps = (res.inclusion_probs - exact.inclusion_probs).to_numpy()
    assert np.abs(gaps.cumsum()).max() < 0.02
    assert_sums_to_the_mean_size(res)
    sets = res.credible_sets()
    assert len(sets) == 2
    assert_allclose(
        [exact.prob_any(list(t)) for t in sets.terms], sets.prob, atol=0.015
    )


def test_a_run_too_short_for_a_block_warns_though_each_error_is_small():
    y, _, X = markers([1.5], [1500])
    X = np.c_[X, np.random.default_rng(1).normal(size=(ROWS, 5))]
    with pytest.warns(DPPWarning, match="nearly equal terms is not yet precise"):
        res = DPPRegression(y, X).fit(
            "bernoulli", w=1e-3, steps=2000, random_state=0, **GIVEN
        )
    assert res.diagnostics.mcse.max() < 0.005 and res.diagnostics.rhat.max() < 1.05


def test_the_mix_is_unbiased_for_terms_in_no_block():
    """Flips meet each term about once in all, and swaps know its probability."""
    rng, shape = np.random.default_rng(0), (4, 32, 20_000)
    flips, swaps = rng.poisson(0.01, shape), rng.gamma(20, 0.01 / 20, shape)
    trace = Trace(np.stack([flips, swaps], axis=2), length=10, sweeps=320)
    mixed = estimates._blend(trace, np.zeros(shape[2], dtype=int))
    assert mixed.mean() == pytest.approx(0.01, rel=0.03)


def test_reweighting_takes_no_rare_term_below_zero():
    probs = np.r_[0.5, np.full(1000, 1e-4)]
    shift = np.r_[0.1, np.where(np.arange(1000) < 100, -3e-4, 0)]
    pooled = estimates._pooled(shift, probs, np.zeros(1001, dtype=int), draws=1000)
    assert_allclose(probs + pooled, np.r_[0.6, np.full(1000, 0.7e-4)])


def test_work_space_follows_the_rank():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 12_000))
    y = 2 * X[:, 0] + rng.normal(size=50)
    options = {
        "w": 5.0,
        "theta": 0.3,
        "max_size": 10**6,
        "steps": 20,
        "chains": 1,
    } | GIVEN
    fit(y, X[:, :30], **options)  # compiles
    tracemalloc.start()
    try:
        res = fit(y, X, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert res.inclusion_probs.sum() > 40  # the models are as large as they can be
    assert peak < 12_000**2  # an eighth of one square array
