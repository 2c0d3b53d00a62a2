"""What a plot of a term needs to know of the rows, and the design matrix does not say.

The columns of ``ns(age, df=4)`` do not give back age, nor those of ``x:f`` alone x.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dppreg.data.columns import kind_of, to_floats
from dppreg.formula.assembly import Coding, Variable
from dppreg.formula.factors import Factor
from dppreg.formula.variables import Reading
from dppreg.support.types import Ints


def input_of(variable: Variable) -> str | None:
    """Return the one column from which an expression can be computed again, if any."""
    recipe = variable.recipe
    if recipe is None or recipe.obstacle or recipe.labelled:
        return None
    return recipe.columns[0] if len(recipe.columns) == 1 else None


def main_terms(
    codings: Sequence[Coding], variables: Sequence[Variable]
) -> dict[int, int]:
    """Return, by variable, the term whose columns give back its values."""
    found = {}
    for term, coding in enumerate(codings):
        variable = variables[coding.variables[0]]
        needed = max(coding.n_columns(variables), len(variable.levels or ()) - 1)
        if len(coding.variables) == 1 and len(coding.kept) >= needed:
            found[coding.variables[0]] = term
    return found


def sources_of(
    codings: Sequence[Coding],
    variables: Sequence[Variable],
    values: Sequence[Any],
    readings: Mapping[int, Reading],
    rows: Ints | None,
) -> dict[str, Any]:
    """Return, by name, the numbers that were transformed, and the values or codes of
    the variables that have no term of their own. ``values`` are None if read in bulk."""
    used = [c for c in codings if any(values[v] is not None for v in c.variables)]
    found = {}
    for v in {v for c in used for v in c.variables} - {*main_terms(used, variables)}:
        if (value := values[v]) is not None:
            own = value.codes if isinstance(value, Factor) else value
            found[variables[v].name] = np.array(own)
    for v in sorted({v for coding in used for v in coding.variables}):
        if variables[v].levels is None and (name := input_of(variables[v])):
            cells = readings[v].inputs.get(name)
            if cells is not None and cells.ndim == 1 and kind_of(cells) == "number":
                found[name] = np.array(to_floats(cells)[... if rows is None else rows])
    return dict(sorted(found.items()))
