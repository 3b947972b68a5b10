"""How Python functions become machine code here.

A *kernel* is called by other kernels, and an *entry* by Python. A *routine* is a kernel reached through a function
pointer, which lets the tracker, each filter and each model be compiled and cached apart, and combined at start-up.
None of them allocates: see `memory`.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kalmand.jit.linking import OPTIONS, PART, VECTORISED
from kalmand.jit.memory import numba_type
from kalmand.jit.pieces import Piece

_INNER: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PART}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile for use by other kernels. Python cannot call the result."""
    return _inner(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """A kernel that is always inlined, so that constant sizes unroll in it."""
    return _inner(function, forceinline=True)


def view[F: Callable[..., Any]](function: F) -> F:
    """An inlined kernel that returns a view of memory, which Numba allows only where it may count references."""
    return _inner(function, forceinline=True, _nrt=True)


def summing[F: Callable[..., Any]](function: F) -> F:
    """A kernel with long loops: only these are vectorised, and its sums may be reordered for that."""
    return _inner(function, pipeline_class=VECTORISED, fastmath={"contract", "reassoc", "nsz"})


def _inner[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(**{**_INNER, **options})(function)
    template = dispatcher.get_call_template
    # Left alone, Numba compiles a kernel again for each constant argument and each width of integer.
    dispatcher.get_call_template = lambda arguments, keywords: template(tuple(map(_widened, arguments)), keywords)
    return cast(F, dispatcher)


def _widened(kind: Any) -> Any:
    return types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)


def entry[F: Callable[..., Any]](result: Any, *arguments: Any) -> Callable[[F], Callable[[], F]]:
    """Compile for Python to call, with these types alone. The decorated name is a function that loads the kernel."""

    signature = numba_type(result)(*map(numba_type, arguments))
    return lambda function: Piece(function, signature, by_address=False)


class Routine:
    """The signature of a function pointer."""

    def __init__(self, result: Any, *arguments: Any) -> None:
        self.signature = numba_type(result)(*map(numba_type, arguments))
        self._pieces: dict[Any, Piece] = {}

    def address(self, function: Callable[..., Any] | int | None) -> int:
        """Compile a kernel, or load it from the disk cache. None gives 0, and an address stays as it is."""
        if function is None or isinstance(function, int):
            return function or 0
        if function not in self._pieces:
            self._pieces[function] = Piece(getattr(function, "py_func", function), self.signature, by_address=True)
        callback = self._pieces[function]()
        return int(callback.address) if callback else 0

    def caller(self) -> Callable[..., Any]:
        """What a kernel uses to call such a pointer: `call(address, (first, second, ...))`."""
        signature = self.signature

        def call(_typing: Any, address: Any, values: Any) -> Any:
            def generate(context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
                converted = [
                    context.cast(builder, builder.extract_value(operands[1], index), given, wanted)
                    for index, (given, wanted) in enumerate(zip(values, signature.args, strict=True))
                ]
                prototype = ir.FunctionType(
                    context.get_value_type(signature.return_type), [value.type for value in converted]
                )
                return builder.call(builder.inttoptr(operands[0], prototype.as_pointer()), converted)

            return signature.return_type(types.int64, values), generate

        return cast(Callable[..., Any], intrinsic(call))
