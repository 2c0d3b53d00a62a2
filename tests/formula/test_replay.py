"""New rows, and the stored state that must give the same ones."""

import datetime
import pickle
import subprocess
import sys
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.formula import Design, design_from_formula

RICH = (
    "log(y) ~ C(f, Sum) * poly(a, 2) + ns(b, knots=knots) + cr(b, 3) + cut(b, 3) + g"
    " + I(k - median(k)) + np.log(k * unit) + relevel(f, 'lo') + bend(a) + offset(b)"
    " + factor(g, labels = c('p', 'q')) + scale(k) + f.map(score) + I(a / a.std())"
)


def everything(design, data):
    return design.new_rows(data, range(len(design.terms)))


def restored(design):
    return pickle.loads(pickle.dumps(design))


def assert_plain(value):
    if type(value) is dict:
        assert_plain([*value, *value.values()])
    elif type(value) in (list, tuple):
        for item in value:
            assert_plain(item)
    elif type(value) is np.ndarray:
        assert not value.dtype.hasobject
    else:
        assert type(value) in (str, bytes, int, float, bool, type(None))


@pytest.fixture
def rich(frame):
    at = 0.2
    namespace = {
        "knots": frame.b.quantile([0.3, 0.6]),
        "unit": np.float64(2),
        "score": {"hi": 3, "lo": 1, "mid": 2},
        "bend": lambda x: np.maximum(x - at, 0),
        "np": np,
    }
    design = design_from_formula(RICH, frame, namespace=namespace)
    at, namespace["score"]["hi"] = 99, 99  # Too late to matter.
    return design


def test_each_row_alone_is_coded_as_in_the_fit(frame, rich):
    for row in range(0, 24, 5):
        series = frame.iloc[row].drop("y")
        for new in [series, series.to_dict(), frame.iloc[[row]]]:
            rows = everything(rich, new)
            assert_allclose(rows.X, rich.X[[row]], atol=1e-13)
            assert rows.offset == rich.offset[row]
        assert everything(rich, series).index.tolist() == [row]
    assert everything(rich, frame[:0]).X.shape == (0, len(rich.columns))


