"""`plot_effect` against predictions, and `plot_coefficients` against recodings."""

import numpy as np
import pandas as pd
import patsy
import pytest
from checks import quietly
from numpy.testing import assert_allclose

from dppreg import DPPRegression, load

GIVEN = {"g": 200, "w": 3.0, "theta": 0.5, "sigma2": "jeffreys"}
LIMITS = ["mean_ci_lower", "mean_ci_upper"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(1, 9, 200), "z": rng.normal(size=200)})
    d["f"] = rng.choice(["a", "b", "c"], 200, p=[0.1, 0.5, 0.4])
    d["h"] = rng.choice(["u", "v"], 200)
    signal = np.sin(d.x / 2) + d.z + (d.f == "b") * (1 + d.x / 2) + (d.h == "v")
    return d.assign(y=signal + 0.5 * rng.normal(size=200))


def fit(formula, data, **options):
    return quietly(formula, data, **GIVEN, **options)


def band_of(collection, x):
    corners = collection.get_paths()[0].vertices
    ends = (corners[corners[:, 0] == value, 1] for value in x)
    return [(some.min(), some.max()) for some in ends]


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("x", "x"),
        ("log(x)", "log( x )"),
        ("ns(x, df=4)", "ns(x, df=4)"),
        ("bs(x, df=5)", "x"),
        ("poly(x, 3)", "x"),
        ("x + I(x^2)", "I(x^2)"),
        ("x * I(x > 5)", "x"),
        ("0 + sqrt(x)", "x"),
    ],
)
def test_a_curve_is_the_prediction_with_the_rest_at_its_mean(
    data, formula, term, tmp_path
):
    data = data.assign(z=data.z.mask(data.index == 3))
    fit(f"y ~ {formula} + z", data).save(tmp_path / "fit")
    res, data = load(tmp_path / "fit"), data.dropna()
    ax = res.plot_effect(term, alpha=0.1).axes[0]
    (x, curve), (seen, partial) = (line.get_data() for line in ax.lines)
    wanted = res.bma.get_prediction({"x": x, "z": np.full(len(x), data.z.mean())})
    assert ax.get_xlabel() == "x" and (x[0], x[-1]) == (data.x.min(), data.x.max())
    assert_allclose(curve, wanted.summary_frame()["mean"])
    assert_allclose(band_of(ax.collections[0], x), wanted.summary_frame(0.1)[LIMITS])
    assert_allclose(seen, data.x)
    assert_allclose(partial, data.y - res.bma.params.z * (data.z - data.z.mean()))


@pytest.mark.parametrize("formula", ["x * f", "f:x", "C(f, sum) * ns(x, df=3)"])
def test_an_interaction_has_a_curve_for_each_level(data, formula):
    res = fit(f"y ~ {formula}", data)
    ax = res.plot_effect(res.inclusion_probs.index[-1], residuals=False).axes[0]
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b", "c"]
    for level, line in zip("abc", ax.lines, strict=True):
        x, curve = line.get_data()
        assert x[0] == data.x[data.f == level].min()
        assert_allclose(curve, res.bma.predict(pd.DataFrame({"x": x, "f": level})))


def test_two_numbers(data):
    res = fit("y ~ x * z", data, always="x:z")
    ax = res.plot_effect("z:x", estimator="hpm", residuals=False).axes[0]
    for line, text in zip(ax.lines, ax.get_legend().texts, strict=True):
        new = pd.DataFrame({"x": line.get_xdata(), "z": float(text.get_text())})
        assert_allclose(line.get_ydata(), res.predict(new), atol=1e-4)
    assert len(ax.lines) == 3


def test_levels_average_over_what_they_interact_with(data):
    weights = 1 + data.index % 3
    res = fit(
        "y ~ C(f, helmert) * h + z", data, always="h:C(f, helmert)", weights=weights
    )
    ax = res.plot_effect("C(f, helmert)").axes[0]
    means = [
        np.average(res.bma.predict(data.assign(f=f)), weights=weights) for f in "abc"
    ]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(ax.lines[0].get_ydata(), means)
    cells = res.plot_effect("h:C(f, helmert)", residuals=False).axes[0]
    z = np.average(data.z, weights=weights)
    for h, line, bars in zip("uv", cells.lines, cells.collections, strict=True):
        new = pd.DataFrame({"f": list("abc"), "h": h, "z": z})
        wanted = res.bma.get_prediction(new, 1).summary_frame()
        assert_allclose(line.get_ydata(), wanted["mean"])
        assert_allclose(np.array(bars.get_segments())[:, :, 1], wanted[LIMITS])


def test_arrays_and_patsy(data):
    res = DPPRegression(data.y, data[["x", "z"]].to_numpy()).fit(**GIVEN)
    x, curve = res.plot_effect("x1").axes[0].lines[0].get_data()
    assert_allclose(np.diff(curve) / np.diff(x), res.bma.params.x1)
    res = DPPRegression(*patsy.dmatrices("y ~ f + bs(x, df=4) + z*h", data)).fit(
        **GIVEN
    )
    means = res.plot_effect("f").axes[0].lines[0].get_ydata()
    assert_allclose(means[1:] - means[0], res.bma.params[["f[T.b]", "f[T.c]"]])
    for term in ("bs(x, df=4)", "z", "z:h"):
        with pytest.raises(ValueError, match="formula"):
            res.plot_effect(term)


def test_a_term_that_is_not_there(data):
    res = fit("y ~ log(x) + f", data)
    with pytest.raises(ValueError, match=r"Did you mean 'log\(x\)'"):
        res.plot_effect("log(z)")
    with pytest.raises(TypeError, match="ax must be Matplotlib axes"):
        res.plot_effect("f", "bma")


def sizes(res):
    ax = res.plot_coefficients(estimator="hpm").axes[0]
    names = [label.get_text() for label in ax.get_yticklabels()]
    return {
        names[y]: x
        for line in ax.lines[1:]
        for x, y in zip(*line.get_data(), strict=True)
    }


def test_a_factor_is_as_large_as_what_it_adds_to_the_fit(data):
    res = fit("y ~ z + f", data)
    added = res.predict(data.assign(z=0)).std(ddof=0)
    wanted = {"f": added, "z": res.params.z * data.z.std(ddof=0)}
    assert sizes(res) == pytest.approx(wanted, rel=0.01)


def test_sizes_depend_on_no_origin_or_reference(data):
    moved = data.assign(x=data.x + 100, f=data.f.replace("a", "last"))
    first, second = (sizes(fit("y ~ x * f + z", d)) for d in (data, moved))
    assert first == pytest.approx(second, rel=0.01) and first["x:f"] > 0.1


@pytest.mark.parametrize("term", ["factor(k)", "C(k)", "cut(k, 2)"])
def test_a_factor_is_found_by_its_column(data, term):
    res = quietly(f"y ~ z + {term}", data.assign(k=data.x // 3), always=term, **GIVEN)
    by_column, by_name = (res._view.effect(name, "hpm") for name in ("k", term))
    assert [axis.name for axis in by_column.axes] == [term]
    assert_allclose(by_column.axes[0].values, by_name.axes[0].values)
