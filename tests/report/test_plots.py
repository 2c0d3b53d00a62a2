import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from brute import collinear, frame
from checks import quietly
from numpy.testing import assert_allclose

from dppreg import datasets, dppselect

PLOTS = [
    "inclusion",
    "models",
    "size",
    "coefficients",
    "evidence",
    "diagnostics",
    "sets",
]
HALD = datasets.load_hald()


def assert_fits_a_page(figure):
    figure.canvas.draw()
    (width, height), drawn = figure.get_size_inches(), figure.get_tightbbox()
    assert width <= 7 and height <= 9
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.02


@pytest.fixture(scope="module")
def fits():
    X, y = collinear(np.random.default_rng(0), 60, 500, noise=0.3)
    return {
        "awkward": dppselect(
            "y ~ .", HALD.set_axis([r"$\bad{$", "_b", "c" * 90, "d", "y"], axis=1)
        ),
        "wide": dppselect(
            "y ~ .", frame(X, y), "gdpp", alpha=1, g=60, w=0.01, max_size=1
        ),
        "null": quietly("y ~ x3", HALD.assign(y=np.arange(13) % 2)),
        "empty": dppselect("y ~ 1", HALD),
    }


@pytest.mark.parametrize("case", ["awkward", "wide", "null", "empty"])
@pytest.mark.parametrize("name", PLOTS)
# Matplotlib 3.7 calls pyparsing by names that it has since deprecated.
@pytest.mark.filterwarnings("error::UserWarning", "ignore:.* deprecated")
def test_each_plot_draws_with_no_labels_overlapping(fits, name, case):
    figure = getattr(fits[case], f"plot_{name}")()
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) <= 30
    assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))
    assert figure.axes[0].get_xlabel()
    assert_fits_a_page(figure)


def test_the_plots_show_the_results_numbers():
    res = dppselect("y ~ .", HALD)
    figure, axes = plt.subplots(5)
    for name, ax in zip(PLOTS, axes, strict=False):
        assert getattr(res, f"plot_{name}")(ax) is figure
    inclusion, models, size, coefficients, evidence = axes
    terms = [label.get_text() for label in inclusion.get_yticklabels()]
    bars = sorted(inclusion.patches, key=lambda bar: bar.get_y())
    assert_allclose([bar.get_width() for bar in bars], res.inclusion_probs[terms])
    assert_allclose(inclusion.lines[0].get_xdata(), res.prior_inclusion_probs[terms])
    assert models.collections[0].get_array().reshape(4, -1)[:, 0].tolist() == [
        t in res.selected for t in terms
    ]
    assert_allclose([bar.get_height() for bar in size.patches], res.size_probs)
    assert_allclose(
        coefficients.lines[1].get_xdata(), (res.bma.params * HALD.std(ddof=0))[terms]
    )
    ends = [
        dppselect("y ~ .", HALD, prior).log_evidence for prior in ("bernoulli", "dpp")
    ]
    assert_allclose(evidence.lines[0].get_ydata()[[0, -1]], ends)
    own = plt.figure()
    assert res.plot_diagnostics(own) is own
    assert_allclose(own.axes[0].lines[0].get_ydata(), res.resid)


@pytest.fixture(scope="module")
def many_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "k": np.arange(600) % 120})
    data = data.assign(f="a long name for level " + data.k.astype(str), h=data.k % 12)
    data["y"] = data.x + np.sin(data.k) + rng.normal(size=600)
    return quietly(
        "y ~ x + f + x:factor(h)", data, "bernoulli", g=600, w=0.5, adjust="f"
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("coefficients", {}),
        ("coefficients", {"standardize": False}),
        ("coefficients", {"standardize": False, "max_terms": 200}),
        ("effect", {"term": "f"}),
        ("effect", {"term": "x:factor(h)"}),
        ("models", {"top": 200}),
    ],
)
def test_many_levels_fit_a_page(many_levels, name, options):
    assert_fits_a_page(getattr(many_levels, f"plot_{name}")(**options))


def test_a_forced_term_is_drawn_apart(many_levels):
    ax = many_levels.plot_inclusion().axes[0]
    terms = [label.get_text() for label in ax.get_yticklabels()]
    hatched = [terms[round(b.get_center()[1])] for b in ax.patches if b.get_hatch()]
    assert hatched == ["f"]


def test_sets_are_marked_where_their_terms_stand():
    crime = datasets.load_uscrime()
    res = dppselect("y ~ .", crime, "dpp")
    ax = res.plot_sets().axes[0]
    assert_allclose(ax.lines[0].get_ydata(), res.inclusion_probs)
    (pair,) = [line for line in ax.lines if "Po1 or Po2" in line.get_label()]
    assert list(crime.drop(columns="y").columns[pair.get_xdata() - 1]) == ["Po1", "Po2"]
    assert_allclose(pair.get_ydata(), res.inclusion_probs[["Po1", "Po2"]])


def test_the_posterior_of_theta():
    res = dppselect("y ~ .", HALD, inference="bayes")
    theta, density = res.plot_evidence().axes[0].lines[0].get_data()
    some = [0.1, 0.5, 0.9]
    logs = [
        dppselect("y ~ .", HALD, inference="bayes", theta=t).log_evidence for t in some
    ]
    wanted = np.exp(np.array(logs) - res.log_evidence)
    assert_allclose(np.interp(some, theta, density), wanted, rtol=5e-3)


def test_a_sampled_posterior_of_theta_is_a_histogram():
    exact, sampled = (
        dppselect("y ~ .", HALD, inference="bayes", method=method, random_state=0)
        .plot_evidence().axes[0].lines[0].get_data()
        for method in ("exact", "mcmc")
    )  # fmt: skip
    middles = sampled[0].reshape(10, 2).mean(axis=1)
    assert_allclose(sampled[1][::2], np.interp(middles, *exact), atol=0.2)


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 14)])
def test_influence_is_that_of_least_squares(weights):
    from statsmodels.api import OLS

    data = HALD.assign(y=HALD.y + 12 * (HALD.index == 5)).set_axis(
        list("abcdefghijklm")
    )
    res = quietly("y ~ .", data, weights=weights)
    model = res.to_statsmodels().model
    wanted = OLS(model.wendog, model.wexog).fit().get_influence()
    axes = res.plot_diagnostics().axes
    assert_allclose(axes[4].lines[0].get_xdata(), wanted.hat_matrix_diag)
    assert_allclose(axes[4].lines[0].get_ydata(), wanted.resid_studentized_internal)
    assert_allclose(axes[5].lines[0].get_ydata(), wanted.cooks_distance[0])
    assert "f" in [text.get_text() for text in axes[0].texts]


@pytest.mark.parametrize("n", [300, 12_000])
def test_the_smoother_shows_a_missed_curve(n):
    x = np.linspace(-1, 1, n)
    y = 5 * x + x**2 + np.random.default_rng(0).normal(0, 0.05, n)
    res = quietly("y ~ x", {"x": x, "y": y}, g=1e6, w=1)
    fitted, curve = res.plot_diagnostics().axes[0].lines[1].get_data()
    assert_allclose(curve, ((fitted - 1 / 3) / 5) ** 2 - 1 / 3, atol=0.12)


def test_no_shape_to_plot_along():
    with pytest.raises(ValueError, match="no theta or alpha"):
        dppselect("y ~ .", HALD, "dpp").plot_evidence()


@pytest.mark.parametrize("name", PLOTS)
def test_without_matplotlib(fits, name, monkeypatch):
    with monkeypatch.context() as patch:
        for module in ("matplotlib", "matplotlib.pyplot"):
            patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            getattr(fits["awkward"], f"plot_{name}")()
