"""Hand a result to the reports."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.hyperposterior import shape_density, summaries
from dppreg.families.robust import robust_facts
from dppreg.families.unshrunk import plain_effects
from dppreg.formula.effects import Slice, contributions
from dppreg.formula.roles import columns_of
from dppreg.likelihoods.base import Rows
from dppreg.likelihoods.quadratic.normal import VariancePrior
from dppreg.priors.kernels import ShapePrior
from dppreg.report.view import Effect, View
from dppreg.results.estimates import Estimates, ModelEstimates, tail_probs
from dppreg.results.hyperparameters import hyperparameters
from dppreg.support.influence import Influence, influence
from dppreg.support.linalg import weighted_sds
from dppreg.support.types import Bools, Floats

#: A `DPPResults`, whose module imports this one.
Result = Any
#: A curve is drawn through no more times than this.
_MOST_TIMES = 1000


def view_of(res: Result) -> View:
    design, request, posterior = res._design, res._record.request, res._posterior
    space, kernel, roles = posterior.problem.space, request.kernel, res._record.roles
    record, family = res._record, res._record.family

    def profile() -> tuple[Floats, Floats]:
        shapes, logs = posterior.profile(request.given.free)
        return shapes, logs + posterior.likelihood.log_units

    def hyperposterior(alpha: float) -> dict[str, Floats]:
        found = summaries(posterior, res.bma._coefficients, tail_probs(alpha))
        return {request.labels[name]: summary for name, summary in found.items()}

    return View(
        formula=design.formula,
        response=design.response,
        intercept=design.intercept,
        columns={t.name: [design.columns[j] for j in t.columns] for t in design.terms},
        nobs=res.nobs,
        n_missing=design.n_missing,
        y=design.y,
        risk=None if design.times is None else np.c_[design.times, design.strata],
        offset=design.offset,
        weights=design.weights,
        family=family,
        facts=family.facts(design) | robust_facts(design),
        clusters=design.clusters,
        event=design.event,
        prior=kernel.name,
        prior_label=kernel.label(),
        w_is_probability=kernel.w_is_probability,
        shape_name=kernel.shape_name,
        shape_landmarks=kernel.shape_landmarks,
        shape_integrated=isinstance(request.given.shape, ShapePrior),
        hyperparameters=hyperparameters(record),
        always=[design.terms[roles.candidates[term]].name for term in space.always],
        adjust=[design.terms[term].name for term in roles.adjusted],
        treatments=[design.terms[term].name for term in roles.treatments],
        confounders=[design.terms[term].name for term in roles.confounders],
        plain_effects=lambda alpha: plain_effects(
            family, design, roles, tail_probs(alpha)
        ),
        prior_odds={
            design.terms[term].name: float(np.exp(log_odds))
            for term, log_odds in zip(roles.candidates, space.log_odds, strict=False)
            if log_odds
        },
        max_size=space.max_terms if space.max_terms < space.n_terms else None,
        log_models=space.log_count,
        counted=space.count_is_exact,
        method=res.method,
        screened_out=posterior.fitted.screened and posterior.fitted.unidentified,
        chains=posterior.precision.chains if posterior.precision else 0,
        steps=posterior.precision.steps if posterior.precision else 0,
        diagnostics=res.diagnostics,
        log_evidence=res.log_evidence,
        relative=isinstance(posterior.fitted.hyper.sigma2, VariancePrior),
        selected=res.selected,
        inclusion_probs=res.inclusion_probs,
        size_probs=res.size_probs,
        notes=res.notes,
        prior_inclusion_probs=lambda: res.prior_inclusion_probs,
        model_probs=res.model_probs,
        estimates=res._estimator,
        aliased=lambda name: _aliased(res, name),
        unbounded=partial(_unbounded, res),
        median_note=lambda: res._median_model[1],
        credible_sets=res.credible_sets,
        contributions=partial(_contributions, res),
        effect=partial(_effect, res),
        require_rows=record.require_rows,
        residuals=partial(family.residuals, record.as_drawn),
        influence=partial(_influence, res),
        curves=partial(_curves, res),
        hazard_checks=partial(_hazard_checks, res),
        profile=profile,
        shape_density=lambda: shape_density(posterior),
        hyperposterior=hyperposterior,
        second_opinion=lambda: res._second_opinion,
    )


def _aliased(res: Result, estimator: str) -> list[str]:
    estimates = res._estimator(estimator)
    if not isinstance(estimates, ModelEstimates):
        return []
    columns = res._posterior.likelihood.aliased(estimates._model)
    held = np.intersect1d(columns, columns_of(res._design, estimates._terms))
    return [res._design.columns[j] for j in held]


def _unbounded(res: Result, estimator: str, alpha: float) -> Bools:
    own = res._estimator(estimator)._coefficients
    return np.column_stack([own.is_median, own.set_by_prior(tail_probs(alpha)[0])])


def _contributions(
    res: Result, names: Sequence[str], estimator: str, alpha: float
) -> Floats:
    """Exact for a lone column. For the rest, from draws with a fixed seed."""
    design, probs = res._design, tail_probs(alpha)
    coefficients, start = res._estimator(estimator)._coefficients, int(design.intercept)
    terms = res._names.get_indexer(names).tolist()
    first = [design.terms[term].columns[0] for term in terms]
    found = np.column_stack([coefficients.mean, coefficients.quantiles(probs)])[start:]
    found = found[first] * weighted_sds(design.X[:, first], design.weights)[:, None]
    tied = {parent for term in design.terms for parent in term.parents}
    tied |= {
        t for t, term in enumerate(design.terms) if term.parents or term.columns[1:]
    }
    if places := [i for i, term in enumerate(terms) if term in tied]:
        size = int(np.clip(2e7 // len(design.columns), 200, 4000))
        draws = coefficients.draw(size, np.random.default_rng(0))[0].T[start:]
        sizes = contributions(design, [terms[i] for i in places], draws)
        middle = np.median if coefficients.is_median.any() else np.mean
        found[places] = np.vstack(
            [middle(sizes, axis=1), np.quantile(sizes, probs, 1)]
        ).T
    return found


def _effect(res: Result, term: str, estimator: str) -> Effect:
    res._record.require_rows("plot_effect")
    estimates, along = res._estimator(estimator), Slice(res._design, term)
    coefficients = estimates._coefficients

    def rows(at: Sequence[Any]) -> Rows:
        return Rows(along.rows(at), columns_of(res._design, estimates._terms), None)

    def band(at: Sequence[Any], alpha: float) -> Floats:
        return coefficients.linear_limits(rows(at), tail_probs(alpha))

    def fit(at: Sequence[Any]) -> Floats:
        if coefficients.is_median.any():
            return coefficients.linear(rows(at))
        return along.fit(at, coefficients.mean)

    return Effect(along.axes, fit, band, *_working(estimates))


def _influence(res: Result, estimator: str) -> Influence:
    design, model = res._design, res.mpm if estimator == "mpm" else res.hpm
    X, (resid, weights) = design.X[:, columns_of(design, model._terms)], _working(model)
    family, scaled = res._record.family, resid * np.sqrt(weights)
    copies = np.maximum(family.copies(res._record.as_drawn), 1)
    return influence(X, design.intercept, weights, scaled, family.working_sd, copies)


def _curves(res: Result, newdata: Any, estimator: str) -> pd.DataFrame:
    hazards = res._record.family.survival(res._design)
    times = np.unique(np.r_[0, hazards.stops])
    times = times[
        np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    ]
    table, strata = res._estimator(estimator)._curves(newdata, times, "raise", None)
    return table.mask(times > hazards.follow_up[strata, None])


def _hazard_checks(res: Result, estimator: str) -> tuple[pd.DataFrame, Floats]:
    design, model = res._design, res.mpm if estimator == "mpm" else res.hpm
    columns, eta = columns_of(design, model._terms), model.predict(which="linear")
    hazards, slopes = res._record.family.survival(design), model.params.iloc[columns]
    times, scaled, distances = hazards.checks(eta.to_numpy(), columns)
    table = pd.DataFrame(scaled.T + slopes.to_numpy(), times, slopes.index)
    return table, distances / max(len(columns), 1)


def _working(estimates: Estimates) -> tuple[Floats, Floats]:
    eta = estimates.predict(which="linear").to_numpy()
    return estimates._record.family.working(estimates._record.as_drawn, eta)
