"""Designs, coefficients and predictions against R's; see r_reference.R."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dppreg.formula import design_from_formula

R = json.loads(Path(__file__).with_name("r_reference.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])


@pytest.fixture(params=R["cases"], ids=lambda case: case["formula"])
def case(request):
    return request.param


def build(case):
    return design_from_formula(
        case["formula"], DATA, weights=case.get("weights"), subset=case.get("subset")
    )


def test_model_matrix(case):
    design = build(case)
    assert design.index.tolist() == case["rows"]
    expected = np.array(case["X"]).reshape(-1, len(case["rows"])).T
    assert_allclose(design.X, expected, rtol=1e-11, atol=1e-12)
    owners = [t for t, term in enumerate(design.terms) for _ in term.columns]
    assert [design.term_index(label) for label in case["terms"]] == owners


def test_lm_and_predict(case):
    design = pickle.loads(pickle.dumps(build(case)))

    def with_intercept(X):
        return np.c_[np.ones(len(X)), X] if design.intercept else X

    X = with_intercept(design.X)
    y = design.y - (0 if design.offset is None else design.offset)
    root = np.ones(len(y)) if design.weights is None else np.sqrt(design.weights)
    size = np.abs(X).max(axis=0)
    beta = np.linalg.lstsq(X / size * root[:, None], y * root, rcond=None)[0] / size
    assert_allclose(beta, case["coefficients"], rtol=1e-8, atol=1e-30)

    new = design.new_rows(NEW, range(len(design.terms)))
    mean = with_intercept(new.X) @ beta + (0 if new.offset is None else new.offset)
    assert_allclose(mean, np.array(case["predictions"], dtype=float), rtol=1e-8)
