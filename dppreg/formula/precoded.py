"""A matrix that the caller built with patsy: its terms, and its columns for new rows."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dppreg.data.newdata import as_new_table
from dppreg.data.table import DataTable
from dppreg.formula.algebra import lower_order, mention
from dppreg.formula.assembly import Coding, Variable
from dppreg.formula.evaluate import Recipe
from dppreg.formula.factors import as_level
from dppreg.formula.scope import Captured, capture
from dppreg.formula.syntax import parse_expression
from dppreg.formula.variables import from_column
from dppreg.support.types import Floats
from dppreg.support.wording import shown

_KEY = "patsy formula"


@dataclass(frozen=True)
class Precoded:
    """The labels of each term's columns, and the ``DesignInfo`` that made them."""

    labels: dict[str, list[str]]
    captured: Captured

    def replay(
        self,
        newdata: Any,
        names: Sequence[str],
        codings: Sequence[Coding],
        strict: bool,
    ) -> tuple[list[Floats], pd.Index]:
        """Return the terms' kept columns, from raw data or from a matrix of ``names``."""
        kept = [[self.labels[c.name][i] for i in c.kept] for c in codings]
        needed = [label for labels in kept for label in labels]
        words = re.findall(r"\w+", " ".join(self.labels))
        if isinstance(newdata, pd.DataFrame):
            numbered = [f"x{j + 1}" for j in range(len(names))]
            if list(newdata.columns) == numbered and not {*numbered} & {*words}:
                newdata = newdata.set_axis(list(names), axis=1)
        elif (info := patsy_info(newdata)) is not None:
            newdata = pd.DataFrame(np.asarray(newdata), columns=info.column_names)
        table = as_new_table(newdata, names, [*needed, *words])
        blocks: list[Floats] = []
        for coding, labels in zip(codings, kept, strict=True):
            if all(label in table for label in labels):
                columns = [table[label] for label in labels]
            else:
                built = self._built(coding.name, table, strict)
                columns = list(built[:, list(coding.kept)].T)
            block = np.empty((table.n, len(labels)), order="F")
            for j, (label, cells) in enumerate(zip(labels, columns, strict=True)):
                read = from_column(
                    label, cells, table.index, "The fit had numbers here"
                )
                read.check(None, table.index, "Correct that row of newdata.")
                block[:, j] = np.asarray(read.values)
            blocks.append(block)
        return blocks, table.index

    def _built(self, term: str, table: DataTable, strict: bool) -> Floats:
        """Have patsy make a term's columns, which are NaN where a value is missing."""
        import patsy

        info = self.captured[_KEY].subset([term])
        data = pd.DataFrame(index=pd.RangeIndex(table.n))
        for name in (name for name in table.names if name in term):
            cells = pd.Series(table[name]).array
            # patsy refuses a Categorical whose categories are not exactly the fit's.
            loose = isinstance(cells, pd.Categorical) and ".cat" not in term
            data[name] = np.asarray(cells) if loose else cells
        try:
            data = _seen(info, data, strict)
            (built,) = patsy.build_design_matrices(
                [info], data, return_type="dataframe"
            )
        except patsy.PatsyError as error:
            raise ValueError(
                f"newdata lacks the columns of {term}, and patsy cannot make them. "
                f"{error.message}"
            ) from error
        return built.reindex(range(table.n)).to_numpy()


def _seen(info: Any, data: pd.DataFrame, strict: bool) -> pd.DataFrame:
    """Return the rows without a new level; if ``strict``, raise at one."""
    for factor, about in info.factor_infos.items():
        if about.type == "categorical":
            value = factor.eval(about.state, data)
            cells = pd.Series(value.data if hasattr(value, "contrast") else value)
            new = (cells.notna() & ~cells.isin(about.categories)).to_numpy()
            if strict and new.any():
                raise ValueError(
                    f"{factor.name()} has the level {shown(cells[new].iloc[0])} in "
                    'newdata, which the fit has not seen. Pass unseen="nan" to get NaN '
                    "for such rows."
                )
            data = data[~new]
    return data


class PatsyLayout(NamedTuple):
    """What a patsy matrix says of itself. ``labels`` follow the order of the terms."""

    variables: list[Variable]
    codings: list[Coding]
    labels: list[str]
    intercept: bool
    precoded: Precoded


def patsy_info(matrix: Any) -> Any:
    """Return the ``DesignInfo`` of a matrix made from a formula, if it is still true."""
    info: Any = getattr(matrix, "design_info", None)
    if getattr(info, "term_codings", None) is None:
        return None
    if isinstance(matrix, pd.DataFrame):  # A frame keeps it through changes in place.
        floats = all(dtype in (np.float64, np.float32) for dtype in matrix.dtypes)
        return info if floats and list(matrix) == info.column_names else None
    return info


def read_layout(info: Any, intercept: bool) -> PatsyLayout:
    """Read the terms. Without ``intercept``, patsy's Intercept is a term like another."""
    constant = any(not term.factors for term in info.terms)
    terms = [term for term in info.terms if term.factors or not intercept]
    variables: list[Variable] = []
    number: dict[str, int] = {}
    codings = []
    for term in terms:
        names = [factor.name() for factor in term.factors] or [term.name()]
        for name in names:
            if number.setdefault(name, len(number)) == len(variables):
                variables.append(_variable(name))
        members = tuple(number[name] for name in names)
        codings.append(Coding(term.name(), members, (False,) * len(names), ()))
        if len(members) == 1:
            contrasts = info.term_codings[term][0].contrast_matrices
            for factor, contrast in contrasts.items():
                variables[members[0]] = variables[members[0]]._replace(
                    levels=[as_level(v) for v in info.factor_infos[factor].categories],
                    contrast=np.array(contrast.matrix, dtype=float),
                )
    parents = lower_order([coding.variables for coding in codings])
    if any(q > t for t, some in enumerate(parents) for q in some):
        codings.sort(key=lambda coding: len(coding.variables))
    columns = info.column_names
    labels = {c.name: columns[info.term_name_slices[c.name]] for c in codings}
    flat = [label for some in labels.values() for label in some]
    precoded = Precoded(labels, Captured({_KEY: capture(info)}, {_KEY: info}))
    return PatsyLayout(variables, codings, flat, intercept and constant, precoded)


def _variable(name: str) -> Variable:
    """The recipe is never run. It lets the term be named with any spacing."""
    with contextlib.suppress(ValueError):
        if mention(parse_expression(name), name) != (name, None):
            return Variable(name, Recipe(name))
    return Variable(name)
