"""How Python functions become machine code here.

A *kernel* is called by other kernels, and an *entry* by Python. A *routine* is a kernel reached through a function
pointer, which lets the tracker, each filter and each model be compiled and cached apart, and combined at start-up.
None of them allocates: see `memory`.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kalmand.estimation.linking import PART, VECTORISED, WHOLE
from kalmand.estimation.memory import numba_type

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add only: NaN and infinity must keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_rewrites": True}
_INNER: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PART}
_IMPORT = re.compile(r"^from (kalmand\.(?:estimation|tracking)[\w.]*|kalmand_protocols\.vocabulary) import", re.M)


def kernel(function: F) -> F:
    """Compile for use by other kernels. Python cannot call the result."""
    return _inner(function)


def inline(function: F) -> F:
    """A kernel that is always inlined, so that constant sizes unroll in it."""
    return _inner(function, forceinline=True)


def view(function: F) -> F:
    """An inlined kernel that returns a view of memory, which Numba allows only where it may count references."""
    return _inner(function, forceinline=True, _nrt=True)


def summing(function: F) -> F:
    """A kernel with long loops: only these are vectorised, and its sums may be reordered for that."""
    return _inner(function, pipeline_class=VECTORISED, fastmath={"contract", "reassoc", "nsz"})


def _inner(function: F, **options: Any) -> F:
    dispatcher = numba.njit(**{**_INNER, **options})(function)
    template = dispatcher.get_call_template
    # Left alone, Numba compiles a kernel again for each constant argument and each width of integer.
    dispatcher.get_call_template = lambda arguments, keywords: template(tuple(map(_widened, arguments)), keywords)
    return cast(F, dispatcher)


def _widened(kind: Any) -> Any:
    return types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)


def entry(result: Any, *arguments: Any) -> Callable[[F], Callable[[], F]]:
    """Compile for Python to call, with these types alone. The decorated name is a function that loads the kernel."""

    def decorate(function: F) -> Callable[[], F]:
        @cache
        def load() -> F:
            signature = numba_type(result)(*map(numba_type, arguments))
            return cast(F, _cached(lambda **options: numba.njit(signature, no_cfunc_wrapper=True, **options), function))

        return load

    return decorate


class Routine:
    """The signature of a function pointer."""

    def __init__(self, result: Any, *arguments: Any) -> None:
        self.signature = numba_type(result)(*map(numba_type, arguments))
        self._compiled: dict[Any, Any] = {}

    def address(self, function: Callable[..., Any] | int | None) -> int:
        """Compile a kernel, or load it from the disk cache. None gives 0, and an address stays as it is."""
        if function is None or isinstance(function, int):
            return function or 0
        if function not in self._compiled:
            source = getattr(function, "py_func", function)
            self._compiled[function] = _cached(lambda **options: numba.cfunc(self.signature, **options), source)
        return int(self._compiled[function].address)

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


def _cached(decorator: Callable[..., Any], function: Any) -> Any:
    """Compile through the disk cache.

    Numba notices a change in the function's own file only. Naming the cache file after everything that the file
    imports makes an upgrade of any callee count too.
    """
    named = FunctionType(function.__code__, function.__globals__, function.__name__, closure=function.__closure__)
    named.__qualname__ = f"{function.__qualname__}_{_digest(function.__module__)}"
    try:
        compile_ = decorator(cache=True, pipeline_class=WHOLE, **OPTIONS)
        return compile_(named)
    except (RuntimeError, OSError):  # nowhere to write: slower to start, but right
        return decorator(cache=False, pipeline_class=WHOLE, **OPTIONS)(named)


@cache
def _source(module: str) -> str:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_text(encoding="utf-8") if path else ""


@cache
def _digest(module: str) -> str:
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _IMPORT.findall(_source(name))
    return hashlib.sha256("".join(_source(name) for name in sorted(seen)).encode()).hexdigest()[:12]
