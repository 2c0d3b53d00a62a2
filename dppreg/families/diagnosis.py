"""Sentences on what is wrong with a generalised linear fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from dppreg.engine.posterior import Posterior
from dppreg.formula import Design
from dppreg.formula.roles import columns_of
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.likelihoods.laplace.null import NewtonError, Observed
from dppreg.priors.space import Model
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, counted, listing

#: The variance is too large if it is this many times the family's, and this many
#: standard errors above it.
_RATIO, _ERRORS = 1.2, 3.0
#: Separation counts in a term of this probability, or in this share of the best models.
_NOTABLE, _MOST_MODELS = 0.05, 20
_USE_THE_LOG = (
    "An offset is added to the linear predictor, so an exposure enters as "
    "offset(log(exposure)), or as exposure=."
)


def null_failure(design: Design, observed: Observed, adjusted: Sequence[int]) -> str:
    """Why the fit of the `adjusted` terms has no mode."""
    if rows := _rows_by(design, observed, adjusted):
        return (
            "the terms in `adjust` predict some rows perfectly, as an arm with no events "
            f"does: {rows}. Under their flat prior a coefficient is then infinite. Put "
            "them in `always`, or leave those rows out."
        )
    if design.offset is None:
        return "the response spans too many orders of magnitude."
    low, high = design.offset.min(), design.offset.max()
    return f"the offset, which runs from {low:.4g} to {high:.4g}, is too wide. {_USE_THE_LOG}"


def full_failure(design: Design, observed: Observed) -> str:
    """Why the unshrunk fit of all terms has no mode."""
    if rows := _rows_by(design, observed, range(len(design.terms))):
        return (
            f"the data are separated, since some are predicted perfectly: {rows}. Leave "
            "out those terms or rows, merge rare levels, or fit without robust errors."
        )
    return "its coefficients do not converge. Use fewer terms."


def separated(
    design: Design, observed: Observed, terms: Sequence[int]
) -> tuple[int, list[int]]:
    """How many rows these terms predict perfectly, and which terms do so."""
    ones = np.ones((len(design.y), int(design.intercept)))
    Z = np.hstack([ones, design.X[:, columns_of(design, terms)]])
    found = observed.separation(Z.T)
    owners = [term for term in terms for _ in design.terms[term].columns]
    causes = dict.fromkeys(compress(owners, found.columns[ones.shape[1] :]))
    return int(found.rows.sum()), list(causes)


def _rows_by(design: Design, observed: Observed, terms: Sequence[int]) -> str:
    rows, causes = separated(design, observed, terms)
    names = listing([design.terms[term].name for term in causes])
    count = f"{counted(rows, 'row')}, " * (design.times is None)  # else they are pairs
    return f"{count}by {names}" if causes else ""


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
            deviances.append(observed.deviance(eta))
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


def separation(design: Design, names: list[str], posterior: Posterior) -> list[str]:
    """A caution on the likely terms that separate rows alone, and those that do so
    together in a likely model. What only improbable models would do is passed over."""
    likelihood, (models, probs) = _laplace(posterior), posterior.top(_MOST_MODELS)
    likely = {*np.flatnonzero(posterior.inclusion >= _NOTABLE).tolist(), *models[0]}
    suspects = likely.union(*models)
    if not (taking_part := likelihood.separating_terms(tuple(sorted(suspects)))):
        return []
    if not likelihood.data.deficiency:  # else another term may stand in for one of them
        suspects = set(taking_part)
    place = {name: term for term, name in enumerate(names)}
    own = {term.name: term.parents for term in design.terms}

    def lower(term: int) -> set[int]:
        found = (place.get(design.terms[q].name, -1) for q in own[names[term]])
        return suspects.intersection(found)

    @cache
    def rows(*terms: int) -> frozenset[int]:
        return frozenset(np.flatnonzero(likelihood.separation(terms).rows).tolist())

    def by(terms: Iterable[int]) -> frozenset[int]:
        """The rows that these terms separate, with their lower-order terms."""
        return rows(*sorted({q for t in suspects & {*terms} for q in (t, *lower(t))}))

    def needed(model: Model) -> set[int]:
        """Terms of which none can be spared. Those already found are tried first."""
        kept = suspects.intersection(model)
        for term in sorted(kept, key=lambda t: (-len(lower(t)), t not in causes, t)):
            if by(kept - {term}) == by(model):
                kept.remove(term)
        return kept

    causes = {t for t in likely & suspects if by([t]) - by(lower(t))}
    separated = np.flatnonzero([bool(by(model)) for model in models])
    if (shares := probs[separated] / probs.sum()).sum() >= _NOTABLE:
        for i in separated[: max(1, np.sum(shares >= _NOTABLE))]:
            while more := needed(models[i]) - causes:
                causes |= more
    if not causes:
        return []
    how = (
        f"{len(by(causes)):,} of the {len(design.y):,} rows can be predicted perfectly"
    )
    if design.times is not None:
        how = "the partial likelihood rises for ever, as it does for a level with no events"
    return [
        Caution(
            f"The data are separated by {listing([names[t] for t in sorted(causes)], 20)}: "
            f"{how}, "
            "so no maximum likelihood estimate exists. The prior on g, not the data, sets "
            "the size of such a coefficient and the far limit of its interval; quote only "
            "the limit nearer zero. Giving g a number makes that choice explicit."
        )
    ]


def best_predictor(posterior: Posterior) -> tuple[Floats, int]:
    """The most probable model's linear predictor, and its number of coefficients."""
    likelihood, (model,) = _laplace(posterior), posterior.top(1)[0]
    eta = likelihood.linear_predictor(model)
    size = likelihood.table.flat + len(likelihood.space.columns(model))
    return eta, size


def best_fit(posterior: Posterior) -> tuple[Floats, int]:
    """The same with its mean in each row."""
    eta, size = best_predictor(posterior)
    return _laplace(posterior).observed.family.link.mean(eta), size


def pearson(gaps: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """For Poisson or binomial counts: the squared residuals, and their excess kurtosis."""
    # Rows that expect next to nothing would make that infinite.
    return gaps**2 / np.maximum(variances, 1e-100), 1 / np.maximum(variances, 0.01)


def overdispersion(
    name: str,
    squares: Floats,
    kurtosis: Floats,
    copies: Floats,
    size: int,
    what: str = "counts",
) -> str:
    """A sentence if Pearson's statistic is too large, for a fit of `size` coefficients."""
    if (spare := copies.sum() - size) < 1:
        return ""
    ratio, error = copies @ squares / spare, np.sqrt(copies @ (2 + kurtosis)) / spare
    if ratio < max(_RATIO, 1 + _ERRORS * error):
        return ""
    return (
        f"The {what} are overdispersed: about the most probable model their variance is "
        f"{ratio:.3g} times what the {name} family allows. The fit takes that for "
        "signal, so it selects too many terms and its intervals are too narrow."
    )


def _laplace(posterior: Posterior) -> Laplace:
    assert isinstance(posterior.likelihood, Laplace)
    return posterior.likelihood
