"""Generalised linear models by brute force, from their definition and SciPy's densities."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special, stats


def simulate(family, n=90, seed=0, dispersion=0.6):
    """Three correlated measurements, a factor and an exposure."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, n)) + rng.normal(size=n)
    data = pd.DataFrame({"a": a, "b": 50 + 10 * b, "c": c, "t": rng.uniform(1, 3, n)})
    data["f"] = rng.choice(["u", "v", "w"], n)
    eta = 0.5 * a - 0.25 * c + 0.5 * (data.f == "v").to_numpy()
    if family == "binomial":
        return data.assign(y=1 * (rng.random(n) < special.expit(1.5 * eta)))
    frailty = rng.gamma(1 / dispersion, dispersion, n) if family == "negbin" else 1
    return data.assign(y=rng.poisson(data.t * np.exp(eta) * frailty))


def log_prior_of_g(name, g, n, coefficients):
    if name == "zellner-siow":
        return stats.invgamma.logpdf(g, 0.5, scale=n / 2)
    if name == "robust":
        return np.log(0.5 * np.sqrt((1 + n) / coefficients) * (1 + g) ** -1.5)
    scale = n if name == "hyper-g/n" else 1
    return np.log(0.5 / scale * (1 + g / scale) ** -1.5)


class Twin:
    """`flat` has the columns with a flat prior, and `terms` each term's columns."""

    def __init__(self, family, y, flat, terms, offset=0.0, dispersion=0.0):
        self.family, self.y, self.d = family, np.asarray(y, float), dispersion
        self.flat, self.offset = np.asarray(flat, float), np.asarray(offset)
        self.n, self.r = self.flat.shape
        zero = np.zeros((self.r, self.r))
        self.null, theta, _ = self.laplace(self.flat, zero)
        mu = self.mean(self.offset + self.flat @ theta)
        self.W = mu * (1 - mu) if family == "binomial" else mu / (1 + dispersion * mu)
        self.terms = [np.reshape(np.asarray(t, float), (self.n, -1)) for t in terms]

    def mean(self, eta):
        return special.expit(eta) if self.family == "binomial" else np.exp(eta)

    def log_likelihood(self, eta):
        if self.family == "binomial":
            return special.log_expit((2 * self.y - 1) * eta).sum(axis=-1)
        if self.family == "poisson":
            return stats.poisson.logpmf(self.y, np.exp(eta)).sum(axis=-1)
        p = 1 / (1 + self.d * np.exp(eta))
        return stats.nbinom.logpmf(self.y, 1 / self.d, p).sum(axis=-1)

    def laplace(self, Z, precision, theta=None):
        theta = np.zeros(Z.shape[1]) if theta is None else theta
        for _ in range(500):
            mu = self.mean(eta := self.offset + Z @ theta)
            slope, curve = self.y - mu, mu * (1 - mu)
            if self.family != "binomial":
                slope = slope / (1 + self.d * mu)
                curve = mu * (1 + self.d * self.y) / (1 + self.d * mu) ** 2
            H = Z.T * curve @ Z + precision
            step = np.linalg.solve(H, slope @ Z - precision @ theta)
            if (moved := np.abs(Z @ step).max(initial=0)) < 1e-10:
                height = self.log_likelihood(eta) - theta @ precision @ theta / 2
                return height - np.linalg.slogdet(H)[1] / 2, theta, np.linalg.inv(H)
            theta = theta + step / max(moved, 1)
        raise AssertionError("The twin found no mode.")

    def residuals(self, X, on):
        """Times the roots of the working weights."""
        root = np.sqrt(self.W)[:, None]
        return root * (X - on @ np.linalg.lstsq(root * on, root * X, rcond=None)[0])

    def problem(self, model):
        """The model's columns, and its prior precision at g = 1."""
        Z = np.hstack([self.flat, *(self.terms[t] for t in model)])
        left, precision = (
            self.residuals(Z[:, self.r :], self.flat),
            np.zeros(2 * Z.shape[1:]),
        )
        precision[self.r :, self.r :] = left.T @ left
        return Z, precision

    def components(self, model, g):
        """For each value of g: that, its part of the log evidence, a mode and a covariance."""
        Z, precision = self.problem(model)
        k, values, masses = Z.shape[1] - self.r, [g], [0.0]
        if isinstance(g, str):
            least = (1 + self.n) / Z.shape[1] - 1 if g == "robust" else 0
            steps = np.exp(np.arange(-22 if k else -30, 28 if k else 48, 0.25))
            values = least + steps
            masses = log_prior_of_g(g, values, self.n, Z.shape[1]) + np.log(steps / 4)
        log_det, theta = np.linalg.slogdet(precision[self.r :, self.r :])[1], None
        for value, mass in zip(values, masses, strict=True):
            if mass > -40:
                log, theta, cov = self.laplace(Z, precision / value, theta)
                log += (log_det - k * np.log(value)) / 2 - self.null
                yield value, log + mass, theta, cov

    def log_evidence(self, model, g):
        return special.logsumexp([part[1] for part in self.components(model, g)])

    def posterior(self, g, w, theta, needs=None):
        """Models, their probabilities under the LDPP prior, and the log evidence."""
        p, needs = len(self.terms), needs or {}
        models = [m for k in range(p + 1) for m in combinations(range(p), k)]
        models = [m for m in models if all({*needs.get(t, ())} <= {*m} for t in m)]
        bases = []
        for t, X in enumerate(self.terms):
            on = np.hstack([self.flat, *(self.terms[q] for q in needs.get(t, ()))])
            bases.append(np.linalg.qr(self.residuals(X, on))[0])
        prior = []
        for model in models:
            Q = np.hstack([np.empty((self.n, 0)), *(bases[t] for t in model)])
            K = theta * Q.T @ Q + (1 - theta) * np.eye(Q.shape[1])
            prior.append(w ** len(model) * np.linalg.det(K))
        logs = np.log(prior / np.sum(prior)) + [self.log_evidence(m, g) for m in models]
        return models, special.softmax(logs), special.logsumexp(logs)

    def mixture(self, models, probs, g):
        """Weights, means and covariances over all the coefficients, and each one's g."""
        starts = self.r + np.cumsum([0, *(X.shape[1] for X in self.terms)])
        parts = []
        for model, prob in zip(models, probs, strict=True):
            own = [
                *range(self.r),
                *(j for t in model for j in range(*starts[t : t + 2])),
            ]
            place = np.eye(starts[-1])[:, own]
            found = list(self.components(model, g))
            shares = special.softmax([part[1] for part in found])
            for share, (value, _, theta, cov) in zip(shares, found, strict=True):
                parts.append(
                    (prob * share, place @ theta, place @ cov @ place.T, value)
                )
        return map(np.array, zip(*parts, strict=True))

    def importance_sampled(self, model, g, draws, rng):
        """The log marginal likelihood at a given g, less a constant, without Laplace."""
        Z, precision = self.problem(model)
        _, theta, cov = self.laplace(Z, precision / g)
        proposal = stats.multivariate_t(theta, 1.2 * cov, df=6, seed=rng)
        points = proposal.rvs(draws).reshape(draws, -1)
        logs = self.log_likelihood(self.offset + points @ Z.T) - proposal.logpdf(points)
        if model:
            own = precision[self.r :, self.r :] / g
            logs += (
                np.linalg.slogdet(own / (2 * np.pi))[1]
                - (points @ precision * points).sum(axis=1) / g
            ) / 2
        return special.logsumexp(logs) - np.log(draws)


