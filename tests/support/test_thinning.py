"""A systematic sample stands for its list."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.support.thinning import systematic, thin

RNG = np.random.default_rng(0)
WEIGHTS = {
    "skewed": RNG.lognormal(sigma=3, size=500),
    "sparse": RNG.dirichlet(np.full(500, 0.002)),
    "equal": np.full(500, 0.1),
    "one": np.eye(500)[7],
}


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("most", [1, 7, 100, 250, 499, 500, 900])
@pytest.mark.parametrize("least", [0.0, 1e-3])
def test_thinning_keeps_the_heavy_and_every_partial_sum(name, most, least):
    weights = WEIGHTS[name]
    kept, new, cutoff = thin(weights, most, least)
    assert len(kept) <= most and new.min() > 0
    assert new.sum() == pytest.approx(weights.sum())
    if not least:
        assert len(kept) == min(most, np.count_nonzero(weights))
    gaps = np.bincount(kept, new, 500) - weights
    assert not gaps[weights >= cutoff].any()
    assert np.abs(gaps.cumsum()).max() <= 0.5001 * new[gaps[kept] != 0].max(initial=0)


def test_each_is_kept_with_its_chance():
    chances = np.array([0.3, 2.0, 0.0, 0.55, 1.0, 0.9, 0.05])
    kept = [systematic(chances, start) for start in (np.arange(100) + 0.5) / 100]
    assert_allclose(np.bincount(np.concatenate(kept)) / 100, np.minimum(chances, 1))


def test_runs_with_their_own_starts_are_sampled_as_if_alone():
    rng = np.random.default_rng(1)
    runs, starts = 3 * rng.dirichlet(np.full(9, 50), size=40), rng.random(40)
    alone = [9 * i + systematic(runs[i], starts[i]) for i in range(40)]
    assert_array_equal(systematic(runs.ravel(), starts.repeat(9)), np.hstack(alone))
