"""The sampled posterior of each family, against the exact one."""

import pickle
from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from checks import quietly
from glm_twin import simulate
from numpy.testing import assert_allclose, assert_array_equal

from dppreg import DPPWarning, dppselect
from dppreg.engine import stopping
from dppreg.engine.glm import chain, sample
from dppreg.engine.glm.jumps import Jumps
from dppreg.engine.glm.weighting import ImportanceSampler

PLAIN = "y ~ a + b + c + log(t) + twice + near"


@pytest.fixture
def true_chains(monkeypatch):
    monkeypatch.setattr(ImportanceSampler, "run", lambda self: None)


@pytest.fixture
def compiled(monkeypatch, true_chains):
    monkeypatch.setattr(sample, "_MANY_TERMS", 0)
    monkeypatch.setattr(chain, "_MOVES", 24)
    monkeypatch.setattr(chain, "_TESTED", 4)


def frame(family):
    data = simulate(family, 70)
    return data.assign(twice=2 * data.a, near=data.c + 0.3 * data.t, z=data.a > 0)


def assert_agree(formula, family, steps, **options):
    data, options = frame(family), {"family": family, **options}
    exact = quietly(formula, data, method="exact", **options)
    res = quietly(formula, data, method="mcmc", steps=steps, random_state=0, **options)
    errors = res.diagnostics.mcse
    assert errors.max() < 0.02
    assert ((res.inclusion_probs - exact.inclusion_probs).abs() <= 4 * errors).all()
    assert_allclose(res.size_probs, exact.size_probs, atol=0.04)
    assert_allclose(
        res.model_probs(3).post_prob, exact.model_probs(3).post_prob, rtol=0.03
    )
    assert (np.abs(res.params - exact.params) <= 0.08 * exact.bse).all()
    return res


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ a * f + c + near + twice", "binomial", {}),
        ("y ~ a * c + f + b", "negbin", {"prior": "dpp", "always": "b", "max_size": 4}),
        (PLAIN, "poisson", {"prior": "gdpp", "prior_odds": {"b": 9}, "adjust": "near"}),
    ],
)
def test_the_chain(true_chains, formula, family, options):
    assert_agree(formula, family, 8000, **options)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (PLAIN, "binomial", {}),
        (PLAIN, "binomial", {"prior": "bernoulli", "g": 5, "w": 0.6, "max_size": 2}),
        (PLAIN, "negbin", {"prior": "dpp", "g": "robust", "always": "log(t)"}),
        (PLAIN, "poisson", {"prior": "gdpp", "g": "hyper-g", "prior_odds": {"b": 9}}),
        ("z ~ a + b + c + t", "binomial", {"adjust": "t"}),
    ],
)
def test_the_compiled_chain(compiled, formula, family, options):
    assert_agree(formula, family, 3000, **options)


def test_jumps_are_drawn_with_the_probabilities_that_they_claim():
    rng = np.random.default_rng(0)
    models = [model for size in range(5) for model in combinations(range(4), size)]
    jumps = Jumps.of([(0, 1)] * 3000 + [(2,)] * 2000, 4)
    probs, counts = np.exp(jumps.log_probs(models)), Counter(jumps.draw(50_000, rng))
    assert probs.sum() == pytest.approx(1)
    gaps = np.array([counts[model] for model in models]) - 50_000 * probs
    assert (np.abs(gaps) < 4 * np.sqrt(50_000 * probs)).all()
    # Independent terms would give the first of these 0.22, and the second 0.14.
    assert probs[models.index((0, 1))] > 0.35 > 0.1 > probs[models.index((0, 1, 2))]


def separated_twice():
    """a + b separates the rows narrowly, and so does c + d, but no three others do."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 7)), columns=list("abcdefg"))
    y = data.a + data.b > 0
    return data.assign(d=(2 * y - 1) * rng.uniform(0.05, 1.5, 40) - data.c, y=y)


@pytest.mark.parametrize("many", [0, 99])
def test_the_chains_pass_between_sets_that_separate(monkeypatch, true_chains, many):
    monkeypatch.setattr(sample, "_MANY_TERMS", many)
    exact, res = (
        quietly("y ~ .", separated_twice(), family="binomial", **options)
        for options in ({"method": "exact"}, {"method": "mcmc", "random_state": 0})
    )
    assert 0.1 < exact.inclusion_probs["a"] < 0.9
    errors = res.diagnostics.mcse
    assert errors.max() <= 0.01
    assert ((res.inclusion_probs - exact.inclusion_probs).abs() <= 4 * errors).all()


def test_it_runs_until_its_errors_are_small_and_is_saved():
    data = frame("binomial")
    res = dppselect(
        "y ~ a + c + f", data, family="binomial", method="mcmc", random_state=0
    )
    assert 0 < res.diagnostics.mcse.max() <= 0.01
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())


def test_a_spent_budget_is_a_warning(monkeypatch, true_chains):
    monkeypatch.setattr(stopping, "BUDGET", 0.07)
    with pytest.warns(DPPWarning, match="stopped"):
        dppselect(
            "y ~ a + b + c",
            frame("binomial"),
            family="binomial",
            method="mcmc",
            random_state=0,
        )


@pytest.mark.parametrize("formula", [PLAIN, "y ~ a * f"])
def test_threads_change_nothing(compiled, formula):
    options = {"family": "binomial", "method": "mcmc", "steps": 300, "random_state": 1}
    one, two = (
        quietly(formula, frame("binomial"), n_jobs=n, **options) for n in (1, 2)
    )
    assert_array_equal(one.inclusion_probs, two.inclusion_probs)
