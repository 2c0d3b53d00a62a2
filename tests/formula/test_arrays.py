"""Designs from arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dppreg.formula import design_from_arrays, design_from_formula


def test_a_frame_is_read_as_dot(frame):
    frame.loc[3, "a"] = np.nan
    options = {"weights": frame.b, "subset": frame.k > 1}
    design = design_from_arrays(frame.y, frame.drop(columns="y"), **options)
    expected = design_from_formula("y ~ .", frame, **options)
    for name in ["columns", "terms", "notes", "response", "n_missing"]:
        assert getattr(design, name) == getattr(expected, name)
    assert design.formula is None
    assert_array_equal(design.X, expected.X)


def test_names_and_shapes(frame):
    y, X = frame.y.to_numpy(), frame[["a", "b"]].to_numpy()
    assert design_from_arrays(y[:, None], X.tolist()).columns == ("x1", "x2")
    assert design_from_arrays(y, X[:, 0]).columns == ("x1",)
    assert design_from_arrays(y, X[:, :0]).X.shape == (24, 0)
    design = design_from_arrays(frame[["b"]], frame.a)
    assert (design.response, design.columns) == ("b", ("a",))
    dummies = pd.get_dummies(frame.g)
    assert design_from_arrays(y, dummies, intercept=False).columns == ("u", "v")
    assert not np.shares_memory(design_from_arrays(y, X).X, X)
    labelled = design_from_arrays(frame.y[::-1], X)
    assert labelled.index[0] == 23


def test_masked_cells_are_missing(frame):
    X = np.ma.masked_equal(frame[["k"]].to_numpy(), 11)
    assert design_from_arrays(frame.y, X).n_missing == 6


def test_an_added_constant_gives_way_to_the_intercept(frame):
    X = np.c_[np.ones(24), frame.a, frame.b]
    design = design_from_arrays(frame.y, X)
    assert design.columns == ("x2", "x3")
    assert "x1: constant" in design.notes[0]
    assert_array_equal(design.new_rows(X[:2], [0, 1]).X, X[:2, 1:])
    assert len(design_from_arrays(frame.y, X, intercept=False).columns) == 3


def test_new_rows(frame):
    design = design_from_arrays(frame.y, frame[["a", "b"]])
    for new in [
        [[1, 2]],
        [1, 2],
        np.array([[1, 2]]),
        {"b": 2, "a": 1},
        [{"b": 2, "a": 1}],
        pd.Series({"b": 2, "a": 1}),
        pd.DataFrame({"b": [2], "extra": ["x"], "a": [1]}),
        pd.DataFrame([[1, 2]]),
    ]:
        assert design.new_rows(new, [0, 1]).X.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="given 2 columns"):
        design.new_rows(np.ones((4, 3)), [0])
    with pytest.raises(ValueError, match="no column 'a'"):
        design.new_rows(pd.DataFrame({"p": [1], "q": [2]}), [0])

    single = design_from_arrays(frame.y, frame.a)
    column = single.new_rows(frame.a[3:5], [0])
    assert (column.index.tolist(), column.X.shape) == ([3, 4], (2, 1))
    assert single.new_rows(frame.iloc[3], [0]).X.tolist() == [[frame.a[3]]]


def test_errors(frame):
    X = frame[["a", "b"]]
    for endog, exog, message in [
        (frame.y[::-1], X, "not aligned"),
        (frame.y[:5].to_numpy(), X, "endog has 5 values"),
        (X, X, "one response"),
        (frame.f, X, "must be numbers"),
        (frame.y, np.ones((24, 2, 2)), "shape"),
        (frame.y, frame[["a", "a"]], "repeated"),
        (frame.y, np.where(X > 8, np.inf, X), "'x2' is infinite in row"),
        (frame.y, [[1, "?"]] + [[2, 3]] * 23, "'x2' is text that is mostly numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            design_from_arrays(endog, exog)
    with pytest.raises(TypeError, match="endog must be an array"):
        design_from_arrays("y ~ a", frame)
