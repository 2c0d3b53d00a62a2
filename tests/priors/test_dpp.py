from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dppreg import DPP


def subsets(p):
    return [s for size in range(p + 1) for s in combinations(range(p), size)]


def test_the_papers_table():
    dpp = DPP([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    for subset in subsets(3):
        assert round(dpp.prob(subset), 3) == (0.030 if {0, 1} <= set(subset) else 0.157)


def test_a_diagonal_kernel_is_bernoulli_at_any_scale():
    odds = np.array([1e-30, 0.3 / 0.7, 1e30])
    dpp = DPP(np.diag(odds))
    assert_allclose(dpp.inclusion_probs(), [0, 0.3, 1], atol=1e-15)
    assert dpp.log_prob([0, 2]) == pytest.approx(np.log(1e-30 * 0.7))


@pytest.mark.parametrize("rank", [2, 5])
def test_against_determinants(rank):
    root = np.random.default_rng(rank).normal(size=(rank, 5))
    L = root.T @ root
    dpp, every = DPP(L), subsets(5)
    probs = np.array(
        [np.linalg.det(L[np.ix_(s, s)]) for s in map(list, every)]
    ) / np.linalg.det(L + np.eye(5))
    assert_allclose([dpp.prob(s) for s in every], probs, atol=1e-13)
    assert_allclose(
        dpp.inclusion_probs(), probs @ [[i in s for i in range(5)] for s in every]
    )
    draws = dpp.sample(6000, random_state=0)
    counts = np.array([Counter(draws)[s] for s in every])
    possible = probs > 1e-12
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], 6000 * probs[possible]).pvalue > 1e-3
    assert draws[0] == dpp.sample(random_state=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DPP([[1, 2, 3]]), "square"),
        (lambda: DPP([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: DPP([[1, 2], [2, 1]]), "semi-definite"),
        (lambda: DPP([[np.nan]]), "finite"),
        (lambda: DPP(np.eye(2)).prob([2]), "count from 0"),
        (lambda: DPP(np.eye(2)).prob([-1]), "count from 0"),
        (lambda: DPP(np.eye(2)).prob([0, 0]), "repeats"),
        (lambda: DPP(np.eye(2)).prob([True, False]), "by number"),
        (lambda: DPP(np.eye(2)).sample(-1), "size"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
