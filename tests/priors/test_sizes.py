import numpy as np
import pytest
from listing import correlation, space_of
from numpy.testing import assert_allclose
from scipy.special import betaln

from dppreg.priors.estimated import size_sums
from dppreg.priors.kernels import Bernoulli
from dppreg.priors.sizes import BetaW, size_weights
from dppreg.priors.space import log_binomials


@pytest.mark.parametrize(("count", "limit"), [(1, 1), (12, 12), (300, 300), (5000, 40)])
@pytest.mark.parametrize(
    ("a", "b"),
    [(1, 1), (0.5, 3), (1, 5000), (50, 1), (1e-6, 1e-6), (1e4, 1e4), (1e6, 2)],
)
def test_the_bernoulli_prior_is_the_beta_binomial_cut_off(count, limit, a, b):
    rng, sizes = np.random.default_rng(0), np.arange(limit + 1)
    kernel = Bernoulli(correlation(rng, 2, [1] * count))
    found = size_sums(space_of([1] * count, max_terms=limit), kernel, np.zeros(1), rng)
    wanted = betaln(a + sizes, b + count - sizes)
    wanted -= np.logaddexp.reduce(wanted + log_binomials(count, limit))
    assert_allclose(
        size_weights(found.sums(0.0), BetaW(a, b)), wanted, rtol=0, atol=1e-7
    )


@pytest.mark.parametrize(("a", "b"), [(1, 1), (60, 1)])
def test_an_estimate_allows_for_sizes_far_beyond_the_limit(a, b):
    rng, sizes = np.random.default_rng(0), np.arange(9)
    space = space_of([1] * 399 + [2], always=[0], max_columns=9)
    found = size_sums(
        space, Bernoulli(correlation(rng, 2, space.widths)), np.zeros(1), rng
    )
    log_a = size_weights(found.sums(0.0), BetaW(a, b))[1:]
    assert found.groups
    assert_allclose(
        np.diff(log_a), np.diff(betaln(a + sizes, b + 399 - sizes)), atol=1e-7
    )
