"""The operations of `lanes`, written in LLVM's terms through Numba's internals."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from dppreg.support.jit import inlined

WIDTH = 8
# Numba supplies an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, WIDTH)(order))


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _typed(emit: Callable[..., Any], *arguments: Any) -> Any:
    """The signature and code of an operation on lanes; numbers are broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return _lanes(*map(types.unliteral, arguments)), generate


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda context, a, b: _typed(emit, a, b))


def _define_operator(instruction: str, *operators: Any) -> None:
    def result_type(a: Any, b: Any) -> Any:
        fits = all(x == _lanes or isinstance(x, types.Number) for x in (a, b))
        return _lanes if fits and _lanes in (a, b) else None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])

    generate = _typed(emit)[1]
    for python_operator in operators:
        type_callable(python_operator)(lambda context: result_type)
        for other in (_LanesType, types.Number):
            lower_builtin(python_operator, _LanesType, other)(generate)
        lower_builtin(python_operator, types.Number, _LanesType)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


@intrinsic
def fill(context: Any, x: Any) -> Any:
    return _typed(lambda builder, x: x, x)


@intrinsic
def if_above(context: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _typed(emit, a, b, yes, no)


larger = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic
def sqrt(context: Any, x: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        name = f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, name), [x]
        )

    return _typed(emit, x)


def _address(context: Any, builder: Any, array_type: Any, array: Any, i: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [i])


