"""Sentences on what is wrong with a generalised linear fit."""

from dataclasses import replace

import numpy as np

from dppreg.engine.posterior import Posterior
from dppreg.formula import Design
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.null import NewtonError, Observed
from dppreg.priors.space import Model
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, listing

#: The variance is too large if it is this many times the family's, and this many
#: standard errors above it.
_RATIO, _ERRORS = 1.2, 3.0
#: Separation is looked for in the best model, and in others of this probability.
_NOTABLE = 0.05
_USE_THE_LOG = (
    "An offset is added to the linear predictor, so an exposure enters as "
    "offset(log(exposure)), or as exposure=."
)


def null_failure(design: Design, observed: Observed, flat: Floats) -> str:
    """Why the fit on the basis `flat` has no mode."""
    if flat.shape[1] > design.intercept:
        try:
            replace(observed, offset=0 * observed.offset).mode(flat)
        except NewtonError:
            return (
                "the terms in `adjust` predict some rows perfectly, as a level with no "
                "events does, and under their flat prior a coefficient is then infinite. "
                "Put them in `always`, merge levels, or leave those rows out."
            )
    if design.offset is None:
        return "the response spans too many orders of magnitude."
    low, high = design.offset.min(), design.offset.max()
    return f"the offset, which runs from {low:.4g} to {high:.4g}, is too wide. {_USE_THE_LOG}"


def unlogged_exposure(design: Design, observed: Observed) -> list[str]:
    """A caution if a positive offset fits far worse than its log does, or than none."""
    offset, family, blueprint = observed.offset, observed.family, design.blueprint
    names = (blueprint.variables[v].name for v in blueprint.offsets)
    known = "exposure" in design.offset_arguments or any("log" in n for n in names)
    if known or not (family.link.takes_exposure and offset.min() > 0):
        return []
    constant, deviances = np.ones((len(offset), 1)), []
    for other in (offset, np.log(offset), 0 * offset):
        try:
            eta = replace(observed, offset=other).mode(constant)[0]
            deviances.append(
                float(observed.weights @ family.deviances(observed.y, eta))
            )
        except NewtonError:
            deviances.append(np.inf)
    given, logged, none = deviances
    if not given > max(1.2 * logged + 10, none):
        return []
    return [
        Caution(
            "The offset looks like an exposure whose log was not taken: with no terms the "
            f"deviance is {given:,.5g}, and with its log {logged:,.5g}. {_USE_THE_LOG}"
        )
    ]


def separation(names: list[str], posterior: Posterior) -> list[str]:
    likelihood = _laplace(posterior)
    models, probs = posterior.top(int(1 / _NOTABLE))
    notable = models[: max(1, int(np.sum(probs >= _NOTABLE)))]
    if not (model := next(filter(likelihood.separates, notable), None)):
        return []
    terms = [names[term] for term in _separating(likelihood, model)]
    return [
        f"The data are separated, or nearly so, by {listing(terms)}: some rows are "
        "predicted perfectly, and no maximum likelihood estimate exists. The estimates "
        "here are finite, but their size is set by the prior on g, and their intervals "
        "are rough and often too wide. Giving g a number makes that choice explicit."
    ]


def _separating(likelihood: Laplace, model: Model) -> Model:
    """Some of the terms, which separate the data and of which none can be spared."""
    every = tuple(range(likelihood.space.n_terms))
    space = replace(likelihood.space, always=(), optional=every)
    likelihood = replace(likelihood, space=space)
    for term in reversed(model):
        rest = tuple(t for t in model if t != term)
        model = rest if likelihood.separates(rest) else model
    return model


def best_fit(posterior: Posterior) -> tuple[Floats, int]:
    """The most probable model's mean in each row, and its number of coefficients."""
    likelihood, (model,) = _laplace(posterior), posterior.top(1)[0]
    eta = likelihood.linear_predictor(model, 1e-3)
    size = likelihood.table.flat + len(likelihood.space.columns(model))
    return likelihood.observed.family.link.mean(eta), size


def overdispersion(
    name: str, gaps: Floats, variances: Floats, copies: Floats, size: int
) -> str:
    """A sentence if Pearson's statistic is too large for Poisson or binomial counts.

    `gaps` are their residuals from a fit of `size` coefficients.
    """
    spare, variances = copies.sum() - size, np.maximum(variances, 1e-100)
    if spare < 1:
        return ""
    ratio = copies @ (gaps**2 / variances) / spare
    # Rows that expect next to nothing would make the error infinite.
    error = np.sqrt(copies @ (2 + 1 / np.maximum(variances, 0.01))) / spare
    if ratio < max(_RATIO, 1 + _ERRORS * error):
        return ""
    return (
        f"The counts are overdispersed: about the most probable model their variance is "
        f"{ratio:.3g} times what the {name} family allows. The fit takes that for "
        "signal, so it selects too many terms and its intervals are too narrow."
    )


def _laplace(posterior: Posterior) -> Laplace:
    assert isinstance(posterior.likelihood, Laplace)
    return posterior.likelihood
