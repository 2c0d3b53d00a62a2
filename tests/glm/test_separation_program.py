"""Separation, against one plain linear program for each row and coefficient."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dppreg.families.binomial import Binomial, CLogLogBinomial, ProbitBinomial
from dppreg.families.counts import Poisson
from dppreg.families.gamma import Gamma
from dppreg.likelihoods.laplace import separation
from dppreg.likelihoods.laplace.loss import RowLoss
from dppreg.likelihoods.laplace.separation import separate


def can_rise(Z, sides, aims):
    A, level = (Z * sides[:, None])[sides != 0], Z[sides == 0]
    zeros = np.zeros(len(A)), np.zeros(len(level))
    tops = (linprog(-aim, -A, zeros[0], level, zeros[1], (-1, 1)) for aim in aims)
    return [-top.fun > 1e-7 for top in tops]


def small_table(seed):
    rng = np.random.default_rng(seed)
    while True:
        Z = np.column_stack([np.ones(12), rng.integers(-1, 2, (12, 3))])
        Z[:, 3] = rng.random(12) < 0.2
        if np.linalg.matrix_rank(Z) == 4:
            events = Z[:, 1] + rng.normal(size=12) > 0
            return Z, np.where(events, seed % 3 > 0, -1)


@pytest.mark.parametrize("seed", range(24))
def test_rows_and_signs_are_those_of_the_definition(seed, monkeypatch):
    Z, sides = small_table(seed)
    rows = can_rise(Z, sides, Z * sides[:, None])
    signs = [can_rise(Z, sides, way * np.eye(4)) for way in (-1, 1)]
    for _ in range(2):
        found = separate(Z * [1, 1e-9, 1e12, 3], sides)
        assert found.rows.tolist() == rows
        assert [way.tolist() for way in found.unbounded] == signs
        assert found.columns.tolist() == np.any(signs, axis=0).tolist()
        monkeypatch.setattr(separation, "_overlapping", separation._by_program)


@pytest.mark.parametrize("far", [1e3, 1e8, 1e12])
@pytest.mark.parametrize("centred", [False, True])
def test_one_far_row_is_not_separation(far, centred):
    rng = np.random.default_rng(0)
    x = np.r_[far, rng.normal(size=200)]
    sides = np.where(x + rng.logistic(size=201) > 0, 1, -1)
    Z = np.column_stack([np.ones(201), x - centred * x.mean()])
    assert not separate(Z, sides)
    assert separate(Z, np.where(x > 0, 1, -1)).rows.all()


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 0, -1e-6, -1e-2])
def test_a_narrow_gap_is_told_from_a_tie_and_an_overlap(gap):
    x = np.r_[np.linspace(-3, 0.3, 30), np.linspace(0.3 + gap, 2, 20)]
    found = separate(np.column_stack([np.ones(50), x]), np.repeat([-1, 1], [30, 20]))
    assert found.rows.sum() == {1: 50, 0: 48, -1: 0}[np.sign(gap)]


def test_an_aliased_column_takes_no_part():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=100), np.arange(100) < 10
    sides = np.where(group, -1, rng.choice([-1, 1], 100))
    found = separate(np.column_stack([np.ones(100), x, 2 * x, group]), sides)
    assert found.columns.tolist() == [False, False, False, True]
    assert (found.rows == group).all()


@pytest.mark.parametrize(
    ("family", "y", "sides"),
    [
        (Binomial(), [0, 0.5, 1], [-1, 0, 1]),
        (ProbitBinomial(), [0, 0.5, 1], [-1, 0, 1]),
        (CLogLogBinomial(), [0, 0.5, 1], [-1, 0, 1]),
        (Poisson(), [0, 1, 1e9], [-1, 0, 0]),
        (Gamma(1.0), [1e-9, 1, 1e9], [0, 0, 0]),
    ],
)
def test_the_sides_of_each_family(family, y, sides):
    y, weights = np.array(y), np.full(3, 2.0)
    plain = RowLoss(family.log_likelihood, family.information, y, weights)
    assert plain.sides().tolist() == family.loss(y, weights).sides().tolist() == sides
