"""Lost rows, totals, row counters, and files that were read with the wrong options."""

import io

import numpy as np
import pandas as pd
import pytest

from dppreg import DPPWarning, dppselect
from dppreg.formula import design_from_arrays, design_from_formula
from dppreg.support.wording import Caution


def cautions(design):
    return [note for note in design.notes if isinstance(note, Caution)]


@pytest.fixture
def sales():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.lognormal(4, 1, 20),
            "staff": rng.integers(5, 90, 20).astype(float),
            "profit": rng.normal(size=20),
            "rent": rng.uniform(10, 30, 20),
        }
    )


def with_row(frame, row, at=20):
    parts = [frame[:at], pd.DataFrame([row]), frame[at:]]
    return pd.concat(parts, ignore_index=True)


def test_losing_over_a_quarter_of_the_rows_warns(frame):
    frame.loc[:5, "a"] = np.nan
    assert not cautions(design_from_formula("y ~ .", frame))
    assert cautions(design_from_formula("y ~ .", frame, subset=range(20)))
    frame.loc[20, "f"] = frame.loc[:3, "b"] = None
    with pytest.warns(DPPWarning) as caught:
        dppselect("y ~ .", frame, "bernoulli", g=10, w=0.5)
    assert str(caught[0].message) == (
        "Dropped 7 rows with missing values in a (6), b (4) and f (1). That leaves 17 "
        'of 24 rows. Fill in the gaps (missing="mean" does so for numbers), or leave out a '
        "to keep 19 rows."
    )
    assert len(design_from_formula("y ~ . - a", frame).y) == 19
    frame.loc[:9, "y"] = np.nan
    (note,) = cautions(design_from_formula("y ~ .", frame))
    assert "y (10)" in note and "leave out" not in note


@pytest.mark.parametrize("at", [0, 7, 20])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda d, total: (d, total),
        lambda d, total: (d.round(1), total.round(1)),
        lambda d, total: (d, total.map(lambda v: float(f"{v:.2g}"))),
        lambda d, total: (d.astype("float32"), d.astype("float32").sum()),
        lambda d, total: (-d, -total),
        lambda d, total: (d, {**total, "y": d.y.mean(), "rent": d.rent.mean()}),
        lambda d, total: (d.assign(f=["u", "v"] * 10), {**total, "f": "Total"}),
        lambda d, total: (gappy := d.mask(np.eye(20, 4, dtype=bool)), gappy.sum()),
    ],
)
def test_a_total_warns(sales, spoil, at):
    data = with_row(*spoil(sales, sales.sum()), at)
    for design in (
        design_from_formula("y ~ .", data),
        design_from_formula(
            "log(abs(y)) ~ scale(staff) + profit", data.convert_dtypes()
        ),
        design_from_arrays(data.y.to_numpy(), data[["staff", "profit"]].to_numpy()),
    ):
        (note,) = cautions(design)
        assert f"row {at} is the sum of the other rows" in note
    assert not cautions(design_from_formula("y ~ .", data, subset=data.index != at))


def test_a_total_of_the_subset_warns(sales):
    data = with_row(sales, sales[10:].sum())
    assert cautions(design_from_formula("y ~ .", data, subset=range(10, 21)))


def test_a_total_is_found_past_many_columns_without_one(sales):
    data = with_row(sales, sales.sum())
    rates = np.random.default_rng(0).uniform(size=(21, 300))
    counts = data.y.to_numpy()[:, None] * np.arange(1, 101)
    assert cautions(design_from_arrays(rates[:, 0], np.c_[rates[:, 1:], counts]))


def test_ordinary_data_has_no_total():
    rng = np.random.default_rng(0)
    for n in (6, 12, 40, 300):
        for _ in range(8):
            normal = rng.normal(size=(n, 4))
            centred = np.vstack([normal - normal.mean(axis=0), np.zeros(4)])
            skewed = rng.lognormal(0, 2, (n, 1)) * rng.lognormal(0, 0.3, (n, 4))
            rare = np.c_[normal[:, 0], np.eye(n, 3) + np.eye(n, 3, -3)]
            for A in (normal, centred, centred.round(1), skewed, rare):
                assert not cautions(design_from_arrays(A[:, 0], A[:, 1:]))


@pytest.mark.parametrize(
    ("name", "values", "noted"),
    [
        ("obs", range(24), True),
        ("id", np.arange(1.0, 25), True),
        ("rank", range(24, 0, -1), True),
        ("X", [*range(1, 20), *range(22, 27)], True),
        ("rownames", np.arange(24) * 7 % 31, True),
        ("index", np.arange(24) * 7 % 31, True),
        ("Unnamed: 0", [*range(12)] * 2, True),
        ("__index_level_0__", range(0, 48, 2), True),
        ("index", np.linspace(98, 104, 24), False),
        ("X", np.arange(24) * 7 % 31, False),
        ("year", range(1990, 2014), False),
        ("month", [*range(1, 13)] * 2, False),
    ],
)
def test_a_row_counter_is_noted(frame, name, values, noted):
    frame[name] = values
    frame.loc[1, "a"] = np.nan
    notes = design_from_formula("y ~ .", frame).notes
    assert any(f"{name!r}, which seems only to number" in n for n in notes) == noted
    for formula in (f"y ~ `{name}`", f"y ~ . - `{name}`", f"y ~ . + `{name}`"):
        assert "number" not in " ".join(design_from_formula(formula, frame).notes)


