"""The caller's variables and functions: finding them, and keeping them for later."""

from __future__ import annotations

import importlib
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from dppreg.formula import frozen as stored
from dppreg.support.plain import plain_copy
from dppreg.support.wording import FormulaError


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """Return the names that a calling frame can see.

    Parameters
    ----------
    depth : int
        How many frames above the function that calls this one: 1 is its caller.

    Returns
    -------
    Mapping
        That frame's locals over its globals.

    Examples
    --------
    >>> def fit():
    ...     return caller_namespace(1)["knots"]
    >>> def analysis(knots):
    ...     return fit()
    >>> analysis([1, 2])
    [1, 2]
    """
    try:
        frame = sys._getframe(depth + 1)
    except ValueError:
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def capture(value: Any) -> tuple[str, Any]:
    """Freeze an object as a "value", "module", "pandas" or "pickle", or else "lost"."""
    if isinstance(value, ModuleType) and sys.modules.get(value.__name__) is value:
        return "module", value.__name__
    try:
        return "value", plain_copy(value)
    except (TypeError, RecursionError):
        pass
    try:
        if (state := stored.to_state(value)) is not None:
            return "pandas", state
        return "pickle", stored.dumps(value)
    except Exception as error:  # Pickling runs the object's own code.
        return "lost", str(error)


class Captured(Mapping[str, Any]):
    """Objects as they were at the fit, each thawed only when it is used.

    ``live`` holds those to use as they are, such as any that could not be frozen.
    """

    def __init__(
        self, frozen: dict[str, tuple[str, Any]], live: dict[str, Any] | None = None
    ) -> None:
        self.frozen = frozen
        self.live = live or {}

    @classmethod
    def of(cls, objects: Mapping[str, Any]) -> Captured:
        frozen = {name: capture(value) for name, value in objects.items()}
        lost = [name for name, (kind, _) in frozen.items() if kind == "lost"]
        return cls(frozen, {name: objects[name] for name in lost})

    def __contains__(self, name: object) -> bool:
        return name in self.frozen

    def __iter__(self) -> Iterator[str]:
        return iter(self.frozen)

    def __len__(self) -> int:
        return len(self.frozen)

    def __getitem__(self, name: str) -> Any:
        kind, content = self.frozen[name]
        if name in self.live:
            return self.live[name]
        if kind == "value":
            return plain_copy(content)
        if kind == "lost":
            raise FormulaError(
                f"Prediction needs your {name!r}, which could not be saved with the "
                f"fit ({content}). Fit again, or compute that term as a column."
            )
        try:
            if kind == "module":
                return importlib.import_module(content)
            return (stored.from_state if kind == "pandas" else stored.loads)(content)
        except Exception as error:  # Importing and unpickling run foreign code.
            raise FormulaError(
                f"Prediction needs your {name!r}, which cannot be restored here "
                f"({type(error).__name__}: {error}). Use the Python version and the "
                "modules that the fit used, or fit again."
            ) from error
