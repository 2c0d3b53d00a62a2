"""Every type of column in pandas, polars and Arrow gives the plain pandas answer."""

import datetime as dt
import re
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dppreg.data.responses import read_responses
from dppreg.formula import design_from_arrays, design_from_formula

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

Y = np.random.default_rng(0).normal(size=12)
ZONE = "America/New_York"
ORDER = ["mid", "lo", "unused", "hi"]
# Either side of midnight and of the change to summer time.
INSTANTS = pd.to_datetime(["2020-03-08 03:00", "2020-03-08 07:30", "2021-07-01 12:00"])


def thrice(*values):
    return [*values, None] * 3


def arrow(values, *kinds):
    return {f"arrow-{kind}": pa.array(values, kind) for kind in kinds}


def polars(values, *kinds):
    kinds = [getattr(pl, k, None) if isinstance(k, str) else k for k in kinds]
    return {f"polars-{k}": pl.Series(values).cast(k) for k in kinds if k is not None}


def pandas(values, *kinds):
    return {f"pandas-{kind}": pd.Series(values, dtype=kind) for kind in kinds}


def dictionary(codes, levels, index="int8", kind=None):
    return pa.DictionaryArray.from_arrays(
        pa.array(codes, index), pa.array(levels, kind)
    )


def families():
    """Yield terms, the plain pandas column, and the same column in other types."""
    values = thrice(3, 100, 7)
    integers = [f"{u}Int{bits}" for u in ("", "U") for bits in (8, 16, 32, 64)]
    floats = np.array(values, float)
    yield (
        "x, I(x^2), C(x)",
        floats,
        {
            **pandas(values, *integers, "Float32", "Float64", object),
            **pandas(floats, "float32", "Sparse[float]"),
            **polars(values, *integers, "Int128", "UInt128", "Float32", "Float64"),
            **arrow(values, *map(str.lower, integers), "float32", "float64"),
            "arrow-nan": pa.array(floats),
            "polars-nan": pl.Series(floats),
            "masked": np.ma.masked_equal(np.nan_to_num(floats).astype(int), 0),
            "big-endian": floats.astype(">f8"),
            "pandas-big-endian": pd.Series(floats.astype(">f8")),
            "half": floats.astype("float16"),
            "arrow-half": pa.array(floats.astype("float16")),
            **polars(values, "Float16"),
        },
    )
    values = [3, 100, 7] * 4
    yield (
        "x, C(x)",
        values,
        {
            **pandas(values, *map(str.lower, integers), "Sparse[int]"),
            **polars(values, *integers, "Int128"),
            **arrow(values, "int8", "uint64"),
        },
    )
    values = thrice(2**60, 2**60 + 1, 2**60 + 2)
    yield (
        "C(x)",
        pd.Series(values, dtype=object),
        {
            **pandas(values, "Int64"),
            **polars(values, "Int64", "Int128"),
            **arrow(values, "int64"),
        },
    )
    if hasattr(pl, "Int128"):
        values = thrice(2**100, 2**101, 5)
        wide = {"polars-wide": pl.Series(values, dtype=pl.Int128)}
        yield "x, C(x)", pd.Series(values, dtype=object), wide
    values = thrice(Decimal("0.30"), Decimal("1.15"), Decimal("-2.07"))
    yield (
        "x, I(x == 1.15), C(x)",
        thrice(0.3, 1.15, -2.07),
        {
            **pandas(values, object),
            **polars(values, pl.Decimal(10, 2)),
            **arrow(values, pa.decimal128(10, 2), pa.decimal256(50, 20)),
        },
    )
    values = thrice(True, False, True)
    yield (
        "x, I(!x), I(2 * x)",
        pd.Series(values, dtype=object),
        {
            **pandas(values, "boolean"),
            **polars(values, "Boolean"),
            **arrow(values, "bool"),
            **(
                {"arrow-bool8": pa.array(thrice(1, 0, 1), pa.bool8())}
                if hasattr(pa, "bool8")
                else {}
            ),
        },
    )
    values = thrice("mid", "lo", "hi")
    terms = "x, I(x == 'lo'), x.str.len()"
    yield (
        terms,
        pd.Series(values, dtype=object),
        {
            **pandas(values, "string[python]", "string[pyarrow]", "category"),
            **polars(values, "String", "Categorical"),
            **arrow(values, "string", "large_string", pa.string_view()),
            "arrow-runs": pa.RunEndEncodedArray.from_arrays(list(range(1, 13)), values),
        },
    )
    binary = thrice(b"mid", b"lo", b"hi")
    yield "x", values, {**polars(binary, "Binary"), **arrow(binary, "binary")}
    codes = thrice(0, 1, 3)
    yield (
        terms + ", C(x, Sum)",
        pd.Categorical(values, ORDER),
        {
            **polars(values, pl.Enum(ORDER)),
            "arrow-enum": pl.Series(values, dtype=pl.Enum(ORDER)).to_arrow(),
            "arrow-dictionary": dictionary(codes, ORDER),
            "arrow-unsigned": dictionary(codes, ORDER, "uint32", pa.string_view()),
            "arrow-null-level": dictionary(
                [0, 1, 3, 4] * 2 + [5, 1, 3, 4], [*ORDER, None, "mid"]
            ),
            "arrow-chunks": pa.chunked_array(
                [
                    dictionary([0, 1], ORDER[:3]),
                    dictionary(thrice(2, 1, 0)[2:], ["hi", "lo", "mid"]),
                ]
            ),
        },
    )
    levels = [9, 2, 5]
    yield (
        "x, I(x > 3)",
        pd.Categorical(thrice(*levels), levels),
        {"arrow-numbered": dictionary(thrice(0, 1, 2), levels)},
    )
    values = thrice(dt.date(2020, 1, 5), dt.date(1969, 7, 20), dt.date(2024, 2, 29))
    terms = "x.dt.year, x.dt.day_of_week, C(x), I(x > '2020-02-01'), x.dt.month_name()"
    days = pd.to_datetime(values)
    yield (
        terms,
        days,
        {
            **polars(values, "Date"),
            **arrow(values, "date32", "date64"),
            "days": np.array(values, "datetime64[D]"),
            "masked-days": np.ma.array(
                days.fillna(days[0]).to_numpy("M8[ns]"), mask=days.isna()
            ),
        },
    )
    for zone, units in {None: ["ms"], "UTC": ["us"], ZONE: ["ms", "ns"]}.items():
        moments = (
            INSTANTS if zone is None else INSTANTS.tz_localize("UTC").tz_convert(zone)
        )
        values = thrice(*moments.to_pydatetime())
        yield (
            "x.dt.hour, x.dt.day, C(x), I(x > '2020-03-08 04:00')",
            pd.Series(values),
            {
                **polars(values, *(pl.Datetime(u, zone) for u in units)),
                **arrow(values, *(pa.timestamp(u, zone) for u in ("s", units[-1]))),
            },
        )
    values = thrice(*(dt.timedelta(hours=h) for h in (5, 50, -30)))
    yield (
        "x.dt.days, x.dt.total_seconds(), C(x)",
        pd.Series(values),
        {
            **polars(values, *(pl.Duration(u) for u in ("ms", "us", "ns"))),
            **arrow(values, *(pa.duration(u) for u in ("s", "ns"))),
        },
    )
    values = thrice(dt.time(9, 30), dt.time(0), dt.time(17))
    yield (
        "C(x)",
        pd.Series(values),
        {
            **polars(values, "Time"),
            **arrow(values, pa.time32("s"), pa.time64("us")),
        },
    )
    months = pd.Series(
        pd.PeriodIndex(thrice("2020-01", "2020-05", "2021-02"), freq="M")
    )
    yield "x.dt.month, C(x)", months, {"arrow-periods": pa.array(months)}


