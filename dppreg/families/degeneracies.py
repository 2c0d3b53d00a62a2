"""Sentences on a maximum of the evidence that should not be taken at its word."""

import numpy as np

from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.likelihoods.gpriors import MAX_G
from dppreg.likelihoods.quadratic.squares import ranks_and_rss
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.wording import Caution, listing

#: A result with a caution that names this also shows what it would give.
REMEDY = 'refit with inference="bayes"'
#: A term whose Bayes factor is below this is not supported in its own right.
_WEAK_BAYES_FACTOR = 20.0
#: A prior selects a term, or a size, by itself if it gives it this probability.
_FOREGONE = 0.9
_FEW_SPARE_ROWS = 10


def degeneracies(
    request: Request, posterior: Posterior, names: list[str] | None
) -> list[str]:
    """`names` are those of the engine's terms, or None to name no term."""
    problem, fitted = posterior.problem, posterior.fitted
    space, cautions = problem.space, []
    (best,), _ = posterior.top(1)
    if fitted.unidentified and space.spare_terms:
        model = "the terms of `always` alone" if space.always else "the null model"
        remedy = (
            "screening can miss terms that only work together, so refit without `screen`"
            if fitted.screened
            else f"for graded probabilities, {REMEDY}"
        )
        cautions.append(
            f"Nothing{' among the screened terms' * fitted.screened} beats {model}, so the "
            "hyperparameters are not identified and that model is reported with "
            "probability 1. This is no proof that the other terms have no effect; "
            f"{remedy}."
        )
    elif request.given.w is None and (weak := _forced_weak_terms(posterior, best)):
        which = listing([names[term] for term in weak]) if names else "terms"
        cautions.append(
            f"The estimated w is so large that the prior itself selects {which}, which the "
            "data do little to support. Type II maximum likelihood does this even on pure "
            f"noise, so do not read these inclusion probabilities as evidence; {REMEDY}."
        )
    (k,), (rss,) = ranks_and_rss(problem.data, space, [best])
    spare_rows = problem.data.dof - k
    saturated = best != space.always and spare_rows < min(k, _FEW_SPARE_ROWS)
    if saturated and request.given.g is None:
        cautions.append(
            "The selected model has nearly as many columns as there are rows. Among many "
            "such models one will fit even pure noise closely, and an estimated g rewards "
            f"it. Set max_size below half the rows, or {REMEDY}."
        )
    elif saturated and not spare_rows:
        cautions.append(
            "The most probable model is saturated: it has a coefficient for each row, so "
            "nothing is left to tell its effects from noise. Its probability and its "
            "intervals rest on the prior."
        )
    elif "g" in fitted.at_limit or rss < 1 / MAX_G:
        cautions.append(
            "The selected model fits the response exactly, to rounding error. Check that the "
            "response was not computed from the predictors. The evidence and the intervals "
            "now reflect numerical limits, not the data."
        )
    return list(map(Caution, cautions))


def _forced_weak_terms(posterior: Posterior, best: Model) -> list[int]:
    """The selected terms that owe their place to the prior."""
    space, w = posterior.problem.space, posterior.fitted.hyper.w
    assert isinstance(w, float)
    full = len(best) == space.n_terms or "w" in posterior.fitted.at_limit
    if not full and w < 0.1:
        return []
    terms = sorted(space.removable(best))
    models = [best, *(tuple(t for t in best if t != term) for term in terms)]
    logs = posterior.likelihood.log_evidences(models)
    weak = np.array(terms, dtype=int)[logs[0] - logs[1:] < np.log(_WEAK_BAYES_FACTOR)]
    if full or not len(weak) or _fills_the_limit(posterior, space, len(best)):
        return weak.tolist()
    # What the user's own odds do is no fault of the estimate.
    unaided = np.array(space.log_odds or np.zeros(space.n_terms)) <= 0
    return weak[(unaided & (posterior.prior_inclusion() > _FOREGONE))[weak]].tolist()


def _fills_the_limit(posterior: Posterior, space: ModelSpace, size: int) -> bool:
    sums = posterior.size_sums() if size == space.largest_size else None
    if sums is None:
        return False
    logs = posterior.prior.log_a[:, size] + [own.log_c[size] for own in sums]
    return bool(np.exp(logs).sum() > _FOREGONE)
