"""Kernels give the same numbers as Python as they do compiled."""

import math
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from checks import quietly
from numpy.testing import assert_allclose, assert_array_equal

from dppreg.support import jit, lanes, uncompiled

SAMPLED = {"method": "mcmc", "steps": 8, "chains": 2, "random_state": 0}
FITS = {
    "estimated": ("y ~ a + b + c", {}),
    "aliased": ("y ~ a + copy + f", {"prior": "bernoulli", "inference": "bayes"}),
    "sampled": ("y ~ a * f + copy + b", {"inference": "bayes", **SAMPLED}),
    "counts": ("k ~ a + b", {"family": "poisson"}),
    "sampled events": ("y > 0 ~ a + b", {"family": "binomial", **SAMPLED}),
}


@pytest.mark.parametrize("name", FITS)
def test_a_whole_fit(name, monkeypatch):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(30, 4)), columns=list("abcy"))
    d = d.assign(y=d.y + d.a, k=rng.poisson(np.exp(d.a)), f=list("uvw") * 10, copy=d.a)
    formula, options = FITS[name]

    def numbers():
        res = quietly(formula, d, n_jobs=1, **options)
        return [*res.inclusion_probs, *res.bma.params, *res.bma.bse]

    expected = numbers()
    assert jit.obstacle() is None
    monkeypatch.setattr(jit, "ENABLED", False)
    assert_allclose(numbers(), expected, rtol=1e-8, atol=1e-12)


def test_arithmetic_does_not_raise():
    @jit.compiled
    def kernel(x):
        return 1 / x, math.log(x), math.sqrt(x - 1), math.exp(x + 1000)

    for found in (kernel(0.0), uncompiled.run(kernel, 0.0)):
        assert_array_equal(found, [np.inf, -np.inf, np.nan, np.inf])


def test_lanes_are_values():
    @jit.compiled
    def kernel(x):
        a = b = lanes.load(x, 0)
        a += 1.0
        lanes.store(x, 0, 5.0)
        return lanes.total(a), lanes.total(b)

    assert kernel(np.ones(8)) == uncompiled.run(kernel, np.ones(8)) == (16, 8)


def test_records_are_read_and_written_by_attribute():
    @jit.compiled
    def kernel(state):
        own = lanes.by_reference(state)
        own.first.size += own.every[1].size

    every = np.array([(1,), (2,)], [("size", np.int64)])
    uncompiled.run(kernel, namedtuple("State", "first every")(every[0], every))
    assert every["size"].tolist() == [3, 2]
