"""Sentences on whether the family suits the response."""

from dataclasses import replace

import numpy as np

from dppreg.engine.posterior import Posterior
from dppreg.formula import Design
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.priors.space import Model
from dppreg.support.wording import Caution, listing

#: The variance is too large if it is this many times the family's, and this many
#: standard errors above it.
_RATIO, _ERRORS = 1.2, 3.0
#: Separation is looked for in the best model, and in others of this probability.
_NOTABLE = 0.05


def dispersion_status(posterior: Posterior) -> str:
    assert isinstance(posterior.likelihood, Laplace)
    observed = posterior.likelihood.observed
    if not observed.family.estimated:
        return "fixed"
    on_bound = observed.family.dispersion == observed.least_dispersion
    return "estimated, on a bound" if on_bound else "estimated"


def family_notes(design: Design, names: list[str], posterior: Posterior) -> list[str]:
    """`names` are those of the engine's terms."""
    likelihood, y = posterior.likelihood, design.y
    if not isinstance(likelihood, Laplace):
        if not ((y == y.min()) | (y == y.max())).all():
            return []
        return [
            f"The response {design.response} has only two values, but this fit is linear, "
            'so predictions can fall outside them. For two classes use family="binomial".'
        ]
    models, probs = posterior.top(int(1 / _NOTABLE))
    notes = _overdispersion(likelihood, models[0])
    notable = models[: max(1, int(np.sum(probs >= _NOTABLE)))]
    if model := next(filter(likelihood.separates, notable), None):
        terms = [names[term] for term in _separating(likelihood, model)]
        notes.append(
            f"The data are separated, or nearly so, by {listing(terms)}: some rows are "
            "predicted perfectly, and no maximum likelihood estimate exists. The estimates "
            "here are finite, but their size is set by the prior on g, and their intervals "
            "are rough and often too wide. Giving g a number makes that choice explicit."
        )
    if dispersion_status(posterior).endswith("bound"):
        notes.append(
            "The dispersion is on its lower bound: the counts vary no more than Poisson "
            'counts would, and the fit is that of family="poisson".'
        )
    if (likelihood.observed.weights % 1).any():
        notes.append(
            "Some weights are fractional. A weight counts its row that many times, so the "
            f"fit takes there to be {likelihood.observed.n:,.6g} observations."
        )
    return notes


def _separating(likelihood: Laplace, model: Model) -> Model:
    """Some of the terms, which separate the data and of which none can be spared."""
    likelihood = replace(likelihood, space=replace(likelihood.space, always=()))
    for term in reversed(model):
        rest = tuple(t for t in model if t != term)
        model = rest if likelihood.separates(rest) else model
    return model


def _overdispersion(likelihood: Laplace, model: Model) -> list[str]:
    family = likelihood.observed.family
    if family.has_dispersion:
        return []
    ratio, error = likelihood.variance_ratio(model)
    if ratio < max(_RATIO, 1 + _ERRORS * error):
        return []
    found = (
        f"The counts are overdispersed: about the most probable model their variance is "
        f"{ratio:.3g} times what the {family.name} family allows. The fit takes that for "
        "signal, so it selects too many terms and its intervals are too narrow."
    )
    return [found if family.is_binomial else Caution(f'{found} Use family="negbin".')]
