"""The marginal likelihood of a model, as a function of its k and its RSS."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dppreg.engine.gprior import GPrior
from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import Problem, triangle
from dppreg.support.types import Floats, Ints

#: How kernels tell the forms apart. FLAT is no likelihood, for sums over the prior.
NORMAL, JEFFREYS, TABULATED, FLAT = range(4)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """log p(y | model) in standardised units, at given hyperparameters.

    With Q = RSS + (1 - RSS) u and u = 1 / (1 + g), it is `constant` + (k / 2) log u,
    less `rate` times Q (NORMAL) or times log Q (JEFFREYS); or it is read from `g`'s
    table (TABULATED). `sigma2` is None when it is integrated out.
    """

    n: int
    dof: int
    g: float | GPrior
    sigma2: float | None

    @property
    def kind(self) -> int:
        if isinstance(self.g, GPrior):
            return TABULATED
        return JEFFREYS if self.sigma2 is None else NORMAL

    @property
    def u(self) -> float:
        return 1.0 if isinstance(self.g, GPrior) else 1 / (1 + self.g)

    @property
    def rate(self) -> float:
        return self.dof / 2 if self.sigma2 is None else 0.5 / self.sigma2

    @cached_property
    def constant(self) -> float:
        if self.sigma2 is None:
            return 0.0
        return -self.n / 2 * float(np.log(2 * np.pi * self.sigma2))

    def log(self, k: Ints, rss: Floats) -> Floats:
        if isinstance(self.g, GPrior):
            return self.g.log_bayes_factor(k, rss)
        q = rss + (1 - rss) * self.u
        misfit = np.log(q) if self.sigma2 is None else q
        return self.constant - k / 2 * np.log1p(self.g) - self.rate * misfit

    def variance_scale(self, q: Floats) -> Floats:
        """What stands for sigma squared in a model's normal or t posterior."""
        return q / self.dof if self.sigma2 is None else np.full_like(q, self.sigma2)

    @property
    def inflation(self) -> float:
        """The posterior variance over the squared scale; 1 if it is infinite."""
        if self.sigma2 is None and self.dof > 2:
            return self.dof / (self.dof - 2)
        return 1.0


def least_rss(problem: Problem) -> float:
    """A lower bound on every model's RSS: that of all the columns together."""
    X, y = problem.data.X, problem.data.y
    if X.shape[0] <= X.shape[1]:
        return 0.0
    return float(triangle(np.column_stack([X, y]))[-1, -1] ** 2)


def g_prior(problem: Problem, name: str) -> GPrior:
    data, space = problem.data, problem.space
    widest = sorted(space.widths, reverse=True)[: space.max_terms]
    max_k = min(space.max_columns, sum(widest))
    return GPrior(name, data.n, data.dof, max_k, least_rss(problem))


def likelihood_at(problem: Problem, hyper: Hyper) -> Likelihood:
    """The likelihood for hyperparameters whose g and sigma2 are not None."""
    assert hyper.g is not None and hyper.sigma2 is not None
    g = g_prior(problem, hyper.g) if isinstance(hyper.g, str) else hyper.g
    sigma2 = None if isinstance(hyper.sigma2, str) else hyper.sigma2
    return Likelihood(problem.data.n, problem.data.dof, g, sigma2)