def frames(column):
    """Yield each kind of frame that can hold the column."""
    if isinstance(column, pl.Series):
        yield pl.DataFrame({"y": Y, "x": column})
    elif isinstance(column, pa.Array | pa.ChunkedArray):
        yield pa.table({"y": Y, "x": column})
        backed = pd.arrays.ArrowExtensionArray(column)
        yield pd.DataFrame({"y": Y, "x": backed})
    else:
        yield {"y": Y, "x": column}


@pytest.mark.parametrize(
    ("terms", "plain", "columns"),
    [pytest.param(*family, id=next(iter(family[2]))) for family in families()],
)
def test_a_column_gives_the_pandas_answer(terms, plain, columns):
    reference = pd.DataFrame({"y": Y, "x": plain})
    formula = "y ~ " + re.sub(r", (?![^(]*\))", " + ", terms)
    expected = design_from_formula(formula, reference)
    predicted = expected.new_rows(reference, [0]).X
    for name, column in columns.items():
        for frame in frames(column):
            design = design_from_formula(formula, frame)
            assert design.columns == expected.columns, name
            assert design.index.tolist() == expected.index.tolist(), name
            assert_array_equal(design.X, expected.X, name)
            assert_array_equal(expected.new_rows(frame, [0]).X, predicted, name)
        assert_array_equal(design.new_rows(reference, [0]).X, predicted, name)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [3, 4]] * 6, "'x'.*not single values"),
        ([{"a": 1}, {"a": 2}] * 6, "'x'.*not single values"),
        ([None] * 12, "every row has a missing value in 'x'"),
        ([dt.date(2020, 1, 1), dt.date(2020, 1, 2)] * 6, "'x' holds dates"),
        ([dt.time(1), dt.time(2)] * 6, "'x' holds dates or times"),
    ],
)
def test_a_column_that_is_no_predictor_is_named(values, message):
    for frame in [*frames(pl.Series(values)), *frames(pa.array(values))]:
        with pytest.raises(ValueError, match=message):
            design_from_formula("y ~ .", frame)


