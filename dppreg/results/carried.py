"""Make a statsmodels model of any class carry our formula.

Left to itself statsmodels would refuse coded matrices, leave out the offset of new rows,
and try to parse our formula on unpickling. So a few methods are wrapped, on the objects
themselves. Their classes stay statsmodels' own, because it makes other models of
``self.__class__``, and 0.14 calls ``super(self.__class__, self)``.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from inspect import signature
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.table import is_frame
from dppreg.formula import Design
from dppreg.likelihoods.effects import effects
from dppreg.results.term_specs import design_info, model_spec
from dppreg.support.types import DPPWarning, Floats
from dppreg.support.wording import backticked


@dataclass(frozen=True, eq=False)
class Formula:
    """A design without its rows, and the columns that a model has of each term.

    `has_offset` says that an offset was subtracted from the response. If instead the
    model takes it, `carry` clears this, and the design keeps its recipe for the offset.
    """

    design: Design
    columns: dict[int, list[int]]
    has_offset: bool

    @classmethod
    def of(
        cls, design: Design, terms: Sequence[int], without: Collection[int]
    ) -> Formula:
        kept = {
            t: [j for j in design.terms[t].columns if j not in without] for t in terms
        }
        columns = {t: c for t, c in kept.items() if c}
        return cls(design.without_rows, columns, design.offset is not None)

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

    def coded(self, exog: Any, with_offset: bool) -> tuple[Any, Floats | None]:
        """New rows as the model's own matrix, and their offset if they are data."""
        if (ready := self._ready(exog)) is not None:
            return ready, None
        with_offset &= bool(self.design.blueprint.offsets) and not self.has_offset
        design = self.design if with_offset else self.design.without_offset
        rows = design.new_rows(exog, list(self.columns))
        if self.has_offset:
            warnings.warn(
                "These predictions, like the fitted values, are of the response less "
                "its offset. Add the offset of the new rows to them.",
                DPPWarning,
                stacklevel=4,
            )
        return self.frame(rows.X, rows.index), rows.offset if with_offset else None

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


def carry(model: Any, formula: Formula) -> Any:
    """Return ``model``, whose matrix is `Formula.frame`, carrying the formula.

    A model whose ``predict`` takes an offset must have been given the design's. For any
    other it must have been subtracted from the response.
    """
    if "offset" in signature(model.predict).parameters:
        formula = replace(formula, has_offset=False)
    model.formula = model.data.formula = formula.text
    model.data.carried = formula
    _equip_data(model.data)
    _equip_model(model)
    return model


def _equip_data(data: Any) -> None:
    formula = data.carried
    info = design_info(formula.design.without_offset, formula.columns, formula.labels)
    _attach(data, _equip_data, design_info=info, model_spec=model_spec(info))


def _equip_model(model: Any) -> None:
    fits = _wrapped(model, _fitting, "fit", "fit_regularized", "fit_constrained")
    _attach(model, _equip_model, **fits)


def _equip_results(results: Any) -> None:
    methods = _wrapped(results, _predicting, "predict", "get_prediction")
    methods |= _wrapped(results, _fitting, "get_robustcov_results")
    _attach(results, _equip_results, **methods)
    # Type 1 ANOVA reads these. Without them it would leave the weights out.
    whitened = getattr(results.model, "wexog", None)
    if whitened is not None and whitened is not results.model.exog:
        results.effects = effects(whitened, results.model.wendog)


def _fitting(method: Any, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method that makes results, and equip those."""
    fitted = method(owner, *args, **kwargs)
    if fitted is not None:
        _equip_results(getattr(fitted, "_results", fitted))
    return fitted


def _predicting(method: Any, results: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Call a method that predicts, with raw data coded, and their offset unless given."""
    given = signature(method).bind(results, *args, **kwargs).arguments
    del given["self"]
    # `predict` hands what it does not name to the model, after the params and exog.
    passed = signature(results.model.predict).bind(None, None, *given.pop("args", ()))
    named = dict(list(passed.arguments.items())[2:])
    given = dict(**given.pop("kwargs", {}), **given, **named)
    if given.get("exog") is not None and given.get("transform", True):
        own = any(given.get(name) is not None for name in ("offset", "exposure"))
        given["exog"], offset = results.model.data.carried.coded(given["exog"], not own)
        if offset is not None:
            given["offset"] = offset
    return method(_without_formula(results), **given)


def _without_formula(results: Any) -> Any:
    """A twin that codes nothing. An average prediction ignores ``transform=False``."""
    twin, model = object.__new__(type(results)), object.__new__(type(results.model))
    vars(model).update(vars(results.model))
    del model.formula
    vars(twin).update(vars(results), model=model)
    return twin


def _wrapped(owner: Any, around: Callable[..., Any], *names: str) -> dict[str, Any]:
    """Those of these methods that it has, with their signatures, called by `around`."""

    def wrapped(method: Any) -> MethodType:
        @wraps(method)
        def call(*args: Any, **kwargs: Any) -> Any:
            return around(method, *args, **kwargs)

        return MethodType(call, owner)

    kind = type(owner)
    return {name: wrapped(getattr(kind, name)) for name in names if hasattr(kind, name)}


def _attach(owner: Any, equip: Callable[[Any], None], **attributes: Any) -> None:
    """Set attributes that a pickle or a copy leaves behind, and gets anew from `equip`."""

    def reduce(protocol: int) -> tuple[Any, ...]:
        state = {k: v for k, v in vars(owner).items() if k not in attributes}
        return _blank, (equip, type(owner)), state

    attributes["__reduce_ex__"] = reduce
    vars(owner).update(attributes)


def _blank(equip: Callable[[Any], None], kind: type) -> Any:
    """An object for pickle or copy to fill, which is then equipped."""
    blank: Any = object.__new__(kind)

    def fill(state: dict[str, Any]) -> None:
        del blank.__setstate__
        vars(blank).update(state)
        equip(blank)

    blank.__setstate__ = fill
    return blank


#: As the pickles of 0.2.0 name them.
_Data, _Model, _Results = _equip_data, _equip_model, _equip_results
