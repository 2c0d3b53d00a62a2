"""The saved form of a result: a dict of plain Python and NumPy values."""

from dataclasses import asdict
from typing import Any

from dppreg._version import __version__
from dppreg.engine.exact import ExactPosterior
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.posterior import Posterior
from dppreg.engine.tasks import Runner
from dppreg.fitting import reduce_design
from dppreg.formula import Design
from dppreg.priors.space import ModelSpace
from dppreg.settings import Request

#: Raise this when the state changes, and keep reading every earlier version.
FORMAT_VERSION = 1


def to_state(
    design: Design, request: Request, posterior: Posterior, notes: list[str]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "dppreg_version": __version__,
        "design": design.to_state(),
        "request": asdict(request),
        "space": asdict(posterior.problem.space),
        "fitted": asdict(posterior.fitted),
        "method": posterior.method,
        "posterior": posterior.to_state(),
        "notes": list(notes),
    }


def from_state(state: dict[str, Any]) -> tuple[Design, Request, Posterior, list[str]]:
    _check_version(state)
    design, request = Design.from_state(state["design"]), Request(**state["request"])
    (problem,) = reduce_design(design, ModelSpace(**state["space"]), request.prior)
    fitted = Fitted(**{**state["fitted"], "hyper": Hyper(**state["fitted"]["hyper"])})
    kind: type[Posterior] = ExactPosterior
    if state["method"] == "mcmc":
        from dppreg.engine.sampler import SampledPosterior

        kind = SampledPosterior
    posterior = kind.from_state(problem, fitted, state["posterior"], Runner())
    return design, request, posterior, list(state["notes"])


def _check_version(state: dict[str, Any]) -> None:
    if state["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved by a newer dppreg ({state.get('dppreg_version')}) in "
            f"format version {state['format_version']}; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade dppreg to load it."
        )
