"""What a name in an expression stands for, and the record of it for new rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dppreg.data.table import Cells, DataTable
from dppreg.formula import foreign
from dppreg.formula.factors import Memory
from dppreg.formula.functions import (
    CONSTANTS,
    FUNCTIONS,
    PATSY_CONTRASTS,
    unknown_function,
)
from dppreg.formula.operators import from_cells
from dppreg.formula.scope import Captured
from dppreg.formula.syntax import SyntaxNode

EDITION = 2
_RESERVED = ("I", "C", "offset", "Surv")


@dataclass
class Recipe:
    """What it takes to compute an expression again.

    ``columns`` are the names that stand for data. ``memory`` holds what each call
    learnt, under the position in ``source`` where the call ends. ``obstacle`` says
    why new rows cannot be computed, if they cannot. ``labelled`` says that the value
    depends on the row's label, and a row with a gap in a ``required`` column has none.

    A recipe of the first ``edition`` is replayed by the rules that it was fitted by:
    results go by position, only `HANDLE_GAPS` fill gaps, and TRUE as text is "True".
    """

    source: str
    columns: list[str] = field(default_factory=list)
    memory: dict[int, Memory] = field(default_factory=dict)
    captured: Captured = field(default_factory=lambda: Captured({}))
    obstacle: str | None = None
    labelled: bool = False
    required: tuple[str, ...] = ()
    edition: int = 1


class Lookup:
    """Finds columns, the caller's variables and ours, in that order."""

    def __init__(
        self, recipe: Recipe, table: DataTable, namespace: Mapping[str, Any] | None
    ) -> None:
        self.recipe = recipe
        self.table = table
        self.learning = namespace is not None
        self.namespace = recipe.captured if namespace is None else namespace
        self.inputs: dict[str, Cells] = {}
        self.borrowed: dict[str, Any] = {}
        self.reads = 0
        self.in_parameter = False
        self.asked_for_gaps = False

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

    def named(self, node: SyntaxNode) -> tuple[Any, list[str]]:
        """Split a name with dots into a value and the attributes to take from it."""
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

    def fits_rows(self, value: Any) -> bool:
        return foreign.is_vector(value) and len(value) == self.table.n

    def own_function(self, node: SyntaxNode) -> str | None:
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