ROWS = "y,a\n1.5,2\n2.5,7\n4.25,3\n"
GERMAN = "y;a\n1,5;2\n2,5;7\n4,25;3\n"


@pytest.mark.parametrize(
    ("text", "given", "remedy"),
    [
        ("Sales in 2024\n" + ROWS, {}, {"header": 1}),
        ("Sales,\n\nby shop,\n,\n" + ROWS, {}, {"header": 3}),
        ("Sales, all shops\n" + ROWS, {}, {"header": 1}),
        ("sep=,\n" + ROWS, {}, {"skiprows": 1, "sep": ","}),
        ("sep=;\n" + ROWS.replace(",", ";"), {}, {"skiprows": 1, "sep": ";"}),
        ("sep=;\n" + ROWS.replace(",", ";"), {"sep": ";"}, {"skiprows": 1}),
        (ROWS.replace(",", "\t"), {}, {"sep": "\t"}),
        (ROWS.replace("a\n", "a\nkg,m\n"), {}, {"skiprows": [1]}),
        (GERMAN, {"sep": ";"}, {"decimal": ","}),
        (GERMAN.replace("y;a", "a;y"), {"sep": ";"}, {"decimal": ","}),
        (GERMAN + "1.200,5;1\n", {"sep": ";"}, {"decimal": ",", "thousands": "."}),
        (ROWS + '"1,200.5",1\n', {}, {"thousands": ","}),
        (ROWS + "#DIV/0!,1\n", {}, {"na_values": ["#DIV/0!"]}),
        ("y,a\n1.5,2,\n2.5,7,\n4.25,3,\n", {}, {"index_col": False}),
    ],
)
def test_the_remedy_for_a_misread_file_works(text, given, remedy):
    with pytest.raises(ValueError) as error:
        design_from_formula("y ~ a", pd.read_csv(io.StringIO(text), **given))
    assert ", ".join(f"{k}={v!r}" for k, v in remedy.items()) in str(error.value)
    design = design_from_formula(
        "y ~ a", pd.read_csv(io.StringIO(text), **given, **remedy)
    )
    assert {*design.y[:3], *design.X[:3, 0]} == {1.5, 2.5, 4.25, 2, 7, 3}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"y": ["1,200", "3,400", "5"]}, "decimal=',' or thousands=','"),
        ({"y": ["1", "y", "2"]}, "repeats the header"),
        ({"1.5": [2.5, 4], "2": [7, 3]}, "header=None"),
        ({"ok": ["y", "n", "n"], "v": [1, 2, 3], "w": [4, 5, 6]}, "The columns are"),
        ({"ok": ["y", "n", "n"], "v": [1, 2, 3]}, "The columns are"),
    ],
)
def test_other_hints(data, message):
    with pytest.raises(ValueError, match=message):
        design_from_formula("y ~ 1", data)


def test_columns_shifted_by_a_final_separator_warn():
    text = "y,a,b\n1.5,2,1,\n2.5,7,4,\n4.25,3,9,\n"
    (note,) = cautions(design_from_formula("y ~ a", pd.read_csv(io.StringIO(text))))
    assert "index_col=False" in note
    blank = pd.read_csv(io.StringIO(text), index_col=False).assign(remarks=np.nan)
    assert not design_from_formula("y ~ a", blank).notes
    assert not cautions(design_from_formula("y ~ a", blank[::-1]))


def genotypes(code, columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.binomial(2, 0.4, (80, 3)), columns=["a", "b", "c"])
    data.loc[[5, 60], columns] = code
    return data.assign(y=rng.normal(size=80))


@pytest.mark.parametrize("right", [".", "a * b + c"])
@pytest.mark.parametrize(
    ("code", "columns", "warns"),
    [(-9, ["b"], True), (99, ["b"], True), (-1, ["a", "b"], True), (9, ["b"], False)],
)
def test_a_code_for_a_missing_call_is_noted(right, code, columns, warns):
    data = genotypes(code, columns)
    for design in (
        design_from_formula(f"y ~ {right}", data),
        design_from_arrays(data.y, data.drop(columns="y")),
    ):
        (note,) = design.notes
        assert f"of {' and '.join(columns)} is 0, 1 or 2, apart from {code}," in note
        assert isinstance(note, Caution) == warns
        assert code in design.X[:, 1]


@pytest.mark.parametrize(
    "right", ["a + c", "a + factor(b)", "I(a - 1) + c", "d + e + f"]
)
def test_other_small_numbers_are_no_codes(right):
    data = genotypes(-9, ["b"])
    data = data.assign(d=data.a - 1, e=np.arange(80) % 10, f=np.arange(80) % 4 - 1)
    assert not design_from_formula(f"y ~ {right}", data).notes
