"""Estimated sums against a listing of every model, or against closed forms."""

from itertools import combinations
from math import comb

import numpy as np
import pytest
from listing import correlation, dense, listed, space_of
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.priors import particles
from dppreg.priors.estimated import Estimate, size_sums
from dppreg.priors.kernels import Bernoulli, Geometric, Linear, Plain
from dppreg.priors.normaliser import ClosedForm

WIDTHS = [3, 1, 2, 1, 3, 2, 1, 4]
PARENTS = {4: (0, 1), 5: (1, 2), 6: (1,), 7: (0, 1, 2, 4, 5)}
LOG_W = np.array([-3.0, -1.0, 0.5])


def estimate(space, kernel, shapes, seed=0, reach=None, seconds=3.0):
    rng = np.random.default_rng(seed)
    return Estimate(space, kernel, np.array(shapes, float), rng, reach, seconds)


@pytest.mark.parametrize("rows", [11, 40])
@pytest.mark.parametrize(
    ("family", "shape"), [(Bernoulli, 0), (Plain, 0), (Linear, 0.7), (Geometric, 1.6)]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"parents": PARENTS},
        {"max_columns": 7, "odds": {0: 9, 3: 0.01}},
        {"parents": PARENTS, "always": [2], "max_terms": 4, "odds": {2: 3, 6: 5}},
        {"always": [0, 7], "max_terms": 2},
    ],
)
def test_few_models_are_summed_exactly(rows, family, shape, options):
    kernel = family(correlation(np.random.default_rng(1), rows, WIDTHS))
    space, K = space_of(WIDTHS, **options), dense(kernel, shape)
    found, (sums, held) = estimate(space, kernel, [shape]), listed(space, K)
    assert_allclose(np.exp(found.sums(shape).log_c), sums, rtol=1e-8)
    a = np.arange(1.0, len(sums) + 1)
    a /= a @ sums
    assert_allclose(
        found.inclusion(np.array([shape]), np.log(a)[None]), a @ held, atol=1e-9
    )
    if (log_z := found.sums(shape).log_z) is not None and space.spare_terms:
        whole = listed(space, K, limits=False)[0]
        assert_allclose(log_z(LOG_W), np.log(np.polyval(whole[::-1], np.exp(LOG_W))))


@pytest.mark.parametrize("rows", [11, 18, 40])
@pytest.mark.parametrize("family", [Linear, Geometric])
def test_between_the_anchors(rows, family):
    kernel = family(correlation(np.random.default_rng(2), rows, WIDTHS))
    space, grid = space_of(WIDTHS), kernel.grid()
    found = size_sums(space, kernel, grid, np.random.default_rng(0))
    for shape in grid[-1] * np.array([0, 1e-7, 0.04, 0.2, 0.55, 0.8, 0.97, 0.9999, 1]):
        with np.errstate(divide="ignore"):
            exact = np.log(listed(space, dense(kernel, shape))[0][:7])
        assert_allclose(found.sums(shape).log_c[:7], exact, atol=0.03)


@pytest.mark.parametrize("all_columns", [400, 0])
def test_thinning_has_no_bias_and_the_groups_show_its_error(all_columns, monkeypatch):
    monkeypatch.setattr(particles, "_ALL_COLUMNS", all_columns)
    widths = [*WIDTHS, 2, 3, 1, 2, 3]
    kernel = Linear(correlation(np.random.default_rng(3), 40, widths))
    space = space_of(widths, PARENTS, {9: 4.0}, max_columns=20)
    sums = listed(space, dense(kernel, 0.9))[0][3:9]
    ratios, variances = [], []
    for seed in range(40):
        found = estimate(space, kernel, [0.9], seed, seconds=0)
        ratios.append(np.exp(found.sums(0.9).log_c[3:9]) / sums)
        parts = [found.sums(0.9, group).log_c[3:9] for group in range(found.groups)]
        variances.append((found.groups - 1) * np.var(parts, axis=0))
    errors = np.std(ratios, axis=0)
    assert (errors > 1e-3).all() and (errors < 0.25).all()
    assert (abs(np.mean(ratios, axis=0) - 1) < 4 * errors / np.sqrt(40)).all()
    assert_allclose(np.sqrt(np.mean(variances, axis=0)), errors, rtol=0.4)


