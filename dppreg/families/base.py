"""What a family owns: its response, its likelihood, its notes and its residuals."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request
from dppreg.families.links import Identity, Link
from dppreg.formula import Design
from dppreg.formula.response import Response
from dppreg.formula.roles import Roles, columns_of
from dppreg.likelihoods.base import Coefficients, Rows
from dppreg.likelihoods.jackknife import Jackknife, RowFit, jackknife
from dppreg.likelihoods.reduced import Quadratic, Reduced, reduce_form
from dppreg.priors.correlation import Correlation
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.priors.terms import orthonormal_terms
from dppreg.support.influence import Residuals
from dppreg.support.memory import require_fit
from dppreg.support.types import Floats

#: A hyperparameter's value, how it got that, and what it means.
Setting = tuple[Any, str, str]


@dataclass(frozen=True)
class Family(ABC):
    """To define a subclass with a `name` is to make it available. Its fields are saved."""

    name: ClassVar[str] = ""
    link: ClassVar[Link] = Identity()
    #: How a formula's left side is read, if users can name this family for one.
    response: ClassVar[Response] = Response()
    takes_rows: ClassVar[bool] = True
    #: The name of statsmodels' class for the distribution, if it has one.
    statsmodels: ClassVar[str] = ""
    #: Whether the response takes only separate values.
    discrete: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    #: Four of the panels of `report.residuals`.
    panels: ClassVar[tuple[str, ...]] = ("linear", "quantiles", "spread", "order")

    @property
    def ratio_label(self) -> str:
        """What the exponential of a slope is called, if it is anything."""
        of = self.link.multiplies.split()[-1:]
        return f"{of[0].capitalize()} ratio" if of else ""

    @property
    def defaults(self) -> dict[str, Any]:
        """For options of a fit that are left as None."""
        return {}

    def check_options(self, inference: Any, sigma2: Any, screen: Any) -> Any:
        """Refuse those that do not apply, and return what `inference` comes to."""
        return inference

    def check_offsets(self, arguments: Collection[str]) -> None:
        if "exposure" in arguments and not self.link.takes_exposure:
            raise ValueError(
                "An exposure enters as its log, so it needs the log or the complementary "
                f"log-log link, and family={self.name!r} has the {self.link.label} link. "
                "Use offset= for what is added to the linear predictor as it is."
            )

    def informative(self, design: Design, roles: Roles) -> Design:
        """Check the response, and leave out rows that can say nothing of the candidates."""
        return design

    @abstractmethod
    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple["Family", Problem]:
        """What an engine is given, and this family with any dispersion settled."""

    def scales(self, sigma2: Setting) -> dict[str, Setting]:
        """The family's own hyperparameters, given what the engine says of sigma squared."""
        return {"sigma2": sigma2}

    @abstractmethod
    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        """On whether the fit can be trusted. `names` are those of the engine's terms."""

    def facts(self, design: Design) -> dict[str, str]:
        """Lines for the head of a summary."""
        weighted = ", weighted" * (design.weights is not None)
        return {"Observations": f"{self.nobs(design):,}{weighted}"}

    def nobs(self, design: Design) -> int:
        return len(design.y)

    def precisions(self, design: Design) -> Floats | None:
        """The fitted rows' weights, if the spread of an observation depends on them."""
        return design.weights

    def copies(self, design: Design) -> Floats:
        """How many observations each row stands for."""
        return np.ones(len(design.y))

    def working(self, design: Design, eta: Floats) -> tuple[Floats, Floats]:
        """The residuals on the scale of the link, and their weights."""
        return design.y - eta, design.row_weights

    @property
    def working_sd(self) -> float | None:
        """That of a working residual of weight 1; None if it has to be estimated."""
        return None

    def predict(self, coefficients: Coefficients, rows: Rows) -> Floats:
        return coefficients.predict(rows)

    def limits(
        self, coefficients: Coefficients, rows: Rows, weights: Floats, probs: Any
    ) -> dict[str, Floats]:
        """The columns of a prediction's summary after its mean, for complete rows."""
        ends = [
            f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")
        ]
        table = coefficients.spread(rows, weights, probs)
        return dict(zip(["mean_se", *ends], table.T, strict=True))

    def survival(self, design: Design) -> Any:
        """What has the curves and the residuals of a model of times; see `cox_curves`."""
        raise ValueError(
            "Survival curves need Cox's model, with a response such as Surv(time, event)."
        )

    def resid(self, design: Design, predict: Any) -> Floats:
        """Given a result's own `predict`."""
        return design.y - predict().to_numpy()

    def residuals(self, design: Design, mu: Floats) -> Residuals:
        values = (design.y - mu) * np.sqrt(design.row_weights)
        scaled = values / (np.hypot.reduce(values) / np.sqrt(len(values)) or 1)
        name = "Residual" if design.weights is None else "Weighted residual"
        return Residuals(np.arange(len(mu)), values, name, scaled, "Scaled residual")

    def maximum(self, design: Design, basis: Floats) -> RowFit:
        """The fit by maximum likelihood of a basis that is orthonormal under the weights.

        Robust fits and treatments need it. Raises NewtonError if there is none.
        """
        raise ValueError(f"family={self.name!r} cannot be fitted to rows.")

    def centred(self, design: Design) -> Design:
        """With its columns freed of any constants that are fitted without coefficients."""
        return design

    def jackknife(
        self, design: Design, basis: Floats, fit: RowFit, whiten: Floats
    ) -> Jackknife:
        """Of a `maximum`, over the design's clusters."""
        assert design.clusters is not None
        return jackknife(fit, whiten, design.clusters.codes)

    def full_failure(self, design: Design, columns: int) -> str:
        """Why so many of the design's columns have no `maximum` with a residual."""
        return (
            f"its {columns:,} coefficients leave no residual in {len(design.y):,} rows. "
            "Use fewer terms."
        )

    def separating(self, design: Design, terms: Sequence[int]) -> list[int]:
        """Those of these terms that have no finite estimate in their unshrunk fit."""
        return []

    def far_from_normal(self, design: Design, eta: Floats, columns: int) -> list[str]:
        """Cautions if the estimates of an unshrunk fit of so many columns may be that."""
        return []

    def has_trials(self, design: Design) -> bool:
        """Whether a row's response is the mean of as many trials as its weight."""
        return False

    def new_observation(self, scale: float) -> Any:
        """Its distribution in a robust fit with this dispersion, if it has one."""
        return None

    def refit_options(self, design: Design, exog: pd.DataFrame) -> dict[str, Any]:
        """Keywords for the `fit` of `refit`."""
        if design.clusters is None:
            return {}
        if design.clusters.codes is None:
            return {"cov_type": "HC3"}
        groups = np.unique(design.clusters.codes, return_inverse=True)[1]
        return {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True}

    def refit(self, design: Design, exog: pd.DataFrame) -> Any:
        """The statsmodels model of these columns, not yet fitted."""
        raise ValueError(f"statsmodels has no model for family={self.name!r}.")


