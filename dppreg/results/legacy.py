"""What earlier releases saved and pickled, brought up to today's state.

A result pickles as its state. But in 0.1.0 `res.bma`, `res.mpm` and a prediction
pickled the engine's own objects, naming their classes. Those that are gone are stood in
for here, just long enough to read their attributes.
"""

import sys
from types import ModuleType
from typing import Any

_GONE = {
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
    if "max_hours" in state:
        return state
    screened = any("that least angle regression" in note for note in state["notes"])
    return {
        **state,
        "fitted": {**state["fitted"], "screened": screened},
        "max_hours": 24.0,
    }
