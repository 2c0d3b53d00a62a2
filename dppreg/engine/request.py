"""The hyperparameters in the user's names and units: checked, reported and saved."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.likelihoods.gpriors import GPrior, ZellnerSiow
from dppreg.likelihoods.quadratic.normal import Jeffreys, VariancePrior
from dppreg.priors.hyperprior import Hyperprior, named
from dppreg.priors.kernels import Kernel, ShapePrior, UniformShape
from dppreg.priors.sizes import BetaW, WPrior
from dppreg.support.checks import check_choice, check_number

#: The kind of prior that can integrate out each field of a `Hyper`.
_KINDS: dict[str, Any] = {
    "g": GPrior,
    "w": WPrior,
    "shape": ShapePrior,
    "sigma2": VariancePrior,
}


@dataclass(frozen=True)
class Request:
    """A kernel and its hyperparameters as they were asked for."""

    kernel: type[Kernel]
    given: Hyper
    #: Whether a result's own estimates are the model average.
    bayes: bool = False

    @property
    def labels(self) -> dict[str, str]:
        """The user's name for each hyperparameter that this kernel has."""
        shape = {"shape": self.kernel.shape_name} if self.kernel.shape_name else {}
        return {name: name for name in ("g", "w", "sigma2")} | shape

    def for_engine(self, y_scale: float) -> Hyper:
        w, sigma2 = self.given.w, self.given.sigma2
        if self.kernel.w_is_probability and isinstance(w, float):
            w = w / (1 - w)
        if isinstance(sigma2, float):
            sigma2 = sigma2 / y_scale / y_scale
            if not 1e-24 < sigma2 < 1e100:
                raise ValueError(
                    f"sigma2={self.given.sigma2:g} is out of all proportion to the "
                    "response; give the error variance in the response's units, squared."
                )
        return replace(self.given, w=w, sigma2=sigma2)

    def report(self, hyper: Hyper, y_scale: float) -> dict[str, Any]:
        """The values of a fit; fixed ones come back exactly as they were given."""
        found, given = spelt(hyper), spelt(self.given)
        if self.kernel.w_is_probability and isinstance(hyper.w, float):
            found["w"] = hyper.w / (1 + hyper.w)
        if isinstance(hyper.sigma2, float):
            found["sigma2"] = hyper.sigma2 * y_scale * y_scale
        return {
            label: found[name] if given[name] is None else given[name]
            for name, label in self.labels.items()
        }

    def to_state(self) -> dict[str, Any]:
        return {"prior": self.kernel.name, "bayes": self.bayes} | spelt(self.given)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Request":
        return cls(_kernel(state["prior"]), from_spelling(state), state["bayes"])


def spelt(hyper: Hyper) -> dict[str, Any]:
    """The fields as plain values."""
    return {
        name: value.spelling if isinstance(value, Hyperprior) else value
        for name, value in vars(hyper).items()
    }


def from_spelling(values: dict[str, Any]) -> Hyper:
    """The inverse of `spelt`."""
    return Hyper(*(_read(f.name, f.name, values[f.name]) for f in fields(Hyper)))


def check_request(
    prior: Any, inference: Any, g: Any, w: Any, sigma2: Any, **shapes: Any
) -> Request:
    """`shapes` are the keywords that some kernel knows its shape by."""
    kernel = _kernel(prior)
    for name, value in shapes.items():
        if value is not None and name != kernel.shape_name:
            owner = next(k for k in named(Kernel).values() if k.shape_name == name)
            raise ValueError(
                f"prior={prior!r} has no {name}; leave it out, or use prior={owner.name!r}."
            )
    label = kernel.shape_name
    shape = _read("shape", label, shapes.get(label) if label else 0.0)
    if not (shape is None or isinstance(shape, ShapePrior)):
        shape = kernel.check_shape(check_number(label, shape))
    given = Hyper(
        _hyperparameter("g", g, 1e100),
        _hyperparameter("w", w, 1.0 if kernel.w_is_probability else math.inf),
        shape,
        _hyperparameter("sigma2", sigma2, math.inf),
    )
    inference = "empirical" if inference is None else inference
    bayes = check_choice("inference", inference, ("empirical", "bayes")) == "bayes"
    given = fully_bayesian(given) if bayes else given
    if isinstance(given.g, GPrior):
        if isinstance(given.sigma2, float):
            cause = "inference='bayes'" if g is None else f"g={g!r}"
            raise ValueError(
                f"{cause} integrates g out, and sigma2 with it, so sigma2 cannot be fixed; "
                "leave sigma2 out, or give g a number."
            )
        given = replace(given, sigma2=Jeffreys())
    return Request(kernel, given, bayes)


def fully_bayesian(hyper: Hyper) -> Hyper:
    """With a prior for each hyperparameter that is left as None."""
    priors = Hyper(ZellnerSiow(), BetaW(1, 1), UniformShape(), Jeffreys())
    return replace(hyper, **{name: getattr(priors, name) for name in hyper.free})


_BAS_NAMES: dict[Any, str] = {
    "jzs": "zellner-siow",
    "zs-null": "zellner-siow",
    "hyper-g-n": "hyper-g/n",
}


def _kernel(prior: Any) -> type[Kernel]:
    kernels = named(Kernel)
    given = prior.lower() if isinstance(prior, str) else None
    if (g := _BAS_NAMES.get(given, given)) in named(GPrior):
        raise ValueError(
            f"{prior!r} is a prior on g, and `prior` is the prior on models. Write "
            f"g={g!r}, with prior='bernoulli' for the fit of R's BAS."
        )
    return kernels[check_choice("prior", prior, kernels)]


def _read(name: str, label: str, value: Any) -> Any:
    """Turn the spelling of a prior into that prior, and leave all else."""
    if isinstance(value, tuple | list) and value and isinstance(value[0], str):
        value, *parameters = value
    elif isinstance(value, str):
        parameters = []
    else:
        return value
    priors = named(_KINDS[name])
    prior = priors[check_choice(label, value, priors, "None, a number or ")]
    if len(parameters) != len(names := [field.name for field in fields(prior)]):
        right = f"({value!r}, {', '.join(names)})" if names else repr(value)
        raise ValueError(f"Write {label}={right}.")
    return prior(*(p.item() if isinstance(p, np.generic) else p for p in parameters))


def _hyperparameter(name: str, value: Any, limit: float) -> Any:
    value = _read(name, name, value)
    if value is None or isinstance(value, _KINDS[name]):
        return value
    number = check_number(name, value)
    if not 0 < number < limit:
        upper = "finite" if limit == math.inf else f"below {limit:g}"
        reason = " (for the Bernoulli prior it is a probability)" * (limit == 1)
        raise ValueError(f"{name} must be above 0 and {upper}{reason}, not {number:g}.")
    return number
