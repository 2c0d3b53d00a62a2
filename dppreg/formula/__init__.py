"""Formulas and data frames in, a design out; and its replay on new data.

A formula is parsed (`syntax`) and expanded into terms (`algebra`). Its variables are
computed on the data (`table`, `evaluate`, `variables`), the rows are chosen (`rows`),
and the terms are coded and cut to full rank (`matrix`). `build` runs those steps and
leaves a `blueprint`, which prediction replays and `state` stores.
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
