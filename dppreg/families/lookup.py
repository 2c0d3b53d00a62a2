"""Find a family from its name, from statsmodels' object, or from a saved result."""

import re
from dataclasses import replace
from typing import Any

from dppreg.families.base import Family
from dppreg.families.estimates import Estimated  # noqa: F401  (saved results name it)
from dppreg.formula.entry import is_survival
from dppreg.priors.hyperprior import named
from dppreg.support.checks import check_number
from dppreg.support.wording import listing, nearest

_DISPERSIONS = 1e-12, 1e6
#: What other packages call the families that we have.
_SYNONYMS = {
    "gaussian": ("normal", "linear", "ols"),
    "binomial": ("logistic", "logit", "bernoulli", "binary"),
    "negbin": ("negativebinomial", "negbinomial", "nbinom", "nb"),
    "cox": ("coxph", "phreg", "survival"),
}
_INSTEAD = {
    "quasipoisson": ' Use family="poisson" with robust=True, or "negbin".',
    "quasibinomial": ' Use family="binomial" with robust=True.',
    "lognormal": " For a lognormal response, fit its log.",
}


def check_family(family: Any, dispersion: Any = None, formula: Any = None) -> Family:
    """`family` is a name, a `Family` or one of statsmodels' families.

    If it is the default, a formula whose left side is Surv(...) chooses Cox's model.
    """
    if isinstance(family, type):
        raise TypeError(f"family takes an instance: write {family.__name__}().")
    if type(family).__module__.startswith("statsmodels.genmod.families"):
        family, dispersion = _from_statsmodels(family, dispersion)
    if not isinstance(family, Family):
        family = _from_name("gaussian" if family is None else family)
    elif _known().get(family.name) is not type(family):
        raise ValueError(
            f"The family {type(family).__name__} needs a `name` of its own, by which a "
            "saved result finds it."
        )
    if is_survival(formula) and not family.response.has_baseline:
        if family.name != "gaussian":
            raise ValueError(
                f"A response of Surv(...) is for Cox's model, not family={family.name!r}; "
                "leave family out."
            )
        family = _from_name("cox")
    if dispersion is None:
        return family
    if not family.has_dispersion:
        others = [
            repr(name) for name, kind in _offered().items() if kind.has_dispersion
        ]
        raise ValueError(
            f"family={family.name!r} has no dispersion; leave it out. The families with "
            f"one are {listing(others)}."
        )
    if not _DISPERSIONS[0] <= check_number("dispersion", dispersion) <= _DISPERSIONS[1]:
        raise ValueError(
            f"dispersion must be above 0 and finite (from 1e-12 to 1e6), not {dispersion}."
        )
    return replace(family, **{"dispersion": float(dispersion)})


def family_from_state(name: str, fields: dict[str, Any]) -> Family:
    if name not in (families := _known()):
        raise ValueError(
            f"This result has the family {name!r}, which is not defined here. Import the "
            "code that defines it, and then load the result."
        )
    return families[name](**fields)


def _known() -> dict[str, type[Family]]:
    return named(Family)  # type: ignore[type-abstract]


def _offered() -> dict[str, type[Family]]:
    return {name: kind for name, kind in _known().items() if kind.takes_rows}


def _from_name(name: Any) -> Family:
    families = _offered()
    if isinstance(name, str) and name in families:
        return families[name]()
    plain = re.sub("[^a-z]", "", str(name).lower())
    meant = next((own for own, others in _SYNONYMS.items() if plain in others), None)
    # A slip hardly changes the length, where "multinomial" is another model.
    close = [own for own in families if abs(len(own) - len(plain)) <= 1]
    meant = meant or nearest(plain, close, 0.75)
    raise ValueError(
        f"dppreg has no family {name!r}: use one of {', '.join(map(repr, families))}."
        + (f" Did you mean {meant!r}?" if meant else _INSTEAD.get(plain, ""))
    )


def _from_statsmodels(family: Any, dispersion: Any) -> tuple[str, Any]:
    kind, link = type(family).__name__, type(family.link).__name__
    alike = [own for own in _offered().values() if own.statsmodels == kind]
    if not alike:
        known = dict.fromkeys(own.statsmodels for own in _offered().values())
        raise ValueError(
            f"The family {kind} is not supported; use one of {', '.join(filter(None, known))}."
        )
    links = [type(own.link).__name__ for own in alike]
    if link.lower() not in (folded := [name.lower() for name in links]):
        ways = " or ".join(f"{kind}(links.{name}())" for name in links)
        raise ValueError(f"The {link} link is not supported; write {ways}.")
    own = getattr(family, "alpha", None)
    # statsmodels puts 1 for an alpha that was left out, so `dispersion` may overrule that.
    if None not in (own, dispersion) and own not in (1, dispersion):
        raise ValueError(
            f"dispersion={dispersion} contradicts the family's alpha={own}; give one."
        )
    return alike[
        folded.index(link.lower())
    ].name, own if dispersion is None else dispersion