def _holds_lanes(array: Any) -> bool:
    return array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(context: Any, array: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return (_lanes(array, types.intp), generate) if _holds_lanes(array) else None


@intrinsic
def store(context: Any, array: Any, i: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _widen(context, builder, values[2], signature.args[2])
        builder.store(value, _address(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    signature = types.void(array, types.intp, types.unliteral(x))
    return (signature, generate) if _holds_lanes(array) else None


@intrinsic
def gather(context: Any, array: Any, places: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = context.make_array(array)(context, builder, values[0])
        at = context.make_array(places)(context, builder, values[1]).data
        stride = builder.extract_value(numbers.strides, 0)
        out = _FLOATS(ir.Undefined)
        for i in map(_INDEX, range(WIDTH)):
            place = builder.load(builder.gep(at, [i]))
            if array.layout == "C":
                address = builder.gep(numbers.data, [place])
            else:
                address = cgutils.pointer_add(
                    builder, numbers.data, builder.mul(place, stride)
                )
            out = builder.insert_element(out, builder.load(address), i)
        return out

    return _lanes(array, places), generate


@intrinsic
def lane(context: Any, x: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(_lanes, types.intp), generate


@intrinsic
def total(context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        for gap in (4, 2, 1):
            x = builder.fadd(
                x, _shuffle(builder, x, x, [i ^ gap for i in range(WIDTH)])
            )
        return builder.extract_element(x, _INDEX(0))

    return types.float64(_lanes), generate


@intrinsic
def lowest_bit(context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _emit_pieces(builder: Any, x: Any, count: Any) -> Any:
    # Shifting the bits of x right leaves its exponent and leading mantissa bits;
    # they are turned into a float by putting them below 2**52.
    shift = builder.sub(_bits(52), builder.fptosi(count, _BITS))
    above_one = builder.sub(builder.bitcast(x, _BITS), _bits(1023 << 52))
    big = builder.or_(builder.lshr(above_one, shift), _bits(1075 << 52))
    return builder.fsub(builder.bitcast(big, _FLOATS), _FLOATS([2.0**52] * WIDTH))


def _emit_position(builder: Any, x: Any, count: Any) -> Any:
    rest = builder.shl(builder.bitcast(x, _BITS), builder.fptosi(count, _BITS))
    mantissa = builder.and_(rest, _bits((1 << 52) - 1))
    one_to_two = builder.bitcast(builder.or_(mantissa, _bits(1023 << 52)), _FLOATS)
    return builder.fsub(one_to_two, _FLOATS([1.5] * WIDTH))


def _emit_scale(builder: Any, x: Any, rounded: Any) -> Any:
    power = builder.shl(builder.bitcast(rounded, _BITS), _bits(52))
    return builder.bitcast(builder.add(builder.bitcast(x, _BITS), power), _FLOATS)


piece = _binary(_emit_pieces)
position = _binary(_emit_position)
#: x times 2**m, where `rounded` is m + 1.5 * 2**52.
_scale = _binary(_emit_scale)


def _rows(context: Any, builder: Any, table_type: Any, table: Any, rows: Any) -> Any:
    index = builder.fptosi(rows, _BITS)
    picked = (builder.extract_element(index, _INDEX(i)) for i in range(WIDTH))
    return [_address(context, builder, table_type, table, row) for row in picked]


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    for gap in (1, 2, 4):
        low = [i + (WIDTH - gap) * bool(i & gap) for i in range(WIDTH)]
        for i in (i for i in range(WIDTH) if not i & gap):
            pair = rows[i], rows[i + gap]
            rows[i] = _shuffle(builder, *pair, low)
            rows[i + gap] = _shuffle(builder, *pair, [j + gap for j in low])
    return rows


def _estrin(builder: Any, level: list[Any], x: Any) -> Any:
    """A polynomial, by pairs and then pairs of pairs, so that few steps must wait."""
    flags = ["contract"]
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        sums = [
            builder.fadd(a, builder.fmul(b, x, flags=flags), flags=flags)
            for a, b in pairs
        ]
        level, x = sums + level[2 * len(sums) :], builder.fmul(x, x)
    return level[0]


@intrinsic
def polynomial(context: Any, table: Any, rows: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _rows(context, builder, table, *values[:2])
        rows = [builder.load(address, align=8) for address in addresses]
        return _estrin(builder, _transpose(builder, rows), values[2])

    return (_lanes(table, _lanes, _lanes), generate) if _holds_lanes(table) else None


@intrinsic
def add_powers(context: Any, table: Any, rows: Any, weight: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        powers, factor = [values[2]], values[3]
        while len(powers) < WIDTH:
            powers += [builder.fmul(power, factor) for power in powers]
            factor = builder.fmul(factor, factor)
        addresses = _rows(context, builder, table, *values[:2])
        for address, row in zip(addresses, _transpose(builder, powers), strict=True):
            builder.store(builder.fadd(builder.load(address, align=8), row), address, 8)
        return context.get_dummy_value()

    signature = types.void(table, _lanes, _lanes, _lanes)
    return (signature, generate) if _holds_lanes(table) else None


def _series(taylor: list[float], low: float, high: float, terms: int) -> Any:
    """The Taylor series, shortened to `terms` terms by Chebyshev economisation."""
    coefficients = np.array(taylor)
    for degree in range(len(taylor) - 1, terms - 1, -1):
        wave = np.polynomial.Chebyshev.basis(degree, [low, high])
        powers = wave.convert(kind=np.polynomial.Polynomial).coef
        coefficients = (coefficients - powers * coefficients[-1] / powers[-1])[:-1]

    def emit(builder: Any, x: Any) -> Any:
        return _estrin(
            builder, [_FLOATS([c] * WIDTH) for c in coefficients.tolist()], x
        )

    return intrinsic(lambda context, x: _typed(emit, x))


_exp_series = _series([1 / math.factorial(i) for i in range(15)], -0.347, 0.347, 12)
_atanh_series = _series([2 / (2 * i + 1) for i in range(11)], 0, 0.0295, 8)
#: Adding this rounds a float to an integer, and leaves that in its lowest bits.
_ROUND = 1.5 * 2.0**52
# log 2 in two parts, the first so short that its multiples are exact.
_LOG2_HIGH = round(math.log(2) * 2**32) / 2**32
_LOG2_LOW = -4.2009150726810846e-11


@inlined
def exp(x: Any) -> Any:
    rounded = x * (1 / math.log(2)) + _ROUND
    m = rounded - _ROUND
    value = _scale(_exp_series(x - m * _LOG2_HIGH - m * _LOG2_LOW), rounded)
    return if_above(x, -700.0, value, 0.0)


@inlined
def log(x: Any) -> Any:
    # x = 2**m f with f within a factor of sqrt 2 of 1, and log f = 2 atanh(z).
    m = piece(x * 2.0**511.5, 0) - 511.0
    f = _scale(x, _ROUND - m)
    z = (f - 1.0) / (f + 1.0)
    return m * math.log(2) + z * _atanh_series(z * z)
