"""The sampler's factors, normaliser and diagnostics, each by itself."""

import mpmath
import numpy as np
import pytest
from brute import Brute, collinear
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import logsumexp

from dppreg.engine.diagnostics import split_rhat, standard_errors
from dppreg.engine.hyper import Hyper
from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.chains import Bench, Chains
from dppreg.engine.sampler.layout import Record, new_walker
from dppreg.engine.sampler.prior import Normaliser
from dppreg.engine.sampler.sweeps import run
from dppreg.engine.sampler.target import Targets
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.reduced import reduce_rows
from dppreg.priors.correlation import Correlation
from dppreg.priors.hyperprior import named
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import build_space, log_binomials
from dppreg.priors.terms import orthonormal_terms


def bench_for(X, y, prior, widths=None, parents=None, max_terms=None):
    widths = widths or [1] * X.shape[1]
    (data,), unit = reduce_rows(X, y[:, None], None, True)
    root = orthonormal_terms(unit, widths, [()] * len(widths), True)[0]
    space = build_space(widths, parents or [()] * len(widths), (), max_terms)
    problem = Problem(data, space, named(Kernel)[prior](Correlation(root)))
    return Bench(Targets(problem), Runner(1, False), np.random.default_rng(0))


def test_updated_factors_stay_accurate_when_the_kernel_has_condition_1e36():
    rng = np.random.default_rng(0)
    rotations = [np.linalg.qr(rng.normal(size=(n, 12)))[0] for n in (40, 12)]
    X = rotations[0] * np.logspace(0, -6, 12) @ rotations[1]
    bench = bench_for(X, rng.normal(size=40), "gdpp")
    targets, root = bench.targets, bench.targets.problem.kernel.matrix(3.0).root
    # These weights undo the determinants' decline, so that all sizes are visited.
    log_a = -np.append(0, np.cumsum(np.log((root**2).sum(axis=1))))
    density = targets.prior(3.0, log_a)
    tuning, sweeps = Chains.empty(bench, 1).tuning._replace(length=201), 64
    walker = new_walker(density, tuning, np.zeros((1, 12), dtype=np.uint8), 0)
    record = Record(
        np.zeros(12 * sweeps, dtype=np.int32), np.zeros(sweeps + 1, dtype=np.int64),
        np.zeros(sweeps, dtype=np.int64), np.zeros((sweeps, 1)), np.zeros((1, 12)),
        np.zeros((3, 13)),
    )  # fmt: skip
    rungs = np.zeros(1, dtype=np.int64)
    run(density, tuning, walker, rungs, record, np.zeros((3, 13)), 0, sweeps, np.inf)
    models = Models(record.terms, record.ends)
    assert models.sizes.max() >= 10
    with mpmath.workdps(100):
        parts = [
            mpmath.matrix(root[:, m].tolist()) if m else None
            for m in map(list, models.tuples())
        ]
        truth = [
            0.0 if B is None else float(mpmath.log(mpmath.det(B.T * B))) for B in parts
        ]
    assert_allclose(record.energies[:, 0] - log_a[models.sizes], truth, atol=1e-7)
    assert_allclose(targets.log_dets(models, 3.0), truth, atol=1e-7)


def test_sampled_normaliser_at_and_near_the_shape_of_its_chains():
    X, y = collinear(np.random.default_rng(0), 40, 11)
    terms = [[0], [1, 2], [3], [4], [5, 6, 7], [8], [9, 10]]
    parents = [(), (), (), (), (), (0, 2), (1, 3)]
    brute = Brute(X, y, terms, parents=dict(enumerate(parents)))
    bench = bench_for(X, y, "gdpp", [len(t) for t in terms], parents)
    normaliser = Normaliser(bench, Hyper(1.0, None, None, 1.0))
    normaliser.prepare(1.5, 7)
    for shape in 1.5, 1.8:
        logs = brute.log_dets("gdpp", shape)
        truth = [logsumexp(logs[brute.size == s]) for s in range(8)]
        assert_allclose(normaliser.log_c(shape), truth, atol=0.01)


def test_sampled_normaliser_where_no_model_is_drawn_twice():
    # Thirty parents with a child each: c is the coefficients of (1 + w + w^2)^30.
    X, y = collinear(np.random.default_rng(0), 70, 60)
    bench = bench_for(
        X, y, "bernoulli", None, [()] * 30 + [(j,) for j in range(30)], 20
    )
    normaliser = Normaliser(bench, Hyper(1.0, None, 0.0, 1.0))
    truth = np.log(np.polynomial.polynomial.polypow([1, 1, 1], 30)[:21])
    normaliser.prepare(0.0, 20)
    assert np.abs(truth - log_binomials(60, 20)).max() > 5
    assert_allclose(np.diff(normaliser.log_c(0.0)), np.diff(truth), atol=0.06)


@pytest.mark.parametrize("phi", [0.0, 0.9, 0.98])
def test_errors_of_an_autoregression(phi):
    noise = np.random.default_rng(0).normal(size=(4, 3000, 200))
    series = lfilter([1], [1, -phi], noise, axis=1)[:, 470:]
    sums = np.add.reduceat(series, np.arange(0, 2530, 50), axis=1)  # the last is short
    errors = standard_errors(sums, 50, 2530)
    truth = 1 / (1 - phi) / np.sqrt(4 * 2530)
    assert np.sqrt((errors**2).mean()) == pytest.approx(truth, rel=0.1)


def test_chains_that_are_stuck_apart_count_as_one_draw_each():
    sums = np.zeros((4, 32, 2))
    sums[:2, :, 0], sums[:, :, 1] = 10, 5
    errors, rhat = standard_errors(sums, 10, 320), split_rhat(sums, 10, 320)
    assert errors[0] == pytest.approx(np.std([1, 1, 0, 0], ddof=1) / 2)
    assert errors[1] == 0 and rhat[0] > 100 and rhat[1] == 1
