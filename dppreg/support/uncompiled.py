"""Run a kernel as Python, with the meaning that Numba gives it.

Compiled code divides by zero, overflows and takes the root of a negative number without
raising, and it reads a record's fields as attributes. Here NumPy's numbers do the same.
"""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cache
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_MATH = SimpleNamespace(
    **vars(math) | {name: vars(np)[name] for name in ("exp", "log", "log1p", "sqrt")}
)


#: So many bytes are copied in the time of one step.
_BYTES = 2**12


class _StepCount(threading.local):
    """A step is a turn of a loop, or a call of a helper: a few microseconds."""

    left: float = math.inf

    def take(self, count: int = 1) -> None:
        self.left -= count
        if self.left < 0:
            raise TimeoutError


_steps = _StepCount()


def attempt(kernel: Any, arguments: tuple[Any, ...], most: int) -> tuple[Any, int]:
    """As `run`, with the number of steps taken, unless that would be more than `most`.

    After any error the arguments are as they were, so that compiled code can start again.
    No other thread may be writing to them.
    """
    arrays, copies, _steps.left = list(_writable(arguments)), [], most
    try:
        _steps.take(sum(array.nbytes for array in arrays) // _BYTES)
        copies = [array.copy() for array in arrays]
        return run(kernel, *arguments), most - _steps.left
    except Exception:
        for array, copy in zip(arrays, copies, strict=False):
            array[...] = copy
        raise
    finally:
        _steps.left = math.inf


def _writable(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for member in value:
            yield from _writable(member)
    elif isinstance(value, np.ndarray | np.void) and value.flags.writeable:
        yield np.asarray(value)


def _range(*limits: int) -> Iterator[int]:
    for i in range(*limits):
        _steps.take()
        yield i


def run(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel, using no compiled code in it or in anything that it calls."""
    with np.errstate(all="ignore"):
        result = _as_python(kernel)(*map(_argument, arguments))
    return _result(result)


@cache
def _as_python(kernel: Any) -> Callable[..., Any]:
    """A copy of a kernel's `py_func` that calls such copies of its helpers."""
    function = kernel.py_func
    code, names = function.__code__, function.__code__.co_names

    def translated(value: Any) -> Any:
        if value is math:
            return _MATH
        if isinstance(value, ModuleType):
            ours = value.__name__.startswith("dppreg.")
            return SimpleNamespace(**used(vars(value))) if ours else value
        return _as_python(value) if hasattr(value, "py_func") else value

    def used(scope: dict[str, Any]) -> dict[str, Any]:
        return scope | {
            name: translated(scope[name])
            for name in names
            if name in scope and scope[name] is not kernel
        }

    cells = [CellType(translated(c.cell_contents)) for c in function.__closure__ or ()]
    scope = used(function.__globals__) | {"range": _range}
    copy = FunctionType(code, scope, None, function.__defaults__, tuple(cells))

    def step(*arguments: Any, **named: Any) -> Any:
        _steps.take()
        return copy(*arguments, **named)

    return step


def _argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_argument, value))
    if isinstance(value, np.void):
        return _Attributes(value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(_Records)
    return np.float64(value) if isinstance(value, float) else value


def _result(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_result, value))
    return value.item() if isinstance(value, np.generic) else value


class _Attributes:
    """A record. NumPy's own would take a field called `size` for its attribute."""

    _record: Any

    def __init__(self, record: Any) -> None:
        vars(self)["_record"] = record

    def __getitem__(self, name: str) -> Any:
        return self._record[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self._record[name] = value

    __getattr__ = __getitem__
    __setattr__ = __setitem__


class _Records(np.ndarray):
    def __getitem__(self, index: Any) -> Any:
        return _argument(super().__getitem__(index))
