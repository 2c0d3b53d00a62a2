"""Find a treatment's confounders, by double selection.

A term that drives the treatment but barely moves the response is easily left out, and its
effect is then credited to the treatment. So the terms that predict the treatment are
adjusted for, whatever they do for the response (Belloni, Chernozhukov and Hansen, 2014).
"""

import re
from dataclasses import replace

import numpy as np

from dppreg.engine.methods import Method, fit
from dppreg.engine.problem import Problem
from dppreg.engine.request import check_request
from dppreg.engine.tasks import Runner
from dppreg.families import Family
from dppreg.families.base import reduce_design
from dppreg.fitting.allowed import (
    Restrictions,
    allowed_models,
    named_terms,
    terms_of,
    within_limit,
)
from dppreg.formula import Design
from dppreg.formula.assembly import Variable
from dppreg.formula.roles import columns_of
from dppreg.likelihoods.reduced import Quadratic
from dppreg.support.linalg import independent, lengths
from dppreg.support.wording import Caution

_FIRST_STAGE = check_request("bernoulli", "bayes", None, None, None)
_AS_FACTOR = re.compile(
    r"(C|(as\.)?factor|ordered|relevel)\(\s*([\w.]+|`[^`]+`)\s*[,)]"
)
#: The shares of a treatment's variance, left by the confounders, that count as none, and
#: as little.
_NONE_LEFT, _LITTLE_LEFT = 1e-12, 0.01


def with_confounders(
    design: Design, family: Family, given: Restrictions, method: Method, runner: Runner
) -> tuple[Restrictions, list[str]]:
    """These restrictions with the confounders of their treatment, and notes."""
    treatments = terms_of(design, given.treatment)
    if not treatments:
        return given, []
    if not len(design.y):
        raise ValueError(
            "treatment needs the rows of the data, to find its confounders, and this "
            "regression has none. Put it and its confounders in `adjust`."
        )
    involved = _involving(design, treatments)
    roles = allowed_models(design, given)[0]
    others = _names(design, set(roles.adjusted) - involved)
    plain = Restrictions((), others, None, None, None, given.heredity)
    linear = replace(family.centred(design), intercept=True, times=None)
    # A weight that says how often its row occurred adds to the evidence.
    extra = 0 if design.clusters else round(family.copies(design).sum()) - len(design.y)
    roles, space, _ = allowed_models(linear, plain, involved)
    Y = linear.X[:, columns_of(design, sorted(treatments))]
    found: set[int] = set()
    notes: list[str] = []
    reduced, kernel = reduce_design(
        linear, Y, linear.weights, roles, space, _FIRST_STAGE.kernel
    )
    for data in (own for own in reduced if own.flat.unexplained > _NONE_LEFT):
        problem = Problem(replace(data, n=data.n + max(extra, 0)), space, kernel)
        hyper = _FIRST_STAGE.for_engine(1.0)
        problem = replace(problem, space=within_limit(linear, problem, plain, hyper)[0])
        posterior = fit(
            problem, hyper, replace(method, name="auto", steps=None), runner
        )
        chosen = *posterior.top(1)[0][0], *posterior.median_model()[0]
        found |= {roles.candidates[term] for term in chosen}
        if posterior.precision and not posterior.precision.converged:
            notes = [
                Caution(
                    "The sampler that looked for confounders did not converge, so another "
                    "seed may find others, and give another effect."
                )
            ]
    notes += _overlap_notes(linear, found | {*roles.adjusted}, treatments)
    if modifiers := involved - treatments:
        notes.append(
            Caution(
                f"The treatment also enters through {named_terms(design, modifiers)}. In "
                "a model with such a term, the effect that is shown holds where that "
                "term's columns are zero, and is not the average. Centre the modifiers."
            )
        )
    flat = sorted(found | treatments | {*roles.adjusted})
    shrunk = {*family.separating(design, flat)} - {*roles.adjusted}
    if shrunk:
        notes.append(
            f"Under a flat prior there is no finite estimate for {named_terms(design, shrunk)}"
            ", which every model therefore holds with the slopes' prior, as `always` does."
        )
    found_names, shrunk_names = _names(design, found), _names(design, shrunk)
    return replace(given, confounders=found_names, shrunk=shrunk_names), notes


def _involving(design: Design, treatments: set[int]) -> set[int]:
    """The treatments, their interactions, and the terms in the columns that they recode."""
    codings, variables = design.blueprint.terms, design.blueprint.variables
    plain = {name for t in treatments for name in _recoded(design, t)}
    found = set(treatments)
    for t, coding in enumerate(codings):
        inputs = {name for v in coding.variables for name in _inputs(variables[v])}
        holds = ({*codings[q].variables} <= {*coding.variables} for q in treatments)
        if inputs & plain or any(holds):
            found.add(t)
    return found


def _inputs(variable: Variable) -> list[str]:
    return variable.recipe.columns if variable.recipe else [variable.name]


def _recoded(design: Design, term: int) -> list[str]:
    """The column that a term is, as x is in log(x) or factor(x). A cut such as I(x > 5) is
    not its column, which is then a confounder like any other."""
    first, *others = design.blueprint.terms[term].variables
    variable = design.blueprint.variables[first]
    if others or len(inputs := _inputs(variable)) != 1:
        return []
    if variable.recipe is None:
        return inputs
    if variable.levels is not None:
        return inputs * bool(_AS_FACTOR.match(variable.recipe.source))
    values = design.X[:, design.terms[term].columns[0]]
    return inputs * (
        len(np.unique(values)) == len(np.unique(design.sources.get(inputs[0], values)))
    )


def _overlap_notes(design: Design, others: set[int], treatments: set[int]) -> list[str]:
    """Refuse a treatment that these other terms determine, and note if they nearly do."""
    own = columns_of(design, sorted(treatments))
    X = design.X[:, np.append(columns_of(design, sorted(others)), own)]
    R = Quadratic.of_rows(X, design.y[:, None], design.weights).R
    R = R / np.maximum(lengths(R), np.finfo(float).tiny)
    rest, treated = R[:, : -len(own)], R[:, -len(own) :]
    basis = np.linalg.qr(rest[:, independent(rest)])[0]
    left = treated - basis @ (basis.T @ treated)
    rank = independent(treated).sum()
    what = named_terms(design, others)
    if independent(left).sum() < rank:
        raise ValueError(
            f"The treatment {named_terms(design, treatments)} is determined by {what}, so "
            "its effect cannot be told from theirs. Leave out any term that is another "
            "form of the treatment, or a result of it."
        )
    if (share := lengths(left).min() ** 2) > _LITTLE_LEFT:
        return []
    return [
        f"Only {share:.2%} of the treatment's variance is left by {what}, and its effect "
        "rests on that. Check that none is another form of the treatment."
    ]


def _names(design: Design, terms: set[int]) -> list[str]:
    return [design.terms[term].name for term in sorted(terms)]
