"""Sentences on terms that overlap, and on those that cannot enter a model."""

from collections import defaultdict

from dppreg.engine.barred import Bar, barred, confounded
from dppreg.engine.problem import Problem
from dppreg.formula import Design
from dppreg.formula.roles import Roles, columns_of
from dppreg.support.linalg import independent
from dppreg.support.wording import Caution, listing

_REMEDY = 'Fit with prior="ldpp" and theta below 1, such as theta=0.9'
#: By the bar and the number of terms that it concerns.
_CAUTIONS = {
    (
        Bar.SIZE,
        1,
    ): "No model can hold {}: with any terms needed beside it, it is beyond "
    "the limit on size. Its probability of 0 is no evidence; raise max_size.",
    (
        Bar.IDLE,
        1,
    ): "No model can hold {}: it adds nothing to the terms that would have to "
    "be there too. Its probability of 0 is no evidence; leave it out of the formula.",
    (
        Bar.PRIOR,
        1,
    ): "No model can hold {}: it overlaps with terms that would have to be "
    "there too, and this prior gives no weight to dependent columns. Its probability of 0 "
    f"is no evidence. {_REMEDY}, or put the other terms in `adjust`.",
    (Bar.IDLE, 2): "No model can hold {}: one adds nothing to the other. So they share "
    "the probability of what they have in common, and a tie goes to the first.",
    (Bar.PRIOR, 2): "No model can hold {}: they overlap, as factors with a level in "
    "common do, and this prior gives no weight to dependent columns. So either may get a "
    f"low probability whatever it adds. {_REMEDY}.",
}


def overlap_notes(
    design: Design, roles: Roles, problem: Problem, singular: bool
) -> list[str]:
    """`singular` says that the kernel has no ridge."""
    found = defaultdict(list)
    for terms, bar in barred(problem, singular):
        pair = (design.terms[roles.candidates[term]].name for term in terms)
        found[bar, len(terms)].append("both " * (len(terms) > 1) + " and ".join(pair))
    notes: list[str] = []
    for key, names in found.items():
        more = f", or {len(names) - 8:,} more" * (len(names) > 8)
        notes.append(Caution(_CAUTIONS[key].format(", or ".join(names[:8]) + more)))
    data = problem.data
    aliased = sorted({*columns_of(design, roles.adjusted)} - {*data.flat.columns})
    if data.X.shape[1] <= min(data.dof, len(data.X)) and data.deficiency:
        order = problem.space.columns(
            problem.space.in_order(range(problem.space.n_terms))
        )
        counts = (
            independent(data.X[:, order]) if problem.space.always else data.independent
        )
        aliased += data.flat.candidates[order[~counts]].tolist()
    if aliased:
        notes.append(
            "Some columns are linear combinations of others: "
            f"{listing([design.columns[j] for j in aliased])}. In a model where that is so "
            "they have coefficient zero, and do not count towards its rank."
        )
    return notes + (_confounded(design, roles, problem) if len(design.y) else [])


def _confounded(design: Design, roles: Roles, problem: Problem) -> list[str]:
    """On adjusted terms with a contrast that a term under selection also holds."""
    notes = []
    for term, columns in confounded(problem, design.X):
        for other in (design.terms[t] for t in roles.adjusted):
            if not columns.isdisjoint(other.columns):
                name = design.terms[roles.candidates[term]].name
                text = (
                    f"The effect of {other.name} cannot be told from that of {name}, "
                    "which overlaps with it. In models that hold both, it depends on the "
                    f"order of the levels; to estimate it, leave {name} out."
                )
                # One column is more often a treatment, and several are fixed effects.
                notes.append(Caution(text) if len(other.columns) == 1 else text)
    return notes
