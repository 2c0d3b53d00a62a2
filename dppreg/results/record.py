"""All that a fit leaves, and its saved form: a dict of plain Python and NumPy values."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from dppreg._version import __version__
from dppreg.engine.exact import ExactPosterior
from dppreg.engine.general.listed import ListedPosterior
from dppreg.engine.glm.listed import LaplacePosterior
from dppreg.engine.hyper import Fitted
from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request, from_spelling, spelt
from dppreg.engine.sampled import SampledPosterior
from dppreg.engine.tasks import Runner
from dppreg.families import Family, family_from_state
from dppreg.families.robust import problem_of
from dppreg.formula import Design
from dppreg.formula.roles import Roles
from dppreg.priors.space import ModelSpace
from dppreg.results.legacy import corrections, upgraded

#: Raise this when the state changes, and bring the older ones up to it in `legacy`.
FORMAT_VERSION = 4
_ENGINES: list[type[Posterior]] = [
    ExactPosterior,
    LaplacePosterior,
    ListedPosterior,
    SampledPosterior,
]


@dataclass(frozen=True, eq=False)
class Record:
    design: Design
    #: With its dispersion settled.
    family: Family
    roles: Roles
    request: Request
    posterior: Posterior
    notes: list[str]
    max_hours: float

    @property
    def has_rows(self) -> bool:
        return bool(len(self.design.y))

    @property
    def as_drawn(self) -> Design:
        """The design without sampling weights, which say nothing of a row's spread."""
        design = self.design
        sampled = design.clusters and not self.family.has_trials(design)
        return replace(design, weights=None) if sampled else design

    def require_rows(self, what: str) -> None:
        if not self.has_rows:
            raise ValueError(
                f"{what} needs the rows of the data, and this fit was made without them."
            )

    def to_state(self) -> dict[str, Any]:
        posterior, fitted = self.posterior, self.posterior.fitted
        return {
            "format_version": FORMAT_VERSION,
            "dppreg_version": __version__,
            "design": self.design.to_state(),
            "family": (self.family.name, dict(vars(self.family))),
            "roles": asdict(self.roles),
            "request": self.request.to_state(),
            "space": asdict(posterior.problem.space),
            "fitted": {**vars(fitted), "hyper": spelt(fitted.hyper)},
            "method": posterior.engine,
            "posterior": posterior.to_state(),
            "notes": list(self.notes),
            "max_hours": self.max_hours,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Record":
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This result was saved by a newer dppreg ({state.get('dppreg_version')}) "
                f"in format version {state['format_version']}; this one reads up to "
                f"version {FORMAT_VERSION}. Upgrade dppreg to load it."
            )
        version, state = state["format_version"], upgraded(state)
        design = Design.from_state(state["design"])
        roles, request = Roles(**state["roles"]), Request.from_state(state["request"])
        family, problem = problem_of(
            family_from_state(*state["family"]),
            design,
            roles,
            ModelSpace(**state["space"]),
            request.kernel,
        )
        hyper = from_spelling(state["fitted"]["hyper"])
        fitted = Fitted(**{**state["fitted"], "hyper": hyper})
        engine = next(kind for kind in _ENGINES if kind.engine == state["method"])
        runner = Runner(max_hours=state["max_hours"])
        posterior = engine.from_state(problem, fitted, state["posterior"], runner)
        notes = list(state["notes"])
        notes += corrections(version, design, request, posterior, notes)
        return cls(design, family, roles, request, posterior, notes, runner.max_hours)
