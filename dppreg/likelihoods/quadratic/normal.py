"""The normal likelihood, which depends on a model only through its k and its RSS.

With u = 1 / (1 + g) and Q = RSS + (1 - RSS) u, in units where T = 1, its log is

    (k / 2) log u - Q / (2 sigma^2) + a constant    for a given sigma^2,
    (k / 2) log u - (dof / 2) log Q                 under Jeffreys' prior,

and under a prior on g it is either, integrated, and read from a `GTable`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dppreg.likelihoods.base import Coefficients, Likelihood
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.quadratic import gtable
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.likelihoods.quadratic.gtable import NO_TABLE, GTable
from dppreg.likelihoods.quadratic.listed import ListedSlopes
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.likelihoods.reduced import Reduced
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.overlap import overlap
from dppreg.priors.space import Model, ModelSpace
from dppreg.support import lanes
from dppreg.support.jit import inlined
from dppreg.support.lanes import Lanes
from dppreg.support.types import Floats, Ints


class VariancePrior(Hyperprior):
    """A prior on sigma squared."""


class Jeffreys(VariancePrior):
    """The density 1 / sigma^2, with a flat prior on the intercept."""

    name = "jeffreys"


class Form(NamedTuple):
    """The log likelihood less its constant, as `log_fit` reads it."""

    u: float
    per_column: float
    #: The factor of log Q if `logged`, and otherwise of Q.
    rate: float
    logged: bool
    #: A `GTable`'s coefficients, which take the place of the formula unless empty.
    table: Floats
    floor: float


#: No likelihood at all, for sums over the prior.
FLAT = Form(1.0, 0.0, 0.0, False, NO_TABLE, 0.0)


def _formula(log: Any, look_up: Any) -> Callable[[Form, Any, Any], Any]:
    def log_fit(form: Form, k: Any, rss: Any) -> Any:
        if len(form.table):
            return look_up(form.table, form.rate, form.floor, k, rss)
        q = rss * (1 - form.u) + form.u
        return k * form.per_column - form.rate * (log(q) if form.logged else q)

    return log_fit


#: The one formula, for eight models in a kernel and for any number in NumPy.
log_fit = inlined(_formula(lanes.log, gtable.look_up_lanes))
_log_fits = _formula(np.log, gtable.look_up)


@inlined
def form_at(
    log_g: float, log_sigma2: float, dof: float, logged: bool, no: Floats
) -> Form:
    """The form for these values; sigma squared is ignored if `logged`."""
    g = np.exp(log_g)
    rate = dof / 2 if logged else np.exp(-log_sigma2) / 2
    return Form(1 / (1 + g), -np.log1p(g) / 2, rate, logged, no, 0.0)


@inlined
def log_fit_slopes(form: Form, s: float, k: Lanes, rss: Lanes) -> tuple[Lanes, ...]:
    """Derivatives of `log_fit`, where s is 1 - u with all its digits.

    They are the first and second in log g, the first in log sigma^2 (the second is
    its negative), and the mixed one.
    """
    u, q = form.u, rss * s + form.u
    gain = (
        (1.0 - rss)
        * (u * s)
        * (form.rate / q if form.logged else lanes.fill(form.rate))
    )
    curve = gain * (u - s) - k * (s * u / 2)
    if form.logged:
        curve += gain * gain / form.rate
    return gain - k * (s / 2), curve, q * form.rate, 0.0 - gain


@inlined
def shrinkage(form: Form, tables: Floats, k: Lanes, rss: Lanes) -> tuple[Lanes, Lanes]:
    """The posterior means of u and of its square; `tables` are `shrinkage_tables`."""
    if not len(form.table):
        return lanes.fill(form.u), lanes.fill(form.u * form.u)
    return (
        gtable.look_up_lanes(tables[0], form.rate, form.floor, k, rss),
        gtable.look_up_lanes(tables[1], form.rate, form.floor, k, rss),
    )


@inlined
def variances(form: Form, u: Lanes, uu: Lanes, rss: Lanes) -> tuple[Lanes, Lanes]:
    """The posterior means of what stands for sigma squared, and of s times that."""
    scale = 0.5 / form.rate
    if not form.logged:
        return lanes.fill(scale), (1.0 - u) * scale
    q, shrunk_q = rss + (1.0 - rss) * u, rss * (1.0 - u) + (1.0 - rss) * (u - uu)
    return q * scale, shrunk_q * scale


#: Many responses or splits of one size share their tables, which cost more than a small fit.
_recent_table = lru_cache(8)(GTable)


@dataclass(frozen=True, eq=False)
class Normal(Likelihood):
    """Zellner's prior on the slopes, at a g and a sigma squared or under priors."""

    data: Reduced
    space: ModelSpace
    g: float | GPrior
    sigma2: float | VariancePrior
    _tables: dict[tuple[int, float], GTable] = field(default_factory=dict)

    goodness_name = "rsquared"

    def log_evidences(self, models: Sequence[Model]) -> Floats:
        data, space = self.data, self.space
        k, rss = ranks_and_rss(data, space, models)
        logs = self.log(k, rss)
        for i, model in enumerate(models):
            deficient = k[i] < sum(space.widths[term] for term in model)
            if deficient and (space.full_rank or overlap(data.X, space, model).idle):
                logs[i] = -np.inf
        return logs

    def aliased(self, model: Model) -> Ints:
        flat, own = self.data.flat, overlap(self.data.X, self.space, model).aliased
        counted = np.concatenate([flat.columns, np.delete(flat.candidates, own)])
        return np.setdiff1d(np.arange(flat.width), counted)

    def goodness(self, models: Sequence[Model]) -> Floats:
        k, rss = ranks_and_rss(self.data, self.space, models)
        return np.maximum(1 - np.where(k > 0, rss, 1) * self.data.flat.unexplained, 0)

    def coefficients(self, models: Sequence[Model], weights: Floats) -> Coefficients:
        listed = ListedSlopes(self, models, weights)
        return NormalCoefficients(self.data, listed.moments, lambda: listed, self.t_dof)

    def log(self, k: Ints, rss: Floats) -> Floats:
        """The log evidence of models with these ranks and residual sums."""
        form = self.form(int(k.max(initial=0)), float(rss.min(initial=1.0)))
        return self.constant + _log_fits(form, k, rss)

    def form(self, max_k: int, min_rss: float) -> Form:
        """For models of at most this k and at least this RSS."""
        logged = self.t_dof < np.inf
        if isinstance(self.g, GPrior):
            own = self.table(max_k, min_rss)
            return Form(1.0, 0.0, self.rate, logged, own.log_bayes_factors, own.floor)
        u, per_column = 1 / (1 + self.g), float(-np.log1p(self.g) / 2)
        return Form(u, per_column, self.rate, logged, NO_TABLE, 0.0)

    def shrinkage_tables(self, max_k: int, min_rss: float) -> Floats:
        if isinstance(self.g, GPrior):
            return self.table(max_k, min_rss).shrinkage_moments
        return np.stack([NO_TABLE] * 2)

    def table(self, max_k: int, min_rss: float) -> GTable:
        assert isinstance(self.g, GPrior)
        data, bounds = self.data, gtable.rounded_bounds(max_k, min_rss)
        if bounds not in self._tables:
            counts = data.nobs, data.intercept + len(data.flat.columns), 2 * self.rate
            known = self.t_dof == np.inf
            self._tables[bounds] = _recent_table(self.g, *counts, *bounds, known)
        return self._tables[bounds]

    @property
    def rate(self) -> float:
        if isinstance(self.sigma2, VariancePrior):
            return self.t_dof / 2
        return 0.5 / self.sigma2

    @property
    def t_dof(self) -> float:
        """The degrees of freedom of the coefficients' posterior; infinite if normal."""
        return self.data.dof if isinstance(self.sigma2, VariancePrior) else np.inf

    @cached_property
    def constant(self) -> float:
        if isinstance(self.sigma2, VariancePrior):
            return 0.0
        return -self.data.n / 2 * float(np.log(2 * np.pi * self.sigma2))

    @property
    def log_units(self) -> float:  # type: ignore[override]
        # Under Jeffreys' prior the evidence is a ratio, and has no units.
        if isinstance(self.sigma2, VariancePrior):
            return 0.0
        return -self.data.n * float(np.log(self.data.y_scale))
