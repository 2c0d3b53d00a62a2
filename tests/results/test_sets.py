"""`prob_any` and `credible_sets` on fits."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from brute import Brute, collinear, frame
from checks import plainly, quietly
from statsmodels.multivariate.cancorr import CanCorr

from dppreg import datasets
from dppreg.results.sets import credible_sets, prob_any

GIVEN = {"g": 40.0, "w": 0.3, "sigma2": "jeffreys"}


def sampled(*args, **options):
    return quietly(*args, method="mcmc", random_state=0, **options)


@pytest.mark.parametrize(
    ("fit", "tolerance"), [(quietly, 1e-10), (plainly, 1e-10), (sampled, 0.02)]
)
def test_prob_any_against_every_model(fit, tolerance):
    X, y = collinear(np.random.default_rng(3), 30, 6, noise=3.0)
    res, twin = fit("y ~ .", frame(X, y), "dpp", **GIVEN), Brute(X, y)
    probs, names = twin.posterior("dpp", **GIVEN).probs, res.inclusion_probs.index
    for size in range(4):
        for terms in map(list, combinations(range(6), size)):
            wanted = probs @ twin.held[:, terms].any(axis=1)
            assert prob_any(res._record, names[terms]) == pytest.approx(
                wanted, abs=tolerance
            )


@pytest.mark.parametrize("fit", [quietly, sampled])
def test_the_two_years_of_police_spending_are_one_set(fit):
    crime = datasets.load_uscrime()
    res = fit("y ~ .", crime, "dpp", **GIVEN)
    row = credible_sets(res._record, 0.95, 0.5).set_index("terms").loc[[("Po1", "Po2")]]
    assert row.prob.item() == pytest.approx(
        prob_any(res._record, ["Po2", "Po1", "Po1"])
    )
    assert row.min_corr.item() == pytest.approx(crime.Po1.corr(crime.Po2))


def test_factors_with_adjusted_and_forced_terms():
    rng = np.random.default_rng(0)
    z, t, x, e = rng.normal(size=(4, 200))
    f = rng.integers(3, size=200)
    h = np.append((f[:4] + 1) % 3, f[4:])
    y = z + np.append(f[:2], np.append(h[2:4], f[4:])) + e
    data = pd.DataFrame(
        {"y": y, "f": pd.Categorical(f), "t": t, "h": pd.Categorical(h), "x": x, "z": z}
    )
    res = quietly("y ~ f + z + t + h + x", data, "dpp", adjust="z", always="t", **GIVEN)
    sets = credible_sets(res._record, 0.999, 0.5)
    assert sets.terms.tolist() == [("f", "h"), ("z",), ("t",)]
    assert sets.prob.tolist()[1:] == [1, 1] == sets.min_corr.tolist()[1:]
    A = np.column_stack([np.ones(200), z])
    dummies = (np.eye(3)[codes, 1:] for codes in (f, h))
    residuals = [D - A @ np.linalg.lstsq(A, D, rcond=None)[0] for D in dummies]
    assert sets.min_corr[0] == pytest.approx(CanCorr(*residuals).cancorr[0])
    assert prob_any(res._record, ["x", "z"]) == prob_any(res._record, "t") == 1
    assert prob_any(res._record, "x") == res.inclusion_probs["x"]


def test_noise_has_no_sets():
    rng = np.random.default_rng(1)
    res = quietly(
        "y ~ .", frame(rng.normal(size=(50, 4)), rng.normal(size=50)), **GIVEN
    )
    sets = credible_sets(res._record, 0.95, 0.5)
    assert sets.empty and sets.dtypes.to_dict() == {
        "terms": object,
        "prob": float,
        "min_corr": float,
    }


@pytest.mark.parametrize(
    ("level", "min_corr", "error", "name"),
    [
        (95, 0.5, ValueError, "level"),
        (1, 0.5, ValueError, "level"),
        (np.nan, 0.5, ValueError, "level"),
        ("0.9", 0.5, TypeError, "level"),
        (0.9, -0.5, ValueError, "min_corr"),
        (0.9, None, TypeError, "min_corr"),
    ],
)
def test_bad_options(level, min_corr, error, name):
    res = quietly("y ~ .", datasets.load_hald(), **GIVEN)
    with pytest.raises(error, match=f"^{name} must"):
        credible_sets(res._record, level, min_corr)


def test_bad_terms():
    res = quietly("y ~ .", datasets.load_hald(), **GIVEN)
    with pytest.raises(ValueError, match="'x9' is not a term"):
        prob_any(res._record, ["x1", "x9"])
    with pytest.raises(TypeError, match="name or a list"):
        prob_any(res._record, None)
