"""Six floats that kernels treat as one number, so that six filters run in the instructions of one or two.

`+ - * /` work lane by lane, and a plain float beside lanes stands for six copies of itself.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from kalmand.jit.memory import Address

LANES = 6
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
        1: lambda typing, a: typed,
        2: lambda typing, a, b: typed,
        3: lambda typing, a, b, c: typed,
        4: lambda typing, a, b, c, d: typed,
    }
    return intrinsic(by_arity[len(signature.args)])


def _llvm(builder: Any, name: str, result: Any, *operands: Any, flags: tuple[str, ...] = ()) -> Any:
    prototype = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, operands, fastmath=flags)


def _below(builder: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, _spread(builder, limit)), below, otherwise)


def _exp(builder: Any, x: Any) -> Any:
    """2ᵏ times a series, for x up to 700. LLVM's own would call the C library once a lane."""
    add, times, constant = _arithmetic("fadd"), _arithmetic("fmul"), ir.DoubleType()
    x = _below(builder, x, constant(-700.0), _spread(builder, constant(-700.0)), x)
    shifted = add(builder, times(builder, x, constant(1 / math.log(2))), constant(1.5 * 2**52))  # k, in the low bits
    rest = add(builder, x, times(builder, add(builder, shifted, constant(-1.5 * 2**52)), constant(-math.log(2))))
    series = constant(1 / math.factorial(12))
    for power in range(11, -1, -1):
        series = add(builder, times(builder, series, rest), constant(1 / math.factorial(power)))
    exponent = builder.shl(builder.add(builder.bitcast(shifted, _WORDS), _WORDS([1023] * LANES)), _WORDS([52] * LANES))
    return times(builder, series, builder.bitcast(exponent, _VECTOR))


def _total(builder: Any, value: Any) -> Any:
    a, b, c = (builder.shuffle_vector(value, value, ir.VectorType(_INDEX, 2)([at, at + 1])) for at in (0, 2, 4))
    pair = builder.fadd(builder.fadd(a, b), c)
    return builder.fadd(*(builder.extract_element(pair, _INDEX(at)) for at in (0, 1)))


def _packed(builder: Any, values: Any) -> Any:
    result = _VECTOR(ir.Undefined)
    for index, value in enumerate(cgutils.unpack_tuple(builder, values, LANES)):
        result = builder.insert_element(result, value, _INDEX(index))
    return result


exp: Callable[[Lanes], Lanes] = _function(_LANES(_LANES), _exp)
sqrt: Callable[[Lanes], Lanes] = _function(_LANES(_LANES), lambda builder, x: _llvm(builder, "sqrt", _VECTOR, x))
total: Callable[[Lanes], float] = _function(types.float64(_LANES), _total)
least: Callable[[Lanes], float] = _function(
    types.float64(_LANES), lambda builder, x: _llvm(builder, "vector.reduce.fmin", ir.DoubleType(), x)
)
of: Callable[[tuple[float, ...]], Lanes] = _function(_LANES(types.UniTuple(types.float64, LANES)), _packed)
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
