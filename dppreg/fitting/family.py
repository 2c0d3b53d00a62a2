"""Check the family, the options that go with it, and that the response suits it."""

from typing import Any

import numpy as np

from dppreg.formula import Design
from dppreg.likelihoods.laplace.families import Family
from dppreg.priors.hyperprior import named
from dppreg.support.checks import check_choice, check_number
from dppreg.support.types import Bools
from dppreg.support.wording import backticked, row_name

#: By the name of statsmodels' class: ours, and the name of the one link that it has.
_STATSMODELS = {
    "Gaussian": ("gaussian", "identity"),
    "Binomial": ("binomial", "logit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negbin", "log"),
}
_DISPERSIONS = 1e-12, 1e6
_MOST_COUNTED = 2.0**53


def check_family(family: Any, dispersion: Any = None) -> Family | None:
    """None stands for the normal family."""
    if type(family).__module__.startswith("statsmodels.genmod.families"):
        family, dispersion = _from_statsmodels(family, dispersion)
    elif isinstance(family, type) and family.__name__ in _STATSMODELS:
        raise TypeError(f"family takes an instance: write {family.__name__}().")
    families = named(Family)
    name = "gaussian" if family is None else family
    kind = families.get(check_choice("family", name, ["gaussian", *families]))
    if dispersion is None:
        return kind() if kind else None
    if not (kind and kind.has_dispersion):
        raise ValueError(
            f'family={name!r} has no dispersion; leave it out, or use family="negbin".'
        )
    if not _DISPERSIONS[0] <= check_number("dispersion", dispersion) <= _DISPERSIONS[1]:
        raise ValueError(
            f"dispersion must be above 0 and finite (from 1e-12 to 1e6), not {dispersion}. "
            'At 0 the family is "poisson".'
        )
    return kind(float(dispersion))


def is_binomial(family: Any) -> bool:
    checked = check_family(family)
    return checked is not None and checked.is_binomial


def _from_statsmodels(family: Any, dispersion: Any) -> tuple[str, Any]:
    kind = type(family).__name__
    if kind not in _STATSMODELS:
        raise ValueError(
            f"The family {kind} is not supported; use one of {', '.join(_STATSMODELS)}."
        )
    (name, wanted), link = _STATSMODELS[kind], type(family.link).__name__
    if link.lower() != wanted:
        raise ValueError(
            f"The {link} link is not supported; the {kind} family has the {wanted} link."
        )
    own = getattr(family, "alpha", None)
    # statsmodels puts 1 for an alpha that was left out, so `dispersion` may overrule that.
    if None not in (own, dispersion) and own not in (1, dispersion):
        raise ValueError(
            f"dispersion={dispersion} contradicts the family's alpha={own}; give one."
        )
    return name, own if dispersion is None else dispersion


def check_inference(
    family: Family | None, inference: Any, sigma2: Any, screen: Any
) -> Any:
    """What `inference` comes to for this family."""
    if family is None:
        return inference
    own = f"family={family.name!r}"
    if sigma2 is not None:
        raise ValueError(
            f"{own} has no sigma2, since its variance follows from its mean; leave it out."
            + ' For counts that vary more, family="negbin" has a dispersion.'
            * (not family.is_binomial)
        )
    if screen is not None:
        raise ValueError(
            f"screen only serves to estimate g, w and the shape, which {own} takes as "
            "given or integrates out; leave screen out."
        )
    if isinstance(inference, str) and inference == "empirical":
        raise ValueError(
            f'inference="empirical" is for the linear model only. With {own} a '
            "hyperparameter is given or integrated out; leave inference out."
        )
    return "bayes" if inference is None else inference


def check_response(family: Family, design: Design) -> None:
    y, name = design.y, repr(design.response)

    def refuse(bad: Bools, fault: str, remedy: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"The response {name} {fault}: {row_name(design.index, row)} has "
                f"{y[row]:.10g}. {remedy}"
            )

    if not family.is_binomial:
        counts = f"family={family.name!r} needs counts"
        rate = f"{counts}; for a rate, fit its count with offset(log(exposure))."
        refuse(y < 0, "is negative", f"{counts}.")
        refuse(np.abs(y - y.round()) > 1e-8 + 1e-14 * y, "is fractional", rate)
        refuse(y > _MOST_COUNTED, "is too large for a count", "Fit its logarithm.")
        if not y.any():
            raise ValueError(f"The response {name} is all zero in the rows used.")
        return
    classes, grouped = len(np.unique(y)), "cbind(successes, failures)"
    if classes == 2:
        remedy = f"For two classes, write factor({backticked(design.response)})."
    else:
        remedy = (
            f"It has {classes:,} values, and a binomial response has two classes. For "
            f"counts out of so many trials, write {grouped}."
        )
    refuse((y < 0) | (y > 1), "is not between 0 and 1", remedy)
    successes = y if design.weights is None else y * design.weights
    refuse(
        (y > 0) & (y < 1) & (np.abs(successes - successes.round()) > 1e-3),
        "gives a fractional count of successes",
        f"A proportion needs its number of trials as `weights`; or write {grouped}."
        if design.weights is None
        else f"Times its weight, it must be whole. If it was rounded, write {grouped}.",
    )
    if not y.any() or (y == 1).all():
        raise ValueError(
            f"The response {name} has one class in the rows used: it is constant at "
            f"{y[0]:g}. Check the response and the rows chosen."
        )
