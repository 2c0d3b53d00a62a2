"""Bands are levels, and a measurement with censored cells is an error."""

import numpy as np
import pandas as pd
import pytest

from dppreg.formula import design_from_formula


def design_of(levels):
    cells = pd.Series(levels * 4, dtype=object)
    return design_from_formula("y ~ x", {"y": np.arange(len(cells)), "x": cells})


@pytest.mark.parametrize(
    "levels",
    [
        ["<=60", ">60"],
        ["< 7.25", "≥ 7.25", "?"],
        ["<0,5", ">=0,5"],
        ["<-5", ">=-5"],
        ["<5%", ">5%", "unknown"],
        ["<$10,000", ">$10,000"],
        ["<18", "18-24", "65+"],
        ["<10", "10 to 20", ">20"],
        ["50-", "55-", "60-"],
        ["0", ">0"],
        ["0", "<5", ">=5"],
        ["0", "1", "2", "3+"],
        [0, 1, 2, "3 or more"],
        ["<5", "5", "6", "8", "9", "10+"],
        ["1st", "2nd", "3rd", *(f"{i}th" for i in range(4, 15))],
    ],
    ids=str,
)
def test_bands_are_levels(levels):
    assert len(design_of(levels).columns) == len(levels) - 1


@pytest.mark.parametrize(
    "levels",
    [
        ["<0.5", "0.7", "1.3"],
        ["<0.5"] * 20 + ["2"],
        ["<0.5", "1", "2", "3"],
        ["<2", ">100", "3", "17", "40"],
        [*map(str, range(18, 90)), "90+"],
        ["1", "2", "3", "4", "2-3"],
        ["1", "2", "3", "?"],
        ["<0,5", "0,7", "1,3"],
        ["1e-5", "2E-03", "3.5e-4"],
        ["<5 mg", *(f"{i} mg" for i in range(5, 25))],
        [f"<{i / 10}" for i in range(40)],
    ],
    ids=lambda levels: str(levels[:3]),
)
def test_a_measurement_is_not(levels):
    with pytest.raises(ValueError, match="mostly numbers"):
        design_of(levels)
