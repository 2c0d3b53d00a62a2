"""Type II maximum likelihood: global maxima, condensed passes, degenerate maxima."""

import numpy as np
import pytest
from brute import Brute, collinear, frame
from checks import PRIORS, assert_same_posterior, quietly
from numpy.testing import assert_allclose

from dppreg import DPPWarning, datasets, dppselect
from dppreg.engine.exact import enumerator, search


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("prior", PRIORS)
def test_no_start_of_a_general_optimiser_does_better(prior, seed):
    rng = np.random.default_rng(seed)
    X, y = collinear(rng, 14, 6, signals=seed % 4, noise=1.0)
    fixed = [{}, {"sigma2": 0.81}, {"sigma2": "jeffreys"}][seed % 3]
    res, brute = quietly("y ~ .", frame(X, y), prior, **fixed), Brute(X, y)
    assert res.log_evidence > brute.best_evidence(prior, rng, starts=4, **fixed) - 1e-6
    if res.hyperparams["w"] > 0 and not any("so large" in note for note in res.notes):
        assert_same_posterior(res, brute.posterior(prior, **res.hyperparams), 1e-8)


@pytest.mark.parametrize(
    "fixed",
    [
        {},
        {"g": 30.0},
        {"w": 2.0},
        {"w": "uniform"},
        {"g": "hyper-g"},
        {"g": "zellner-siow", "w": "uniform"},
    ],
)
@pytest.mark.parametrize("prior", ["ldpp", "gdpp"])
def test_each_estimate_is_a_maximum_along_its_own_axis(prior, fixed):
    X, y = collinear(np.random.default_rng(21), 40, 7, signals=3)
    res, brute = quietly("y ~ .", frame(X, y), prior, **fixed), Brute(X, y)
    assert res.hyperparams | fixed == res.hyperparams
    assert_same_posterior(res, brute.posterior(prior, **res.hyperparams))
    for name, value in res.hyperparams.items():
        if name not in fixed and not isinstance(value, str):
            for nudged in (value * 0.999, value * 1.001 + 1e-3 * (value == 0)):
                if nudged <= {"theta": 1, "alpha": 3}.get(name, np.inf):
                    other = brute.posterior(prior, **{**res.hyperparams, name: nudged})
                    assert other.log_evidence < res.log_evidence + 1e-11


CONDENSED = {
    "plain": (lambda rng: collinear(rng, 60, 11, 3), {}),
    "known variance": (lambda rng: collinear(rng, 60, 11, 3), {"sigma2": 1.0}),
    "jeffreys": (
        lambda rng: collinear(rng, 60, 11, 3),
        {"sigma2": "jeffreys", "w": "uniform"},
    ),
    "hyper-g": (lambda rng: collinear(rng, 60, 11, 3), {"g": "hyper-g"}),
    "noise": (lambda rng: collinear(rng, 60, 11, 0), {}),
    "nearly exact": (lambda rng: collinear(rng, 60, 11, 3, 1e-6), {}),
    "exact": (lambda rng: collinear(rng, 60, 11, 3, 0), {}),
    "wide": (lambda rng: collinear(rng, 10, 14, 2, 0.3), {}),
    "limited, many rows": (lambda rng: collinear(rng, 50_000, 11, 8), {"max_size": 4}),
    "always": (lambda rng: collinear(rng, 60, 11, 3), {"always": "x5"}),
}


@pytest.mark.parametrize("case", CONDENSED)
@pytest.mark.parametrize("prior", PRIORS)
def test_condensed_search_finds_what_the_full_list_does(prior, case, monkeypatch):
    make, options = CONDENSED[case]
    data = frame(*make(np.random.default_rng(5)))
    listed = quietly("y ~ .", data, prior, **options)
    monkeypatch.setattr(enumerator, "MOST_LISTED", 1)
    binned = quietly("y ~ .", data, prior, **options)
    assert not binned._posterior._enumerator.listed
    assert binned._posterior.fitted.binning_error < 1e-9
    assert binned.log_evidence == pytest.approx(
        listed.log_evidence, abs=1e-8, rel=1e-13
    )
    # Where a shape is searched for, the flat maximum limits how well it is placed.
    tolerance = 1e-6 if PRIORS[prior] else 1e-9
    assert_allclose(
        binned.inclusion_probs, listed.inclusion_probs, atol=tolerance, rtol=0
    )


@pytest.mark.parametrize("bits", [0, 1, 2])
@pytest.mark.parametrize("fixed", [{}, {"sigma2": "jeffreys"}, {"g": "hyper-g"}])
def test_the_binning_bound_holds_where_bins_are_too_wide(bits, fixed, monkeypatch):
    monkeypatch.setattr(enumerator, "MOST_LISTED", 1)
    condense = search.Search._condense
    monkeypatch.setattr(
        search.Search, "_condense", lambda self, shape, _: condense(self, shape, bits)
    )
    found = []
    fit = search.Search._fit
    monkeypatch.setattr(
        search.Search, "_fit", lambda self: found.append(fit(self)) or found[-1]
    )
    res = dppselect(
        "y ~ .", frame(*collinear(np.random.default_rng(0), 200, 10)), "dpp", **fixed
    )
    fitted, maximum = found[-1]
    error = abs(np.expm1(maximum.log_evidence - res._posterior.log_evidence))
    assert 1e-12 < error <= fitted.binning_error
    assert any("relative error" in note for note in res.notes)


