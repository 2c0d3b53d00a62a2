"""Which columns are dropped, whatever their units and origin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dppreg.formula import design_from_formula

CHANGES = [(unit, 0) for unit in (1, 1e-200, 1e-100, 1e100, 1e200)]
CHANGES += [(1, 1e9), (0.01, 1e9), (1e-200, 1e-191)]


@pytest.mark.parametrize(("unit", "shift"), CHANGES)
def test_units_and_origin_do_not_matter(frame, unit, shift):
    frame["x"] = frame.a * unit + shift
    frame["z"] = frame.b * unit + shift
    frame["sum"] = (frame.x + 2 * frame.z) / 3
    frame["flat"] = np.tile([0.3, 0.1 + 0.2], 12) * unit + shift
    design = design_from_formula("y ~ x + flat + cbind(x, z, sum)", frame)
    assert design.columns == ("x", "cbind(x, z, sum)[0]", "cbind(x, z, sum)[1]")
    assert "the column flat: constant" in design.notes[0]
    assert "the column cbind(x, z, sum)[2]: aliased" in design.notes[1]


@pytest.mark.parametrize(("unit", "shift"), CHANGES)
@pytest.mark.parametrize("term", ["scale(b)", "poly(b, 3)", "bs(b, 5)", "ns(b, 3)"])
def test_transforms_ignore_units_and_origin(frame, term, unit, shift):
    expected = design_from_formula(f"y ~ {term}", frame).X
    frame["b"] = frame.b * unit + shift
    digits_left = 1e-13 + 1e-15 * shift / unit
    assert_allclose(
        design_from_formula(f"y ~ {term}", frame).X, expected, atol=digits_left
    )


def test_a_column_constant_only_at_first_is_kept():
    data = {"y": np.arange(100), "x": np.arange(100) // 99}
    assert design_from_formula("y ~ x", data).columns == ("x",)


def test_columns_aliased_with_other_terms_stay(frame):
    frame["copy"], frame["same"] = frame.a, frame.f
    design = design_from_formula("y ~ a + copy + f + same + poly(a, 2)", frame)
    assert (len(design.columns), design.notes) == (8, ())


def test_a_constant_is_a_predictor_without_an_intercept(frame):
    frame["one"], frame["zero"], frame["level"] = 1, 0, "only"
    assert design_from_formula("y ~ one + zero + a - 1", frame).columns == ("one", "a")
    assert design_from_formula("y ~ level - 1", frame).columns == ("level[only]",)


def test_dropped_terms_leave_consistent_parents(frame):
    frame["one"], frame["level"] = 2, "only"
    design = design_from_formula("y ~ one * a + level * b + a:b + scale(one)", frame)
    assert [(t.name, t.columns, t.parents) for t in design.terms] == [
        ("a", (0,), ()),
        ("b", (1,), ()),
        ("a:b", (2,), (0, 1)),
    ]
    for name in ["one and scale(one)", "one:a", "level and level:b"]:
        assert name in " ".join(design.notes)


def test_a_basis_that_spans_the_constant_loses_a_column(frame):
    design = design_from_formula("y ~ cr(b, df=4)", frame)
    assert len(design.columns) == 3
    assert "cr(b, df=4)[3]" in design.notes[0]


def test_tied_knots(frame):
    frame["x"] = np.clip(frame.a, -0.2, 0.5)
    design = design_from_formula("y ~ bs(x, df = 9, intercept = TRUE) - 1", frame)
    assert_allclose(design.X.sum(axis=1), 1)
    assert np.linalg.matrix_rank(design.X) == design.X.shape[1] < 9


@pytest.mark.parametrize(("unit", "word"), [(1e200, "over"), (1e-200, "under")])
def test_products_beyond_the_range_of_floats(frame, unit, word):
    frame[["a", "b"]] *= unit
    with pytest.raises(ValueError, match=f"a:b:g .*{word}flows"):
        design_from_formula("y ~ a:b:g", frame)


@pytest.mark.parametrize("seed", range(8))
def test_sparse_tables_keep_a_column_for_each_cell(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(6, 40)
    data = pd.DataFrame({name: rng.choice(list("pqr"), n) for name in "fgh"})
    data["y"] = rng.normal(size=n)
    design = design_from_formula("y ~ f * g * h", data, weights=rng.uniform(1, 9, n))
    for term in design.terms:
        family = [j for p in term.parents for j in design.terms[p].columns]
        before = np.c_[np.ones(n), design.X[:, family]]
        rank = np.linalg.matrix_rank(np.c_[before, design.X[:, term.columns]])
        assert rank == np.linalg.matrix_rank(before) + len(term.columns)
        assert rank == len(data.drop_duplicates(term.name.split(":")))
