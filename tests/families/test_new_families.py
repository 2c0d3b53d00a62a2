"""Families that are defined here, with no change to the package."""

from dataclasses import dataclass

import numpy as np
import pytest
from glm_twin import NumericalTwin, simulate, simulate_other
from numpy.testing import assert_allclose
from scipy import special, stats

import dppreg
from dppreg import dppselect
from dppreg.families import links
from dppreg.families.binomial import Binomial
from dppreg.families.counts import Poisson
from dppreg.families.glm import Glm, refuse
from dppreg.likelihoods.laplace.loss import Derivatives, Loss

GIVEN = {"g": 30, "w": 0.7, "theta": 0.8}


class Rayleigh(Glm):
    """A length, such as a wind speed, with its mean on the log scale."""

    name, label, link = "rayleigh", "Rayleigh", links.Log()

    def log_likelihood(self, y, eta):
        square = np.pi / 4 * np.exp(np.minimum(2 * (np.log(y) - eta), 300))
        return -2 * eta - square, 2 * square - 2, 4 * square

    def information(self, eta):
        return np.full(eta.shape, 4.0)

    def variance(self, mu):
        return (4 / np.pi - 1) * mu**2

    def below(self, total, mu, trials):
        return -np.expm1(-np.pi / 4 * (np.maximum(total, 0) / mu) ** 2)

    def check(self, design):
        refuse(design, design.y <= 0, "is not positive", "A length is.")


class RayleighTwin(NumericalTwin):
    def mean(self, eta):
        return np.exp(eta)

    def information(self, eta):
        return np.full(len(eta), 4.0)

    def by_row(self, eta):
        return stats.rayleigh.logpdf(self.y, scale=np.exp(eta) * np.sqrt(2 / np.pi))


def assert_matches(res, twin):
    models, probs, log_evidence = twin.posterior(*GIVEN.values())
    assert res.log_evidence == pytest.approx(log_evidence, abs=1e-6)
    assert_allclose(res.model_probs().post_prob, np.sort(probs)[::-1], rtol=1e-5)
    weight, mean, cov, _ = twin.mixture(models, probs, GIVEN["g"])
    assert_allclose(res.params, weight @ mean, atol=1e-6)
    best = probs.argmax()
    held = np.ix_(*[cov[best].diagonal() > 0] * 2)
    assert_allclose(res.hpm.cov_params().to_numpy()[held], cov[best][held], atol=1e-6)


def test_one_small_class_is_a_whole_family(tmp_path):
    data, formula = simulate("poisson"), "y ~ a + b + c"
    data["y"] = np.random.default_rng(1).rayleigh(np.exp(0.2 * data.a))
    res = dppselect(formula, data, family="rayleigh", **GIVEN)
    terms = [data.a, data.b, data.c]
    assert_matches(res, RayleighTwin("rayleigh", data.y, np.ones((90, 1)), terms))
    sampled = dppselect(
        formula, data, family=Rayleigh(), method="mcmc", random_state=0, **GIVEN
    )
    assert sampled.method == "mcmc"
    assert_allclose(sampled.inclusion_probs, res.inclusion_probs, atol=0.04)
    assert (
        "Rayleigh, log link"
        in dppselect(formula, data, family="rayleigh").summary().as_text()
    )
    table = res.get_prediction().summary_frame(0.5)
    assert data.y.between(
        table.obs_ci_lower, table.obs_ci_upper
    ).mean() == pytest.approx(0.5, abs=0.15)
    res.save(tmp_path / "fit")
    assert_allclose(dppreg.load(tmp_path / "fit").predict(data), table["mean"])
    with pytest.raises(ValueError, match="statsmodels has no model"):
        res.to_statsmodels()
    with pytest.raises(ValueError, match="A length is"):
        dppselect("a ~ b", data, family="rayleigh")


class OtherLink(Binomial):
    name, link = "other link", links.Probit()


