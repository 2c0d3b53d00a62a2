import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from listing import correlation, dense, listed, space_of
from numpy.testing import assert_allclose

from dppreg.priors.correlation import Correlation, KernelMatrix, Product
from dppreg.priors.estimated import size_sums
from dppreg.priors.kernels import Bernoulli, Geometric, Linear, Plain
from dppreg.priors.normaliser import closed_form
from dppreg.priors.symmetric import Symmetric

KERNELS = [(Bernoulli, 0), (Plain, 0), (Linear, 0.7), (Geometric, 1.6)]
LOG_W = np.array([-3.0, 0.2, 2.0])


@pytest.mark.parametrize("rows", [5, 20])
@pytest.mark.parametrize(("family", "shape"), KERNELS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_terms": 3},
        {"always": [1, 4], "max_terms": 6},
        {"odds": {0: 9, 3: 0.01, 7: 1e4}},
        {"odds": {0: 9, 2: 5}, "always": [2], "max_terms": 4},
        {"odds": dict.fromkeys(range(8), 3.0)},
        {"always": [0], "max_terms": 1},
    ],
)
def test_closed_forms_against_a_listing(rows, family, shape, options):
    kernel = family(correlation(np.random.default_rng(1), rows, [1] * 8))
    space, K = space_of([1] * 8, **options), dense(kernel, shape)
    closed, (sums, held) = closed_form(space, kernel.matrix(shape)), listed(space, K)
    assert_allclose(np.exp(closed.log_c()), sums, rtol=1e-9)
    whole = listed(space, K, limits=False)[0]
    assert_allclose(closed.log_z(LOG_W), np.log(np.polyval(whole[::-1], np.exp(LOG_W))))
    a = np.arange(1.0, len(sums) + 1)
    a /= a @ sums
    assert_allclose(closed.inclusion(np.log(a)), a @ held, atol=1e-10)


def test_inclusion_over_several_shapes():
    kernel = Linear(correlation(np.random.default_rng(2), 6, [1] * 8))
    space, shapes = space_of([1] * 8, max_terms=5), np.array([0, 0.3, 0.9, 1])
    exact = size_sums(space, kernel, shapes, np.random.default_rng(0))
    twins = [listed(space, dense(kernel, shape)) for shape in shapes]
    a = np.array([1 / (24 * sums) for sums, _ in twins])
    wanted = sum(row @ held for row, (_, held) in zip(a, twins, strict=True))
    assert exact.groups == 0
    assert_allclose(exact.inclusion(shapes, np.log(a)), wanted)


def test_polynomials_of_values_far_apart():
    values = [Fraction(10) ** power for power in range(120, -121, -20)]
    exact = [Fraction(1)] + [Fraction(0)] * 16
    for x in [*values, *[Fraction(1, 8)] * 3]:
        exact[1:] = [e + x * f for e, f in zip(exact[1:], exact, strict=False)]
    logs = Symmetric(np.array(values, dtype=float), 0.125, 3, 17).logs
    wanted = [math.log(e.numerator) - math.log(e.denominator) for e in exact]
    assert_allclose(logs, [*wanted, -np.inf], atol=1e-11)


def test_always_keeps_the_digits_of_an_ill_conditioned_kernel():
    """By Cauchy and Binet, a determinant is a sum in which nothing cancels."""
    rng = np.random.default_rng(3)
    V = np.linalg.qr(rng.normal(size=(7, 7)))[0]
    values = 10.0 ** -np.arange(0, 49, 7)
    space = space_of([1] * 7, always=[3])
    closed = closed_form(space, KernelMatrix(values, V, 0.0))
    sums = np.zeros(8)
    for model in space.models():
        for rows in map(list, combinations(range(7), len(model))):
            minor = np.linalg.det(V[np.ix_(rows, model)])
            sums[len(model)] += values[rows].prod() * minor**2
    assert_allclose(np.exp(closed.log_c()), sums, rtol=1e-10)


@pytest.mark.parametrize("rows", [160, 400])
@pytest.mark.parametrize(("family", "shape"), KERNELS[1:])
@pytest.mark.parametrize(
    "options", [{}, {"always": [5, 9]}, {"odds": {3: 20, 8: 0.1}, "always": [0]}]
)
def test_large_kernels_against_the_marginal_kernel(rows, family, shape, options):
    root = correlation(np.random.default_rng(4), rows, [1] * 220, 0.5).root
    kernel, space = (
        family(Correlation(root - root.mean(0))),
        space_of([1] * 220, **options),
    )
    assert isinstance(kernel.correlation.spectrum[1], Product) == (rows < 220)
    closed, w = closed_form(space, kernel.matrix(shape)), 0.3
    odds = np.sqrt([w * options.get("odds", {}).get(term, 1) for term in range(220)])
    optional = np.isin(range(220), space.optional)
    L = dense(kernel, shape) * odds * odds[:, None] + np.diag(optional)
    powers, log_z = np.arange(221) * np.log(w), np.linalg.slogdet(L)[1]
    assert np.logaddexp.reduce(closed.log_c() + powers) == pytest.approx(
        log_z, abs=1e-8
    )
    wanted = 1 - optional * np.diag(np.linalg.inv(L))
    assert_allclose(closed.inclusion(powers - log_z), wanted, atol=1e-9)


def test_a_tiny_eigenvalue_of_a_wide_matrix_is_kept_with_its_digits():
    rng = np.random.default_rng(5)
    singular = np.append(np.linspace(3, 1, 159), 1e-8)
    left, right = (np.linalg.qr(rng.normal(size=(n, 160)))[0] for n in (160, 300))
    values = Correlation(left * singular @ right.T).spectrum[0]
    assert_allclose(values, singular**2, rtol=1e-6)


def test_multiples_of_a_wide_matrix_share_its_root():
    kernel = Linear(correlation(np.random.default_rng(6), 160, [1] * 200))
    array, scales = kernel.matrix(0.49).factored
    assert array is kernel.correlation.root
    assert_allclose(scales, 0.7)
