"""A design from a formula and a frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dppreg.data.suspects import counter_notes
from dppreg.data.table import DataTable, as_table
from dppreg.formula.algebra import Expansion, Mention, expand, mention, names_in
from dppreg.formula.build import build_design
from dppreg.formula.design import Design
from dppreg.formula.groups import without_baseline_columns
from dppreg.formula.offsets import as_terms, given_offsets, inputs_of
from dppreg.formula.response import MEASUREMENT, Response
from dppreg.formula.syntax import parse_formula, walk
from dppreg.formula.variables import read
from dppreg.support.wording import backticked


def design_from_formula(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    namespace: Mapping[str, Any] | None = None,
    offset: Any = None,
    exposure: Any = None,
    cluster: Any = None,
    kind: Response = MEASUREMENT,
) -> Design:
    """Build the design of an R-style formula.

    Parameters
    ----------
    formula : str
        For instance ``"log(y) ~ . - id + poly(x, 2)"``.
    data : DataFrame or dict
        From pandas, polars or Arrow. It is never changed.
    weights : str or array_like, optional
        A column, an expression, or a number for each row.
    subset : str or array_like, optional
        A column, a condition, a truth value for each row, positions or labels.
    missing : {"drop", "raise", "mean"}
        What to do about a row that lacks a value which the formula uses.
    namespace : Mapping, optional
        The caller's variables and functions; see `caller_namespace`.
    offset, exposure : str or array_like, optional
        As ``weights``. Columns and expressions join the formula, for new rows to replay.
    cluster : str or array_like, optional
        A column, or a label for each row. The ``.`` of a formula leaves it out.
    kind : Response
        How the left side is read.

    Returns
    -------
    Design

    Examples
    --------
    >>> data = {"y": [1, 3, 2, 5, 4], "x": [7, 1, 11, 2, 4], "f": list("ababb")}
    >>> design = design_from_formula("y ~ f * x + I(x^2)", data)
    >>> design.columns
    ('f[T.b]', 'x', 'I(x^2)', 'f[T.b]:x')
    >>> design.terms[-1]
    Term(name='f:x', columns=(3,), parents=(0, 1))
    """
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'y ~ a + b', not {type(formula).__name__}."
        )
    namespace = {} if namespace is None else namespace
    table = as_table(data)
    left, right = parse_formula(formula)
    offsets = given_offsets(offset, exposure)
    if offsets and expand(right, formula, (), table.find).offsets:
        raise ValueError(
            f"The formula has an offset, and {' and '.join(offsets)} is given too. Give "
            "all of it in one way."
        )
    inputs = inputs_of(offsets, table) + [cluster] * isinstance(cluster, str)
    if written := bool(offsets) and all(isinstance(v, str) for v in offsets.values()):
        formula += as_terms(offsets, table)
        left, right = parse_formula(formula)
    if left.kind == "constant":
        raise ValueError(
            f"The response is the constant {left.value!r}. A column of that name goes "
            f"in backticks: `{left.value}`."
        )
    target = mention(left, formula)
    response = kind.read(partial(read, target, table, namespace))
    names = [*names_in(left), *response.inputs]
    names += [  # In frame.y ~ ., the column y is the response too.
        name.partition(".")[2]
        for name in names
        if isinstance(namespace.get(name.partition(".")[0]), pd.DataFrame)
        and name not in table
    ]
    calls = (node for node in walk(right) if node.kind == "call")
    for function, *arguments in (node.args for node in calls if kind.has_baseline):
        if function[:2] == ("name", "strata"):
            names += [own.value for own in arguments if own.kind in ("name", "quoted")]
    spent = {table.find(name) for name in (*names, *inputs)}
    dot = [name for name in table.names if name not in spent]
    expansion = expand(right, formula, dot, table.find)

    if expansion.strata and not kind.has_baseline and "strata" not in namespace:
        raise ValueError(
            "strata() gives each group a baseline hazard, so it needs a response such as "
            "Surv(time, event). Otherwise write factor(g), and name that in adjust=."
        )
    _check_removed(expansion, table, namespace)
    for term in expansion.terms:
        if len(term) == 1 and expansion.variables[term[0]].key == target.key:
            expansion.terms.remove(term)
            expansion.notes.append(
                f"Dropped {target.name} from the predictors: it is the response."
            )
            break
    design = build_design(
        response,
        expansion,
        table,
        formula=formula,
        weights=weights,
        subset=subset,
        missing=missing,
        namespace=namespace,
        kind=kind,
        given_offsets={} if written else offsets,
        cluster=cluster,
    )
    design = replace(design, offset_arguments=tuple(offsets))
    if design.blueprint.strata:
        design = without_baseline_columns(design, slice(None), design.strata)
    if not any(node[:2] == ("name", ".") for node in walk(right)):
        return design
    brought = set(dot).difference(names_in(right))
    return replace(
        design, notes=(*_dot_notes(design, brought, weights, table), *design.notes)
    )


def is_survival(formula: Any) -> bool:
    """Whether this is a formula whose left side is a call of Surv."""
    if not isinstance(formula, str) or "Surv" not in formula:
        return False
    left = parse_formula(formula)[0]
    return left.kind == "call" and left.args[0][:2] == ("name", "Surv")


def _check_removed(
    expansion: Expansion, table: DataTable, namespace: Mapping[str, Any]
) -> None:
    """Refuse a misspelt name after a minus sign: its column would stay in."""
    used = {v for term in expansion.terms for v in term}
    for v, (name, source) in enumerate(expansion.variables):
        if source is None and v not in used and name not in table:
            read(Mention(name), table, namespace)


def _dot_notes(
    design: Design, brought: set[str], weights: Any, table: DataTable
) -> list[str]:
    """Point out the columns that ``.`` brings in though they are hardly predictors."""
    columns = {t.name: t.columns[0] for t in design.terms if t.name in brought}
    notes = counter_notes(list(columns), design.X[:8, list(columns.values())], table)
    if isinstance(weights, str | int) and str(weights) in columns:
        notes.append(
            f"The weights {weights} are also a predictor, as in R. Write "
            f"'- {backticked(str(weights))}' to leave them out."
        )
    return notes
