"""Kinds of frames and columns, missing values, weights and subsets."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.formula import design_from_formula

FORMULA = "y ~ a + k + f + flag + I(k^2) + I(f == 'lo'):a + factor(k):b"


def nullable(frame):
    return frame.convert_dtypes()


def arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def arrow_table(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame)


def objects(frame):
    return frame.astype(object).where(frame.notna(), pd.NA)


def lists(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def polars(frame):
    return pytest.importorskip("polars").DataFrame(lists(frame))


def polars_levels(frame):
    pl = pytest.importorskip("polars")
    return polars(frame).cast({"f": pl.Enum(["hi", "lo", "mid"]), "g": pl.Categorical})


def categories(frame):
    return frame.astype({"f": "category"})


def records(frame):
    return frame.to_records(index=False)


def nested(frame):
    return frame.to_dict()


@pytest.mark.parametrize(
    "convert",
    [nullable, arrow, arrow_table, objects, lists, polars, polars_levels, categories]
    + [records, nested],
)
def test_every_container_gives_the_same_design(frame, convert):
    frame["flag"] = frame.b > 4
    complete = design_from_formula(FORMULA, frame.drop([1, 2, 3, 4, 5]))
    for row, name in enumerate(["y", "a", "k", "f", "flag"], start=1):
        frame[name] = frame[name].where(frame.index != row)
    design = design_from_formula(FORMULA, convert(frame))
    assert (design.columns, design.n_missing) == (complete.columns, 5)
    assert design.index.tolist() == complete.index.tolist()
    assert_array_equal(design.X, complete.X)
    assert_array_equal(design.y, complete.y)
    new = design.new_rows(convert(frame), range(len(design.terms)))
    assert np.flatnonzero(np.isnan(new.X).any(axis=1)).tolist() == [2, 3, 4, 5]
    assert_array_equal(new.X[design.index], design.X)


@pytest.mark.parametrize("formula", ["y ~ a + b", "y ~ spoil(a) + f + offset(b)"])
def test_data_is_neither_changed_nor_shared(frame, formula):
    def spoil(x):
        x.iloc[:] = x * 2
        return x

    data = {name: np.array(frame[name]) for name in frame}
    design = design_from_formula(formula, data, weights="b", namespace={"spoil": spoil})
    assert design.X.flags.f_contiguous
    for name, column in data.items():
        assert_array_equal(column, frame[name])
        for array in (design.X, design.y, design.weights, design.offset):
            assert not np.shares_memory(array, column)


def test_repeated_unsorted_index(frame):
    frame.loc[3, "a"] = np.nan
    formula = "y ~ I(a * b) + np.log(b) + f"
    expected = design_from_formula(formula, frame)
    frame.index = labels = list("cab") * 8
    design = design_from_formula(formula, frame, weights=frame.b)
    assert design.index.tolist() == labels[:3] + labels[4:]
    assert_array_equal(design.X, expected.X)


def test_numbers_held_as_objects(frame):
    frame["x"] = pd.Series([1, 2.5, Decimal("3.25"), None] * 6, dtype=object)
    design = design_from_formula("y ~ x", frame)
    assert design.X[:3, 0].tolist() == [1, 2.5, 3.25]
    assert "Read the Python objects in x as numbers." in design.notes


@pytest.mark.parametrize(
    "cell", ["3,5", "?", "12 ", "", "1 200", "$4", "5%", "<0.1", "−2", "n/a", "absent"]
)
@pytest.mark.parametrize("rest", [str, float])
def test_text_that_is_mostly_numbers(frame, cell, rest):
    cells = [rest(k) for k in frame.k]
    cells[6] = cell
    frame["x"] = pd.Series(cells, dtype=object)
    for formula in ["y ~ x", "y ~ .", "y ~ I(x)", "y ~ log(x)", "x ~ a"]:
        with pytest.raises(ValueError, match="'x'|I\\(x\\)") as error:
            design_from_formula(formula, frame)
        assert f"{cell!r} in row 6" in str(error.value)
    for formula in ["y ~ C(x)", "y ~ factor(x)"]:
        assert len(design_from_formula(formula, frame).columns) == 4


DAYS = pd.date_range("2024-01-01", periods=12).repeat(2)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2"] * 12, "mostly numbers: see '1' in row 0"),
        (["1,5", "2,5"] * 12, "mostly numbers: see '1,5' in row 0"),
        (["?"] * 20 + ["1", "2", "3", "4"], "mostly numbers: see '\\?'"),
        ([f"{i % 20}.5 kg" for i in range(24)], "mostly numbers: see '0.5 kg'"),
        (DAYS, "dates"),
        (DAYS.tz_localize("UTC"), "dates"),
        (DAYS.date, "dates"),
        (DAYS.to_period("D"), "dates"),
        (DAYS - DAYS[0], "durations"),
        (DAYS.strftime("%Y-%m-%d"), "dates as text, such as '2024-01-01'"),
        (DAYS.strftime("%d.%m.%Y"), "dates as text"),
        (DAYS.strftime("%m/%d/%y %H:%M"), "dates as text"),
        ([f"id{i}" for i in range(24)], "identifier"),
        (pd.Categorical(range(24)), "identifier"),
        (np.arange(24) * 1j, "complex"),
        ([[1, 2]] * 24, "not single values"),
        ([1.0] * 23 + [-np.inf], "is infinite in row 23"),
    ],
)
def test_columns_that_are_no_predictors(frame, column, message):
    frame["x"] = column
    with pytest.raises(ValueError, match=f"'x'.*{message}"):
        design_from_formula("y ~ .", frame)
    assert len(design_from_formula("y ~ . - x", frame).terms) == 5


def test_a_long_identifier_with_a_repeat():
    data = {"y": np.arange(1200), "id": [f"p{i % 1199}" for i in range(1200)]}
    with pytest.raises(ValueError, match="1,199 levels in 1,200 rows.*identifier"):
        design_from_formula("y ~ .", data)


def test_dates_can_be_computed_on(frame):
    frame["day"] = DAYS
    start = {"start": datetime.datetime(2024, 1, 1)}
    formula = "y ~ day.dt.day + I((day - start).dt.days) + I(day > '2024-01-11')"
    assert design_from_formula(formula, frame, namespace=start).X[-1].tolist() == [
        *(12, 11, 1)
    ]
    assert design_from_formula("y ~ C(day)", frame).columns[0] == "C(day)[T.2024-01-02]"


def test_long_codes_stay_distinct(frame):
    frame["code"] = 2**60 + frame.k
    assert len(design_from_formula("y ~ factor(code)", frame).columns) == 3


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (["u", "v", "u "], "spelt almost alike, such as 'u' and 'u '"),
        (["u", "v", "U."], "spelt almost alike"),
        (["\u00e9", "v", "e\u0301"], "spelt almost alike"),
        (["u", "v", "\uff55"], "spelt almost alike"),
        (["u", "v", "?"], "'?' counts as a level"),
        ([f"id{i}" for i in range(23)] + ["id0"], "23 levels in 24 rows"),
        (pd.Categorical(["u", "v"] * 12, list("tuv")), "1 unused level of x: 't'"),
    ],
)
def test_doubtful_levels_earn_a_note(frame, cells, note):
    frame["x"] = cells if len(cells) == 24 else cells * 8
    assert note in " ".join(design_from_formula("y ~ x", frame).notes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("f ~ a", "response must be numbers.*'hi' in row 0"),
        ("level ~ a", "response must be numbers.*categorical"),
        ("factor(k) ~ a", "response must be numbers"),
        ("tenth ~ a", "'tenth' is constant"),
        ("I(b + 0.1) ~ a + offset(b)", "less the offset is constant"),
        ("I(0 * b) ~ a - 1", "constant at zero"),
        ("y ~ a + blank", "every row has a missing value in 'blank'"),
    ],
)
def test_unusable_responses(frame, formula, message):
    frame["level"] = frame.k.astype("category")
    frame["tenth"], frame["blank"] = [0.3, 0.1 + 0.2] * 12, None
    with pytest.raises(ValueError, match=message):
        design_from_formula(formula, frame)


def test_fewest_rows(frame):
    assert len(design_from_formula("y ~ a", frame[:3]).y) == 3
    assert design_from_formula("I(0 * y + 1) ~ a - 1", frame[:2]).y.tolist() == [1, 1]
    for formula, n in [("y ~ a", 2), ("y ~ a - 1", 1), ("y ~ f + log(b)", 0)]:
        with pytest.raises(ValueError, match="Too few rows"):
            design_from_formula(formula, frame[:n])


def test_malformed_frames(frame):
    twice = pd.concat([frame, frame.a], axis=1)
    with pytest.raises(ValueError, match="'a' is repeated"):
        design_from_formula("y ~ .", twice)
    assert design_from_formula("y ~ b", twice).columns == ("b",)
    with pytest.raises(ValueError, match="'a' has 2 values"):
        design_from_formula("y ~ a", {"y": [1, 2, 3], "a": [1, 2]})
    with pytest.raises(ValueError, match="not aligned"):
        design_from_formula("y ~ a", {"y": frame.y, "a": frame.a[::-1]})
    with pytest.raises(ValueError, match="wrong separator"):
        design_from_formula("y ~ a", {"y;a": ["1;2", "3;4"]})
    with pytest.raises(TypeError, match="data frame"):
        design_from_formula("y ~ a", frame.to_numpy())
    with pytest.raises(TypeError, match="formula must be text"):
        design_from_formula(frame, "y ~ a")


@pytest.mark.parametrize(
    "term",
    ["center(b)", "scale(b)", "standardize(b)", "poly(b, 2)", "bs(b, 4)", "ns(b, 3)"]
    + ["cr(b, 3)", "cc(b, 3)", "cut(b, 3)", "I(b - mean(b))", "I(b > 4)", "big(b)"]
    + ["np.where(b > 4, 1, 0)", "b.between(2, 5)", "I(b %in% 1 | b > 4)"],
)
def test_a_gap_costs_one_row(frame, term):
    namespace = {"big": lambda x: x > 4}
    expected = design_from_formula(f"y ~ {term}", frame.drop(7), namespace=namespace)
    frame.loc[7, "b"] = frame.loc[8, "a"] = np.nan
    design = design_from_formula(f"y ~ {term}", frame, namespace=namespace)
    assert design.n_missing == 1
    assert_allclose(design.X, expected.X, atol=1e-14)
    assert np.isnan(design.new_rows({"b": [None]}, [0]).X).all()


def test_missing(frame):
    frame.loc[[7, 9], "b"] = frame.loc[9, "y"] = np.nan
    notes = design_from_formula("y ~ .", frame).notes
    assert notes == ("Dropped 2 rows with missing values in b (2) and y (1).",)
    assert design_from_formula("y ~ . - b", frame).n_missing == 1
    assert design_from_formula("a ~ b.fillna(0) + np.isnan(b)", frame).n_missing == 0
    assert design_from_formula("a ~ ifelse(k > 1, k, NA)", frame).n_missing == 6
    with pytest.raises(ValueError, match=r"missing values in b \(2\).*row 7"):
        design_from_formula("y ~ .", frame, missing="raise")
    assert len(design_from_formula("y ~ b", frame, subset=range(5), missing="raise").y)
    with pytest.raises(ValueError, match="'drop' or 'raise', not 'none'"):
        design_from_formula("y ~ a", frame, missing="none")


def test_weights(frame):
    frame["w"] = [0, np.nan, 2] + [1] * 21
    for weights in ["w", frame.w, frame.w.tolist(), "w / 1"]:
        design = design_from_formula("y ~ a", frame, weights=weights)
        assert design.weights.tolist() == [2] + [1] * 21
        assert (design.n_missing, design.index[0]) == (1, 2)
        assert "Dropped 1 row of weight zero." in design.notes
    notes = design_from_formula("y ~ .", frame, weights="w").notes
    assert "also a predictor" in notes[0]
    for weights, message in [
        (-frame.b, "negative"),
        (frame.b * np.inf, "infinite in row 0"),
        ([1, 2], "2 values"),
        (2.0, "1 value"),
        ("f", "weights must be numbers"),
        ("ww", "weights: .*Did you mean 'w'"),
        (frame.b[::-1], "not aligned"),
        (np.ones((24, 2)), "one column"),
    ]:
        with pytest.raises(ValueError, match=message):
            design_from_formula("y ~ a", frame, weights=weights)


def test_subset(frame):
    frame.index = [f"r{i}" for i in range(24)]
    frame["keep"] = keep = frame.k > 1
    partly = keep.astype("boolean").where(keep)
    positions, labels = np.flatnonzero(keep), frame.index[keep]
    expected = design_from_formula("y ~ log(k - 1) + f", frame[keep])
    for subset in [keep, "keep", "k > 1", keep * 1, partly, positions, list(labels)]:
        design = design_from_formula("y ~ log(k - 1) + f", frame, subset=subset)
        assert design.index.equals(labels)
        assert_array_equal(design.X, expected.X)
        assert design.notes == ("subset selects 18 of 24 rows.",)
    drawn = design_from_formula("y ~ a", frame, subset=[5, 2, 2, 9])
    assert_array_equal(drawn.X[:, 0], frame.a.iloc[[5, 2, 2, 9]])
    for subset, message in [
        ([-1, -2], "positions run from 0 to 23"),
        ([1, 2, 24], "positions run"),
        ([True, False], "2 values"),
        ("k", "True or False"),
        (["r1", "s"], "'s', which is not in"),
    ]:
        with pytest.raises(ValueError, match=message):
            design_from_formula("y ~ a", frame, subset=subset)
    frame.index = range(1, 25)
    with pytest.raises(ValueError, match="positions or labels"):
        design_from_formula("y ~ a", frame, subset=[1, 2, 3])
    assert (
        design_from_formula("y ~ a", frame, subset=frame.index[:3]).y[0] == frame.y[1]
    )
