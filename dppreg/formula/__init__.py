"""Formulas and data frames in, a design out; and its replay on new data.

A formula is parsed (`syntax`) and expanded into terms (`algebra`). Its variables are
computed on the data (`reading`, `evaluate`, `variables`), the rows are chosen (`rows`),
patsy makes the terms' columns (`assembly`), and they are cut to full rank (`matrix`).
`build` runs those steps and leaves a `blueprint`, which prediction replays and `state`
stores. A matrix that the caller made with patsy enters through `precoded`.
"""

from dppreg.formula.arrays import design_from_arrays
from dppreg.formula.design import Design, NewRows, Term
from dppreg.formula.entry import design_from_formula
from dppreg.formula.scope import caller_namespace

__all__ = [
    "Design",
    "NewRows",
    "Term",
    "caller_namespace",
    "design_from_arrays",
    "design_from_formula",
]
