"""Simulation-based calibration, on a small run of the benchmark's own code."""

import runpy
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[1] / "benchmarks" / "calibration.py"


@pytest.mark.parametrize(("method", "count"), [("exact", 100), ("mcmc", 25)])
def test_data_from_the_prior(method, count, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    terms, covered = runpy.run_path(str(SCRIPT))["calibration"](method, count, seed=0)
    data_sets = np.arange(len(terms)) * count // len(terms)
    for chosen in (terms.prob < 0.3, terms.prob.between(0.3, 0.9), terms.prob > 0.9):
        # Terms of one data set are dependent, so they are summed first.
        gaps = ((terms.real - terms.prob) * chosen).groupby(data_sets).sum()
        least = np.sqrt((terms.prob * (1 - terms.prob))[chosen].sum()) / count
        assert abs(gaps.mean()) < 4 * max(gaps.sem(), least)
    assert (covered.mean() > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / count)).all()
