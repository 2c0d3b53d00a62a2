"""From the restrictions that a user names to the allowed models."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from dppreg.engine.hyper import Hyper
from dppreg.engine.limit import limited, spare_rows
from dppreg.engine.problem import Need, Problem
from dppreg.formula import Design
from dppreg.formula.algebra import expand
from dppreg.formula.roles import Roles
from dppreg.formula.syntax import parse_expression
from dppreg.priors.space import Model, ModelSpace, build_space
from dppreg.support.checks import check_count, check_flag, check_number
from dppreg.support.wording import counted, listing

_ODDS_RANGE = 1e-100, 1e100


@dataclass(frozen=True)
class Restrictions:
    """These arguments of `dppselect`, as they were given."""

    always: Any
    adjust: Any
    requires: Any
    prior_odds: Any
    max_size: Any
    heredity: Any = True
    treatment: Any = None
    #: The terms that were found to predict the treatment.
    confounders: Sequence[str] = ()
    #: Those among the two that a flat prior would leave with no finite estimate.
    shrunk: Sequence[str] = ()


def within_limit(
    design: Design, problem: Problem, given: Restrictions, hyper: Hyper
) -> tuple[ModelSpace, list[str]]:
    """The problem's space under any automatic limit on columns, and a note of that."""
    data, rows = problem.data, spare_rows(problem)
    total = data.n + len(data.flat.columns)
    if Need.QUADRATIC in problem.offers and rows < 1 + design.intercept:
        which = ["`always`"] * (rows < data.n) + ["`adjust`"] * (data.n < total)
        raise ValueError(
            f"The terms in {' and '.join(which)} have {total - rows} columns, too many "
            f"for {total} rows; name fewer."
        )
    space = limited(problem, hyper) if given.max_size is None else problem.space
    # Without rows, a limit at the rank bars only models that hold an idle term.
    at_rank = not len(design.y) and len(design.columns) < data.dof
    if not space.has_column_limit or at_rank:
        return space, []
    beyond = " beyond those in every model" * (rows < total)
    what = (
        f"{len(design.y) or total} rows" if design.times is None else f"{total} events"
    )
    return space, [
        f"{len(design.columns)} columns could fit these {what} "
        f"exactly, so models are limited to {counted(space.spare_columns, 'column')}{beyond}. "
        "Set max_size to choose another limit."
    ]


def allowed_models(
    design: Design, given: Restrictions, without: Collection[int] = ()
) -> tuple[Roles, ModelSpace, list[str]]:
    """With notes on whatever limits the models that was not asked for.

    The terms `without` are in no model.
    """
    order, needs = _needs(design, given)
    always, adjust = terms_of(design, given.always), terms_of(design, given.adjust)
    treatments = terms_of(design, given.treatment)
    for name, flat in (("adjust", adjust), ("treatment", treatments)):
        if both := always & flat:
            raise ValueError(
                f"{named_terms(design, both)} cannot be in both `always`, which shrinks a "
                f"term, and `{name}`, which does not; choose one."
            )
    confounders, shrunk = (
        terms_of(design, t) for t in (given.confounders, given.shrunk)
    )
    always, adjust = always | shrunk, adjust | (treatments | confounders) - shrunk
    adjusted = adjust.union(*(needs[term] for term in adjust))
    candidates = tuple(
        term for term in order if term not in adjusted and term not in without
    )
    place = {term: i for i, term in enumerate(candidates)}
    parents = tuple(
        tuple(sorted(place[q] for q in needs[term] if q in place))
        if needs[term]
        else ()
        for term in candidates
    )
    max_size = given.max_size
    space = build_space(
        [len(design.terms[term].columns) for term in candidates],
        parents,
        [place[term] for term in always - adjusted],
        None if max_size is None else check_count("max_size", max_size, 0),
    )
    if len(space.always) > space.max_terms:
        raise ValueError(
            f"max_size={max_size} is less than the {len(space.always)} terms that "
            "`always` puts in every model; raise it."
        )
    notes, by = [], "By heredity" + " or `requires`" * bool(given.requires)
    if added := {candidates[term] for term in space.always} - always:
        notes.append(
            f"{by}, every model also holds {named_terms(design, added)}, for `always`."
        )
    if added := adjusted - adjust:
        notes.append(f"{by}, the fit also adjusts for {named_terms(design, added)}.")
    odds = _log_odds(design, given.prior_odds)
    optional = {candidates[term] for term in space.optional}
    if unused := odds.keys() - optional:
        notes.append(
            f"prior_odds does nothing for {named_terms(design, unused)}, which every model holds."
        )
    if any(odds[term] for term in odds.keys() & optional):
        log_odds = (odds.get(term, 0.0) * (term in optional) for term in candidates)
        space = replace(space, log_odds=tuple(log_odds))
    if not design.intercept:
        notes += _stand_in_notes(design, sorted(optional))
    fixed, *found = (tuple(sorted(own)) for own in (adjusted, treatments, confounders))
    return Roles(candidates, fixed, parents, *found), space, notes


