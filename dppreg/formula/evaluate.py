"""Evaluate one variable of a formula, at the fit and again on new data."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, refuse
from dppreg.data.table import DataTable, as_cells, index_of
from dppreg.formula import foreign, frozen, missing, operators
from dppreg.formula.alignment import Unmatched, find_rows
from dppreg.formula.calls import Call
from dppreg.formula.factors import R_CONTRASTS, r_contrast
from dppreg.formula.foreign import Held
from dppreg.formula.functions import (
    CONSTANTS,
    FACTOR_MAKERS,
    FUNCTIONS,
    STATELESS,
    unknown_function,
)
from dppreg.formula.lookup import Lookup, Recipe
from dppreg.formula.operators import NotNumbers, by_row, from_cells, gaps
from dppreg.formula.syntax import COMPARISONS, SyntaxNode, parse_expression
from dppreg.support.plain import plain_copy
from dppreg.support.types import Bools
from dppreg.support.wording import FormulaError, row_name


class Evaluator(Lookup):
    """One evaluation. With a ``namespace`` it fills the recipe; without, it replays.

    Foreign code sees the rows under ``labels``, or else under their positions.
    """

    def __init__(
        self,
        recipe: Recipe,
        table: DataTable,
        namespace: Mapping[str, Any] | None = None,
        labels: pd.Index | None = None,
    ) -> None:
        super().__init__(recipe, table, namespace)
        self.labels = pd.RangeIndex(table.n) if labels is None else labels
        self.current = recipe.edition > 1
        self.called_foreign = False
        self.opaque = False  # Whether foreign code may have looked at other rows.
        self.absent = np.zeros(table.n, dtype=bool)
        self.spelt_truth = False
        self.is_twin = False
        self.returned: Any = None

    def run(self) -> Any:
        """Return the expression's value, which has an entry for each row."""
        source = self.recipe.source
        node = parse_expression(source)
        try:
            with np.errstate(all="ignore"):
                value = self.rows(self.value(node))
        except FormulaError:
            raise
        except NotNumbers as error:
            name = error.cells.name or source
            need = f"{source} needs numbers"
            raise refuse(error.cells, name, self.table.index, need) from None
        except Exception as error:  # The caller's functions may raise anything.
            raise FormulaError(
                f"Cannot compute {source}: {foreign.explain(error)}.{self.hint()}"
            ) from error
        if by_row(value):
            return value
        if np.ndim(value):
            self.table.beside(value, source)
        if node.kind in ("name", "quoted"):
            raise self.table.unknown(node.value)
        raise FormulaError(
            f"{source} is a single {type(value).__name__}, not a value for each row."
        )

    def hint(self) -> str:
        for name, cells in self.inputs.items():
            if self.called_foreign and kind_of(cells) == "text":
                return str(
                    refuse(cells, name, self.table.index, " It may need numbers")
                )
        return ""

    def excused(self) -> Bools:
        """Return the rows in which a gap in the result is a missing value."""
        excused = self.absent | self.asked_for_gaps
        for cells in self.inputs.values():
            excused |= gaps(from_cells(cells))
        return excused

    def rows(self, value: Any) -> Any:
        return value if self.in_parameter else foreign.in_rows(value)

    def value(self, node: SyntaxNode) -> Any:
        kind = node.kind
        if kind == "constant":
            return node.value
        if kind == "everything":
            return slice(None)
        if kind in ("name", "quoted", "attribute"):
            reads = self.reads
            owner, path = self.path(node)
            if not path:
                return owner
            self.asked_for_gaps |= isinstance(owner, ModuleType) and path == ["nan"]
            call = Call(owner, path, None, {}, self.labels)
            return self.adopt(call.run(), node, reads, call)
        if kind == "call":
            return self.call(node)
        if kind == "subscript":
            reads = self.reads
            owner = self.value_or_frame(node.args[0])
            keys = [self.rows(self.value(arg)) for arg in node.args[1:]]
            call = Call(partial(foreign.subscript, owner), [], keys, {}, self.labels)
            return self.adopt(call.run(), node, reads, call)
        if kind == "chain":
            value = self.rows(self.value(node.args[0]))
            for symbol, arg in zip(node.value, node.args[1:], strict=True):
                with self.parameter() if symbol == "%in%" else contextlib.nullcontext():
                    right = self.rows(self.value(arg))
                if self.current and symbol in (*COMPARISONS, "%in%"):
                    spelt = self.spelt_truth
                    value, right = operators.spelt_alike(symbol, value, right, spelt)
                value = operators.binary(symbol, value, right)
            return value
        items = [self.value(arg) for arg in node.args]
        if kind == "unary":
            return operators.unary(node.value, self.rows(items[0]))
        if kind == "dict":
            return dict(zip(items[::2], items[1::2], strict=True))
        return items[0] if kind == "group" else items

    def path(self, node: SyntaxNode) -> tuple[Any, list[str]]:
        """Split a node into a value and the attributes to take from it."""
        if node.kind == "attribute":
            return self.value(node.args[0]), node.value.split(".")
        if node.kind not in ("name", "quoted"):
            return self.value(node), []
        return self.named(node)

    def value_or_frame(self, node: SyntaxNode) -> Any:
        name = node.value
        if node.kind == "name" and not self.is_column(name) and name in self.namespace:
            return self.borrow(name, keep_frame=True)
        return self.value(node)

    def adopt(self, result: Any, node: SyntaxNode, reads: int, call: Call) -> Any:
        """Turn what foreign code returned into a value."""
        self.called_foreign, self.returned = True, result
        source = self.recipe.source[node.start : node.end]
        if self.reads == reads:
            if not self.learning or self.in_parameter or not self.fits_rows(result):
                return foreign.as_parameter(result)
            self.recipe.obstacle = f"{source} does not come from the data's columns"
            self.asked_for_gaps = True
            return from_cells(self.table.beside(result, source))
        elementwise = isinstance(call.owner, np.ufunc) and not call.owner.signature
        self.opaque |= not elementwise
        order = None
        if self.current and index_of(result) is not None:
            again = None if self.is_twin else partial(self.twin, node)
            try:
                order = find_rows(
                    source, result, self.labels, again, self.inputs.values()
                )
            except Unmatched as error:
                return Held(result, error)
        if order is None and not self.fits_rows(result):
            return foreign.as_parameter(result)
        if order is None or result.index.equals(self.labels):
            ordered = result if order is None else result.iloc[order]
            return self.with_gaps(from_cells(as_cells(ordered)), call, source)
        value = from_cells(as_cells(result)).reindex(order).reset_index(drop=True)
        self.absent |= order < 0
        return Held(result, self.with_gaps(value, call, source))

    def twin(self, node: SyntaxNode, labels: pd.Index) -> Any:
        """Return what the foreign code at ``node`` gives under other labels."""
        recipe = replace(self.recipe, memory=dict(self.recipe.memory))
        namespace = self.namespace if self.learning else None
        twin = Evaluator(recipe, self.table, namespace, labels)
        twin.is_twin, twin.in_parameter = True, self.in_parameter
        with contextlib.suppress(Exception):  # The caller's functions raise anything.
            twin.value(node)
            return twin.returned
        return None

    def with_gaps(self, value: Any, call: Call, source: str) -> Any:
        """Blank what only hides a gap, and record which new gaps are no faults."""
        lacking = missing.in_any(call.operands, self.table.n)
        if not self.current:
            hidden = lacking & (call.name not in missing.HANDLE_GAPS)
        else:
            hidden = call.unfounded(value)
            self.absent |= call.takes_out(value)
            if (gaps(value) & ~lacking).any() and call.is_lag(value):
                if (column := call.grouped) is not None and len(column) == len(value):
                    lacking = gaps(column) & column.index.equals(self.labels)
                if (faults := lacking & ~self.excused()).any():
                    row = row_name(self.table.index, int(faults.argmax()))
                    raise FormulaError(
                        f"In {source}, the value to work on is NaN in {row}. Correct "
                        "the data or the formula."
                    )
                self.absent |= gaps(value)
        if hidden.any():
            value.loc[hidden] = None
        return value

    def call(self, node: SyntaxNode) -> Any:
        kept = self.recipe.memory.get(node.end, {})
        if "value" in kept:
            return plain_copy(kept["value"])
        if "time" in kept:
            return frozen.from_state(kept["time"])
        if node.args[0][:2] == ("name", "Q") and len(node.args) == 2:
            if by_row(name := self.value(node.args[1])):
                raise ValueError("Q takes a name in quotes")
            return self.value(node._replace(kind="quoted", value=str(name)))
        reads, inputs, borrowed = self.reads, dict(self.inputs), dict(self.borrowed)
        absent, opaque = self.absent.copy(), self.opaque
        asked, own = self.asked_for_gaps, self.own_function(node.args[0])
        if own is None:
            result = self.call_foreign(node)
        elif own in STATELESS:
            result = self.stateless(own, *self.arguments(node))
        else:
            result = self.transform(own, node)
        if self.current and self.asked_for_gaps and not asked and by_row(result):
            # An NA among the arguments excuses this call's gaps, not a later log's.
            self.absent |= gaps(result)
            self.asked_for_gaps = False
        if self.learning and self.reads > reads and not by_row(result):
            # A summary such as mean(x) keeps its value: new rows must not change it.
            with contextlib.suppress(TypeError):
                time = isinstance(result, frozen.SCALARS) and frozen.to_state(result)
                kept = {"time": time} if time else {"value": plain_copy(result)}
                self.recipe.memory[node.end] = kept
                self.reads, self.inputs, self.borrowed = reads, inputs, borrowed
                self.absent, self.opaque = absent, opaque
        return result

    def stateless(self, name: str, args: list[Any], keywords: dict[str, Any]) -> Any:
        if name != "c":
            args = [self.rows(arg) for arg in args]
            keywords = {key: self.rows(value) for key, value in keywords.items()}
        if self.current and name in ("as.character", "interaction"):
            self.spelt_truth |= any(operators.holds(bool, arg) for arg in args)
        result = STATELESS[name](*args, **_pythonic(keywords))
        spelt = name == "as.character" and self.spelt_truth
        return operators.in_capitals(result) if spelt else result

    def arguments(self, node: SyntaxNode) -> tuple[list[Any], dict[str, Any]]:
        values = [self.value(arg) for arg in node.args[1:]]
        pairs = list(zip(node.value, values, strict=True))
        return [v for k, v in pairs if k is None], {k: v for k, v in pairs if k}

    def transform(self, name: str, node: SyntaxNode) -> Any:
        pairs = list(zip(node.value, node.args[1:], strict=True))
        first = [pair for pair in pairs if pair[0] in ("x", "data", "object")]
        first += [pair for pair in pairs if pair[0] is None]
        if not first:
            raise ValueError("it needs a column")
        pairs.remove(first[0])
        column = first[0][1]
        named = column.kind in ("name", "quoted") and self.is_column(column.value)
        if name in FACTOR_MAKERS and named:
            x = self.cells(column.value)  # As it is: floats would merge long codes.
        elif not by_row(x := foreign.in_rows(self.value(column))):
            if np.ndim(x):
                self.table.beside(x, self.recipe.source[column.start : column.end])
            raise ValueError("its first argument must be a column")
        x = x if name in FACTOR_MAKERS else operators.numbers(x)
        if not self.learning:
            return from_cells(FUNCTIONS[name](self.recipe.memory[node.end], x))
        before = dict(self.inputs), dict(self.borrowed), self.absent.copy()
        with self.parameter():
            values = [(key, self.setting(name, arg)) for key, arg in pairs]
        self.inputs, self.borrowed, self.absent = before
        memory = self.recipe.memory[node.end] = {}
        args = [value for key, value in values if key is None]
        keywords = _pythonic({key: value for key, value in values if key})
        return from_cells(FUNCTIONS[name](memory, x, *args, **keywords))

    def setting(self, function: str, node: SyntaxNode) -> Any:
        if function == "C" and node.kind in ("name", "constant"):
            name = str(node.value).removeprefix("contr.")
            if name in R_CONTRASTS and not foreign.is_vector(self.namespace.get(name)):
                return r_contrast(name)
        if node.kind == "name" and node.value in ("T", "F"):
            return CONSTANTS[node.value]  # Even beside a column of temperatures.
        return self.value(node)

    def call_foreign(self, node: SyntaxNode) -> Any:
        reads, target = self.reads, node.args[0]
        name = str(target.value)
        head, *path = name.split(".")
        if target.kind == "name" and head in self.namespace and not path:
            owner = self.namespace[head]
        elif target.kind == "name" and name.startswith("np.") and head in self.table:
            owner = np
        else:
            try:
                owner, path = self.path(target)
            except FormulaError:
                if target.kind != "name" or head in self.table:
                    raise
                raise unknown_function(name) from None
        function = Call(owner, path, None, {}, self.labels).run()
        args, keywords = self.arguments(node)
        if function is np.where and len(args) == 3:
            return self.stateless("ifelse", args, {})
        self.called_foreign = True
        if factory := getattr(function, "__patsy_stateful_transform__", None):
            # No name in a formula looks like this, so it can sit among the caller's.
            key = f"{name}() at {node.end}"
            if self.learning:
                self.borrowed[key] = foreign.learnt(factory, args, keywords)
            kept = self.borrowed if self.learning else self.namespace
            owner, path = kept[key].transform, []
        elif isinstance(function, np.ufunc):
            args = foreign.for_ufunc(function, [self.rows(arg) for arg in args])
            owner, path = function, []
        call = Call(owner, path, args, keywords, self.labels, name.rpartition(".")[2])
        result = call.run(nullable=self.current)
        if call.loses_order(result):
            call.args = [foreign.in_rows(arg) for arg in args]
            call.keywords = {k: foreign.in_rows(v) for k, v in keywords.items()}
            result = call.run()
        return self.adopt(result, node, reads, call)


def _pythonic(keywords: dict[str, Any]) -> dict[str, Any]:
    return {key.replace(".", "_").lower(): value for key, value in keywords.items()}
