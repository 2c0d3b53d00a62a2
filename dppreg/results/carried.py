"""Make a statsmodels model of any class carry our formula.

statsmodels reads the terms from a patsy ``DesignInfo``. Left to itself it would then
refuse coded matrices, and would try to parse our formula on unpickling. So the model,
its data and its results each get a small mixin.
"""

from __future__ import annotations

import warnings
from collections import OrderedDict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import is_frame
from dppreg.formula import Design
from dppreg.likelihoods.effects import effects
from dppreg.support.types import DPPWarning, Floats
from dppreg.support.wording import backticked


@dataclass(frozen=True, eq=False)
class Formula:
    """A design without its rows, and the columns that a model has of each term.

    An offset stays in the design if the model takes one. Otherwise `has_offset` says
    that it was subtracted from the response.
    """

    design: Design
    columns: dict[int, list[int]]
    has_offset: bool

    @classmethod
    def of(
        cls,
        design: Design,
        terms: Sequence[int],
        without: Collection[int],
        takes_offset: bool = False,
    ) -> Formula:
        kept = {
            t: [j for j in design.terms[t].columns if j not in without] for t in terms
        }
        offsets = design.blueprint.offsets * takes_offset
        bare = replace(
            design, y=np.empty(0), X=np.empty((0, 0)), offset=None, weights=None,
            index=pd.RangeIndex(0), blueprint=replace(design.blueprint, offsets=offsets),
        )  # fmt: skip
        has_offset = design.offset is not None and not takes_offset
        return cls(bare, {t: c for t, c in kept.items() if c}, has_offset)

    @property
    def labels(self) -> list[str]:
        own = [self.design.columns[j] for some in self.columns.values() for j in some]
        return ["Intercept"] * self.design.intercept + own

    @property
    def text(self) -> str:
        design, parts = self.design, ["1" if self.design.intercept else "0"]
        for t in self.columns:
            numbers = design.blueprint.terms[t].variables
            members = [design.blueprint.variables[v] for v in numbers]
            names = [v.name if v.recipe else backticked(v.name) for v in members]
            parts.append(":".join(names))
        left = f"I({design.response} - offset)" if self.has_offset else design.response
        return f"{left} ~ {' + '.join(parts).removeprefix('1 + ')}"

    def frame(self, X: Floats, index: pd.Index) -> pd.DataFrame:
        """The model's own matrix, from all the columns of the design."""
        used = [j for some in self.columns.values() for j in some]
        exog = pd.DataFrame(X[:, used], index, [self.design.columns[j] for j in used])
        if self.design.intercept:
            exog.insert(0, "Intercept", 1.0)
        return exog

    def coded(self, exog: Any) -> Any:
        """Return new rows as the model's own matrix, which they may be already."""
        if (ready := self._ready(exog)) is not None:
            return ready
        rows = self.design.new_rows(exog, list(self.columns))
        if self.has_offset:
            warnings.warn(
                "These predictions, like the fitted values, are of the response less "
                "its offset. Add the offset of the new rows to them.",
                DPPWarning,
                stacklevel=3,
            )
        return self.frame(rows.X, rows.index)

    def arguments(self, exog: Any, given: dict[str, Any]) -> dict[str, Any]:
        """Return keywords for a prediction, with the offset of raw data if none is given."""
        own = any(given.get(name) is not None for name in ("offset", "exposure"))
        if own or not self.design.blueprint.offsets or self._ready(exog) is not None:
            return given
        return {**given, "offset": self.design.new_rows(exog, []).offset}

    def _ready(self, exog: Any) -> Any:
        """Return ``exog`` if it is the model's own matrix, and None if it is data."""
        labels, intercept, raw = self.labels, self.design.intercept, self._inputs
        if isinstance(exog, np.ndarray) and hasattr(exog, "design_info"):
            exog = pd.DataFrame(np.asarray(exog), columns=exog.design_info.column_names)
        if isinstance(exog, pd.Series) and exog.index.inferred_type == "string":
            exog = exog.to_frame().T
        names = list(map(str, exog.columns)) if isinstance(exog, pd.DataFrame) else []
        numbered = names == list(map(str, range(len(names)))) and raw.isdisjoint(names)
        unclear, allowed = False, [0, 1]
        if not numbered:
            if intercept and "const" not in raw:  # as from add_constant
                names = ["Intercept" if name == "const" else name for name in names]
            if sorted(names) == sorted(labels) and not raw.issuperset(names):
                exog = exog.iloc[:, [names.index(n) for n in labels]].astype(float)
            elif len(names) == len(labels) and intercept and names[0] == "Intercept":
                pairs = zip(names, labels, strict=True)
                unclear = any(name != label and name in raw for name, label in pairs)
            else:
                return None
        elif not names and (is_frame(exog) or getattr(exog, "name", None) in raw):
            return None
        elif len(self.design.blueprint.positional or ()) == len(labels):
            allowed = [1]  # The fit's own input was as wide as this.
        cells = np.asarray(exog)
        if cells.ndim < 2:
            cells = cells.reshape((-1, 1) if len(labels) == 1 else (1, -1))
        if cells.shape[1] != len(labels):
            return None
        if unclear or (intercept and not np.isin(cells[:, 0], allowed).all()):
            raise ValueError(
                "exog could be data, or the model's own columns already coded. Pass "
                "data by name and without a constant, or pass transform=False."
            )
        return exog

    @property
    def _inputs(self) -> set[str]:
        """The columns of the data that the terms read."""
        blueprint = self.design.blueprint
        numbers = [v for t in self.columns for v in blueprint.terms[t].variables]
        members = [blueprint.variables[v] for v in numbers]
        return {
            c for v in members for c in (v.recipe.columns if v.recipe else [v.name])
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.design, self.columns, self.has_offset)

    @cached_property
    def design_info(self) -> Any:
        """The terms for patsy. One holds its parents' factors, as type 2 ANOVA needs."""
        import patsy

        design, labels = self.design, self.labels
        factors = {t: _Columns(self, t) for t in self.columns}
        terms: dict[Any, list[Any]] = OrderedDict()
        if design.intercept:
            terms[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
        infos = {}
        for t, factor in factors.items():
            width, contrasts = len(self.columns[t]), {}
            infos[factor] = patsy.FactorInfo(factor, "numerical", None, width)
            if factor.levels is not None:
                infos[factor] = patsy.FactorInfo(
                    factor, "categorical", None, categories=factor.levels
                )
                contrasts[factor] = patsy.ContrastMatrix(factor.matrix, [""] * width)
            parents = [factors[q] for q in design.terms[t].parents if q in factors]
            term = patsy.Term([factor, *parents])
            term.name = factor.name
            terms[term] = [patsy.SubtermInfo([factor], contrasts, width)]
        return patsy.DesignInfo(labels, infos, terms)


class _Columns:
    """One of our terms as a factor in patsy's sense, with levels if it is a whole one."""

    origin = None

    def __init__(self, formula: Formula, term: int) -> None:
        self.formula, self.term = formula, term
        coding = formula.design.blueprint.terms[term]
        variable = formula.design.blueprint.variables[coding.variables[0]]
        self.levels = None
        if len(coding.variables) == 1 and variable.levels is not None:
            self.matrix = variable.matrix(coding.full[0])
            if self.matrix.shape[1] == len(formula.columns[term]):
                self.levels = variable.levels

    def name(self) -> str:
        """The term's name, in backticks if patsy would take it for another's column."""
        design = self.formula.design
        name = design.terms[self.term].name
        own = [design.columns[j] for j in self.formula.columns[self.term]]
        return f"`{name}`" if name in self.formula.labels and own != [name] else name

    def eval(self, state: None, data: Any) -> Any:
        X = self.formula.design.new_rows(data, [self.term]).X
        block = X[:, self.formula.columns[self.term]]
        if self.levels is None:
            return block
        level_of = dict(zip(map(tuple, self.matrix), self.levels, strict=True))
        return [level_of.get(tuple(row)) for row in block]


def carry(model: Any, formula: Formula) -> Any:
    """Return ``model``, whose matrix is `Formula.frame`, carrying the formula."""
    model.formula = model.data.formula = formula.text
    model.data.carried = formula
    _mix(model.data, _Data)
    return _mix(model, _Model)


class _Mixin:
    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, type(self).__bases__, vars(self)


def _blank(mixin: type, base: type) -> Any:
    return object.__new__(_mixed(mixin, base))


@cache
def _mixed(mixin: type, base: type) -> type:
    return type(base.__name__, (mixin, base), {"__doc__": base.__doc__})


def _mix(target: Any, mixin: type) -> Any:
    target.__class__ = _mixed(mixin, target.__class__)
    return target


class _Data(_Mixin):
    @property
    def design_info(self: Any) -> Any:
        return self.carried.design_info

    model_spec = design_info  # Its name from statsmodels 0.15.


class _Model(_Mixin):
    def fit(self: Any, *args: Any, **kwargs: Any) -> Any:
        fitted = super().fit(*args, **kwargs)  # type: ignore[misc]
        # Diagnostics make models of the same class, on other columns.
        if isinstance(self.data, _Data):
            _mix(fitted._results, _Results)
        return fitted


class _Results(_Mixin):
    def predict(
        self: Any, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Predict for raw data, or for rows of the model's own matrix."""
        if transform and exog is not None:
            formula = self.model.data.carried
            exog, kwargs = formula.coded(exog), formula.arguments(exog, kwargs)
        return super().predict(exog, False, *args, **kwargs)  # type: ignore[misc]

    def get_prediction(
        self: Any, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Give intervals for raw data, or for rows of the model's own matrix."""
        if transform and exog is not None:
            formula = self.model.data.carried
            exog, kwargs = formula.coded(exog), formula.arguments(exog, kwargs)
        if args:
            return super().get_prediction(exog, False, *args, **kwargs)  # type: ignore[misc]
        # In a GLM's results `transform` does not come second.
        return super().get_prediction(exog, transform=False, **kwargs)  # type: ignore[misc]

    @cached_property
    def effects(self: Any) -> Floats:
        """Q'y for type 1 ANOVA, in which statsmodels would leave the weights out."""
        return effects(self.model.wexog, self.model.wendog)