def _needs(design: Design, given: Restrictions) -> tuple[Iterable[int], list[Model]]:
    """The terms in an order in which each follows those it needs; and all of those."""
    heredity = check_flag("heredity", given.heredity)
    needs = [term.parents if heredity else () for term in design.terms]
    required = _by_term(design, "requires", given.requires, '{"I(x^2)": "x"}')
    if not required:
        return range(len(needs)), needs
    for term, others in required:
        needs[term] = (*needs[term], *terms_of(design, others))
    sorter, order, ready = TopologicalSorter(dict(enumerate(needs))), [], []  # type: ignore[var-annotated]
    try:
        sorter.prepare()
    except CycleError as error:
        circle = " needs ".join(design.terms[term].name for term in error.args[1][::-1])
        raise ValueError(
            f"`requires` goes round in a cycle: {circle}. Terms that enter together can "
            "be made one, with cbind()."
        ) from None
    while sorter.is_active():
        for term in sorter.get_ready():
            heapq.heappush(ready, term)
        order.append(term := heapq.heappop(ready))
        needs[term] = tuple({r for q in needs[term] for r in (q, *needs[q])})
        sorter.done(term)
    return order, needs


def _log_odds(design: Design, prior_odds: Any) -> dict[int, float]:
    logs = {}
    for term, value in _by_term(design, "prior_odds", prior_odds, '{"x": 9}'):
        name = f"prior_odds for {design.terms[term].name!r}"
        if term in logs:
            raise ValueError(f"{name} is given twice.")
        if not _ODDS_RANGE[0] <= check_number(name, value) <= _ODDS_RANGE[1]:
            raise ValueError(
                f"{name} must be above 0 and finite (from 1e-100 to 1e100), not {value}. "
                "To rule a term out, leave it out of the formula; to force it in, use "
                "`always`."
            )
        logs[term] = math.log(value)
    return logs


def terms_of(design: Design, names: Any) -> set[int]:
    if names is None:
        return set()
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    return {term_index(design, name) for name in names}


def term_index(design: Design, name: Any) -> int:
    """As `Design.term_index`, with advice for what looks like a formula."""
    try:
        return design.term_index(name)
    except ValueError as error:
        text, terms = str(name).strip().removeprefix("~"), []
        with suppress(ValueError):
            found = expand(parse_expression(text), text, ())
            terms = [":".join(found.variables[v].name for v in t) for t in found.terms]
        if len(terms) > 1 or (terms and text != str(name).strip()):
            raise ValueError(
                f"{name!r} is a formula, not a term. Give a list of terms: {terms}."
            ) from None
        raise error


def _by_term(
    design: Design, what: str, given: Any, example: str
) -> list[tuple[int, Any]]:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{what} must be a dict such as {example}, not {given!r}.")
    items = () if given is None else given.items()
    return [(term_index(design, name), value) for name, value in items]


def named_terms(design: Design, terms: Iterable[int]) -> str:
    return listing([design.terms[term].name for term in sorted(terms)])


def _stand_in_notes(design: Design, optional: list[int]) -> list[str]:
    """Without an intercept the first factor has a column for every level."""
    if not len(design.y):
        return []
    for term in (design.terms[j] for j in optional if len(design.terms[j].columns) > 1):
        if len(design.terms) > 1 and np.allclose(
            design.X[:, term.columns].sum(axis=1), 1
        ):
            return [
                f"{term.name} stands in for the intercept, and models without it have "
                "none. So the result depends on the order of the factors and on their "
                f"reference levels, unless {term.name} is in `always`."
            ]
    return []
