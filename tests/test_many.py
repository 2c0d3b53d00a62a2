import numpy as np
import pandas as pd
import pytest
from brute import collinear
from checks import PRIORS
from numpy.testing import assert_allclose

from dppreg import DPPRegression, DPPWarning, fit_many, many

rng = np.random.default_rng(0)
X = collinear(rng, 30, 6)[0]
Y = X[:, :1] - X[:, 1:2] + 0.5 * rng.normal(size=(30, 8))


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({"intercept": False}, {"sigma2": 0.25}),
        (
            {"weights": np.arange(30) % 4},
            {"g": "hyper-g", "w": "uniform", "always": "x3", "max_size": 4},
        ),
    ],
)
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.filterwarnings("ignore::dppreg.DPPWarning")
def test_each_row_is_that_responses_own_fit(prior, design, options):
    fits = fit_many(Y, X, prior, **design, **options)
    for i, y in enumerate(Y.T):
        res = DPPRegression(y, X, **design).fit(prior, **options)
        assert fits.selected[i] == res.selected
        assert fits.log_evidence[i] == pytest.approx(res.log_evidence, abs=1e-9)
        for name, value in res.hyperparams.items():
            expected = (
                value if isinstance(value, str) else pytest.approx(value, rel=1e-4)
            )
            assert fits.hyperparams.loc[i, name] == expected
        pd.testing.assert_series_equal(
            fits.params.loc[i], res.params, check_names=False
        )
        assert_allclose(fits.inclusion_probs.loc[i], res.inclusion_probs, atol=1e-6)


def test_workers_change_nothing_and_a_bar_shows(monkeypatch, capsys):
    monkeypatch.setattr(many, "_TASK_SECONDS", 0.02)
    responses = pd.DataFrame(np.tile(Y, 4)).add_prefix("run")
    one, two = (
        fit_many(responses, pd.DataFrame(X), "dpp", g=50, w=1, n_jobs=n, progress=True)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.params, two.params, check_exact=True)
    assert one.params.index[3] == "run3"
    assert "100%" in capsys.readouterr().err


def test_degenerate_fits_are_counted():
    with pytest.warns(DPPWarning, match=r"For \d+ of the 20 responses"):
        fits = fit_many(np.random.default_rng(1).normal(size=(30, 20)), X)
    start = f"For {(fits.hyperparams.w == 0).sum()} of the 20 responses: Nothing beats"
    assert any(note.startswith(start) for note in fits.notes)


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (Y[:, 0], "a column for each response"),
        (np.ma.masked_values(Y, Y[3, 2]), "response 2 has a missing"),
        (Y.T, "rows|length"),
        (np.column_stack([Y, np.ones(30)]), "response 8 is constant"),
        (np.column_stack([Y, np.append(Y[1:, 0], np.nan)]), "response 8 has a missing"),
        (pd.DataFrame({"a": Y[:, 0], "b": "text"}), "'b' holds"),
    ],
)
def test_bad_responses(responses, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_many(responses, X)
