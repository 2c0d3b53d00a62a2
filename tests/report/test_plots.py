import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from brute import collinear, frame
from checks import quietly
from numpy.testing import assert_allclose

from dppreg import datasets, dppselect

PLOTS = ["inclusion", "models", "size", "coefficients", "evidence", "diagnostics"]
HALD = datasets.load_hald()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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
