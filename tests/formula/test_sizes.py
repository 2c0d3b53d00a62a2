"""Sizes that cannot work are refused before they are tried."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from dppreg.formula import design_from_arrays, design_from_formula
from dppreg.support import memory


@pytest.fixture
def four_gb(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 4 * 10**9)


def numbers(n, p):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("v").assign(y=np.arange(n))


@pytest.mark.parametrize(
    ("right", "p"),
    [("*".join(f"v{j}" for j in range(30)), 30), (".^3", 100)],
)
def test_too_many_interactions_on_any_machine(right, p, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**15)
    with pytest.raises(ValueError, match="too many interactions"):
        design_from_formula(f"y ~ {right}", numbers(20, p))


def test_repeats_are_not_counted():
    design = design_from_formula("y ~ " + "*".join(["(v0 + v1)"] * 40), numbers(20, 2))
    assert design.columns == ("v0", "v1", "v0:v1")


@pytest.mark.parametrize(
    "right",
    ["C(k)", "C(k, Sum)", "ordered(k)", "C(k):v0", "C(k %% 500) * C(k %% 499)", "c"],
)
def test_too_many_levels(right, four_gb):
    data = numbers(40_000, 1).assign(k=np.arange(40_000) // 2)
    data["c"] = data.k.astype("category")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"GB of memory.*erge levels"):
            design_from_formula(f"y ~ {right}", data)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


def test_too_many_new_rows(four_gb):
    data = numbers(2000, 1).assign(k=np.arange(2000) // 2)
    design = design_from_formula("y ~ C(k)", data)
    assert design.X.shape == (2000, 999)
    with pytest.raises(ValueError, match="fewer rows at a time"):
        design.new_rows({"k": np.zeros(10**6, int)}, [0])


def test_a_matrix_too_large_to_copy(four_gb):
    X = np.broadcast_to(np.int8(1), (100_000, 10_000))
    with pytest.raises(ValueError, match=r"8\.0 GB"):
        design_from_arrays(np.arange(100_000), X)


def test_the_estimate_admits_what_fits(four_gb):
    for rows, columns in [(500, 100_000), (100_000, 1000), (10**7, 40)]:
        memory.require_fit(rows, columns, "", "", spectrum=True)
    with pytest.raises(ValueError, match="a billion GB"):
        memory.require_fit(10, 10**400, "", "")


@pytest.mark.parametrize("term", ["poly(v0, Inf)", "bs(v0, df=Inf)", "cut(v0, NA)"])
def test_a_size_that_is_not_finite(term):
    with pytest.raises(ValueError, match="must be a whole number"):
        design_from_formula(f"y ~ {term}", numbers(20, 1))
