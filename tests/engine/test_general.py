"""The plain engines against brute force, and the tuned ones against them."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from brute import Brute, collinear, frame
from checks import PRIORS, assert_same_moments, assert_same_posterior, plainly
from numpy.testing import assert_allclose

from dppreg import datasets, dppselect
from dppreg.engine.general.listed import ListedPosterior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.problem import Problem
from dppreg.likelihoods.base import Likelihood
from dppreg.priors.correlation import Correlation
from dppreg.priors.kernels import Bernoulli
from dppreg.priors.space import build_space

X, Y = collinear(np.random.default_rng(3), 30, 6)
CRIME = datasets.load_uscrime()
GROUPED = "y ~ C(So) * Ineq + poly(Ed, 2) + Po1 * Prob + Po2 + M"
GIVEN = [
    {"g": 30.0, "w": 0.4, "sigma2": 1.1},
    {"g": "hyper-g", "w": "uniform", "sigma2": "jeffreys"},
]


@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.parametrize("prior", PRIORS)
def test_the_list_against_brute_force(prior, given):
    given = {**given, **PRIORS[prior]}
    res = plainly("y ~ .", frame(X, Y), prior, always="x3", max_size=4, **given)
    twin = Brute(X, Y, always=[2], max_size=4).posterior(prior, **given)
    for one in (res, pickle.loads(pickle.dumps(res))):
        assert isinstance(one._posterior, ListedPosterior)
        assert_same_posterior(one, twin, 1e-9)
        assert_same_moments(one.bma, twin.components(), 1e-8)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_tuned_enumerator_against_the_list(prior):
    given = {**GIVEN[1], **PRIORS[prior]}
    plain, tuned = (fit(GROUPED, CRIME, prior, **given) for fit in (plainly, dppselect))
    assert plain.summary("bma").as_text() == tuned.summary("bma").as_text()
    assert_allclose(
        plain.joint_inclusion_probs, tuned.joint_inclusion_probs, atol=1e-10
    )


def test_the_chain_against_the_list():
    given = {"prior": "dpp", "max_size": 6, **GIVEN[1]}
    exact = plainly(GROUPED, CRIME, **given)
    res = plainly(GROUPED, CRIME, method="mcmc", steps=20_000, random_state=0, **given)
    assert res.selected == exact.selected and res.diagnostics.mcse.max() < 0.03
    gaps = res.inclusion_probs - exact.inclusion_probs
    assert (gaps.abs() < 4 * res.diagnostics.mcse).all()
    assert_allclose(res.model_probs(3).post_prob, exact.model_probs(3).post_prob, 0.03)


def test_any_likelihood():
    class Doubling(Likelihood):
        """Each term doubles the evidence."""

        aliased = goodness = coefficients = None

        def log_evidences(self, models):
            return np.log(2) * np.array([len(model) for model in models])

    class Toy(Problem):
        def likelihood(self, hyper):
            return Doubling()

    toy = Toy(None, build_space([1, 1], [(), (0,)]), Bernoulli(Correlation(np.eye(2))))
    posterior = ListedPosterior(toy, Fitted(Hyper(1.0, 1.0, 0.0, 1.0)))
    assert_allclose(posterior.inclusion, [6 / 7, 4 / 7])
    assert posterior.log_evidence == pytest.approx(np.log(7 / 3))


def test_every_fit_works_without_the_compiler():
    code = """if True:
        from dppreg import datasets, dppselect
        hald = datasets.load_hald()
        for formula, options in [
            ("y ~ .", dict(prior="dpp", g="hyper-g", w=1)),
            ("y ~ x1 + x2 + x3", dict(prior="dpp")),
            ("x1 ~ x2 + x3", dict(family="poisson")),
            ("x1 ~ x2 + x3", dict(family="gamma")),
        ]:
            print(dppselect(formula, hald, **options).summary("bma"))"""
    plain, compiled = (
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | env,
            capture_output=True,
            text=True,
            check=True,
        )
        for env in ({"NUMBA_DISABLE_JIT": "1"}, {})
    )
    assert plain.stdout == compiled.stdout and plain.stdout.count("Intercept") == 4
    assert plain.stderr.count("NUMBA_DISABLE_JIT is set") == 1