def test_state_is_plain_and_serves_a_new_process(frame, rich, tmp_path):
    state = rich.to_state()
    assert_plain(state)
    path = tmp_path / "state"
    path.write_bytes(pickle.dumps((state, frame.to_dict("list"))))
    script = (
        "import pickle, sys, numpy; from dppreg.formula import Design\n"
        "state, data = pickle.load(open(sys.argv[1], 'rb'))\n"
        "design = Design.from_state(state)\n"
        "numpy.save(sys.argv[1], design.new_rows(data, range(len(design.terms))).X)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
    assert_allclose(np.load(f"{path}.npy"), rich.X, atol=1e-13)


def test_the_first_format_stays_readable():
    def expression(source, column, memory, **more):
        recipe = {"source": source, "columns": [column], "captured": {}}
        recipe |= {"memory": {len(source): memory}, "obstacle": None}
        return {"name": source, **recipe, **more}

    spline = {"knots": np.array([]), "low": 0.0, "high": 8.0, "intercept": False}
    variables = [
        expression("scale(x)", "x", {"center": np.ones(1), "scale": np.array([2.0])}),
        expression("bs(x)", "x", {**spline, "degree": 1}),
        expression("ns(x)", "x", spline),
        expression(
            "poly(x)",
            "x",
            {"degree": 1, "raw": False, "center": 2.0, "scale": 4.0, "count": 4}
            | {"a": [0.0], "b": [0.5]},
        ),
        expression(
            "cut(x, 2)",
            "x",
            {"breaks": np.array([0.0, 3, 8]), "labels": ["p", "q"], "right": True}
            | {"closed": False},
            levels=["p", "q"],
            contrast=0,
        ),
        expression("I(x * m)", "x", {}, captured={"m": ("value", 3)}),
        {"name": "f", "levels": ["u", "v"], "contrast": np.array([[1.0], [-1.0]])},
    ]
    names = [variable["name"] for variable in variables]
    codings = [
        {"name": name, "variables": (v,), "full": (False,), "kept": (0,)}
        for v, name in enumerate(names)
    ]
    state = {
        **{"version": 1, "y": np.zeros(0), "X": np.zeros((0, 7)), "offset": None},
        **{"weights": None, "intercept": True, "response": "y", "formula": "y ~ ."},
        **{"columns": names, "n_missing": 0, "notes": ()},
        "terms": [(name, (j,), ()) for j, name in enumerate(names)],
        "index": {"names": [None], "kind": "range", "range": [0, 0, 1]},
        "blueprint": {"variables": variables, "terms": codings, "dropped": []}
        | {"offsets": (), "positional": None},
    }
    X = everything(Design.from_state(state), {"x": 4, "f": "v"}).X
    # R gives 0.4008918628686 for ns(4, Boundary.knots = c(0, 8)).
    assert_allclose(X[0], [1.5, 0.5, 0.4008918628686, 0.5, 1, 12, -1])
    with pytest.raises(ValueError, match="newer"):
        Design.from_state({**state, "version": 2})


def test_only_the_terms_asked_for_are_read(frame):
    design = design_from_formula("y ~ a + f + log(b)", frame)
    new = pd.DataFrame({"f": ["mid", None], "a": "junk"}, index=["q", "q"])
    rows = design.new_rows(new, [1])
    assert_array_equal(rows.X, [[0, 0, 1, 0], [0, np.nan, np.nan, 0]])
    assert rows.index.tolist() == ["q", "q"]


def test_levels_match_across_types(frame):
    design = design_from_formula("y ~ factor(k) + f", frame)
    new = {"k": [4.0, 11.0], "f": pd.Categorical(["hi", "lo"], ["new", "lo", "hi"])}
    assert everything(design, new).X.tolist() == [[1, 0, 0, 0, 0], [0, 0, 1, 1, 0]]


@pytest.mark.parametrize(
    ("term", "new", "message"),
    [
        ("f", {"f": ["hi", "top"]}, "f has the level 'top' in row 1"),
        ("factor(k)", {"k": 5}, "level 5"),
        ("C(f, levels=['lo', 'hi', 'mid'])", {"f": "top"}, "level 'top'"),
        ("a", {"A": 1}, "no column 'a'. Did you mean 'A'"),
        ("log(b)", {"a": 1}, "no column 'b'"),
        ("a", {"a": "1,5"}, "holds text, such as '1,5'"),
        ("a", {"a": np.inf}, "infinite"),
        ("log(b)", {"b": -1}, r"log\(b\) is NaN in row 0, where b is -1"),
        ("a:b", {"a": 1e200, "b": 1e200}, "overflows"),
    ],
)
def test_bad_new_rows(frame, term, new, message):
    with pytest.raises(ValueError, match=message):
        design_from_formula(f"y ~ {term}", frame).new_rows(new, [0])


def test_a_callers_vector_must_come_as_a_column(frame):
    design = design_from_formula("y ~ z", frame, namespace={"z": np.arange(24)})
    assert restored(design).new_rows({"z": 5}, [0]).X.tolist() == [[5]]
    with pytest.raises(ValueError, match="no column 'z'"):
        design.new_rows(frame, [0])


@pytest.mark.parametrize(
    "term",
    ["zscore(a)", "a.rank()", "a.shift(1).fillna(0)", "np.cumsum(a)", "high(a)"]
    + ["pd.qcut(a, 3)", "a.groupby(g).transform('mean')", "frame$a", "np.arange(24)"],
)
def test_terms_that_look_at_other_rows_refuse_to_predict(frame, term):
    namespace = {"zscore": lambda x: (x - x.mean()) / x.std(), "frame": frame}
    namespace["high"] = lambda x: x > x.median()
    design = design_from_formula(f"y ~ b + {term}", frame, namespace=namespace)
    assert "cannot be computed for new rows" in design.notes[0]
    assert_array_equal(design.new_rows(frame, [0]).X[:, 0], frame.b)
    with pytest.raises(ValueError, match="cannot be computed for new rows"):
        restored(design).new_rows(frame, [1])


def test_a_stateful_transform_of_patsys_kind(frame):
    class FromLowest:
        def memorize_chunk(self, x):
            self.lowest = np.min(np.asarray(x))

        def memorize_finish(self):
            pass

        def transform(self, x):
            return x - self.lowest

    namespace = {"above": patsy.stateful_transform(FromLowest), "patsy": patsy}
    frame.loc[0, "k"] = np.nan
    design = design_from_formula(
        "y ~ above(k) + patsy.center(b)", frame, namespace=namespace
    )
    X = everything(restored(design), {"k": 10, "b": 0}).X
    assert_allclose(X, [[9, -frame.b.mean()]])


def test_functions_that_cannot_be_kept(frame):
    lock = threading.Lock()

    def locked(x):
        with lock:
            return 2 * x

    namespace = {"locked": locked, "half": lambda x: x / 2}
    design = design_from_formula(
        "y ~ locked(a) + half(b) + k", frame, namespace=namespace
    )
    assert_array_equal(everything(design, frame).X, design.X)
    state = design.to_state()
    assert_plain(state)
    state["blueprint"]["variables"][1]["captured"]["half"] = ("pickle", b"damaged")
    loaded = Design.from_state(state)
    assert_array_equal(loaded.new_rows(frame, [2]).X[:, 2], frame.k)
    with pytest.raises(ValueError, match="'locked', which could not be saved"):
        loaded.new_rows(frame, [0])
    with pytest.raises(ValueError, match="'half', which cannot be restored"):
        loaded.new_rows(frame, [1])


DAYS = pd.date_range("2024-03-29", periods=4, name="day")
OFFSET = datetime.timezone(datetime.timedelta(hours=5.5))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 2, -2, name=("a", 1)),
        pd.Index([3, 3, 1, 2], dtype="int32"),
        pd.Index([0.5, np.nan, 1, 2]),
        pd.Index(["a", "b", None, "a"]),
        pd.Index(["a", "b", pd.NA, "a"], dtype="string"),
        pd.Index([1, 2, pd.NA, 4], dtype="Int64"),
        pd.Index([1, "a", (1, "b"), Decimal("1.5")]),
        pd.Index(DAYS.date),
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.tz_localize("UTC"),
        DAYS.tz_localize(OFFSET),
        DAYS - DAYS[0],
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.period_range("2024", periods=4, freq="Q"),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(list("abba"), list("cba"), ordered=True),
        pd.MultiIndex.from_arrays([["a", "a", None, "b"], DAYS.tz_localize("UTC")]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels_round_trip(index):
    data = pd.DataFrame({"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]}, index=index)
    design = design_from_formula("y ~ x", data)
    assert_plain(design.to_state())
    pd.testing.assert_index_equal(restored(design).index, index, exact=True)


def test_a_transform_of_patsys_is_saved(frame):
    design = design_from_formula("y ~ sp(b, df=4)", frame, namespace={"sp": patsy.bs})
    again = pickle.loads(pickle.dumps(design))
    assert_allclose(again.new_rows(frame[:3], [0]).X, design.X[:3])
