"""The caller's pandas objects in saved files, across versions."""

import json
import pickletools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from saved_formulas import FOLDER, data

import dppreg
from dppreg.formula.scope import Captured, capture

DAYS = pd.date_range("2020", periods=3, tz="Europe/Paris")


@pytest.mark.parametrize("name", ["pandas2", "pandas3"])
def test_the_first_release_predicts_as_it_did_under_any_pandas(name):
    result = dppreg.load(FOLDER / f"{name}.dppreg")
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    assert_allclose(result.bma.predict(data()), expected, atol=1e-12)


@pytest.mark.parametrize(
    "value",
    [
        pd.Series([1.0, np.nan, 3], list("abc"), name="score"),
        pd.Series(["u", None, "w"], pd.period_range("2020", periods=3, freq="Y")),
        pd.Series(DAYS, pd.interval_range(0, 3)),
        pd.Series(pd.Categorical(list("aba"), list("ba"), ordered=True), DAYS),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"a": [True, False, True], 2: list("xyz"), "t": DAYS}, [4, 4, 1]),
    ],
)
def test_pandas_objects_are_stored_without_pandas_own_pickles(value):
    same = getattr(
        pd.testing, f"assert_{'series' if value.ndim == 1 else 'frame'}_equal"
    )
    alone, closed = capture(value), capture(lambda: value)
    assert alone[0] == "pandas"
    words = [str(word) for _, word, _ in pickletools.genops(closed[1])]
    assert not any(word.startswith(("pandas", "pyarrow")) for word in words)
    kept = Captured({"alone": alone, "closed": closed})
    same(kept["alone"], value)
    same(kept["closed"](), value)


def test_cells_that_have_no_plain_form_are_kept_all_the_same():
    value = pd.Series([[1, 2], {3}])
    assert Captured({"v": capture(value)})["v"].tolist() == [[1, 2], {3}]
