"""What earlier releases saved and pickled, brought up to today's state.

A result pickles as its state. But in 0.1.0 `res.bma`, `res.mpm` and a prediction
pickled the engine's own objects, naming their classes. Those that are gone are stood in
for here, just long enough to read their attributes.
"""

import sys
from itertools import chain, combinations, islice
from types import ModuleType
from typing import Any

from dppreg.engine.limit import limited
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request
from dppreg.formula import Design
from dppreg.likelihoods.laplace.coefficients import LaplaceCoefficients
from dppreg.likelihoods.laplace.likelihood import Laplace
from dppreg.priors.overlap import entangled, overlap
from dppreg.support.wording import listing

_MOST_TRIED = 1000
#: Inclusion probabilities that sum to this much less than the mean size have lost some.
_LOST = 0.1
_GONE = {
    "dppreg.engine.exact.enumerator": ["Prior"],
    "dppreg.engine.exact.heads": ["Factor"],
    "dppreg.engine.exact.posterior": ["_ExactMoments"],
    "dppreg.engine.exact.weights": ["Scoring"],
    "dppreg.engine.gprior": ["GPrior"],
    "dppreg.engine.likelihood": ["Likelihood"],
    "dppreg.engine.mixture": ["Mixture", "_Group"],
    "dppreg.engine.posterior": ["Draws", "Sampling"],
    "dppreg.engine.quantiles": ["Components"],
    "dppreg.engine.sampler.posterior": ["SampledPosterior"],
}


class _Remains:
    def __new__(cls, *fields: Any) -> "_Remains":
        return super().__new__(cls)


def stand_in_for_old_classes() -> None:
    """Call this once those of the modules that still exist have been imported."""
    for path, names in _GONE.items():
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in names:
            vars(module).setdefault(name, _Remains)


def state_of_estimates(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state, in format version 1, of what 0.1.0 pickled by its attributes."""
    posterior = vars(attributes["_posterior"])
    problem, fitted = posterior["problem"], vars(posterior["fitted"])
    fields = "widths", "parents", "always", "optional", "max_terms", "max_columns"
    return {
        "format_version": 1,
        "design": attributes["_design"].to_state(),
        "request": {
            "prior": problem.kernel.name,
            **dict.fromkeys(vars(fitted["hyper"])),
        },
        "space": {name: vars(problem.space)[name] for name in fields},
        "fitted": {**fitted, "hyper": vars(fitted["hyper"])},
        "method": "exact" if "_known" in posterior else "mcmc",
        "posterior": posterior.get("_known") or posterior["_state"],
        "notes": [],
    }


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A state of any earlier format, in today's."""
    if state["format_version"] < 2:
        state = _from_version_1(state)
    return _from_version_2(state) if state["format_version"] < 3 else state


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """There the request had the family, unless it was normal, and each had a dispersion."""
    if not state["request"].get("family"):
        return {**state, "family": ("gaussian", {})}
    name, fields = state["request"]["family"]
    on_bound = any(
        "dispersion is on its lower bound" in note for note in state["notes"]
    )
    fields = {**fields, "on_bound": on_bound} if fields.get("dispersion") else {}
    return {**state, "family": (name, {**fields, "legacy": True})}


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """It keeps its definitions: the kernel takes no residuals, and a model with an
    aliased column has likelihood zero."""
    count = len(state["space"]["widths"])
    screened = any("that least angle regression" in note for note in state["notes"])
    return {
        **state,
        "roles": {
            "candidates": tuple(range(count)),
            "adjusted": (),
            "needs": ((),) * count,
        },
        "request": {**state["request"], "bayes": False},
        "space": {**state["space"], "full_rank": True},
        "fitted": {**state["fitted"], "screened": screened},
        "max_hours": 24.0,
    }


def corrections(
    version: int,
    design: Design,
    request: Request,
    posterior: Posterior,
    notes: list[str],
) -> list[str]:
    """A note for a result saved in this format version, if a new fit would differ."""
    if version >= 3 or any("A new fit would differ" in note for note in notes):
        return []
    problem, space = posterior.problem, posterior.problem.space
    changes = _since_version_1(design, request, posterior, notes) if version < 2 else {}
    lost = sum(posterior.size_probs * range(space.n_terms + 1)) - sum(
        posterior.inclusion
    )
    changes |= {
        "these data no longer need a limit on columns": space.has_column_limit
        and not limited(problem, request.given).has_column_limit,
        "the sampler lost probability among terms that are nearly the same": lost
        > _LOST,
        "coefficients and predictions now come from their true posterior, which here is "
        "far from normal": _normal_is_poor(posterior),
    }
    if not any(changes.values()):
        return []
    return [
        f"These are the numbers of dppreg 0.{version}.0, which saved this result. A new fit "
        f"would differ, because {listing([text for text in changes if changes[text]])}."
    ]


def _normal_is_poor(posterior: Posterior) -> bool:
    if not isinstance(posterior.likelihood, Laplace):
        return False
    both = posterior.given(posterior.top(1)[0][0]), posterior.averaged()
    return any(
        isinstance(one, LaplaceCoefficients) and one.normal_is_poor for one in both
    )


def _since_version_1(
    design: Design, request: Request, posterior: Posterior, notes: list[str]
) -> dict[str, Any]:
    """Each change, and whether it applies."""
    problem, space = posterior.problem, posterior.problem.space
    kept = [tuple(q for q in t.parents if q not in space.always) for t in design.terms]
    shape = request.given.shape if request.kernel.shape_name else 1.0
    # Under K = R only the span of the terms in `always` matters.
    crossed = space.optional if shape == 1 else range(space.n_terms)
    heredity = tuple(kept) == space.parents and any(
        design.terms[t].parents for t in crossed
    )
    return {
        "the prior sees only what an interaction adds to its lower-order terms": (
            heredity and request.kernel.repels and shape != 0 and space.spare_terms
        ),
        "terms that overlap can be in a model together": _has_new_models(problem),
        "`always` does not use up the limit on columns": (
            space.always and any("could fit these" in note for note in notes)
        ),
        "screening can enter other terms": posterior.fitted.screened,
    }


def _has_new_models(problem: Problem) -> bool:
    """Whether a few terms with dependent columns make a model in which none is idle."""
    X, space = problem.data.X, problem.space
    if not (space.has_groups or space.has_heredity or max(space.widths, default=0) > 1):
        return False
    wide = X.shape[1] >= len(X)
    terms = [
        t
        for t in entangled(X, problem.data.independent, space)
        if not wide or space.widths[t] > 1 or space.parents[t]
    ]
    sets = chain.from_iterable(combinations(terms, size) for size in (1, 2, 3, 4))
    models = filter(space.allows, map(space.closure, islice(sets, _MOST_TRIED)))
    found = (overlap(X, space, model) for model in models)
    return any(len(one.aliased) and not one.idle for one in found)
