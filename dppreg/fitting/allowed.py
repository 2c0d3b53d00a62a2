"""From the restrictions that a user names to the allowed models."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dppreg.formula import Design
from dppreg.priors.space import ModelSpace, build_space
from dppreg.support.checks import check_count, check_flag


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
