"""The columns that patsy assembles, against products written out by hand."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal

from dppreg.formula import assembly, design_from_arrays, design_from_formula, reading


@pytest.mark.parametrize("rows", [1, 5, 24, 120])
def test_cells_rows_and_bands_agree(frame, rows, monkeypatch):
    monkeypatch.setattr(assembly, "_ROWS", 7)
    monkeypatch.setattr(assembly, "_COLUMNS", 3)
    design = design_from_formula("y ~ f * C(g, Sum) + a + f:a + a:b", frame)
    new = pd.concat([frame] * 5, ignore_index=True)[:rows].copy()
    new.loc[2::9, "f"], new.loc[3::9, "g"], new.loc[4::9, "a"] = None, None, np.nan
    lo, mid = (new.f.map({"hi": 0, "lo": i, "mid": 1 - i}) for i in (1, 0))
    g, a = new.g.map({"u": 1, "v": -1}), new.a
    expected = np.c_[lo, mid, g, a, lo * g, mid * g, lo * a, mid * a, a * new.b]
    assert_array_equal(design.new_rows(new, range(6)).X, expected)


def test_patsy_makes_the_columns_and_leaves_the_filters_alone(frame, monkeypatch):
    built, build = [], patsy.build_design_matrices

    def spy(infos, *args):
        built.append(len(infos[0].column_names))
        return build(infos, *args)

    design = design_from_formula("y ~ f * a", pd.concat([frame] * 5))
    values = {0: assembly.Factor(np.tile([0, 1, 2], 40), []), 1: design.X[:, 2]}
    monkeypatch.setattr(patsy, "build_design_matrices", spy)
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        X = assembly.assemble(
            design.blueprint.terms, design.blueprint.variables, values, 120
        )
    assert built == [2, 2]
    assert_array_equal(X, design.X)


def test_a_wide_frame_of_mixed_numbers(monkeypatch):
    monkeypatch.setattr(reading, "_CELLS", 1)
    monkeypatch.setattr(reading, "_ROWS", 4)
    X = np.random.default_rng(0).integers(100, size=(30, 450)).astype(float)
    X[:, 9], X[3, 401] = 1, np.nan
    data = pd.DataFrame(X).astype({5: "int8", 6: "Float64", 300: "float32"}).copy()
    data.insert(200, "y", np.arange(30) % 7)
    expected = np.delete(np.delete(X, 3, axis=0), 9, axis=1)
    assert_array_equal(design_from_formula("y ~ .", data).X, expected)
    assert_array_equal(design_from_arrays(data.y, X).X, expected)
    X[7, 403] = np.inf
    with pytest.raises(ValueError, match="'x404' is infinite"):
        design_from_arrays(data.y, X)


@pytest.mark.parametrize("right", ["f * a", "C(f, Sum) * a"])
@pytest.mark.parametrize("from_patsy", [False, True])
def test_an_unseen_level_may_count_as_missing(frame, right, from_patsy):
    design = design_from_formula(f"y ~ {right}", frame)
    if from_patsy:
        design = design_from_arrays(*patsy.dmatrices(f"y ~ {right}", frame))
    new = frame[:3].assign(f=["hi", "new", "mid"])
    with pytest.raises(ValueError, match=r"'new'.*unseen=.nan."):
        design.new_rows(new, range(3))
    expected = design.X[:3].copy()
    expected[1, [0, 1, 3, 4]] = np.nan
    assert_array_equal(design.new_rows(new, range(3), "nan").X, expected)
    assert_array_equal(design.new_rows(new[1:2], range(3), "nan").X, expected[1:2])
    with pytest.raises(ValueError, match="unseen must be"):
        design.new_rows(new, [0], "drop")
