"""The automatic limit on a model's columns, and whether a posterior presses against it."""

from dataclasses import replace

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.priors.space import ModelSpace
from dppreg.support.linalg import independent

#: The limit matters if models that are full hold this much of the posterior, or if it
#: keeps out of a good model a term with this Bayes factor, for each term that is tried.
_FULL_SHARE, _STRONG = 0.1, 20.0
_MOST_TRIED = 200
#: That model is the largest of this many best ones.
_GOOD = 10
#: The prior's sums run over every size, which is slow if there are more beyond the rank.
_FEW_BEYOND = 1000


def spare_rows(problem: Problem) -> int:
    """What is left for the optional terms once `always` and `adjust` have theirs."""
    data, space = problem.data, problem.space
    return data.n - int(independent(data.X[:, space.columns(space.always)]).sum())


def limited(problem: Problem, hyper: Hyper) -> ModelSpace:
    """The space under the limit that these hyperparameters need, if any.

    Wide data need one, since very many models then fit the rows exactly. A table does
    not: its largest term, with those that it needs, fills over half of it, and then counts
    as one column.
    Otherwise the evidence is unbounded only if both g and sigma squared may be fitted to
    a model that leaves no residual.
    """
    space, rows = problem.space, spare_rows(problem)
    columns = sum(space.widths[term] for term in space.optional)
    most = sum(space.widths)
    if columns > max(rows - 2, (rows - 1) // 2, 0):
        needed = ((term, *space.parents[term]) for term in space.optional)
        largest = max(sum(space.widths[q] for q in terms) for terms in needed)
        counted = columns - (largest - 1) * (largest > (rows - 1) // 2)
        wide = counted > rows - problem.data.intercept
        if wide or (hyper.g is None and not isinstance(hyper.sigma2, float)):
            most += max(rows - 1, 0) // 2 - columns
    plain = not (space.has_groups or space.has_heredity)
    if plain and columns > (rank := len(problem.data.y)) + _FEW_BEYOND:
        # Trials can far outnumber the rows, but more terms than rows leave one idle.
        most = min(most, sum(space.widths) - columns + rank)
    return replace(space, max_columns=most)


def full_share(posterior: Posterior) -> float:
    """The probability of the largest size that the limit allows, if that is notable.

    It must still be rising there: under a small limit the prior alone gives it a tenth.
    """
    space = posterior.problem.space
    if not space.spare_terms:
        return 0.0
    below, share = posterior.size_probs[space.largest_size - 1 :][:2].tolist()
    return share if share > max(below, _FULL_SHARE) else 0.0


def kept_out(posterior: Posterior) -> list[int]:
    """The terms that the limit keeps out of a good model against strong evidence."""
    problem, models = posterior.problem, posterior.top(_GOOD)[0]
    space, hyper, best = problem.space, posterior.fitted.hyper, models[0]
    # While a strong term is missing others look like noise, so the best need not be full.
    largest = max(models, key=lambda model: len(space.columns(model)))
    wider = {term: space.closure([*largest, term]) for term in space.optional}
    terms = [term for term, model in wider.items() if not space.allows(model)]
    if not terms or len(terms) > _MOST_TRIED:
        return []
    # An estimated g or sigma squared suits only the models that were allowed.
    likelihood = replace(problem, space=space.unlimited).likelihood(hyper)
    logs = likelihood.log_evidences([best, *(wider[term] for term in terms)])
    strong = logs[1:] - logs[0] > np.log(_STRONG * len(terms))
    return [terms[i] for i in np.argsort(-logs[1:], kind="stable") if strong[i]]
