"""A matrix that was built elsewhere: its terms, and its columns for new rows."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence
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
from dppreg.support.wording import listing, shown

_KEY, _FORMULAIC_KEY = "patsy formula", "formulaic formula"


@dataclass(frozen=True)
class Precoded:
    """The labels of each term's columns, and any formula that made them."""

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
            elif not self.captured:
                raise ValueError(
                    f"newdata lacks {listing([n for n in labels if n not in table])}. "
                    "The fit knows no formula, so it needs a column for each estimate."
                )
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
        """Have the formula make a term's columns: NaN where a value is missing."""
        import patsy

        data = pd.DataFrame(index=pd.RangeIndex(table.n))
        for name in (name for name in table.names if name in term):
            cells = pd.Series(table[name]).array
            # patsy refuses a Categorical whose categories are not exactly the fit's.
            loose = isinstance(cells, pd.Categorical) and ".cat" not in term
            data[name] = np.asarray(cells) if loose else cells
        if _FORMULAIC_KEY in self.captured:
            built = _by_formulaic(self.captured[_FORMULAIC_KEY], term, data)
            return built.reindex(range(table.n))[self.labels[term]].to_numpy(float)
        info = self.captured[_KEY].subset([term])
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


def _by_formulaic(spec: Any, term: str, data: pd.DataFrame) -> pd.DataFrame:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    own = spec.subset([one for one in spec.terms if _name(one) == term])
    with warnings.catch_warnings():
        # It would code a new level as the first one.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return own.get_model_matrix(data, output="pandas", na_action="drop")
        except DataMismatchWarning:
            problem = "It has a level that the fit has not seen; leave such rows out."
        except FormulaicError as error:
            problem = str(error)
    raise ValueError(
        f"newdata lacks the columns of {term}, and formulaic cannot make them. {problem}"
    )


def _name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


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
    """What a coded matrix says of itself. ``labels`` follow the order of the terms."""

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
    layout = labelled_layout(
        {term.name(): info.column_names[info.term_slices[term]] for term in terms},
        {term.name(): [factor.name() for factor in term.factors] for term in terms},
        intercept and constant,
        Captured({_KEY: capture(info)}, {_KEY: info}),
    )
    number = {variable.name: v for v, variable in enumerate(layout.variables)}
    for term in (term for term in terms if len(term.factors) == 1):
        for factor, contrast in info.term_codings[term][0].contrast_matrices.items():
            v = number[factor.name()]
            layout.variables[v] = layout.variables[v]._replace(
                levels=[as_level(one) for one in info.factor_infos[factor].categories],
                contrast=np.array(contrast.matrix, dtype=float),
            )
    return layout


def formulaic_layout(spec: Any) -> PatsyLayout:
    """The same from a ``ModelSpec``."""
    terms = [term for term in spec.terms if _name(term) != "1"]
    return labelled_layout(
        {_name(t): [spec.column_names[j] for j in spec.term_indices[t]] for t in terms},
        {_name(term): [factor.expr for factor in term.factors] for term in terms},
        len(terms) < len(spec.terms),
        Captured.of({_FORMULAIC_KEY: spec}),
    )


def labelled_layout(
    labels: Mapping[str, list[str]],
    factors: Mapping[str, Sequence[str]],
    intercept: bool,
    captured: Captured | None = None,
) -> PatsyLayout:
    """From each term's columns, and the variables that it is a product of, if any."""
    number: dict[str, int] = {}
    codings = []
    for term in labels:
        names = factors.get(term) or [term]
        members = tuple(number.setdefault(name, len(number)) for name in names)
        codings.append(Coding(term, members, (False,) * len(names), ()))
    parents = lower_order([coding.variables for coding in codings])
    if any(q > t for t, some in enumerate(parents) for q in some):
        codings.sort(key=lambda coding: len(coding.variables))
    ordered = {coding.name: labels[coding.name] for coding in codings}
    flat = [label for some in ordered.values() for label in some]
    precoded = Precoded(ordered, captured or Captured({}))
    return PatsyLayout(list(map(_variable, number)), codings, flat, intercept, precoded)


def _variable(name: str) -> Variable:
    """The recipe is never run. It lets the term be named with any spacing."""
    with contextlib.suppress(ValueError):
        if mention(parse_expression(name), name) != (name, None):
            return Variable(name, Recipe(name))
    return Variable(name)