def simulate_other(family, n=70, seed=0):
    """As `simulate`, for "probit", "cloglog" or "gamma", whose rows have weights `m`."""
    data, rng = simulate("binomial", n, seed), np.random.default_rng(seed + 1)
    eta = (0.5 * data.a - 0.25 * data.c + 0.5 * (data.f == "v") - 0.3).to_numpy()
    m = rng.integers(1, 5, n)
    if family == "gamma":
        return data.assign(m=m, y=rng.gamma(m / 0.4, 0.4 / m) * np.exp(eta))
    latent = stats.norm if family == "probit" else stats.gumbel_l
    return data.assign(m=m, y=1 * (latent.rvs(size=n, random_state=rng) < eta))


class NumericalTwin(Twin):
    """For "probit", "cloglog" and "gamma", with derivatives by finite differences.

    A weight counts a binary row so many times, and is a gamma row's precision.
    """

    def __init__(self, family, y, flat, terms, offset=0.0, dispersion=0.0, weights=1.0):
        self.weights = np.asarray(weights) * np.ones(len(y))
        self.latent = stats.norm if family == "probit" else stats.gumbel_l
        super().__init__(family, y, flat, terms, offset, dispersion)
        eta = (
            self.offset
            + self.flat @ self.laplace(self.flat, np.zeros((self.r,) * 2))[1]
        )
        self.W = self.information(eta)

    def information(self, eta):
        if self.family == "gamma":
            return self.weights / self.d
        return (
            self.weights
            * self.latent.pdf(eta) ** 2
            / self.mean(eta)
            / self.latent.sf(eta)
        )

    def mean(self, eta):
        return np.exp(eta) if self.family == "gamma" else self.latent.cdf(eta)

    def by_row(self, eta):
        if self.family == "gamma":
            shape = self.weights / self.d
            return stats.gamma.logpdf(self.y, shape, scale=np.exp(eta) / shape)
        logs = np.where(self.y, self.latent.logcdf(eta), self.latent.logsf(eta))
        return self.weights * logs

    def log_likelihood(self, eta):
        return self.by_row(eta).sum(axis=-1)

    def derivatives(self, eta, Z, h=0.01):
        logs = self.by_row(eta + h * np.arange(-2, 3)[:, None])
        slope = np.array([1, -8, 0, 8, -1]) @ logs / (12 * h)
        curve = np.array([1, -16, 30, -16, 1]) @ logs / (12 * h**2)
        return slope @ Z, Z.T * curve @ Z

    def laplace(self, Z, precision, theta=None):
        theta = np.zeros(Z.shape[1]) if theta is None else theta
        for _ in range(200):
            gradient, H = self.derivatives(eta := self.offset + Z @ theta, Z)
            step = np.linalg.solve(H := H + precision, gradient - precision @ theta)
            if (moved := np.abs(Z @ step).max(initial=0)) < 1e-8:
                height = self.log_likelihood(eta) - theta @ precision @ theta / 2
                return height - np.linalg.slogdet(H)[1] / 2, theta, np.linalg.inv(H)
            theta = theta + step / max(moved, 1)
        raise AssertionError("The twin found no mode.")
