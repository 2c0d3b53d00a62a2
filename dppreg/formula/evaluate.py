"""Evaluate one variable of a formula, at the fit and again on new data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.columns import kind_of, refuse
from dppreg.data.table import Cells, Table, as_cells
from dppreg.formula import foreign, operators
from dppreg.formula.factors import R_CONTRASTS, Memory, r_contrast
from dppreg.formula.functions import (
    CONSTANTS,
    FACTOR_MAKERS,
    FUNCTIONS,
    PATSY_CONTRASTS,
    STATELESS,
    unknown_function,
)
from dppreg.formula.operators import NotNumbers, by_row, from_cells, gaps
from dppreg.formula.scope import Captured
from dppreg.formula.syntax import Node, parse_expression
from dppreg.support.plain import plain_copy
from dppreg.support.types import Bools
from dppreg.support.wording import FormulaError

_RESERVED = ("I", "C", "offset")


@dataclass
class Recipe:
    """What it takes to compute an expression again.

    ``columns`` are the names that stand for data. ``memory`` holds what each call
    learnt, under the position in ``source`` where the call ends. ``obstacle`` says
    why new rows cannot be computed, if they cannot.
    """

    source: str
    columns: list[str] = field(default_factory=list)
    memory: dict[int, Memory] = field(default_factory=dict)
    captured: Captured = field(default_factory=lambda: Captured({}))
    obstacle: str | None = None


class Evaluator:
    """One evaluation. With a ``namespace`` it fills the recipe; without, it replays."""

    def __init__(
        self, recipe: Recipe, table: Table, namespace: Mapping[str, Any] | None = None
    ) -> None:
        self.recipe = recipe
        self.table = table
        self.learning = namespace is not None
        self.namespace = recipe.captured if namespace is None else namespace
        self.inputs: dict[str, Cells] = {}
        self.borrowed: dict[str, Any] = {}
        self.reads = 0
        self.in_parameter = False
        self.called_foreign = False
        self.asked_for_gaps = False

    def run(self) -> Any:
        """Return the expression's value, which has an entry for each row."""
        source = self.recipe.source
        node = parse_expression(source)
        try:
            with np.errstate(all="ignore"):
                value = self.value(node)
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
        if self.called_foreign:
            for name, cells in self.inputs.items():
                if kind_of(cells) == "text":
                    need = " It may need numbers"
                    return str(refuse(cells, name, self.table.index, need))
        return ""

    def excused(self) -> Bools:
        """Return the rows in which a gap in the result is a missing value."""
        excused = np.full(self.table.n, self.asked_for_gaps)
        for cells in self.inputs.values():
            excused |= gaps(from_cells(cells))
        return excused

    def value(self, node: Node) -> Any:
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
            found = reduce(getattr, path, foreign.lend(owner))
            self.asked_for_gaps |= isinstance(owner, ModuleType) and path == ["nan"]
            return self.adopt(found, node, reads, [owner])
        if kind == "call":
            return self.call(node)
        if kind == "subscript":
            reads = self.reads
            owner = self.value_or_frame(node.args[0])
            keys = [self.value(arg) for arg in node.args[1:]]
            return self.adopt(foreign.subscript(owner, keys), node, reads, keys)
        if kind == "chain":
            value = self.value(node.args[0])
            for symbol, arg in zip(node.value, node.args[1:], strict=True):
                with self.parameter() if symbol == "%in%" else contextlib.nullcontext():
                    right = self.value(arg)
                value = operators.binary(symbol, value, right)
            return value
        items = [self.value(arg) for arg in node.args]
        if kind == "unary":
            return operators.unary(node.value, items[0])
        if kind == "dict":
            return dict(zip(items[::2], items[1::2], strict=True))
        return items[0] if kind == "group" else items

    @contextlib.contextmanager
    def parameter(self) -> Iterator[None]:
        """Within this, a caller's vector is not a column, whatever its length."""
        before, self.in_parameter = self.in_parameter, True
        yield
        self.in_parameter = before

    def is_column(self, name: str) -> bool:
        return name in (self.table if self.learning else self.recipe.columns)

    def cells(self, name: str) -> Cells:
        if name not in self.inputs:
            self.inputs[name] = self.table[name]
        if self.learning and name not in self.recipe.columns:
            self.recipe.columns.append(name)
        self.reads += 1
        return self.inputs[name]

    def path(self, node: Node) -> tuple[Any, list[str]]:
        """Split a name with dots into a value and the attributes to take from it."""
        if node.kind == "attribute":
            return self.value(node.args[0]), node.value.split(".")
        if node.kind not in ("name", "quoted"):
            return self.value(node), []
        name = node.value
        parts = name.split(".") if node.kind == "name" else [name]
        for end in range(len(parts), 0, -1):
            head, rest = ".".join(parts[:end]), parts[end:]
            # M.G is a misspelt M.F, not an attribute of the column M.
            if self.is_column(head) and (not rest or foreign.is_method(rest[0])):
                return from_cells(self.cells(head), head), rest
        if parts[0] in self.namespace:
            owner = self.borrow(parts[0], keep_frame=len(parts) > 1)
            if len(parts) == 1 or hasattr(foreign.lend(owner), parts[1]):
                return owner, parts[1:]
        elif parts[0] in CONSTANTS:
            self.asked_for_gaps |= name in ("NA", "NaN")
            return CONSTANTS[parts[0]], parts[1:]
        elif name in PATSY_CONTRASTS:
            import patsy

            return getattr(patsy, name), []
        raise self.table.unknown(name)

    def borrow(self, name: str, keep_frame: bool = False) -> Any:
        """Return the caller's variable; one as long as the data acts as a column."""
        value = self.namespace[name]
        whole = self.in_parameter or (keep_frame and isinstance(value, pd.DataFrame))
        if self.learning and not whole and self.fits_rows(value):
            self.inputs[name] = self.table.beside(value, f"your variable {name!r}")
            return from_cells(self.cells(name), name)
        self.borrowed[name] = value
        return foreign.as_parameter(value)

    def value_or_frame(self, node: Node) -> Any:
        name = node.value
        if node.kind == "name" and not self.is_column(name) and name in self.namespace:
            return self.borrow(name, keep_frame=True)
        return self.value(node)

    def fits_rows(self, value: Any) -> bool:
        return foreign.is_vector(value) and len(value) == self.table.n

    def adopt(self, result: Any, node: Node, reads: int, operands: list[Any]) -> Any:
        """Turn what foreign code returned into a value."""
        self.called_foreign = True
        from_data = self.reads > reads
        outside = self.learning and not self.in_parameter and not from_data
        if not self.fits_rows(result) or not (from_data or outside):
            return foreign.as_parameter(result)
        if outside:
            source = self.recipe.source[node.start : node.end]
            self.recipe.obstacle = f"{source} does not come from the data's columns"
            self.asked_for_gaps = True
            return from_cells(self.table.beside(result, source))
        return foreign.with_gaps(from_cells(as_cells(result)), operands)

    def own_function(self, node: Node) -> str | None:
        """Return the name of the built-in function that ``node`` means, if any."""
        name = node.value
        if node.kind != "name":
            return None
        if name.startswith("patsy.") and name.rpartition(".")[2] in FUNCTIONS:
            return name.rpartition(".")[2]
        if name in self.namespace and name not in _RESERVED:
            theirs = self.namespace[name]
            if callable(theirs) and not (
                name in FUNCTIONS and foreign.is_library(theirs)
            ):
                self.borrowed[name] = theirs
                return None
        if name in FUNCTIONS:
            return name
        if "." not in name and name not in (*CONSTANTS, *PATSY_CONTRASTS):
            raise unknown_function(name)
        return None

    def call(self, node: Node) -> Any:
        kept = self.recipe.memory.get(node.end, {})
        if "value" in kept:
            return plain_copy(kept["value"])
        if node.args[0][:2] == ("name", "Q") and len(node.args) == 2:
            if by_row(name := self.value(node.args[1])):
                raise ValueError("Q takes a name in quotes")
            return self.value(node._replace(kind="quoted", value=str(name)))
        reads, inputs, borrowed = self.reads, dict(self.inputs), dict(self.borrowed)
        own = self.own_function(node.args[0])
        if own is None:
            result = self.call_foreign(node)
        elif own in STATELESS:
            args, keywords = self.arguments(node)
            result = STATELESS[own](*args, **_pythonic(keywords))
        else:
            result = self.transform(own, node)
        if self.learning and self.reads > reads and not by_row(result):
            # A summary such as mean(x) keeps its value: new rows must not change it.
            with contextlib.suppress(TypeError):
                self.recipe.memory[node.end] = {"value": plain_copy(result)}
                self.reads, self.inputs, self.borrowed = reads, inputs, borrowed
        return result

    def arguments(self, node: Node) -> tuple[list[Any], dict[str, Any]]:
        values = [self.value(arg) for arg in node.args[1:]]
        pairs = list(zip(node.value, values, strict=True))
        return [v for k, v in pairs if k is None], {k: v for k, v in pairs if k}

    def transform(self, name: str, node: Node) -> Any:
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
        elif not by_row(x := self.value(column)):
            if np.ndim(x):
                self.table.beside(x, self.recipe.source[column.start : column.end])
            raise ValueError("its first argument must be a column")
        x = x if name in FACTOR_MAKERS else operators.numbers(x)
        if not self.learning:
            return from_cells(FUNCTIONS[name](self.recipe.memory[node.end], x))
        inputs, borrowed = dict(self.inputs), dict(self.borrowed)
        with self.parameter():
            values = [(key, self.setting(name, arg)) for key, arg in pairs]
        self.inputs, self.borrowed = inputs, borrowed
        memory = self.recipe.memory[node.end] = {}
        args = [value for key, value in values if key is None]
        keywords = _pythonic({key: value for key, value in values if key})
        return from_cells(FUNCTIONS[name](memory, x, *args, **keywords))

    def setting(self, function: str, node: Node) -> Any:
        if function == "C" and node.kind in ("name", "constant"):
            name = str(node.value).removeprefix("contr.")
            if name in R_CONTRASTS and not foreign.is_vector(self.namespace.get(name)):
                return r_contrast(name)
        if node.kind == "name" and node.value in ("T", "F"):
            return CONSTANTS[node.value]  # Even beside a column of temperatures.
        return self.value(node)

    def call_foreign(self, node: Node) -> Any:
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
        function = reduce(getattr, path, foreign.lend(owner))
        args, keywords = self.arguments(node)
        if function is np.where and len(args) == 3:
            return STATELESS["ifelse"](*args)
        self.called_foreign = True
        if factory := getattr(function, "__patsy_stateful_transform__", None):
            # No name in a formula looks like this, so it can sit among the caller's.
            key = f"{name}() at {node.end}"
            if self.learning:
                self.borrowed[key] = foreign.learnt(factory, args, keywords)
            function = (self.borrowed if self.learning else self.namespace)[
                key
            ].transform
        operands = [owner, *args, *keywords.values()]
        result = foreign.call(function, args, keywords)
        aware = name.rpartition(".")[2] in foreign.HANDLE_GAPS
        return self.adopt(result, node, reads, [] if aware else operands)


def _pythonic(keywords: dict[str, Any]) -> dict[str, Any]:
    return {key.replace(".", "_").lower(): value for key, value in keywords.items()}