def test_a_seed_fixes_the_estimate_and_refining_improves_it():
    widths = [2, 3] * 6
    kernel, space = (
        Plain(correlation(np.random.default_rng(4), 50, widths)),
        space_of(widths),
    )
    exact = np.log(listed(space, dense(kernel, 0))[0])
    found, again = (estimate(space, kernel, [0], seconds=0) for _ in range(2))
    first = found.sums(0).log_c
    assert_array_equal(first, again.sums(0).log_c)
    for _ in range(5):
        found.refine()
    assert abs(found.sums(0).log_c - exact).max() < abs(first - exact).max() / 2
    assert found.seconds == pytest.approx(32 * again.seconds)


def test_counts_of_all_pairs():
    pairs = dict(enumerate(combinations(range(10), 2), 10))
    kernel = Bernoulli(correlation(np.random.default_rng(5), 5, [1] * 55))
    exact = [
        sum(comb(10, m) * comb(comb(m, 2), size - m) for m in range(min(size, 10) + 1))
        for size in range(56)
    ]
    found = estimate(space_of([1] * 55, pairs), kernel, [0])
    assert_allclose(found.sums(0).log_c, np.log(np.array(exact, float)), atol=0.06)


@pytest.mark.parametrize("always", [[], [7]])
@pytest.mark.parametrize(
    ("family", "shape"), [(Linear, 0.6), (Plain, 0), (Geometric, 2)]
)
def test_many_markers_and_two_factors(family, shape, always):
    """Each choice of factors has a closed form, as if they were in `always`."""
    widths = [1] * 300 + [6, 3]
    kernel = family(correlation(np.random.default_rng(6), 160, widths, 0.7))
    space = space_of(widths, always=always, max_columns=60)
    sums, held = np.zeros(61), np.zeros((61, 302))
    for factors in [], [300], [301], [300, 301]:
        given = space_of(widths, always=always + factors, max_columns=60)
        closed = ClosedForm(given.within(range(300)), kernel.matrix(shape))
        log_c = closed.log_c()
        sums[: len(log_c)] += np.exp(log_c)
        held[20] += closed.inclusion(
            np.where(np.arange(len(log_c)) == 20, -log_c, -np.inf)
        ) * np.exp(log_c[20])
    found = estimate(space, kernel, [shape])
    assert_allclose(found.sums(shape).log_c[1:], np.log(sums[1:]), atol=0.02)
    log_a = np.where(np.arange(61) == 20, -found.sums(shape).log_c[20], -np.inf)
    probs = found.inclusion(np.array([shape]), log_a[None])
    wanted = held[20] / sums[20]
    assert_allclose(probs[300:], wanted[300:], atol=0.003)
    # A marker's probability leaves out that a factor repels its neighbours.
    assert_allclose(probs[:300], wanted[:300], atol=0.02)
    assert probs.sum() == pytest.approx(20)


@pytest.mark.parametrize("odd", [3, 500])
def test_many_markers_with_odds(odd):
    rng = np.random.default_rng(7)
    kernel = Linear(correlation(rng, 160, [1] * 500))
    space = space_of(
        [1] * 500, odds=dict(enumerate(rng.lognormal(0, 1.5, odd))), max_terms=40
    )
    found = size_sums(space, kernel, np.array([0.6]), rng)
    closed = ClosedForm(space, kernel.matrix(0.6))
    assert found.groups
    assert_allclose(found.sums(0.6).log_c, closed.log_c(), atol=0.05)
    log_a = -closed.log_c() - np.log(41)
    probs = found.inclusion(np.array([0.6]), log_a[None])
    # With many unequal odds, the eigenvectors are only roughly those of the prior.
    assert_allclose(probs, closed.inclusion(log_a), rtol=0.25 if odd > 3 else 0.03)


def test_sizes_within_the_reach_do_not_depend_on_the_rest():
    widths = [2] * 60
    kernel, space = (
        Linear(correlation(np.random.default_rng(8), 300, widths, 0.5)),
        space_of(widths),
    )
    near, whole = (estimate(space, kernel, [0.5], reach=reach) for reach in (8, None))
    logs = near.sums(0.5).log_c
    assert np.isfinite(logs).all() and len(logs) == 61
    assert_allclose(logs[:20], whole.sums(0.5).log_c[:20], atol=0.05)
    probs = near.inclusion(np.array([0.5]), -logs[None] - np.log(61))
    assert probs.sum() == pytest.approx(30)