class OtherFormula(Binomial):
    """Every row counts twice."""

    name = "other formula"

    def log_likelihood(self, y, eta):
        return tuple(2 * part for part in super().log_likelihood(y, eta))

    def information(self, eta):
        return 2 * super().information(eta)


@pytest.mark.parametrize(
    ("family", "same"),
    [
        (OtherLink(), {"family": "probit"}),
        (OtherFormula(), {"family": "binomial", "weights": "2 + 0 * a"}),
    ],
)
def test_a_subclass_does_not_get_the_compiled_logit(family, same):
    data = simulate_other("probit")
    res, wanted, logit = (
        dppselect("y ~ a + c", data, **options, **GIVEN)
        for options in ({"family": family}, same, {"family": "binomial"})
    )
    assert_allclose(res.params, wanted.params, atol=1e-6)
    assert_allclose(res.bse, wanted.bse, atol=1e-6)
    assert abs(res.bse.a / logit.bse.a - 1) > 0.1


def test_a_subclass_needs_a_name_of_its_own():
    class Nameless(Binomial):
        link = links.Probit()

    with pytest.raises(ValueError, match="needs a `name` of its own"):
        dppselect("y ~ a", simulate("binomial"), family=Nameless())


def in_threes(values):
    """The sum over each three rows that follow one another."""
    return values.reshape(*values.shape[:-1], -1, 3).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class FrailtyLoss(Loss):
    """Poisson counts, of which each three share a gamma factor of shape 2."""

    y: np.ndarray

    def at(self, eta):
        e, totals = np.exp(np.minimum(eta, 300)), in_threes(self.y) + 2
        shares = e / (in_threes(e) + 2).repeat(3, -1)
        means = shares * totals.repeat(3)

        def coupling(Z):
            within = in_threes(Z * shares[..., None, :])
            return within * totals @ within.swapaxes(-1, -2)

        log = eta @ self.y - np.log(in_threes(e) + 2) @ totals
        return Derivatives(log, self.y - means, means, coupling)

    def sides(self):
        return -1 * (self.y == 0)


class Frailty(Poisson):
    name = "frailty"

    def loss(self, y, weights):
        return FrailtyLoss(y)

    def notes(self, design, names, request, posterior):
        return []


class FrailtyTwin(NumericalTwin):
    """A negative binomial total, shared out by a multinomial."""

    def mean(self, eta):
        return np.exp(eta)

    information = mean

    def log_likelihood(self, eta):
        means, totals = in_threes(np.exp(eta)), in_threes(self.y)
        shares = special.xlogy(self.y, np.exp(eta) / means.repeat(3, -1))
        return stats.nbinom.logpmf(totals, 2, 2 / (2 + means)).sum(-1) + shares.sum(-1)

    def derivatives(self, eta, Z):
        sizes = np.abs(Z).max(axis=0) / 2e-3
        steps, f = (Z / sizes).T, self.log_likelihood
        slopes = f(eta + steps / 10) - f(eta - steps / 10)
        plus, minus = steps[:, None] + steps, steps[:, None] - steps
        H = f(eta + minus) + f(eta - minus) - f(eta + plus) - f(eta - plus)
        return 5 * slopes * sizes, H * np.outer(sizes, sizes) / 4


def test_a_curvature_that_is_not_diagonal():
    data, rng = simulate("poisson"), np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(0.3 * data.a + 1) * rng.gamma(2, 0.5, 30).repeat(3))
    res = dppselect("y ~ a + c", data, family="frailty", **GIVEN)
    assert_matches(
        res, FrailtyTwin("frailty", data.y, np.ones((90, 1)), [data.a, data.c])
    )
    sampled = dppselect(
        "y ~ a + c", data, family="frailty", method="mcmc", random_state=0, **GIVEN
    )
    assert_allclose(sampled.inclusion_probs, res.inclusion_probs, atol=0.04)
