"""Functions and methods in formulas, against what pandas gives outside one."""

import datetime
import itertools
import pickle
import traceback
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats.mstats import winsorize

from dppreg.formula import design_from_formula, variables

N = 36
ORDER = np.random.default_rng(1).permutation(N)
INDEXES = {
    "default": pd.RangeIndex(N),
    "shuffled": pd.Index(ORDER),
    "backwards": pd.RangeIndex(N)[::-1],
    "filtered": pd.Index(np.arange(N) * 3 // 2),
    "text": pd.Index([f"r{i}" for i in ORDER]),
    "dates": pd.date_range("2020", periods=N)[ORDER],
    "panel": pd.MultiIndex.from_arrays([ORDER // 4, ORDER % 4], names=["t", "id"]),
    "repeated": pd.Index(ORDER % 5),
    "blocks": pd.Index(np.arange(N) // 12),
}
UNIQUE = [name for name, index in INDEXES.items() if index.is_unique]
SCORES = pd.Series({"p": 1.0, "q": 5.0, "r": 2.0})
FUNCTIONS = {
    "fresh": lambda x: pd.Series(np.exp(x.to_numpy())),
    "mixed": lambda x, z: pd.Series(x.to_numpy()) * z,
    "flags": lambda x: pd.Series(0.0, range(len(x))).mask(x > 3, 1),
    "within": lambda x, g: x - x.groupby(g).mean().loc[g].reset_index(drop=True),
    "loop": lambda x: [x[i] ** 2 for i in range(len(x))],
    "smooth": lambda x, g: x.groupby(g).rolling(2, min_periods=1).mean().droplevel(0),
    "both": lambda x: pd.DataFrame({"a": x, "b": x**2}).sort_values("a"),
    "array": lambda x: np.asarray(x) * 2,
    "score": lambda g: SCORES.loc[g],
    "lag": lambda x, g: x.groupby(g).shift(1),
    "change": lambda x: x - x.shift(1),
    "window": lambda x: x.rolling(3, min_periods=2).mean(),
    "zero": lambda x: x.fillna(0),
    "padded": lambda x, g: x.groupby(g).shift(1).fillna(0),
    "either": lambda x, z: x.fillna(z),
    "impute": lambda x, g: x.fillna(x.groupby(g).transform("mean")),
    "high": lambda x: x > 3,
    "hinge": lambda x: np.where(x > 0, x, 0),
    "gated": lambda x, z: (x > 3) * z,
    "above": lambda x: (x > x.median()) * 1.0,
    "growth": lambda x: np.log(x).diff(),
    "root": lambda x: x**0.5,
    "trim": lambda x: x.clip(*x.quantile([0.02, 0.98])),
    "cap": lambda x: x.clip(upper=x.max() - 0.01),
    "fence": lambda x: x.clip(upper=x.median() + 20 * (x - x.median()).abs().median()),
    "lump": lambda g: g.where(g.map(g.value_counts()) > 1, "other"),
    "winsorize": winsorize,
}


def data(index="default", gaps=False):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(1, 5, (N, 3)), columns=["y", "x", "z"])
    d = d.assign(g=np.tile(["q", "p", "r"], N // 3), k=np.tile([0, 3, 1, 2], N // 4))
    if gaps:
        d.loc[[7, 8, 20, N - 1], "x"] = np.nan
        d.loc[[13, 20], "z"] = np.nan
    return d.set_axis(INDEXES[index])


def build(term, d, **more):
    return design_from_formula(f"y ~ {term}", d, namespace=FUNCTIONS | more)


def assert_column(design, d, expected):
    """``expected`` is in the rows' order, and just its gaps are dropped."""
    expected = np.asarray(expected, dtype=float).reshape(len(d), -1)
    kept = ~np.isnan(expected).any(axis=1)
    assert_allclose(design.X, expected[kept])
    assert_allclose(design.y, d.y[kept])
    assert design.index.equals(d.index[kept])
    assert kept.all() or f"Dropped {np.sum(~kept)} row" in " ".join(design.notes)


def in_turn(cases, indexes):
    """Run each case under the next entry of ``indexes``, which may name several."""
    return pytest.mark.parametrize(
        ("term", "expected", "index"),
        [
            pytest.param(term, expected, index, id=f"{term}-{index}")
            for (term, expected), some in zip(cases, itertools.cycle(indexes))
            for index in some.split()
        ],
    )


def smoothed(d):
    return d.x.groupby(d.g).transform(lambda x: x.rolling(2, min_periods=1).mean())


@in_turn(
    [
        ("fresh(x)", lambda d: np.exp(d.x)),
        ("mixed(x, z)", lambda d: d.x * d.z),
        ("flags(x)", lambda d: d.x > 3),
        ("within(x, g)", lambda d: d.x - d.x.groupby(d.g).transform("mean")),
        ("loop(x)", lambda d: d.x**2),
        ("score(g)", lambda d: d.g.map(SCORES)),
        ("both(x)", lambda d: np.c_[d.x, d.x**2]),
        ("smooth(x, g)", smoothed),
        ("log(smooth(x, g) + z)", lambda d: np.log(smoothed(d) + d.z)),
        ("array(smooth(x, g))", lambda d: 2 * smoothed(d)),
        ("fresh(smooth(x, g))", lambda d: np.exp(smoothed(d))),
        ("np.searchsorted(x.sort_values(), x)", lambda d: d.x.rank() - 1),
        ("center(smooth(x, g))", lambda d: smoothed(d) - smoothed(d).mean()),
        ("x.groupby(g).rolling(2, min_periods=1).mean()", smoothed),
        ("x.groupby(g).apply(np.cumsum)", lambda d: d.x.groupby(d.g).cumsum()),
        ("x.sort_values().cumsum()", lambda d: d.x.sort_values().cumsum().sort_index()),
        ("k.map(x.groupby(k).mean())", lambda d: d.x.groupby(d.k).transform("mean")),
    ],
    [f"shuffled {name}" for name in INDEXES if name != "shuffled"],
)
def test_what_ignores_the_labels_is_the_same_under_any(term, expected, index):
    d = data(index)
    assert_column(build(term, d), d, expected(data()))


@pytest.mark.parametrize("index", INDEXES)
def test_functions_see_the_labels(index):
    d = data(index)
    term = "x.groupby(level=0).cumsum()"
    first = np.array(d.index.get_level_values(0))
    assert_column(build(term, d), d, d.x.groupby(first).cumsum())
    assert d.equals(data(index))


@pytest.mark.parametrize("index", UNIQUE)
def test_a_result_sorted_by_label_goes_back_to_its_rows(index):
    d = data(index)
    expected = d.x.sort_index().diff().reindex(d.index)
    assert_column(build("x.sort_index().diff()", d), d, expected)
    outside = (d.z**2).sort_index()
    design = build("times(x)", d, times=lambda x: x * outside)
    assert_column(design, d, d.x * d.z**2)
    design = build("total(x)", d, total=lambda x: (x * outside.loc[x.index]).cumsum())
    assert_column(design, d, (d.x * d.z**2).cumsum())


@pytest.mark.parametrize("index", INDEXES)
def test_a_shorter_result_loses_the_other_rows(index):
    d, plain = data(index, gaps=True), data(gaps=True)
    expected = plain.x.dropna().diff().reindex(plain.index)
    assert_column(build("x.dropna().diff()", d), d, expected)
    assert_column(build("I(z - x.dropna().mean())", d), d, d.z - d.x.mean())


def test_the_response_the_weights_and_the_subset_are_aligned_too():
    d = data("panel")
    design = design_from_formula(
        "y.sort_index().cumsum() ~ x",
        d,
        weights="z.groupby(level='id').cumsum()",
        subset="x.sort_values() > 2",
    )
    kept = d.x > 2
    assert_allclose(design.y, d.y.sort_index().cumsum().reindex(d.index)[kept])
    assert_allclose(design.weights, d.z.groupby(level="id").cumsum()[kept])


@pytest.mark.parametrize(
    ("term", "index", "message"),
    [
        ("x.groupby(level=0).rolling(2).mean()", "repeated", "labels repeat"),
        ("x.groupby(g).apply(fresh)", "default", "without the rows' labels"),
        ("from_first(x)", "shuffled", "may take the index for positions"),
        ("I(x - x.groupby(k).mean())", "default", "one for each row"),
        ("pd.Series(np.diff(x))", "default", "35 values"),
    ],
)
def test_what_cannot_be_matched_is_an_error(term, index, message):
    with pytest.raises(ValueError, match=message):
        build(term, data(index), from_first=lambda x: x - x[0])


def test_a_term_of_the_labels_is_predicted_from_the_new_ones():
    d = data("dates")
    design = build("dated(x)", d, dated=lambda x: x * x.index.day)
    design = pickle.loads(pickle.dumps(design))
    assert_allclose(design.new_rows(d[5:8], [0]).X[:, 0], (d.x * d.index.day)[5:8])
    with pytest.raises(ValueError, match="uses the data's index"):
        design.new_rows({"x": [1, 2]}, [0])


@in_turn(
    [
        *(
            (term, lambda d, term=term: eval(term, FUNCTIONS | {"np": np}, dict(d)))
            for term in (
                *("x.shift(1)", "z.shift(-2)", "x.diff()", "x.shift(1, fill_value=0)"),
                *("x.rolling(3).mean()", "x.groupby(g).shift(1)", "np.log(x).diff()"),
                *("x.groupby(g).diff().shift(1)", "y.pct_change()", "x.ffill()"),
                *("lag(x, g)", "change(x)", "window(x)", "growth(x)", "zero(x)"),
                *("either(x, z)", "impute(x, g)", "x.replace(np.nan, 0)"),
                *("x.where(x.notna(), z)", "x.mask(x.isna(), 0)", "y.where(y > 2)"),
                *("x.combine_first(z)", "x.interpolate()", "x.add(z, fill_value=0)"),
                *("k.replace(3, np.nan)", "padded(x, g)"),
            )
        ),
        ("log(x.shift(1) / z)", lambda d: np.log(d.x.shift(1) / d.z)),
        ("I(x > 3)", lambda d: (d.x > 3) + 0 * d.x),
        ("high(x)", lambda d: (d.x > 3) + 0 * d.x),
        ("x.gt(3)", lambda d: (d.x > 3) + 0 * d.x),
        ("x.sort_values().gt(3)", lambda d: (d.x > 3) + 0 * d.x),
        ("x.groupby(g).transform(high)", lambda d: (d.x > 3) + 0 * d.x),
        ("high(x.shift(1))", lambda d: ((d.x > 3) + 0 * d.x).shift(1)),
        ("(x > 3).shift(1)", lambda d: ((d.x > 3) + 0 * d.x).shift(1)),
        ("(x > 3).fillna(TRUE)", lambda d: ~(d.x <= 3)),
        ("hinge(x)", lambda d: d.x),
        ("gated(x, z)", lambda d: (d.x > 3) * d.z + 0 * d.x),
        ("above(x)", lambda d: (d.x > d.x.median()) + 0 * d.x),
        ("y.where(z > 3, 0)", lambda d: d.y * (d.z > 3) + 0 * d.z),
    ],
    ["shuffled", "default", "panel", "repeated"],
)
def test_just_the_rows_without_a_value_are_lost(term, expected, index):
    d = data(index, gaps=True)
    term = f"I({term})" if term[0] == "(" else term
    assert_column(build(term, d), d, expected(data(gaps=True)))


@pytest.mark.parametrize(
    "term",
    ["np.log(x)", "root(x)", "growth(x)", "log(x).shift(1)", "log(y.diff())"]
    + ["log(x).groupby(g).diff()", "log(x.replace(np.nan, 1))", "log(x).where(y > 0)"]
    + ["log(x / z.nlargest(3).mean())"],
)
def test_the_logarithm_of_a_negative_number_stays_an_error(term):
    d = data()
    d.loc[4, "x"] = -1
    with pytest.raises(ValueError, match="is NaN in row"):
        build(term, d)


@pytest.mark.parametrize(
    "term",
    ["winsorize(x, limits=[0.03, 0.03])", "trim(x)", "cap(x)", "fence(x)", "lump(g)"]
    + ["z.ffill()", "z.bfill()", "z.interpolate()", "impute(z, g)", "x.cummax()"]
    + ["x.rolling(2, min_periods=1).max()", "x.shift(1)", "lag(x, g)"]
    + ["z.fillna(z.groupby(g).transform('mean'))"],
)
def test_extremes_and_gaps_are_probed(term):
    d = data(gaps=True).assign(x=data().x)
    d.loc[10, "g"] = "rare"
    design = build(term, d)
    assert "depends on the other rows" in design.notes[-1]
    with pytest.raises(ValueError, match="cannot be computed for new rows"):
        design.new_rows(d, [0])


@pytest.mark.parametrize(
    ("term", "filled"),
    [
        *((term, np.nan) for term in ("x.ffill()", "x.interpolate()", "impute(x, g)")),
        *((term, 0) for term in ("zero(x)", "x.fillna(0)", "x.replace(np.nan, 0)")),
        ("x.fillna(x.mean())", data().x.mean()),
        ("x.clip(x.min() - 1, x.max() + 1)", np.nan),
    ],
)
def test_a_new_gap_is_never_filled_from_the_other_new_rows(term, filled):
    design = pickle.loads(pickle.dumps(build(term, data())))
    new = {"x": [2, np.nan, 4], "g": ["p"] * 3}
    assert_allclose(design.new_rows(new, [0]).X[:, 0], [2, filled, 4])


@pytest.mark.parametrize(
    "term",
    ["slow(x)", "log(x)", "factor(k) * g", "slow(g)", "poly(x, 2)", "x.shift(1)"],
)
def test_expressions_never_swap_the_warning_filters(term, monkeypatch):
    """pandas does so in many conversions, and threads can then leave them swapped."""
    d, entered = data("shuffled"), warnings.catch_warnings.__enter__
    build(term, d, slow=lambda x: x)
    callers = []

    def enter(self):
        callers.extend(frame.filename for frame in traceback.extract_stack())
        return entered(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    build(term, d, slow=lambda x: x)
    assert variables.__file__ not in callers


@pytest.mark.parametrize("held", [pd.to_datetime, pd.Series])
def test_python_dates_and_timestamps_are_alike(held):
    days = [datetime.date(2020, 1, 1 + i % 9) for i in range(N)]
    d = data().assign(t=held(days))
    number = np.arange(N) % 9
    for term, expected in {
        "I(t == day)": number == 3,
        "I(t > day)": number > 3,
        "t.isin([day])": number == 3,
        "t.between(day, day)": number == 3,
        "t.dt.day": number + 1,
        "as.numeric(t.dt.strftime('%d'))": number + 1,
    }.items():
        assert_column(build(term, d, day=days[3]), d, expected)


def test_a_summary_that_is_a_time_is_kept():
    d = data().assign(t=pd.date_range("2020", periods=N))
    design = pickle.loads(pickle.dumps(build("I((t - t.min()).dt.days)", d)))
    assert design.new_rows(d[5:7], [0]).X.tolist() == [[5], [6]]