def reduce_design(
    design: Design,
    Y: Floats,
    weights: Floats | None,
    roles: Roles,
    space: ModelSpace,
    kernel: type[Kernel],
) -> tuple[list[Reduced], Kernel]:
    """As `reduce_terms`, for the least squares of each column of Y on the design."""
    if design.times is not None:
        raise ValueError(
            "This regression was made of times and events, for Cox's model."
        )
    remedy = "Use fewer columns, or prior='bernoulli'."
    n, width = design.X.shape
    require_fit(n, width, "The fit", remedy, built=True, spectrum=kernel.repels)
    form = Quadratic.of_rows(design.X, Y, weights)
    return reduce_terms(design, form, roles, space, kernel)


def reduce_terms(
    design: Design,
    form: Quadratic,
    roles: Roles,
    space: ModelSpace,
    kernel: type[Kernel],
) -> tuple[list[Reduced], Kernel]:
    """The form in the candidates alone, and the kernel on their correlations."""
    in_place = roles.candidates == tuple(range(len(design.terms)))
    candidates = None if in_place else columns_of(design, roles.candidates)
    adjusted = columns_of(design, roles.adjusted)
    reduced, centred = reduce_form(form, design.intercept, candidates, adjusted)
    root, lost = orthonormal_terms(centred, space.widths, roles.needs, design.intercept)
    if design.intercept:
        reduced[0].X[:, lost] = 0
    return reduced, kernel(Correlation(root))
