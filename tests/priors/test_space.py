from itertools import combinations
from math import comb

import numpy as np
import pytest

from dppreg.engine.exact.plan import Plan
from dppreg.priors.space import build_space


def all_pairs(mains, **limits):
    pairs = list(combinations(range(mains), 2))
    return build_space([1] * (mains + len(pairs)), [()] * mains + pairs, **limits)


@pytest.mark.parametrize("mains", [3, 4, 7, 10, 14])
def test_the_count_under_heredity(mains):
    exact = sum(comb(mains, m) * 2 ** comb(m, 2) for m in range(mains + 1))
    space = all_pairs(mains)
    assert space.count_is_exact or mains > 7
    tolerance = 1e-9 if space.count_is_exact else 0.25
    assert space.log_count == pytest.approx(np.log(float(exact)), abs=tolerance)


@pytest.mark.parametrize(
    "limits", [{}, {"max_terms": 4}, {"always": [5]}, {"max_columns": 5}]
)
def test_the_listing_visits_each_allowed_model_once_and_no_other(limits):
    space = all_pairs(4, **limits)
    plan = Plan(space, (), 10)
    heads = np.concatenate(
        [batch for span in plan.spans(1000) for batch in plan.heads(span, 3)]
    )
    allowed = [
        m
        for size in range(11)
        for m in combinations(range(10), size)
        if space.allows(m)
    ]
    assert sorted(plan.models(heads, np.zeros(len(heads), int))) == sorted(allowed)
