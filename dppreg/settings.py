"""Check the options of a fit, and turn them into the engine's terms."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.formula import Design
from dppreg.priors.kernels import KERNELS
from dppreg.priors.space import ModelSpace, build_space

_NAMED = {"g": ("hyper-g", "zellner-siow"), "w": ("uniform",), "sigma2": ("jeffreys",)}


@dataclass(frozen=True)
class Request:
    """The prior and its hyperparameters in the user's names and units."""

    prior: str
    g: float | str | None
    w: float | str | None
    shape: float | None
    sigma2: float | str | None

    @property
    def shape_name(self) -> str:
        return KERNELS[self.prior].shape_name

    def for_engine(self, y_scale: float) -> Hyper:
        w, sigma2 = self.w, self.sigma2
        if self.prior == "bernoulli" and isinstance(w, float):
            w = w / (1 - w)
        if isinstance(sigma2, float):
            sigma2 = sigma2 / y_scale / y_scale
            if not 1e-24 < sigma2 < 1e100:
                raise ValueError(
                    f"sigma2={self.sigma2:g} is out of all proportion to the response; "
                    "give the error variance in the response's units, squared."
                )
        return Hyper(self.g, w, self.shape, sigma2)

    def report(self, hyper: Hyper, y_scale: float) -> dict[str, float | str]:
        """The values of a fit; fixed ones come back exactly as they were given."""
        w, sigma2 = hyper.w, hyper.sigma2
        if self.prior == "bernoulli" and isinstance(w, float):
            w = w / (1 + w)
        if isinstance(sigma2, float):
            sigma2 = sigma2 * y_scale * y_scale
        found: dict[str, Any] = {
            "g": hyper.g,
            "w": w,
            "sigma2": sigma2,
            self.shape_name: hyper.shape,
        }
        values = self.given()
        return {name: found[name] if v is None else v for name, v in values.items()}

    def given(self) -> dict[str, float | str | None]:
        shape = {self.shape_name: self.shape} if self.shape_name else {}
        return {"g": self.g, "w": self.w, "sigma2": self.sigma2, **shape}


def check_request(
    prior: Any, g: Any, w: Any, theta: Any, alpha: Any, sigma2: Any
) -> Request:
    check_choice("prior", prior, KERNELS)
    shapes = {"theta": theta, "alpha": alpha}
    own = KERNELS[prior].shape_name
    for kernel in KERNELS.values():
        if kernel.shape_name != own and shapes.get(kernel.shape_name) is not None:
            raise ValueError(
                f"prior={prior!r} has no {kernel.shape_name}; leave it out, or use "
                f"prior={kernel.name!r}."
            )
    g = _hyperparameter("g", g, 1e100)
    w = _hyperparameter("w", w, 1.0 if prior == "bernoulli" else math.inf)
    sigma2 = _hyperparameter("sigma2", sigma2, math.inf)
    if isinstance(g, str):
        if isinstance(sigma2, float):
            raise ValueError(
                f"g={g!r} integrates sigma2 out, so sigma2 cannot be fixed; leave "
                "sigma2 out, or give g a number."
            )
        sigma2 = "jeffreys"
    shape = shapes.get(own, 0.0)
    if shape is not None:
        shape = check_number(own, shape)
        if not (0 <= shape <= 1 if own == "theta" else 0 <= shape < math.inf):
            wanted = "from 0 to 1" if own == "theta" else "finite and at least 0"
            raise ValueError(f"{own} must be {wanted}, not {shape:g}.")
    return Request(prior, g, w, shape, sigma2)


def _hyperparameter(name: str, value: Any, limit: float) -> float | str | None:
    if isinstance(value, str):
        return check_choice(name, value, _NAMED[name], "None, a number or ")
    if value is None:
        return None
    number = check_number(name, value)
    if not 0 < number < limit:
        upper = "finite" if limit == math.inf else f"below {limit:g}"
        reason = " (for the Bernoulli prior it is a probability)" * (limit == 1)
        raise ValueError(f"{name} must be above 0 and {upper}{reason}, not {number:g}.")
    return number


def check_choice(
    name: str, value: Any, choices: Iterable[str], others: str = ""
) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    near = get_close_matches(str(value).lower(), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, choices))
    one_of = "one of " * (len(choices) > 1)
    raise ValueError(f"Unknown {name} {value!r}: use {others}{one_of}{listed}.{hint}")


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def allowed_models(
    design: Design, always: Any, heredity: Any, max_size: Any
) -> tuple[ModelSpace, list[str]]:
    """The space of a fit, and notes on whatever limits it that was not asked for."""
    if always is None:
        always = ()
    elif isinstance(always, str) or not isinstance(always, Iterable):
        always = [always]
    forced = [design.term_index(name) for name in always]
    heredity = check_flag("heredity", heredity)
    if max_size is not None:
        max_size = check_count("max_size", max_size, 0)
    n, columns = design.X.shape
    capped = max_size is None and columns > n - 2
    space = build_space(
        [len(term.columns) for term in design.terms],
        [term.parents if heredity else () for term in design.terms],
        forced,
        max_size,
        (n - 1) // 2 if capped else None,
    )
    notes = []
    added = [design.terms[term].name for term in space.always if term not in forced]
    if added:
        notes.append(
            f"By heredity, every model also holds {', '.join(added)}, for the "
            "interactions in `always`."
        )
    if len(space.always) > space.max_terms:
        raise ValueError(
            f"max_size={max_size} is less than the {len(space.always)} terms that "
            "`always` puts in every model; raise it."
        )
    if space.max_columns - space.spare_columns > n - 1 - design.intercept:
        raise ValueError(
            f"The terms in `always` have {space.max_columns - space.spare_columns} "
            f"columns, too many for {n} rows; name fewer."
        )
    if not design.intercept:
        notes += _stand_in_notes(design, space)
    if capped and space.max_columns < columns:
        notes.append(
            f"{columns} columns could fit these {n} rows exactly, so models are limited "
            f"to {space.max_columns} columns. Set max_size to choose another limit."
        )
    return space, notes


def _stand_in_notes(design: Design, space: ModelSpace) -> list[str]:
    """Without an intercept the first factor has a column for every level."""
    for term in (design.terms[j] for j in space.optional if space.widths[j] > 1):
        if len(design.terms) > 1 and np.allclose(
            design.X[:, term.columns].sum(axis=1), 1
        ):
            return [
                f"{term.name} stands in for the intercept, and models without it have "
                "none. So the result depends on the order of the factors and on their "
                f"reference levels, unless {term.name} is in `always`."
            ]
    return []
