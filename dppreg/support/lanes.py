"""Eight floats that Numba treats as one number.

Numba's own vectoriser gives up on short triangular loops, and it has no vector exp
or log. With this type a kernel is written as for one model and runs on eight; LLVM
maps the vectors to whatever registers the processor has. Arrays of lanes have a last
axis of length 8, and `load(a, i)` reads the i-th group of eight in memory order.
"""

import math
from typing import Any

import numpy as np

from dppreg.support import jit
from dppreg.support.jit import compiled, inlined
from dppreg.support.types import Floats

WIDTH = 8
Lanes = Any

_intrinsics: Any = None
_references: Any = None
if jit.ENABLED:
    try:
        import dppreg.support.intrinsics as _intrinsics
        import dppreg.support.references as _references
    except Exception as error:  # the package must import under any Numba
        jit.blame(error)


def _operation(name: str) -> Any:
    return getattr(_intrinsics, name) if _intrinsics else jit.refuse


add_powers = _operation("add_powers")
by_reference = _references.by_reference if _references else jit.refuse
fill = _operation("fill")
gather = _operation("gather")
if_above = _operation("if_above")
lane = _operation("lane")
larger = _operation("larger")
load = _operation("load")
lowest_bit = _operation("lowest_bit")
piece = _operation("piece")
polynomial = _operation("polynomial")
position = _operation("position")
sqrt = _operation("sqrt")
store = _operation("store")
total = _operation("total")
_atanh_series = _operation("atanh_series")
_exp_series = _operation("exp_series")
_scale = _operation("scale")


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


#: Adding this rounds a float to an integer, and leaves that in its lowest bits.
_ROUND = 1.5 * 2.0**52
# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = -4.2009150726810846e-11


@inlined
def exp(x: Lanes) -> Lanes:
    """exp to two units in the last place for x <= 700; zero below -700 and for NaN."""
    rounded = x * (1 / math.log(2)) + _ROUND
    m = rounded - _ROUND
    value = _scale(_exp_series(x - m * _LOG2_HIGH - m * _LOG2_LOW), rounded)
    return if_above(x, -700.0, value, 0.0)


@inlined
def log(x: Lanes) -> Lanes:
    """log to three units in the last place, for x between 1e-150 and 1e150."""
    # x = 2**m f with f within a factor of sqrt 2 of 1, and log f = 2 atanh(z).
    m = piece(x * 2.0**511.5, 0) - 511.0
    f = _scale(x, _ROUND - m)
    z = (f - 1.0) / (f + 1.0)
    return m * math.log(2) + z * _atanh_series(z * z)


def check() -> None:
    """Raise unless every operation compiles and gives the right numbers."""
    x, out = np.linspace(1.1, 1.8, WIDTH), np.zeros((2, WIDTH))
    _use_everything(x, out)
    powers = np.vander(x - 1.5, increasing=True).sum(axis=0)
    expected = np.polyval(powers[::-1], x) + x.sum() + x[2]
    if not np.allclose(out, [powers, expected], rtol=1e-12, atol=1e-12):
        raise ArithmeticError("a trial kernel gave wrong numbers")


@compiled
def _use_everything(values: Floats, out: Floats) -> None:
    x = larger(exp(log(sqrt(load(values, 0))) * 2.0), 0.0)
    add_powers(out, piece(x, 0), fill(1.0), position(x, 0))
    store(out, 1, polynomial(out, fill(0.0), x) + total(x) + lane(x, lowest_bit(4)))
