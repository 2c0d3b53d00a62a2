"""The slow, obvious twin: docs/method.md, one model at a time. It uses no dppreg."""

from dataclasses import dataclass
from itertools import combinations

import mpmath
import numpy as np
import pandas as pd
from scipy import optimize, special, stats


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


def legendre(edges, order=16):
    """Gauss and Legendre's nodes and masses, on each piece between the edges."""
    x, mass = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * mass).ravel()


def shape_nodes(prior):
    """A rule for a uniform theta, with pieces that shrink towards its ends, or alpha."""
    if prior == "gdpp":
        return legendre(np.linspace(0, 3, 9), 8)[0], legendre(np.linspace(0, 1, 9), 8)[
            1
        ]
    return legendre(np.r_[0, 0.04, 0.15, 0.4, 1 - 0.3 * 0.2 ** np.arange(8), 1], 8)


def basis_of(A):
    """Orthonormal columns that span A's."""
    scale = np.linalg.norm(A, axis=0)
    u, singular, _ = np.linalg.svd(
        A / np.where(scale > 0, scale, 1), full_matrices=False
    )
    return u[:, singular > 1e-7]


def residuals(A, on):
    basis = basis_of(on)
    left = A - basis @ (basis.T @ A)
    return left * (np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(A, axis=0))


