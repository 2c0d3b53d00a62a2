"""Leave out the adjusted groups that have no events, or only events.

Under its flat prior such a group's coefficient runs to infinity. Its rows are then fitted
perfectly by every model, and say nothing of the other coefficients.

The columns that the strata of Cox's model absorb are left out here too.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from dppreg.formula.aliasing import ROUNDING, aliased_columns
from dppreg.formula.design import Design, Term
from dppreg.formula.effects import values_of
from dppreg.formula.factors import Factor
from dppreg.formula.matrix import build_matrix
from dppreg.support.types import Bools, Ints
from dppreg.support.wording import Caution, counted, listing

#: A term with no more groups than this may be a treatment, so its note is a caution.
_FEW_GROUPS = 4


def without_one_sided_groups(
    design: Design, adjusted: Sequence[int], sides: Ints
) -> Design:
    """`sides` is -1 for a row of no events, 1 for one of only events, and otherwise 0.

    If an adjusted term would vanish with those rows, the design is returned as it is.
    """
    blueprint, keep = design.blueprint, np.ones(len(sides), dtype=bool)
    groupings = {t: own for t in adjusted if (own := _groups(design, t, adjusted))}
    gone = {t: np.zeros(len(cells), dtype=bool) for t, (cells, _) in groupings.items()}
    before = None
    # Without one term's groups, some of another's may be left with only one side.
    while before != (before := keep.sum()):
        for t, (_, group) in groupings.items():
            sizes, sums = (np.bincount(group, keep * own) for own in (1, sides))
            gone[t] |= (sizes > 0) & (np.abs(sums) == sizes)
            keep &= ~gone[t][group]
    if keep.all() or not keep.any():
        return design
    left_out, notes = [], []
    for t in (t for t in gone if gone[t].any()):
        (cells, group), members = groupings[t], blueprint.terms[t].variables
        levels: list[Any] = [blueprint.variables[v].levels for v in members]
        lost = [tuple(map(list.__getitem__, levels, cell)) for cell in cells[gone[t]]]
        left_out.append((members, lost))
        note = (
            f"Dropped {counted(len(lost), 'group')} of {design.terms[t].name} with no events"
            f"{' or only events' * bool(sides.max() > 0)}, and so "
            f"{counted(int(gone[t][group].sum()), 'row')}: "
            f"{listing([':'.join(map(str, cell)) for cell in lost])}. Under `adjust` "
            "such a group has no finite estimate; `always` would keep it."
        )
        notes.append(Caution(note) if len(cells) <= _FEW_GROUPS else note)
    marked = replace(blueprint, left_out=tuple(left_out))
    fewer = _take(
        replace(design, blueprint=marked, notes=(*design.notes, *notes)), keep
    )
    wanted = {design.terms[t].name for t in adjusted}
    return fewer if wanted <= {term.name for term in fewer.terms} else design


def without_baseline_columns(design: Design, rows: Any, blocks: Ints) -> Design:
    """Drop the columns that tell apart no two of these `rows` within any of their `blocks`,
    beyond what the rest of their term and its parents do. The strata's own go unremarked."""
    blueprint, X = design.blueprint, design.X[rows]
    firsts, blocks = np.unique(blocks, return_index=True, return_inverse=True)[1:]
    gaps = X - X[firsts[blocks]]
    keep = np.abs(gaps).max(axis=0) > ROUNDING * np.abs(X).max(axis=0)
    terms: list[Term] = []
    codings, dropped, lost, places = [], [], [], {}
    for t, (term, coding) in enumerate(zip(design.terms, blueprint.terms, strict=True)):
        before = [j for q in term.parents for j in design.terms[q].columns if keep[j]]
        if (own := [j for j in term.columns if keep[j]]) and (before or own[1:]):
            keep[own] = ~aliased_columns(
                gaps[:, before + own], len(before), False, None
            )
        flags = keep[list(term.columns)]
        if not set(coding.variables) <= set(blueprint.strata):
            lost += [design.columns[j] for j in compress(term.columns, ~flags)]
        if not (kept := tuple(compress(coding.kept, flags))):
            dropped.append(coding._replace(kept=()))
            continue
        places[t], start = len(terms), terms[-1].columns[-1] + 1 if terms else 0
        parents = tuple(places[q] for q in term.parents if q in places)
        terms.append(Term(term.name, tuple(range(start, start + len(kept))), parents))
        codings.append(coding._replace(kept=kept))
    if keep.all():
        return design
    note = (
        f"Dropped {listing(lost)}: constant or aliased among the rows that are at risk "
        "together, as within strata, so the baseline hazard stands for it."
    )
    sources = dict(design.sources)
    for v, t in blueprint.main_terms.items():  # their columns no longer give them back
        if not keep[list(design.terms[t].columns)].all():
            sources[blueprint.variables[v].name] = values_of(design, v)
    return replace(
        design, X=np.asfortranarray(design.X[:, keep]), terms=tuple(terms), sources=sources,
        columns=tuple(compress(design.columns, keep)),
        notes=(*design.notes, *[note] * bool(lost)),
        blueprint=replace(
            blueprint, terms=tuple(codings), dropped=(*blueprint.dropped, *dropped)
        ),
    )  # fmt: skip


def _groups(
    design: Design, t: int, adjusted: Sequence[int]
) -> tuple[Ints, Ints] | None:
    """If each of a term's cells has a free coefficient: their codes, and each row's cell."""
    blueprint, members = design.blueprint, design.blueprint.terms[t].variables
    if blueprint.precoded or not all(blueprint.variables[v].levels for v in members):
        return None
    codes = np.column_stack([values_of(design, v) for v in members])
    cells, group = np.unique(codes, axis=0, return_inverse=True)
    own = {t, *design.terms[t].parents}.intersection(adjusted)
    free = design.has_level + sum(len(design.terms[q].columns) for q in own)
    return (cells, group.ravel()) if free >= len(cells) else None


def _take(design: Design, keep: Bools) -> Design:
    """The design as `subset` would make it, except that a factor which loses a level
    gets treatment contrasts."""
    blueprint, sources = (
        design.blueprint,
        {k: v[keep] for k, v in design.sources.items()},
    )
    variables, terms = list(blueprint.variables), [c.variables for c in blueprint.terms]
    values: list[Any] = [None] * len(variables)
    for v in {v for term in terms for v in term}:
        values[v], old = values_of(design, v)[keep], variables[v]
        if old.levels is None:
            continue
        factor = Factor(values[v], old.levels)
        values[v] = factor = factor.recoded(levels := factor.used())
        if levels != old.levels:
            base = old.levels[old.contrast] if isinstance(old.contrast, int) else None
            contrast = levels.index(base) if base in levels else 0
            variables[v] = old._replace(levels=levels, contrast=contrast)
        sources[old.name] = factor.codes
    offset, weights, times = (
        None if own is None else own[keep]
        for own in (design.offset, design.weights, design.times)
    )
    index = design.index[keep]
    new = build_matrix(terms, variables, values, design.has_level, weights, index, None)
    dropped = blueprint.dropped + new.dropped
    return replace(
        design, y=design.y[keep], X=new.X, offset=offset, weights=weights, index=index,
        columns=new.columns, terms=new.terms, sources=sources, times=times,
        clusters=design.clusters and design.clusters.take(keep),
        notes=(*design.notes, *(note for note in new.notes if note not in design.notes)),
        blueprint=replace(
            blueprint, variables=tuple(variables), terms=new.codings, dropped=dropped
        ),
    )  # fmt: skip
