"""Designs from the matrices that patsy builds."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dppreg
from dppreg.formula import design_from_arrays, design_from_formula

FIXED = {"prior": "dpp", "g": 24, "w": 1}
KINDS = pytest.mark.parametrize("kind", ["matrix", "dataframe"])


@KINDS
@pytest.mark.parametrize(
    "right", ["f * a + np.log(b)", "0 + f + a", "bs(b, df=4) + g", "a:b + b + a", "1"]
)
def test_the_fit_is_that_of_the_formula(frame, right, kind, tmp_path):
    formula = f"np.exp(y) ~ {right}"
    frame["y"] += frame.a
    options = {"weights": frame.b.to_numpy(), "subset": np.arange(24) > 1}
    y, X = patsy.dmatrices(formula, frame, return_type=kind)
    got = dppreg.DPPRegression(y, X, **options).fit(**FIXED)
    want = dppreg.dppselect(formula, frame, **options, **FIXED)
    assert_allclose(
        got.inclusion_probs[want.inclusion_probs.index], want.inclusion_probs
    )
    assert_allclose(got.params[want.params.index], want.params)
    assert len(got.params) == len(want.params)
    assert design_from_arrays(y, X).response == "np.exp(y)"
    got.save(tmp_path / "fit")
    expected = want.bma.predict(frame)
    for res in (got, dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(got))):
        numbered = pd.DataFrame(np.asarray(X))
        renamed = numbered.rename(columns=lambda j: f"x{j + 1}")
        for new in (frame, frame.to_dict("list"), X, np.asarray(X), numbered, renamed):
            assert_allclose(res.bma.predict(new), expected)
        assert_allclose(res.bma.predict(frame.iloc[7]), expected[7])


def test_terms_and_parents(frame):
    design = design_from_arrays(*patsy.dmatrices("y ~ f * I(a+b)", frame))
    assert [(t.name, t.parents) for t in design.terms] == [
        ("f", ()),
        ("I(a + b)", ()),
        ("f:I(a + b)", (0, 1)),
    ]
    assert design.term_index("I(a+b) : f") == 2
    assert design.intercept and not design.notes


def test_an_empty_cell_is_dropped(frame):
    frame = frame[(frame.f != "hi") | (frame.g != "v")]
    design = design_from_arrays(*patsy.dmatrices("y ~ f * g", frame))
    assert design.columns == design_from_formula("y ~ f * g", frame).columns
    assert_array_equal(design.new_rows(frame, range(3)).X, design.X)


def test_without_an_intercept_patsys_is_a_candidate(frame):
    design = design_from_arrays(*patsy.dmatrices("y ~ a", frame), intercept=False)
    assert (design.intercept, design.columns) == (False, ("Intercept", "a"))
    assert_array_equal(design.new_rows(frame, [0, 1]).X, design.X)


def test_new_rows_with_gaps_and_faults(frame):
    design = design_from_arrays(*patsy.dmatrices("y ~ g + center(a)", frame))
    new = pd.DataFrame({"g": ["v", None], "a": [np.nan, 1]}, ["r", "r"])
    rows = design.new_rows(new, [0, 1])
    assert_allclose(rows.X, [[1, np.nan], [np.nan, 1 - frame.a.mean()]])
    assert list(rows.index) == ["r", "r"]
    assert design.new_rows({"g": pd.Categorical(["v"])}, [0]).X[0, 0] == 1
    with pytest.raises(ValueError, match="'w'"):
        design.new_rows({"g": "w"}, [0])
    with pytest.raises(ValueError, match=r"center\(a\)"):
        design.new_rows({"g": "u"}, [1])
    with pytest.raises(ValueError, match="lacks the columns of g"):
        design.new_rows(patsy.dmatrix("C(g, Sum) + center(a)", frame), [0, 1])


def test_a_frame_changed_since_is_a_plain_frame(frame):
    y, X = patsy.dmatrices("y ~ f", frame, return_type="dataframe")
    X["a"] = frame.a
    assert [t.name for t in design_from_arrays(y, X).terms] == list(X)[1:]


@pytest.mark.parametrize("right", ["cr(b, df=4)", "te(cc(a, df=3), cr(b, df=3))"])
def test_stateful_transforms_survive_pickling(frame, right):
    design = design_from_arrays(*patsy.dmatrices(f"y ~ {right}", frame))
    again = pickle.loads(pickle.dumps(design))
    assert_allclose(again.new_rows(frame[:3], [0]).X, design.X[:3], atol=1e-12)