class Brute:
    """Every allowed model of y on X; `terms` lists the columns of each term.

    `adjust` is a matrix of further columns, with a flat prior.
    """

    def __init__(
        self, X, y, terms=None, *, weights=None, intercept=True, parents=None,
        always=(), max_size=None, max_columns=None, adjust=None, odds=None,
    ):  # fmt: skip
        self.nobs, self.width = X.shape
        self.terms = [[j] for j in range(self.width)] if terms is None else terms
        self.intercept, self.always, parents = intercept, always, parents or {}
        weights = np.ones(self.nobs) if weights is None else weights
        self.total_weight, root = weights.sum(), np.sqrt(weights)
        means = weights @ X / weights.sum()
        self.x_mean = means * intercept
        self.y_mean = weights @ y / weights.sum() * intercept
        self.X, self.y = (X - self.x_mean) * root[:, None], (y - self.y_mean) * root
        centred, self.n = (X - means) * root[:, None], self.nobs
        if adjust is not None:
            ones = np.column_stack([np.ones(self.nobs), adjust]) * root[:, None]
            flat = ones[:, 1 - intercept :]
            self.n -= basis_of(flat).shape[1] - intercept
            self.X, centred = residuals(self.X, flat), residuals(centred, ones)
            self.y = residuals(self.y[:, None], flat)[:, 0]
        self.T, self.dof = self.y @ self.y, self.n - intercept
        bases = [
            basis_of(
                residuals(centred[:, t], centred[:, self.columns(parents.get(j, ()))])
            )
            for j, t in enumerate(self.terms)
        ]
        self.Z = np.hstack([centred[:, :0], *bases])
        self.owners = np.repeat(range(len(bases)), [basis.shape[1] for basis in bases])
        p = len(self.terms)
        self.unlimited = [
            model
            for size in range((p if max_size is None or p <= 12 else max_size) + 1)
            for model in combinations(range(p), size)
            if set(always) <= set(model)
            and all(set(parents.get(t, ())) <= set(model) for t in model)
        ]
        self.models = [
            model
            for model in self.unlimited
            if (max_size is None or len(model) <= max_size)
            and (max_columns is None or len(self.columns(model)) <= max_columns)
        ]
        self.log_odds = np.log([(odds or {}).get(t, 1.0) for t in range(p)])
        self.size = np.array([len(model) for model in self.models])
        self.held = np.array([[t in model for t in range(p)] for model in self.models])
        fits = {model: self._fit(model) for model in self.models}
        self.k, self.rss = map(np.array, zip(*fits.values(), strict=True))
        for i in np.flatnonzero(
            self.k < self.held @ np.array([*map(len, self.terms)], int)
        ):
            model = self.models[i]
            smaller = (tuple(t for t in model if t != term) for term in model)
            if any(fits.get(other, [-1])[0] == self.k[i] for other in smaller):
                self.rss[i] = np.nan  # it holds an idle term
        self._log_dets = {}

    def columns(self, model):
        return [j for term in model for j in self.terms[term]]

    def _fit(self, model):
        X = self.X[:, self.columns(model)]
        q, r = np.linalg.qr(X)
        if (
            len(r) < X.shape[1]
            or not (abs(np.diag(r)) > 1e-7 * np.linalg.norm(X, axis=0)).all()
        ):
            q = basis_of(X)
        return q.shape[1], ((self.y - q @ (q.T @ self.y)) ** 2).sum()

    def counted(self, model):
        """The columns that are not aliased, taking those of `always` first."""
        kept = []
        for j in self.columns(sorted(model, key=lambda term: term not in self.always)):
            kept += [j] * (basis_of(self.X[:, [*kept, j]]).shape[1] > len(kept))
        return kept

    def log_dets(self, prior, shape, models=None):
        """With the prior odds."""
        if models is None and (prior, shape) in self._log_dets:
            return self._log_dets[prior, shape]
        R, identity = self.Z.T @ self.Z, np.eye(self.Z.shape[1])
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
        held = np.array(
            [[t in m for t in range(len(self.terms))] for m in models or []]
        )
        held = held if models else self.held
        own, logs = held[:, self.owners], held @ self.log_odds
        singular = np.linalg.eigvalsh(K).min(initial=1) < 1e-13
        for k in set(own.sum(axis=1)) - {0}:
            rows = own.sum(axis=1) == k
            columns = np.nonzero(own[rows])[1].reshape(-1, k)
            block = columns[:, :, None], columns[:, None, :]
            dead = singular and np.linalg.eigvalsh(R[block])[:, 0] < 1e-14
            logs[rows] += np.where(dead, -np.inf, np.linalg.slogdet(K[block])[1])
        if models is None:
            self._log_dets[prior, shape] = logs
        return logs

    def log_prior(self, prior, w, shape, log_dets=None):
        if shape == "uniform":
            nodes, mass = shape_nodes(prior)
            probs = np.exp([self.log_prior(prior, w, node) for node in nodes])
            with np.errstate(divide="ignore"):
                return np.log(mass @ probs)
        log_dets = self.log_dets(prior, shape) if log_dets is None else log_dets
        if isinstance(w, str | tuple):
            log_w, mass = legendre(np.r_[-80:-8:4, -8:8, 8:81:4], 10)
            a, b = (1, 1) if w == "uniform" else w[1:]
            mass = (
                np.log(mass)
                + a * special.log_expit(log_w)
                + b * special.log_expit(-log_w)
            )
            everyone, sizes = log_dets, self.size
            if w != "uniform" and len(self.unlimited) > len(self.models):
                everyone = self.log_dets(prior, shape, self.unlimited)
                sizes = np.array([len(model) for model in self.unlimited])
            log_c = np.full(sizes.max() + 1, -np.inf)
            np.logaddexp.at(log_c, sizes, everyone)
            powers = np.outer(log_w, range(len(log_c)))
            log_z = np.logaddexp.reduce(powers + log_c, axis=1, keepdims=True)
            log_a = np.logaddexp.reduce(powers - log_z + mass[:, None])
            logs = log_dets + log_a[self.size]
        else:
            logs = log_dets + self.size * np.log(
                w / (1 - w) if prior == "bernoulli" else w
            )
        return logs - special.logsumexp(logs)

    def g_nodes(self, g):
        """Values of g and their prior mass; for "robust", a row for each model."""
        if not isinstance(g, str):
            return np.array([g]), np.ones(1)
        log_h, mass = legendre(np.arange(-31, 64, 2.0))
        h, n = np.exp(log_h), self.nobs
        if g == "robust":
            least = (1 + n) / (self.k[:, None] + n - self.dof)
            gs = least - 1 + h
            return gs, mass * h * np.sqrt(least) * (1 + gs) ** -1.5 / 2
        density = {
            "hyper-g": (1 + h) ** -1.5 / 2,
            "hyper-g/n": (1 + h / n) ** -1.5 / (2 * n),
            "zellner-siow": stats.invgamma.pdf(h, 0.5, scale=n / 2),
        }[g]
        return h[density > 0], (mass * h * density)[density > 0]

    def log_likelihoods(self, g, sigma2):
        """By model and by value of g, with g's prior mass."""
        gs, mass = self.g_nodes(g)
        Q = self.rss[:, None] + (self.T - self.rss[:, None]) / (1 + gs)
        if sigma2 == "jeffreys":
            fit = -self.dof / 2 * np.log(Q / self.T)
        else:
            fit = -self.n / 2 * np.log(2 * np.pi * sigma2) - Q / (2 * sigma2)
        with np.errstate(divide="ignore"):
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
        b, side, parts = self.brute, self.brute.width + 1, []
        all_gs = np.broadcast_to(b.g_nodes(self.g)[0], self.by_g.shape)
        to_origin = np.eye(side)
        to_origin[0, 1:] = -b.x_mean
        probs = self.probs
        for i, model in enumerate(b.models):
            if (only is not None and model != only) or not probs[i] > 0:
                continue
            columns = np.array(b.columns(model), dtype=int)
            if b.k[i] < len(columns):
                columns = np.array(b.counted(model), dtype=int)
            solver = np.linalg.pinv(b.X[:, columns])
            weights = self.by_g[i] / (1 if only is None else probs[i])
            kept = weights >= 1e-16 * weights.max()
            g = all_gs[i][kept]
            s, Q = g / (1 + g), b.rss[i] + (b.T - b.rss[i]) / (1 + g)
            variance = Q / b.dof if self.sigma2 == "jeffreys" else self.sigma2 + 0 * Q
            mean, scale = np.zeros((len(g), side)), np.zeros((len(g), side, side))
            mean[:, 0], scale[:, 0, 0] = (
                b.y_mean,
                b.intercept * variance / b.total_weight,
            )
            mean[:, columns + 1] = np.outer(s, solver @ b.y)
            spread = np.multiply.outer(s * variance, solver @ solver.T)
            scale[:, columns[:, None] + 1, columns + 1] = spread
            scale = to_origin @ scale @ to_origin.T
            parts.append((weights[kept], mean @ to_origin.T, scale, variance))
        return Coefficients(
            *map(np.concatenate, zip(*parts, strict=True)),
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
