"""A quadratic form that stands in for a loss, so that the tuned sampler can walk it.

Expanding the loss about a linear predictor gives weighted least squares with a known
variance. What that misses of the true log evidence is regressed on the models that were
drawn, and the fitted part joins the surrogate.
"""

from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.loss import Derivatives
from dppreg.likelihoods.quadratic.normal import Normal
from dppreg.likelihoods.reduced import Quadratic, reduce_form
from dppreg.priors.model import ModelPrior
from dppreg.priors.normaliser import log_odds
from dppreg.support.types import Floats, Ints

#: A regression may scale the surrogate's gains by no more than this, either way.
_MOST_SCALED = 2.0
#: A log weight this far below the others counts as no lower.
_DEPTH = 5.0
#: Sizes in this upper tail are drawn as if its probabilities had this power.
_TAIL, _TAIL_POWER = 0.1, 0.4


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Its log evidence is `normal`'s, plus `by_term` for each term and `by_size`."""

    normal: Normal
    by_term: Floats
    by_size: Floats
    #: The part of `by_size` that is there only to draw large models more often.
    boost: Floats

    @classmethod
    def about(cls, likelihood: Laplace, eta: Floats, columns: float) -> "Surrogate":
        """For models near the linear predictor `eta`, of about so many columns."""
        table, space = likelihood.table, likelihood.space
        shift, weights = eta - table.eta[: table.n], table.weights[: table.n]
        # Under Zellner and Siow's prior, the posterior of log g peaks here.
        g = float(weights @ shift**2 + likelihood.observed.n) / (columns + 1)
        g = g if isinstance(likelihood.g, GPrior) else likelihood.g
        # Zellner's prior is a penalty on the distance from the null fit's eta.
        there = likelihood.observed.loss.at(eta)
        there = there._replace(
            slopes=there.slopes - weights * shift / g, curves=there.curves + weights / g
        )
        flat, candidates = np.split(np.arange(len(table.columns)), [table.flat])
        form = _expansion(there, table.columns[:, : table.n].T, shift)
        (data,), _ = reduce_form(form, False, candidates, flat)
        # A column costs the root of its posterior precision over its prior's.
        costs = np.log(g * data.x_scale**2).clip(0.01)
        present = data.X.any(axis=0)
        usual = float(costs[present].mean()) if present.any() else 1.0
        by_term = np.add.reduceat((usual - costs) * present / 2, space.starts[:-1])
        sigma2 = -np.expm1(-usual) / max(data.y_scale, 1e-6) ** 2
        normal = Normal(data, space, float(np.expm1(usual)), float(sigma2))
        return cls(normal, by_term, *np.zeros((2, space.largest_size + 1)))

    @classmethod
    def flat(cls, likelihood: Laplace, by_term: Floats, cost: float) -> "Surrogate":
        """For data that are separated already: a column then gains nothing, and has a cost."""
        space, g = likelihood.space, float(np.expm1(2 * max(cost, 0.005)))
        normal = Normal(likelihood.data, space, g, 1e6)
        return cls(normal, by_term, *np.zeros((2, space.largest_size + 1)))

    def log_evidences(self, models: Models, k: Ints, rss: Floats) -> Floats:
        own = models.sum(self.by_term) + self.by_size[models.sizes]
        return self.normal.log(k, rss) + own

    def corrected(
        self, models: Models, rss: Floats, gaps: Floats, counts: Floats
    ) -> "Surrogate":
        """Given by how much these models' true log evidences exceed their own, and
        how often each was drawn. Each correction has a prior that is worth one draw.
        """
        normal, sizes = self.normal, models.sizes
        assert isinstance(normal.g, float) and isinstance(normal.sigma2, float)
        # Of a model far below the others, it matters only that it is.
        gaps = gaps - np.quantile(gaps.repeat(counts.astype(int)), 0.9)
        relative = np.minimum(gaps, 0)
        # The fit should be best where the true posterior is.
        weights = counts * np.exp(0.3 * relative.clip(-_DEPTH))
        gaps = gaps.clip(-_DEPTH) + self.boost[sizes]
        terms, places = np.unique(models.terms, return_inverse=True)
        held = np.zeros((len(models), len(terms)))
        held[np.repeat(np.arange(len(models)), sizes), places] = 1
        # Beyond the sizes that were seen, the curve goes on as a straight line.
        every = np.arange(len(self.by_size)) - np.average(sizes, weights=weights)
        inside = every.clip(every[sizes.min()], every[sizes.max()])
        curves = np.column_stack([3 * every, inside * (2 * every - inside) / 3])
        gains = -rss * normal.rate * normal.g / (1 + normal.g)
        X = np.column_stack([held, curves[sizes], gains])
        X -= np.average(X, axis=0, weights=weights)
        slopes = np.linalg.solve(
            X.T * weights @ X + np.eye(X.shape[1]), X.T * weights @ gaps
        )
        scale = float(np.clip(1 + slopes[-1], 1 / _MOST_SCALED, _MOST_SCALED))
        boost = _boost(sizes, counts * np.exp(relative), len(self.boost))
        return Surrogate(
            replace(normal, sigma2=normal.sigma2 / scale),
            self.by_term + np.bincount(terms, slopes[:-3], len(self.by_term)),
            self.by_size + curves @ slopes[-3:-1] - self.boost + boost,
            boost,
        )

    def target(self, prior: ModelPrior) -> tuple[Problem, ModelPrior]:
        """What the sampler is to be given, with the corrections put into the prior."""
        odds = log_odds(prior.space) + self.by_term
        space = replace(prior.space, log_odds=tuple(odds.tolist()))
        problem = Problem(self.normal.data, space, prior.kernel)
        return problem, replace(prior, space=space, log_a=prior.log_a + self.by_size)


def _expansion(there: Derivatives, X: Floats, shift: Floats) -> Quadratic:
    """Least squares with the same derivatives at `shift`, which X spans."""
    if there.coupling is None:
        z = shift + there.slopes / there.curves
        return Quadratic.of_rows(X, z[:, None], there.curves)
    # The curvature's eigenvectors, within the span of X, serve as independent rows.
    Q, R = np.linalg.qr(X)
    gradient, curvature = there.along(Q.T)
    curves, vectors = np.linalg.eigh(curvature)
    curves = np.maximum(curves, 1e-12 * curves[-1])
    z = shift @ Q @ vectors + gradient @ vectors / curves
    # One more row leaves a residual, as the data's own would.
    X, z = np.vstack([vectors.T @ R, 0 * R[0]]), np.append(z, np.sqrt(len(X)))
    return Quadratic.of_rows(X, z[:, None], np.append(curves, 1.0))


def _boost(sizes: Ints, weights: Floats, length: int) -> Floats:
    """Large models come nearer to separating the data, and gain more from it than any
    quadratic does. Drawn too seldom, they would have heavy weights and hidden errors."""
    above = np.bincount(sizes, weights, length)[::-1].cumsum()[::-1]
    tail = (above + 0.5) / weights.sum()
    return (1 - _TAIL_POWER) * np.log(_TAIL / tail).clip(0)