@pytest.mark.parametrize("term", ["I(x == day)", "x.isin([day])", "I(x.dt.day == 2)"])
def test_dates_meet_pythons_own(term):
    days = [dt.date(2020, 1, 1), dt.date(2020, 1, 2)] * 6
    for frame in [*frames(pl.Series(days)), *frames(pa.array(days))]:
        design = design_from_formula(f"y ~ {term}", frame, namespace={"day": days[1]})
        assert design.X[:, 0].tolist() == [0, 1] * 6
        assert design.new_rows({"x": days[:2]}, [0]).X.tolist() == [[0], [1]]


def test_a_frame_that_is_not_yet_read():
    with pytest.raises(TypeError, match=r"Call .collect\(\)"):
        design_from_formula("y ~ 1", pl.LazyFrame({"y": Y}))
    with pytest.raises(TypeError, match=r"Call .read_all\(\)"):
        design_from_formula("y ~ 1", pa.table({"y": Y}).to_reader())


def test_the_response_and_weights_are_converted_too():
    counts = pl.Series(range(1, 13)).cast(getattr(pl, "Int128", pl.Int64))
    for endog in (counts, counts.to_frame(), pa.table({"y": range(1, 13)})):
        design = design_from_arrays(endog, Y, weights=counts)
        assert design.y.tolist() == design.weights.tolist() == [*range(1, 13)]


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from dppreg.formula import design_from_formula
k = pl.col("k")
data = pl.DataFrame({"k": [1, 2, 4, 8]}).with_columns(
    t=pl.datetime(2020, 1, 1, k, time_zone="Asia/Tokyo"), c=pl.time(k % 2),
    d=pl.date(2000 + k, 1, 1), f=(k > 2).cast(pl.String).cast(pl.Categorical))
for term in ("t.dt.hour", "d.dt.year", "f", "C(c)"):
    print(design_from_formula("k ~ " + term, data).X[-1, 0])
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["8.0", "2008.0", "1.0", "0.0"]


@pytest.mark.parametrize(
    "make",
    [dict, pd.DataFrame, pl.DataFrame, pa.table, pa.RecordBatch.from_pydict]
    + [lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_many_responses(make):
    data = {"a": [1, None, 3], "b": [True, False, True], "c": [Decimal("0.5")] * 3}
    values, labels, index = read_responses(make(data))
    assert_array_equal(values.T, [[1, np.nan, 3], [1, 0, 1], [0.5] * 3])
    assert labels.tolist() == ["a", "b", "c"]
    assert (index is not None) == isinstance(make(data), pd.DataFrame)
    with pytest.raises(TypeError, match="'d'.*'1,5' in row 0"):
        read_responses(make({**data, "d": ["1,5", "2", "3"]}))


def test_a_named_series_is_a_column_of_new_rows(frame):
    values = [1.0, 2.0, 4.0]
    for design in (
        design_from_formula("y ~ I(b) + a", frame),
        design_from_arrays(frame.y, frame[["b", "a"]]),
    ):
        for labels in ([7, 8, 9], ["Ann", "Bo", "Cy"]):
            column = pd.Series(values, labels, name="b")
            new = design.new_rows(column, [0])
            assert (new.X[:, 0].tolist(), new.index.tolist()) == (values, labels)
            with pytest.raises(ValueError, match="no column 'a'"):
                design.new_rows(column[:2], [0, 1])
        assert design.new_rows(pl.Series("b", values), [0]).X[:, 0].tolist() == values
        row = pd.Series({"a": 5, "b": 6}, name="b")
        assert design.new_rows(row, [0, 1]).X.tolist() == [[6, 5]]
        assert design.new_rows(frame.iloc[3], []).index.tolist() == [3]
        assert len(design.new_rows(frame.b, []).X) == 24
