"""Compiling a function from a user's file, which may allocate and raise, into a routine that does neither."""

import os
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError, NumbaWarning
from numba.core.registry import cpu_target
from numba.extending import overload

from kalmand.jit import progress
from kalmand.jit.cache import CodeFile, sources_of
from kalmand.jit.memory import Vector, record_at, vector, vector_at
from kalmand.jit.pieces import compiled, renamed

Unsupported: type[Exception] = NumbaError
# A wrong index then raises instead of reading another track's memory.
_SAFELY: dict[str, Any] = {"error_model": "numpy", "boundscheck": True}


def compile_function(
    source: bytes, names: dict[str, Any], name: str, arguments: list[str], parameters: tuple[str, ...], signature: Any
) -> Any:
    """`names` is what running `source` made. The result has an `address`, and must be kept while that is in use."""
    made_from = [sources_of(__name__), source, name, parameters, *(_content(value) for value in _public(names))]
    file = CodeFile("model", repr(made_from))
    own = {**names, "__name__": __name__}  # the file's own helpers are compiled too, without a decorator
    for key, value in names.items():
        if isinstance(plain := getattr(value, "py_func", value), FunctionType) and plain.__globals__ is names:
            own[key] = numba.njit(**_SAFELY)(renamed(plain, file, own))
    function = own[name] if hasattr(own[name], "py_func") else numba.njit(**_SAFELY)(own[name])
    record = type("Parameters", (), {"__annotations__": dict.fromkeys(parameters or ("_",), float)})
    parameters_at: Any = record_at(record)
    call = numba.njit(renamed(eval(f"lambda x, t, dt, p, u: f(x, {', '.join(arguments)})", {"f": function}), file))
    inputs_offset = 8 * len(parameters)

    def routine(address: int, x: Vector, t: float, dt: float, values: Vector) -> None:
        own = vector(len(x))  # so that a function may write to its argument
        for i in range(len(x)):
            own[i] = x[i]
        place = vector_at(address + inputs_offset, 2)
        u = vector(int(place[1]))
        for i in range(len(u)):
            u[i] = vector_at(int(place[0]), len(u))[i]
        try:
            count = _store(call(own, t, dt, parameters_at(address), u), values, 0)
        except Exception:
            count = -1
        if count != len(values):
            for i in range(len(values)):
                values[i] = np.nan

    if file.read() is None:
        progress.begin()
    cpu_target.target_context.refresh()  # the function may call BLAS, which only this links
    with warnings.catch_warnings(action="ignore", category=NumbaWarning):
        return compiled(routine, signature, file, by_address=True, options={"error_model": "numpy"})


def _public(names: dict[str, Any]) -> list[Any]:
    return [value for key, value in names.items() if not key.startswith("__")]


def _content(value: Any) -> bytes:
    """What compiled code would freeze of a global: a table that was read from disk, say, or an imported helper."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        if value.__module__ not in sys.modules:
            return pickle.dumps(value.__defaults__)
        value = sys.modules[value.__module__]
    with suppress(Exception):
        if isinstance(value, ModuleType):
            return Path(path).read_bytes() if (path := getattr(value, "__file__", None)) else b""
        return pickle.dumps(value)
    return os.urandom(16) if isinstance(value, tuple) else b""  # else it is nothing that compiled code can use


def _store(value: Any, values: Vector, at: int) -> int:
    """Write a number, or nested tuples, lists and arrays of them, from `at` on. Returns the next place."""
    raise NotImplementedError("for compiled code only")


def _store_number(value, values, at):  # type: ignore[no-untyped-def]
    if at < len(values):
        values[at] = value
    return at + 1


def _store_each(value, values, at):  # type: ignore[no-untyped-def]
    for item in value:
        at = _store(item, values, at)
    return at


@overload(_store)
def _store_by_type(value, values, at):  # type: ignore[no-untyped-def]
    if isinstance(value, types.Integer | types.Float | types.Boolean):
        return _store_number
    if isinstance(value, types.Array):
        return lambda value, values, at: _store(value.flat, values, at)
    if isinstance(value, types.Tuple):  # of mixed types, as in (x[1], 0)
        if not len(value):
            return lambda value, values, at: at
        return lambda value, values, at: _store(value[1:], values, _store(value[0], values, at))
    return _store_each if isinstance(value, types.IterableType) else None
