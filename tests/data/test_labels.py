"""Row labels saved under one pandas open under another."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas import offsets
from pandas.testing import assert_index_equal

from dppreg.data.labels import index_from_state, index_to_state


def check(index, spelling):
    state = {**index_to_state(index), "freq": spelling}
    nested = index_to_state(pd.MultiIndex.from_arrays([index, range(3)]))
    nested["levels"][0]["freq"] = spelling
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loaded = index_from_state(state)
        assert_index_equal(index_from_state(nested).get_level_values(0), index)
    assert_index_equal(loaded, index)
    assert loaded.freq == index.freq


CLOCK = [
    (offsets.Hour(), "H", "h"),
    (offsets.Minute(15), "15T", "15min"),
    (offsets.Second(), "S", "s"),
    (offsets.Milli(2), "2L", "2ms"),
    (offsets.Micro(), "U", "us"),
    (offsets.Nano(), "N", "ns"),
    (offsets.Day(), "D", "D"),
    (offsets.Week(weekday=5), "W-SAT", "W-SAT"),
]


@pytest.mark.parametrize(
    ("freq", "old", "new"),
    [
        *CLOCK,
        (offsets.YearEnd(), "A-DEC", "Y-DEC"),
        (offsets.YearEnd(2, month=4), "2A-APR", "2Y-APR"),
        (offsets.QuarterEnd(startingMonth=3), "Q-MAR", "Q-MAR"),
        (offsets.MonthEnd(3), "3M", "3M"),
    ],
)
def test_periods(freq, old, new):
    for spelling in (old, new):
        check(pd.period_range("2020-01-01", periods=3, freq=freq), spelling)


@pytest.mark.parametrize(
    ("freq", "old", "new"),
    [
        *CLOCK,
        (offsets.YearEnd(), "A-DEC", "YE-DEC"),
        (offsets.YearBegin(month=8), "AS-AUG", "YS-AUG"),
        (offsets.BYearEnd(), "BA-DEC", "BYE-DEC"),
        (offsets.BYearBegin(), "BAS-JAN", "BYS-JAN"),
        (offsets.QuarterEnd(2, startingMonth=12), "2Q-DEC", "2QE-DEC"),
        (offsets.BQuarterEnd(startingMonth=12), "BQ-DEC", "BQE-DEC"),
        (offsets.MonthEnd(), "M", "ME"),
        (offsets.MonthBegin(), "MS", "MS"),
        (offsets.BMonthEnd(), "BM", "BME"),
        (offsets.SemiMonthEnd(), "SM-15", "SME-15"),
        (offsets.BusinessHour(), "BH", "bh"),
    ],
)
def test_dates(freq, old, new):
    index = pd.date_range(np.datetime64("2020-01-01", "ns"), periods=3, freq=freq)
    for spelling in (old, new):
        check(index, spelling)