def test_pure_noise_is_always_flagged_when_it_degenerates():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(60):
        data = frame(rng.normal(size=(60, 8)), rng.normal(size=60))
        res = quietly("y ~ .", data)
        assert np.isfinite(
            [
                *res.hyperparams.values(),
                *res.params,
                *res.bse,
                *res.prior_inclusion_probs,
            ]
        ).all()
        if res.inclusion_probs.max() == 0 or len(res.selected) == 8:
            outcomes.append(len(res.selected))
            with pytest.warns(DPPWarning, match='inference="bayes"'):
                dppselect("y ~ .", data)
    assert outcomes.count(0) > 15 and outcomes.count(8) > 8


@pytest.mark.parametrize("fixed", [{}, {"w": 0.5}, {"g": "hyper-g"}, {"w": "uniform"}])
def test_a_response_orthogonal_to_everything_gets_the_null_model(fixed):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(np.column_stack([np.ones(20), rng.normal(size=(20, 5))]))[0]
    y = 3 + basis[:, 5]
    with pytest.warns(DPPWarning, match="not identified"):
        res = dppselect("y ~ .", frame(basis[:, 1:5], y), **fixed)
    assert res.selected == []
    assert res.model_probs().post_prob.tolist() == [1.0]
    assert res.size_probs.tolist() == [1, 0, 0, 0, 0]
    assert_allclose(res.bma.predict(), 3)
    null = 0 if "g" in fixed else -10 * (np.log(2 * np.pi * y.var()) + 1)
    assert res.log_evidence == pytest.approx(null, abs=1e-9)


def test_nothing_beyond_always():
    rng = np.random.default_rng(2)
    basis = np.linalg.qr(np.column_stack([np.ones(20), rng.normal(size=(20, 4))]))[0]
    with pytest.warns(DPPWarning, match="`always` alone"):
        res = dppselect(
            "y ~ .", frame(basis[:, 1:4], 3 * basis[:, 1] + basis[:, 4]), always="x1"
        )
    assert res.inclusion_probs.tolist() == [1, 0, 0]
    # With one model, sigma^2 = RSS / (n - k) and 1 + g = F.
    assert res.hyperparams["sigma2"] == pytest.approx(1 / 19)
    assert res.hyperparams["g"] == pytest.approx(9 * 19 - 1)


@pytest.mark.parametrize("options", [{}, {"g": "zellner-siow"}, {"sigma2": "jeffreys"}])
@pytest.mark.parametrize("prior", PRIORS)
def test_exact_fit(prior, options):
    X = np.random.default_rng(3).normal(size=(25, 7))
    with pytest.warns(DPPWarning, match="fits the response exactly"):
        res = dppselect("y ~ .", frame(X, 1 + 2 * X[:, 1] - X[:, 4]), prior, **options)
    assert res.selected == ["x2", "x5"]
    assert_allclose(res.bma.params, [1, 0, 2, 0, 0, -1, 0, 0], atol=1e-10)
    assert np.isfinite(res.bma.conf_int()).all(axis=None)


def test_strong_signals_everywhere_earn_a_note_and_no_warning():
    X, y = collinear(np.random.default_rng(4), 100, 3, signals=3, noise=0.1)
    res = dppselect("y ~ .", frame(X, y), "dpp")
    assert res.selected == ["x1", "x2", "x3"]
    assert res.notes == [
        "w is on its upper bound, where the prior selects all the terms."
    ]


def test_the_profile_has_a_maximum_at_each_end_for_body_fat():
    fat = datasets.load_bodyfat()
    shapes, logs = dppselect("density ~ . - bodyfat", fat, "gdpp")._view.profile()
    assert logs[0] > logs[1] and logs[-1] > logs[-2] and logs.argmax() == 0
    at_three = dppselect("density ~ . - bodyfat", fat, "gdpp", alpha=shapes[-1])
    assert logs[-1] == pytest.approx(at_three.log_evidence, abs=1e-9)


@pytest.mark.parametrize("prior", ["bernoulli", "dpp"])
def test_screening_maximises_the_partial_sum_and_then_uses_all_models(prior):
    from sklearn.linear_model import lars_path

    rng = np.random.default_rng(6)
    X, y = collinear(rng, 30, 8, signals=3)
    res, brute = dppselect("y ~ .", frame(X, y), prior, screen=4), Brute(X, y)
    first = lars_path((X - X.mean(axis=0)) / X.std(axis=0), y - y.mean(), method="lar")[
        1
    ][:4]
    twin = brute.posterior(prior, **res.hyperparams)
    inside = ~np.delete(brute.held, first, axis=1).any(axis=1)
    partial = twin.log_evidence + np.log(twin.probs[inside].sum())
    assert partial == pytest.approx(
        brute.best_evidence(prior, rng, among=first), abs=1e-6
    )
    assert_same_posterior(res, twin)
    assert any("least angle" in note for note in res.notes)


def test_screening_that_misses_a_pair_says_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 14))
    X[:, 1] = X[:, 0] + 0.05 * rng.normal(size=60)
    data = frame(X, 20 * (X[:, 1] - X[:, 0]) + 0.1 * rng.normal(size=60))
    with pytest.warns(DPPWarning, match="among the screened terms.*without `screen`"):
        dppselect("y ~ .", data, "dpp", screen=10)


@pytest.mark.parametrize("max_size", [9, 11])
def test_a_nearly_saturated_selection_is_flagged(max_size):
    rng = np.random.default_rng(0)
    data = frame(rng.normal(size=(12, 14)), rng.normal(size=12))
    notes = " ".join(quietly("y ~ .", data, "dpp", max_size=max_size).notes)
    assert "nearly as many columns" in notes and "computed from" not in notes
