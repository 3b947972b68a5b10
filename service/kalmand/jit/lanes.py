"""Sixteen floats that kernels treat as one number, so that sixteen filters run in the instructions of two or four.

`+ - * /` work lane by lane, and a plain float beside lanes stands for sixteen copies of itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from kalmand.jit.memory import Address

LANES = 16
LANE_BYTES = 8 * LANES
Lanes = Any
LaneArray = Any
"""Indexed from 0, without a length."""

_VECTOR, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_LANES, _ARRAY = (type(name, (types.Type,), {})(name) for name in ("lanes", "lane_array"))
register_model(type(_LANES))(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(type(_ARRAY))(lambda manager, kind: models.PrimitiveModel(manager, kind, ir.DoubleType().as_pointer()))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _define(functions: list[Any], signatures: list[Any], generate: Callable[..., Any]) -> None:
    for function in functions:
        infer_global(function)(type("Typing", (ConcreteTemplate,), {"cases": signatures}))
        for signature in signatures:
            lower_builtin(function, *signature.args)(lambda context, builder, _, operands: generate(builder, *operands))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(
        _spread(builder, a), _spread(builder, b), flags=("contract",)
    )


_PAIRS = [_LANES(_LANES, _LANES), _LANES(_LANES, types.float64), _LANES(types.float64, _LANES)]
_define([operator.add, operator.iadd], _PAIRS, _arithmetic("fadd"))
_define([operator.sub, operator.isub], _PAIRS, _arithmetic("fsub"))
_define([operator.mul, operator.imul], _PAIRS, _arithmetic("fmul"))
_define([operator.truediv, operator.itruediv], _PAIRS, _arithmetic("fdiv"))
_define([operator.neg], [_LANES(_LANES)], ir.IRBuilder.fneg)


def _place(builder: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(array, [builder.mul(index, index.type(LANES))]), _VECTOR.as_pointer())


def _store(builder: Any, array: Any, index: Any, value: Any) -> Any:
    builder.store(value, _place(builder, array, index), align=8)
    return cgutils.voidptr_t(None)


def _load(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_place(builder, array, index), align=8)


_define([operator.getitem], [_LANES(_ARRAY, types.int64)], _load)
_define([operator.setitem], [types.none(_ARRAY, types.int64, _LANES)], _store)


def _function(signature: Any, generate: Callable[..., Any]) -> Any:
    typed = signature, lambda _context, builder, _signature, operands: generate(builder, *operands)
    by_arity: dict[int, Any] = {
        0: lambda typing: typed,
        1: lambda typing, a: typed,
        2: lambda typing, a, b: typed,
        3: lambda typing, a, b, c: typed,
        4: lambda typing, a, b, c, d: typed,
    }
    return intrinsic(by_arity[len(signature.args)])


def _llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    prototype = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, operands)


def _below(builder: Any, *operands: Any) -> Any:
    value, limit, below, otherwise = (_spread(builder, operand) for operand in operands)
    return builder.select(builder.fcmp_ordered("<", value, limit), below, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    """2ᵏ times a series, for x up to 700. LLVM's own would call the C library once a lane."""
    add, times, constant = _arithmetic("fadd"), _arithmetic("fmul"), ir.DoubleType()
    x = _below(builder, x, constant(-700.0), constant(-700.0), x)
    shifted = add(builder, times(builder, x, constant(1 / math.log(2))), constant(1.5 * 2**52))  # k, in the low bits
    rest = add(builder, x, times(builder, add(builder, shifted, constant(-1.5 * 2**52)), constant(-math.log(2))))
    series = constant(1 / math.factorial(9))
    for power in range(8, -1, -1):
        series = add(builder, times(builder, series, rest), constant(1 / math.factorial(power)))
    exponent = builder.shl(builder.add(builder.bitcast(shifted, _WORDS), _WORDS([1023] * LANES)), _WORDS([52] * LANES))
    return times(builder, series, builder.bitcast(exponent, _VECTOR))


def _log(builder: Any, x: Any) -> Any:
    """k log 2 plus a series in (m − 1) / (m + 1), for a positive x = 2ᵏ m with m within √2 of 1."""
    add, times, constant = _arithmetic("fadd"), _arithmetic("fmul"), ir.DoubleType()
    bits, shift = builder.bitcast(x, _WORDS), _WORDS([52] * LANES)
    biased = builder.lshr(builder.add(bits, _WORDS([0x3FF0000000000000 - 0x3FE6A09E667F3BCD] * LANES)), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(builder.sub(biased, _WORDS([1023] * LANES)), shift)), _VECTOR)
    k = add(
        builder, builder.bitcast(builder.or_(biased, _WORDS([0x433 << 52] * LANES)), _VECTOR), constant(-(2**52) - 1023)
    )
    ratio = builder.fdiv(add(builder, m, constant(-1.0)), add(builder, m, constant(1.0)))
    square, series = times(builder, ratio, ratio), constant(2 / 11)
    for power in range(9, 0, -2):
        series = add(builder, times(builder, series, square), constant(2 / power))
    return add(builder, times(builder, series, ratio), times(builder, k, constant(math.log(2))))


def _total(builder: Any, value: Any) -> Any:
    """By halves, in one order on every processor."""
    while (half := value.type.count // 2) >= 1:
        masks = (ir.VectorType(_INDEX, half)(list(range(first, first + half))) for first in (0, half))
        value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
    return builder.extract_element(value, _INDEX(0))


def scratch(count: int) -> Callable[[], LaneArray]:
    """Make `new()`, which gives that many uninitialised lanes until the calling kernel returns."""

    def generate(builder: Any) -> Any:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, count))
        return builder.bitcast(space, ir.DoubleType().as_pointer())

    return cast(Callable[[], LaneArray], _function(_ARRAY(), generate))


type _Unary = Callable[[Lanes], Lanes]
type _Binary = Callable[[Lanes, Lanes], Lanes]
exp: _Unary = _function(_LANES(_LANES), _exp)
log: _Unary = _function(_LANES(_LANES), _log)
sqrt: _Unary = _function(_LANES(_LANES), lambda builder, x: _llvm(builder, "sqrt", _VECTOR, x))
maximum: _Binary = _function(_LANES(_LANES, _LANES), lambda builder, a, b: _below(builder, a, b, b, a))
minimum: _Binary = _function(_LANES(_LANES, _LANES), lambda builder, a, b: _below(builder, b, a, b, a))
total: Callable[[Lanes], float] = _function(types.float64(_LANES), _total)
same: Callable[[float], Lanes] = _function(_LANES(types.float64), _spread)
lane: Callable[[Lanes, int], float] = _function(types.float64(_LANES, types.int64), ir.IRBuilder.extract_element)
with_lane: Callable[[Lanes, float, int], Lanes] = _function(
    _LANES(_LANES, types.float64, types.int64), ir.IRBuilder.insert_element
)
where_below: Callable[[Lanes, float, Lanes, Lanes], Lanes] = _function(
    _LANES(_LANES, types.float64, _LANES, _LANES), _below
)
lanes_at: Callable[[Address], LaneArray] = _function(
    _ARRAY(types.int64), lambda builder, at: builder.inttoptr(at, ir.DoubleType().as_pointer())
)
place_of: Callable[[LaneArray, int], Address] = _function(
    types.int64(_ARRAY, types.int64), lambda builder, *at: builder.ptrtoint(_place(builder, *at), ir.IntType(64))
)
