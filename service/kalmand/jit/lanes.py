"""Four floats that kernels treat as one number, so that four filters run in the instructions of one.

`+ - * /` work lane by lane, and a plain float beside lanes stands for four copies of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, models, register_model

from kalmand.jit.decorators import inline
from kalmand.jit.memory import Address, array_at

LANES = 4
LANE_BYTES = 8 * LANES
Lanes = Any
LaneArray = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    bitwidth = 8 * LANE_BYTES


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("lanes")


def _packed(builder: Any, values: Any) -> Any:
    result = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        result = builder.insert_element(result, value, _INDEX(lane))
    return result


def _widened(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else _packed(builder, [value] * LANES)


def _define_operator(instruction: str, *functions: Any) -> None:
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        return getattr(builder, instruction)(*(_widened(builder, each) for each in operands), flags=("contract",))

    for function in functions:
        infer_global(function)(type("Typing", (ConcreteTemplate,), {"cases": [_LANES(*pair) for pair in pairs]}))
        for pair in pairs:
            lower_builtin(function, *pair)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def _lane_by_lane(name: str) -> Callable[[Lanes], Lanes]:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v4f64"), operands)

    return intrinsic(lambda _typing, value: (_LANES(_LANES), generate))  # type: ignore[no-any-return]


def _of(_typing: Any, values: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        return _packed(builder, cgutils.unpack_tuple(builder, operands[0], LANES))

    return _LANES(types.UniTuple(types.float64, LANES)), generate


def _same(_typing: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _context, builder, _signature, operands: _widened(builder, operands[0])


def _lane(_typing: Any, value: Any, index: Any) -> Any:
    signature = types.float64(_LANES, types.int64)
    return signature, lambda _context, builder, _signature, operands: builder.extract_element(*operands)


def _where_below(_typing: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", operands[0], _widened(builder, operands[1])), *operands[2:])

    return _LANES(_LANES, types.float64, _LANES, _LANES), generate


exp, sqrt = _lane_by_lane("exp"), _lane_by_lane("sqrt")
of: Callable[[tuple[float, float, float, float]], Lanes] = intrinsic(_of)
same: Callable[[float], Lanes] = intrinsic(_same)
lane: Callable[[Lanes, int], float] = intrinsic(_lane)
where_below: Callable[[Lanes, float, Lanes, Lanes], Lanes] = intrinsic(_where_below)

# Estimates lie on eight-byte boundaries only.
lanes_at: Callable[[Address, int], LaneArray] = array_at(_LANES, 1, aligned=False)
lane_matrix_at: Callable[[Address, int, int], LaneArray] = array_at(_LANES, 2, aligned=False)


@inline
def total(value: Lanes) -> float:
    return (lane(value, 0) + lane(value, 2)) + (lane(value, 1) + lane(value, 3))


@inline
def least(value: Lanes) -> float:
    return min(lane(value, 0), lane(value, 1), lane(value, 2), lane(value, 3))
