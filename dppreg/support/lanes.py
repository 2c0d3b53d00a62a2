"""Eight floats that Numba treats as one number.

Numba's own vectoriser gives up on short triangular loops, and it has no vector exp
or log. With this type a kernel is written as for one model and runs on eight; LLVM
maps the vectors to whatever registers the processor has. Arrays of lanes have a last
axis of length 8, and `load(a, i)` reads the i-th group of eight in memory order.

Each operation is defined here in NumPy, for kernels that run uncompiled. Compiled ones
use its namesake in `intrinsics`. Where lanes are expected a number stands for eight.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dppreg.support import jit
from dppreg.support.types import Floats, Ints

WIDTH = 8
Lanes = Any

_intrinsics: dict[str, Any] = {}
if jit.ENABLED:
    with jit.guarded():  # the package must import under any Numba
        from dppreg.support import intrinsics, references

        _intrinsics = vars(references) | vars(intrinsics)


def empty(*shape: int) -> Floats:
    """An array of lanes that starts on a cache line, which doubles its speed."""
    size = math.prod(shape) * WIDTH
    raw = np.empty(size + WIDTH)
    skip = -raw.__array_interface__["data"][0] // 8 % WIDTH
    return raw[skip : skip + size].reshape(*shape, WIDTH)


def padded(values: Any, fill: float) -> Floats:
    """The values as a flat array of lanes, filled up to a whole last group."""
    out = np.full(-(-len(values) // WIDTH) * WIDTH, fill)
    out[: len(values)] = values
    return out


class _Eight(np.ndarray):
    """Lanes in NumPy. They are a number, so `a += b` must not change a's other names."""

    __iadd__: Any = np.ndarray.__add__
    __isub__: Any = np.ndarray.__sub__
    __imul__: Any = np.ndarray.__mul__
    __itruediv__: Any = np.ndarray.__truediv__


_ONES = np.ones(WIDTH).view(_Eight)


def _group(array: Floats, i: int) -> Lanes:
    return _Eight(WIDTH, np.float64, array, 8 * WIDTH * int(i))


def _operation(function: Callable[..., Any]) -> Any:
    operation = _intrinsics.get(function.__name__, function)
    operation.py_func = function
    return operation


@_operation
def fill(x: float) -> Lanes:
    """x in every lane."""
    return _ONES * x


@_operation
def load(array: Floats, i: int) -> Lanes:
    return _group(array, i).copy()


@_operation
def store(array: Floats, i: int, x: Lanes) -> None:
    _group(array, i)[:] = x


@_operation
def gather(array: Floats, places: Ints) -> Lanes:
    """The numbers at eight places in an array."""
    return array[places[:WIDTH]].view(_Eight)


@_operation
def lane(x: Lanes, i: int) -> float:
    """The number in lane i."""
    return x[i]


@_operation
def total(x: Lanes) -> float:
    """The sum over the lanes."""
    return np.asarray(x).sum()


@_operation
def if_above(a: Lanes, b: Lanes, yes: Lanes, no: Lanes) -> Lanes:
    """`yes` where a > b, and `no` elsewhere, NaN included."""
    return _ONES * np.where(a > b, yes, no)


@_operation
def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger of a and b, and b if either is NaN."""
    return if_above(a, b, a, b)


@_operation
def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(fill(x))


@_operation
def exp(x: Lanes) -> Lanes:
    """exp to two units in the last place for x <= 700; zero below -700 and for NaN."""
    return if_above(x, -700.0, np.exp(x), 0.0)


@_operation
def log(x: Lanes) -> Lanes:
    """log to three units in the last place, for x between 1e-150 and 1e150."""
    return np.log(fill(x))


@_operation
def piece(x: Lanes, bits: int) -> Lanes:
    """With each octave from 1 upwards cut into 2**bits equal pieces, the number of x's."""
    half, octave = np.frexp(fill(x))
    return (octave - 2) * 2.0**bits + np.floor(half * 2.0 ** (bits + 1))


@_operation
def position(x: Lanes, bits: int) -> Lanes:
    """Where x lies in its `piece`, in [-1/2, 1/2)."""
    return np.frexp(fill(x))[0] * 2.0 ** (bits + 1) % 1.0 - 0.5


@_operation
def polynomial(table: Floats, rows: Lanes, x: Lanes) -> Lanes:
    """In each lane, the polynomial in x whose 8 coefficients are that lane's row."""
    coefficients = table.reshape(-1, WIDTH)[rows.astype(np.intp)]
    return fill((coefficients * np.vander(x, increasing=True)).sum(axis=1))


@_operation
def add_powers(table: Floats, rows: Lanes, weight: Lanes, x: Lanes) -> None:
    """For each lane in turn, add weight times (1, x, ..., x**7) to that lane's row."""
    powers = weight[:, None] * np.vander(x, increasing=True)
    np.add.at(table.reshape(-1, WIDTH), rows.astype(np.intp), powers)


@_operation
def lowest_bit(mask: int) -> int:
    """The position of the lowest set bit of an integer that is not zero."""
    return int(mask & -mask).bit_length() - 1


@_operation
def by_reference(whole: Any) -> Any:
    """Stands for a named tuple until the calling kernel returns, and is quick to pass."""
    return whole


def _gives_right_numbers() -> bool:
    x, out = np.linspace(1.1, 1.8, WIDTH), np.zeros((2, WIDTH))
    _use_everything.dispatcher(x, out)
    powers = np.vander(x - 1.5, increasing=True).sum(axis=0)
    expected = np.polyval(powers[::-1], x) + x.sum() + x[2]
    return np.allclose(out, [powers, expected], rtol=1e-12, atol=1e-12)


@jit.compiled
def _use_everything(values: Floats, out: Floats) -> None:
    x = larger(exp(log(sqrt(load(values, 0))) * 2.0), 0.0)
    add_powers(out, piece(x, 0), fill(1.0), position(x, 0))
    store(out, 1, polynomial(out, fill(0.0), x) + total(x) + lane(x, lowest_bit(4)))


if _intrinsics:
    jit.trials.append(_gives_right_numbers)
