"""The slow, obvious twin: docs/method.md, one model at a time. It uses no dppreg."""

from dataclasses import dataclass
from itertools import combinations

import mpmath
import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats


def frame(X, y):
    return pd.DataFrame(
        {"y": y, **{f"x{j + 1}": column for j, column in enumerate(X.T)}}
    )


def collinear(rng, n, p, signals=2, noise=1.0):
    """Predictors that share two factors, and a response that uses the first few."""
    X = rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + 0.6 * rng.normal(
        size=(n, p)
    )
    X += rng.normal(size=p)
    return X, 1 + X[:, :signals] @ rng.uniform(0.4, 1, signals) + noise * rng.normal(
        size=n
    )


class Brute:
    """Every allowed model of y on X; `terms` lists the columns of each term."""

    def __init__(
        self, X, y, terms=None, *, weights=None, intercept=True, parents=None,
        always=(), max_size=None, max_columns=None,
    ):  # fmt: skip
        self.n, self.width = X.shape
        self.terms = [[j] for j in range(self.width)] if terms is None else terms
        self.intercept, self.dof = intercept, self.n - intercept
        weights = np.ones(self.n) if weights is None else weights
        self.total_weight, root = weights.sum(), np.sqrt(weights)
        means = weights @ X / weights.sum()
        self.x_mean = means * intercept
        self.y_mean = weights @ y / weights.sum() * intercept
        self.X, self.y = (X - self.x_mean) * root[:, None], (y - self.y_mean) * root
        self.T = self.y @ self.y
        centred = (X - means) * root[:, None]
        self.Z = np.hstack(
            [centred[:, :0], *(np.linalg.qr(centred[:, t])[0] for t in self.terms)]
        )
        p = len(self.terms)
        self.models = [
            model
            for size in range((p if max_size is None else max_size) + 1)
            for model in combinations(range(p), size)
            if set(always) <= set(model)
            and all(set((parents or {}).get(t, ())) <= set(model) for t in model)
            and (max_columns is None or len(self.columns(model)) <= max_columns)
        ]
        self.size = np.array([len(model) for model in self.models])
        self.k = np.array([len(self.columns(model)) for model in self.models])
        self.held = np.array([[t in model for t in range(p)] for model in self.models])
        self.rss = np.array([self._rss(model) for model in self.models])
        self._log_dets = {}

    def columns(self, model):
        return [j for term in model for j in self.terms[term]]

    def _rss(self, model):
        X = self.X[:, self.columns(model)]
        q, r = np.linalg.qr(X / np.linalg.norm(X, axis=0))
        if X.shape[1] > self.dof or np.abs(np.diag(r)).min(initial=1) < 1e-7:
            return np.nan
        return ((self.y - q @ (q.T @ self.y)) ** 2).sum()

    def log_dets(self, prior, shape):
        if (prior, shape) not in self._log_dets:
            R, identity = self.Z.T @ self.Z, np.eye(self.width)
            if prior == "bernoulli" or (prior != "dpp" and shape == 0):
                K = identity
            elif prior == "gdpp":
                values, vectors = np.linalg.eigh(R)
                K = (
                    vectors
                    * np.where(values > 1e-13, np.abs(values) ** shape, 0)
                    @ vectors.T
                )
            else:
                K = R if prior == "dpp" else shape * R + (1 - shape) * identity
            blocks = (K[np.ix_(*[self.columns(model)] * 2)] for model in self.models)
            self._log_dets[prior, shape] = np.array(
                [np.linalg.slogdet(b)[1] for b in blocks]
            )
        return self._log_dets[prior, shape]

    def log_prior(self, prior, w, shape, log_dets=None):
        log_dets = self.log_dets(prior, shape) if log_dets is None else log_dets
        if w != "uniform":
            logs = log_dets + self.size * np.log(
                w / (1 - w) if prior == "bernoulli" else w
            )
            return logs - special.logsumexp(logs)

        def given(log_w):
            return special.softmax(log_dets + self.size * log_w) * stats.logistic.pdf(
                log_w
            )

        return np.log(integrate.quad_vec(given, -50, 60, epsrel=1e-12, epsabs=0)[0])

    def g_nodes(self, g):
        """Values of g and their prior mass."""
        if not isinstance(g, str):
            return np.array([g]), np.ones(1)
        x, mass = np.polynomial.legendre.leggauss(16)
        log_g = (np.arange(-30, 64, 2)[:, None] + x).ravel()
        gs = np.exp(log_g)
        density = (
            (1 + gs) ** -1.5 / 2
            if g == "hyper-g"
            else stats.invgamma.pdf(gs, 0.5, scale=self.n / 2)
        )
        mass = np.tile(mass, len(gs) // 16) * gs * density
        return gs[mass > 0], mass[mass > 0]

    def log_likelihoods(self, g, sigma2):
        """By model and by value of g, with g's prior mass."""
        gs, mass = self.g_nodes(g)
        Q = self.rss[:, None] + (self.T - self.rss[:, None]) / (1 + gs)
        if sigma2 == "jeffreys":
            fit = -self.dof / 2 * np.log(Q / self.T)
        else:
            fit = -self.n / 2 * np.log(2 * np.pi * sigma2) - Q / (2 * sigma2)
        return (
            np.nan_to_num(fit, nan=-np.inf, neginf=-np.inf)
            - self.k[:, None] / 2 * np.log1p(gs)
            + np.log(mass)
        )

    def posterior(self, prior, g, w, sigma2, theta=None, alpha=None, log_dets=None):
        log_prior = self.log_prior(
            prior, w, alpha if theta is None else theta, log_dets
        )
        joint = log_prior[:, None] + self.log_likelihoods(g, sigma2)
        log_evidence = special.logsumexp(joint)
        return Posterior(
            self,
            g,
            sigma2,
            np.exp(log_prior),
            np.exp(joint - log_evidence),
            log_evidence,
        )

    def best_evidence(self, prior, rng, starts=6, among=None, **fixed):
        """The largest log evidence that a general optimiser finds from many starts."""
        shapes = {"ldpp": np.linspace(0, 1, 9), "gdpp": np.linspace(0, 3, 9)}.get(
            prior, [None]
        )
        keep = (
            slice(None)
            if among is None
            else ~np.delete(self.held, among, axis=1).any(axis=1)
        )
        best = -np.inf
        for shape in shapes:
            log_dets = self.log_dets(prior, shape)

            def loss(x, log_dets=log_dets):
                values = {
                    "g": np.exp(x[0]),
                    "w": np.exp(x[1]),
                    "sigma2": np.exp(x[2]) * self.T / self.n,
                    **fixed,
                }
                logs = self.log_prior("dpp", values["w"], None, log_dets)[:, None]
                logs = logs + self.log_likelihoods(values["g"], values["sigma2"])
                return -np.logaddexp.reduce(logs[keep].ravel())

            for x in rng.uniform([-2, -3, -3], [6, 6, 0], (starts, 3)):
                found = optimize.minimize(
                    loss, x, method="L-BFGS-B", bounds=[(-20, 30)] * 3
                )
                best = max(best, -found.fun)
        return best


@dataclass
class Posterior:
    brute: Brute
    g: object
    sigma2: object
    prior: np.ndarray
    by_g: np.ndarray
    log_evidence: float

    @property
    def probs(self):
        return self.by_g.sum(axis=1)

    @property
    def inclusion(self):
        return self.probs @ self.brute.held

    def components(self, only=None):
        """Weight, mean, scale matrix and sigma^2 of (intercept, slopes), by model and g."""
        b, parts = self.brute, []
        gs = b.g_nodes(self.g)[0]
        to_origin = np.eye(b.width + 1)
        to_origin[0, 1:] = -b.x_mean
        for i, model in enumerate(b.models):
            if (only is not None and model != only) or not self.probs[i] > 0:
                continue
            columns = np.array(b.columns(model), dtype=int)
            solver = np.linalg.pinv(b.X[:, columns])
            weights = self.by_g[i] / (1 if only is None else self.probs[i])
            for g, weight in zip(gs, weights, strict=True):
                if weight < 1e-16 * weights.max():
                    continue
                s, Q = g / (1 + g), b.rss[i] + (b.T - b.rss[i]) / (1 + g)
                variance = Q / b.dof if self.sigma2 == "jeffreys" else self.sigma2
                mean, scale = np.zeros(b.width + 1), np.zeros((b.width + 1,) * 2)
                mean[0], scale[0, 0] = b.y_mean, b.intercept * variance / b.total_weight
                mean[columns + 1] = s * solver @ b.y
                scale[np.ix_(columns + 1, columns + 1)] = (
                    s * variance * solver @ solver.T
                )
                parts.append(
                    (
                        weight,
                        to_origin @ mean,
                        to_origin @ scale @ to_origin.T,
                        variance,
                    )
                )
        return Coefficients(
            *map(np.array, zip(*parts, strict=True)),
            b.dof if self.sigma2 == "jeffreys" else None,
        )


@dataclass
class Coefficients:
    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    variances: np.ndarray
    dof: object

    @property
    def mean(self):
        return self.weights @ self.means

    @property
    def cov(self):
        gaps = self.means - self.mean
        within = np.tensordot(self.weights, self.scales, 1)
        inflation = 1 if self.dof is None else self.dof / (self.dof - 2)
        return inflation * within + gaps.T @ (self.weights[:, None] * gaps)

    def quantile(self, row, prob, observation=False):
        """Of row . (intercept, slopes), by bisection on the distribution function."""
        location = self.means @ row
        scale = np.sqrt(row @ self.scales @ row + observation * self.variances)
        low, high = (
            (location - 1e3 * scale).min() - 1e-9,
            (location + 1e3 * scale).max() + 1e-9,
        )
        for _ in range(70):
            x = (low + high) / 2
            with np.errstate(divide="ignore", invalid="ignore"):
                z = (x - location) / scale
            below = special.ndtr(z) if self.dof is None else special.stdtr(self.dof, z)
            below = np.where(scale > 0, below, x >= location)
            low, high = (x, high) if self.weights @ below < prob else (low, x)
        return high


def precise(X, y, alpha):
    """A `Brute` whose RSS are right to 80 digits, and its log det of R ** alpha."""
    brute = Brute(X, y)
    with mpmath.workdps(80):
        A = mpmath.matrix(np.column_stack([X, y]).tolist())
        n, p = X.shape
        A -= mpmath.ones(n, n) * A / n
        G = A.T * A
        scale = mpmath.diag([1 / mpmath.sqrt(G[j, j]) for j in range(p)])
        values, vectors = mpmath.eigsy(scale * G[:p, :p] * scale)
        K = vectors * mpmath.diag([v**alpha for v in values]) * vectors.T

        def log_det(M, index):
            if not index:
                return mpmath.mpf(0)
            L = mpmath.cholesky(
                mpmath.matrix([[M[i, j] for j in index] for i in index]), tol=0
            )
            return 2 * sum(mpmath.log(L[i, i]) for i in range(len(index)))

        brute.T = float(G[p, p])
        brute.rss = np.array(
            [
                float(mpmath.exp(log_det(G, (*m, p)) - log_det(G, m)))
                for m in brute.models
            ]
        )
        return brute, np.array([float(log_det(K, m)) for m in brute.models])
