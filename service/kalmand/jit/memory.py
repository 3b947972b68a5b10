"""Records, views and stack scratch for kernels, which neither allocate nor count references.

Nothing here checks bounds. Sizes are fixed when a profile is built, and input is checked before it is stored.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, cast, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
STACK = types.float64[:, :, ::1]
Address = int
CACHE_LINE = 64

_PLAIN = {int: np.int64, float: np.float64, bool: np.bool_}
_WORD = ir.IntType(64)


@cache
def dtype_of(annotation: Any) -> np.dtype[Any]:
    """The C layout of a record: a class of annotated fields, such as `n: int` or `z: Annotated[Vector, "8f8"]`."""
    if get_origin(annotation) is Annotated:
        return np.dtype(str(get_args(annotation)[-1]))
    if annotation in _PLAIN:
        return np.dtype(_PLAIN[annotation])
    return np.dtype([(name, dtype_of(kind)) for name, kind in inspect.get_annotations(annotation).items()], align=True)


def array_type(element: str | np.dtype[Any], dimensions: int, read_only: bool = False) -> Any:
    """For a signature: a C array of "f8", "i8", "u1" and so on, or of records."""
    return types.Array(numba.from_dtype(np.dtype(element)), dimensions, "C", readonly=read_only)


def numba_type(annotation: Any) -> Any:
    if annotation is None:
        return types.void
    if isinstance(annotation, types.Type):
        return annotation
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[-1]
    if get_origin(annotation) is tuple:
        return types.Tuple([numba_type(part) for part in get_args(annotation)])
    return numba.from_dtype(dtype_of(annotation))


class Block:
    """One record that Python owns. An array or Block given for an integer field is kept, and stored by address."""

    def __init__(self, record: type, **fields: Any) -> None:
        self.array = np.zeros(1, dtype_of(record))
        self.address: Address = self.array.ctypes.data
        self._kept: dict[str, Any] = {}
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            column = self.array[name]
            if column.ndim > 1:
                column[0].flat[: np.size(value)] = value
            elif isinstance(value, Block):
                self._kept[name], column[0] = value, value.address
            elif isinstance(value, np.ndarray):
                self._kept[name] = np.ascontiguousarray(value)
                column[0] = self._kept[name].ctypes.data
            else:
                column[0] = 0 if value is None else value

    def kept(self, name: str) -> Any:
        """The array or Block that a field points at."""
        return self._kept[name]

    def __getitem__(self, name: str) -> Any:
        return self.array[name][0]


def _primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """An intrinsic of up to three arguments from its code generator, `generate(context, builder, *operands)`."""

    def decorate(generate: Callable[..., Any]) -> Any:
        typed = result(*arguments), lambda context, builder, _signature, operands: generate(context, builder, *operands)
        by_arity: list[Any] = [
            lambda typing: typed,
            lambda typing, a: typed,
            lambda typing, a, b: typed,
            lambda typing, a, b, c: typed,
        ]
        return intrinsic(by_arity[len(arguments)])

    return decorate


def record_at[T](record: type[T]) -> Callable[[Address], T]:
    """Make `at(address)`, which views memory as that record."""
    kind = numba_type(record)
    view = _primitive(kind, types.int64)(
        lambda context, builder, at: builder.inttoptr(at, context.get_value_type(kind))
    )
    return cast(Callable[[Address], T], view)


def on_stack[T](record: type[T]) -> Callable[[], T]:
    """Make `new()`, which gives an uninitialised record that lives until the calling kernel returns."""
    kind = numba_type(record)

    def generate(context: Any, builder: Any) -> Any:
        space = cgutils.alloca_once(builder, _WORD, size=-(-kind.size // 8))
        return builder.bitcast(space, context.get_value_type(kind))

    return cast(Callable[[], T], _primitive(kind)(generate))


def _array(context: Any, builder: Any, kind: Any, pointer: Any, shape: tuple[Any, ...]) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = [_WORD(kind.dtype.bitwidth // 8)]
    for side in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], side))
    populate_array(array, data=pointer, shape=list(shape), strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def array_at(element: Any, dimensions: int, aligned: bool = True) -> Any:
    """Make `at(address, *shape)`, which views memory as a C array of "f8", "i8", "u1" and so on."""
    element = numba.from_dtype(np.dtype(element)) if isinstance(element, str) else element
    kind = types.Array(element, dimensions, "C", aligned=aligned)

    def generate(context: Any, builder: Any, address: Any, *shape: Any) -> Any:
        return _array(
            context, builder, kind, builder.inttoptr(address, context.get_data_type(element).as_pointer()), shape
        )

    return _primitive(kind, *[types.int64] * (dimensions + 1))(generate)


def _scratch(element: Any, dimensions: int) -> Any:
    kind = types.Array(element, dimensions, "C")

    def generate(context: Any, builder: Any, *shape: Any) -> Any:
        count = shape[0] if dimensions == 1 else builder.mul(*shape)
        space = builder.alloca(context.get_data_type(element), count)
        space.align = CACHE_LINE  # it moves the stack, on which LLVM passes lanes as if that were still aligned
        return _array(context, builder, kind, space, shape)

    return _primitive(kind, *[types.int64] * dimensions)(generate)


vector_at: Callable[[Address, int], Vector] = array_at(types.float64, 1)
matrix_at: Callable[[Address, int, int], Matrix] = array_at(types.float64, 2)
integers_at: Callable[[Address, int], NDArray[np.int64]] = array_at(types.int64, 1)

# Uninitialised stack scratch, freed when the calling kernel returns: never return it, or take it inside a loop.
vector: Callable[[int], Vector] = _scratch(types.float64, 1)
matrix: Callable[[int, int], Matrix] = _scratch(types.float64, 2)
integers: Callable[[int], NDArray[np.int64]] = _scratch(types.int64, 1)


def _address_of(_typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        is_array = isinstance(value, types.Array)
        pointer = context.make_array(value)(context, builder, operands[0]).data if is_array else operands[0]
        return builder.ptrtoint(pointer, _WORD)

    return types.int64(value), generate


def _move(context: Any, builder: Any, target: Any, source: Any, size: Any) -> Any:
    pointers = (builder.inttoptr(address, cgutils.voidptr_t) for address in (target, source))
    cgutils.raw_memmove(builder, *pointers, size, 1)
    return context.get_dummy_value()


def _prefetch(context: Any, builder: Any, address: Any) -> Any:
    flag = ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
    builder.call(function, [builder.inttoptr(address, cgutils.voidptr_t), flag(0), flag(3), flag(1)])
    return context.get_dummy_value()


address_of: Callable[[Any], Address] = intrinsic(_address_of)
move_bytes: Callable[[Address, Address, int], None] = _primitive(types.void, *[types.int64] * 3)(_move)
trailing_zeros: Callable[[Any], Any] = numbers.trailing_zeros
prefetch: Callable[[Address], None] = _primitive(types.void, types.int64)(_prefetch)
