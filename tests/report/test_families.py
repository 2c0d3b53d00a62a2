"""Reports of binary and count responses."""

import numpy as np
import pandas as pd
import pytest
from checks import quietly
from numpy.testing import assert_allclose
from scipy import special, stats

from dppreg import compare

GIVEN = {"prior": "bernoulli", "g": 1e6, "w": 0.5}
FORMULAS = {
    "binomial": "status ~ x + f",
    "poisson": "count ~ x + f + offset(log(time))",
    "negbin": "spread ~ x + f",
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=1500), "f": rng.choice(list("abc"), 1500)})
    eta, time = 0.8 * d.x + (d.f == "b"), rng.uniform(1, 3, 1500)
    return d.assign(
        status=np.where(rng.random(1500) < special.expit(eta), "sick", "healthy"),
        time=time,
        count=rng.poisson(time * np.exp(eta)),
        spread=rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, 1500)),
    ).sort_values("status")


@pytest.fixture(scope="module")
def fits(data):
    return {f: quietly(FORMULAS[f], data, family=f, **GIVEN) for f in FORMULAS}


def flowing(summary):
    return " ".join(str(summary).split())


def test_the_summary_names_the_family_and_the_event(fits):
    res = fits["binomial"]
    text = flowing(res.summary())
    assert "Binomial, logit link" in text and "Event status = 'sick'" in text
    assert f"{res.to_statsmodels().deviance:.2f} x + f" in text and "R2" not in text
    assert "dispersion" in flowing(fits["negbin"].summary())


@pytest.mark.parametrize(
    ("family", "name"), [("binomial", "Odds"), ("poisson", "Rate")]
)
def test_ratios(fits, family, name):
    res = fits[family]
    summary = res.summary(ratios=True, alpha=0.1)
    wanted = np.exp(np.c_[res.params, res.conf_int(0.1)])
    assert_allclose(summary.as_frames()["coefficients"].filter(like="ratio"), wanted)
    line = next(row for row in str(summary).splitlines() if row.startswith("x "))
    assert_allclose([*map(float, line.split()[3:])], wanted[1], rtol=1e-3)
    assert f"{name} ratios of the model average" in str(summary)


def test_a_linear_fit_has_no_ratios(data):
    with pytest.raises(ValueError, match="linear in the mean"):
        quietly("time ~ x", data).summary(ratios=True)


def test_only_one_family_and_dispersion_are_ranked_together(data):
    options = [
        {"family": "poisson"},
        {"family": "poisson", "max_size": 1},
        {"family": "negbin", "dispersion": 0.5},
        {"family": "negbin", "dispersion": 0.6},
        {"sigma2": "jeffreys"},
    ]
    table = compare(*(quietly("spread ~ x + f", data, **GIVEN, **o) for o in options))
    assert_allclose(table.as_frames()["fits"]["rank"], [1, 2, np.nan, np.nan, np.nan])
    assert "its own family" in flowing(table) and "different dispersions" in flowing(
        table
    )


@pytest.mark.parametrize("family", FORMULAS)
def test_diagnostics_of_a_true_model(fits, family):
    axes = fits[family].plot_diagnostics().axes
    assert stats.kstest(axes[3].lines[0].get_ydata(), "norm").pvalue > 0.001
    # With so large a g the posterior mode is the maximum likelihood estimate.
    glm = fits[family].to_statsmodels()
    hat = glm.get_hat_matrix_diag(observed=False)
    assert_allclose(axes[4].lines[0].get_xdata(), hat, rtol=1e-3)
    wanted = glm.resid_pearson / np.sqrt(1 - hat)
    assert_allclose(axes[4].lines[0].get_ydata(), wanted, atol=2e-3)


def test_binned_residuals_and_calibration_show_a_missed_curve(data, fits):
    def outside(res):
        binned, calibration = res.plot_diagnostics().axes[:2]
        fitted, seen = calibration.lines[0].get_data()
        share = len(binned.lines[1].get_xdata()) / len(binned.lines[0].get_xdata())
        return share, np.abs(seen - fitted).max()

    chance = special.expit(data.x + data.x**2 - 1)
    bent = data.assign(y=np.random.default_rng(1).random(len(data)) < chance)
    wrong = quietly("y ~ x", bent, family="binomial", **GIVEN)
    assert np.less(outside(fits["binomial"]), 0.15).all()
    assert np.greater(outside(wrong), 0.15).all()


def test_the_rootogram_and_the_variance_show_overdispersion(data):
    res = quietly("spread ~ x + f", data, family="poisson", **GIVEN)
    rootogram, variance = res.plot_diagnostics().axes[1:3]
    counts, expected = rootogram.lines[0].get_data()
    wanted = stats.poisson.pmf(counts[:, None], res.fittedvalues).sum(axis=1)
    assert_allclose(expected**2, wanted)
    zeros = rootogram.patches[0]
    assert zeros.get_height() ** 2 == pytest.approx((data.spread == 0).sum())
    assert zeros.get_y() < -1 and variance.lines[0].get_ydata()[-1] > 2


@pytest.mark.parametrize("family", FORMULAS)
def test_an_effect_is_on_the_scale_of_the_link(fits, family):
    res = fits[family]
    ax = res.plot_effect("x").axes[0]
    (x, curve), dots = (line.get_data() for line in ax.lines)
    assert_allclose(np.diff(curve) / np.diff(x), res.params.x)
    assert np.polyfit(*dots, 1)[0] == pytest.approx(0.8, abs=0.2)
    assert np.std(dots[1] - np.interp(dots[0], x, curve)) < 0.8
    assert ax.get_ylabel().startswith("log")


def test_separated_data_give_a_finite_band():
    x = np.linspace(-9, 9, 200)
    res = quietly("y ~ x", {"x": x, "y": x > 0}, family="binomial")
    band = res.plot_effect("x").axes[0].collections[0].get_paths()
    assert len(band) == 1 and np.ptp(band[0].vertices[:, 0]) == 18
    res.plot_diagnostics().canvas.draw()
    assert "nan" not in str(res.summary(ratios=True))


@pytest.mark.parametrize(
    ("family", "y"), [("binomial", "status"), ("negbin", "spread")]
)
def test_a_weighted_row_is_diagnosed_as_its_copies_are(data, family, y):
    table = data.groupby(["f", y]).size().rename("n").reset_index()
    copies = table.loc[table.index.repeat(table.n)]
    short = quietly(f"{y} ~ f", table, family=family, weights="n", **GIVEN)
    long = quietly(f"{y} ~ f", copies, family=family, **GIVEN)
    ours, theirs = (res.plot_diagnostics().axes for res in (short, long))
    assert_allclose(
        ours[3].lines[0].get_xydata(), theirs[3].lines[0].get_xydata(), atol=1e-5
    )
    assert_allclose(
        ours[5].lines[0].get_ydata().repeat(table.n),
        theirs[5].lines[0].get_ydata(),
        rtol=1e-4,
    )
