"""The units of compilation, and compiling the missing ones on all cores."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from pkgutil import resolve_name
from types import FunctionType
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

from kalmand.jit import progress
from kalmand.jit.cache import CodeFile, sources_of, writable_folder
from kalmand.jit.linking import OPTIONS, WHOLE, in_haste

_POLL_SECONDS = 0.05
_gathering = threading.local()


class Piece:
    """A function that is compiled, cached and loaded as one: for Python to call, or to be reached by its address."""

    def __init__(self, function: Any, signature: Any, by_address: bool) -> None:
        self.function, self._signature, self._by_address = function, signature, by_address
        self._compiled: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _piece_named, (f"{self.function.__module__}:{self.function.__name__}", self._signature, self._by_address)

    @cached_property
    def file(self) -> CodeFile:
        return CodeFile(self.function.__name__, f"{self.function.__module__} {sources_of(self.function.__module__)}")

    def __call__(self) -> Any:
        """The compiled function. Inside `together`, None for one that has yet to be compiled."""
        if self._compiled is None:
            is_cached = self.file.read() is not None
            if not is_cached and (missing := getattr(_gathering, "missing", None)) is not None:
                missing[self] = None
                return None
            with ExitStack() as stack:
                stack.enter_context(global_compiler_lock)
                if not is_cached:
                    progress.begin()
                    stack.enter_context(in_haste())
                self._compiled = self._compiled or compiled(self.function, self._signature, self.file, self._by_address)
        return self._compiled


def _piece_named(name: str, signature: Any, by_address: bool) -> Piece:
    found = resolve_name(name)
    return found if isinstance(found, Piece) else Piece(getattr(found, "py_func", found), signature, by_address)


def renamed(function: Any, file: CodeFile, names: dict[str, Any] | None = None) -> FunctionType:
    """A copy whose symbols cannot clash with those of another version, which another process may have compiled."""
    names = function.__globals__ if names is None else names
    twin = FunctionType(function.__code__, names, function.__name__, function.__defaults__, function.__closure__)
    twin.__qualname__ = f"{function.__name__}_{file.key}"
    return twin


def compiled(function: Any, signature: Any, file: CodeFile, by_address: bool, options: dict[str, Any] = OPTIONS) -> Any:
    named = renamed(function, file)
    if by_address:
        callback: Any = CFunc(named, (signature.args, signature.return_type), {}, options, pipeline_class=WHOLE)
        callback._cache = file
        callback.compile()
        return callback
    dispatcher = numba.njit(no_cfunc_wrapper=True, nogil=True, pipeline_class=WHOLE, **options)(named)
    dispatcher._cache = file
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def together[T](work: Callable[[], T]) -> T:
    """Do `work`, which asks for pieces. If any were missing, compile all and do it again.

    What this returns is always whole, also inside another `together`, whose missing pieces are then compiled as well.
    """
    outer, missing = getattr(_gathering, "missing", None), dict[Piece, None]()
    try:
        _gathering.missing = missing
        result = work()
        if not missing:
            return result
        _gathering.missing = None
        _compile_in_parallel([piece for piece in {**(outer or {}), **missing} if piece.file.read() is None])
        return work()
    finally:
        _gathering.missing = outer


def not_cached(work: Callable[[], object]) -> list[Piece]:
    """The pieces that `work` asks for and that have yet to be compiled. It must do no more than ask."""
    outer, missing = getattr(_gathering, "missing", None), dict[Piece, None]()
    try:
        _gathering.missing = missing
        work()
        return list(missing)
    finally:
        _gathering.missing = outer


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_compile_aside() -> bool:
    return writable_folder() is not None and bool(sys.executable)


def _compile_in_parallel(pieces: list[Piece]) -> None:
    """Whatever this fails to put in the cache is compiled in this process, which then names the cause."""
    if min(allowed_cores(), len(_jobs(pieces))) > 1 and can_compile_aside():
        compile_aside(pieces)


def _jobs(pieces: list[Piece]) -> list[list[Piece]]:
    packages: dict[str, list[Piece]] = {}  # the pieces of a package share most of their kernels
    for piece in pieces:
        packages.setdefault(piece.function.__module__.rpartition(".")[0], []).append(piece)
    return sorted(packages.values(), key=lambda job: -max(len(sources_of(each.function.__module__)) for each in job))


def compile_aside(pieces: list[Piece]) -> None:
    """Fill the cache from other processes, and wait for them. The GIL and the compiler's lock stay free meanwhile."""
    jobs, cores = _jobs(pieces), allowed_cores()
    progress.begin()
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    orders, children = pickle.dumps([pickle.dumps(job) for job in jobs]), []
    try:
        with suppress(OSError):
            for _ in range(min(cores, len(jobs))):
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "bufsize": 0}
                children.append(subprocess.Popen([sys.executable, "-P", "-m", __package__], env=environment, **pipes))
            for child in children:
                assert child.stdin
                with open(child.stdin.fileno(), "wb", closefd=False) as pipe:
                    pipe.write(orders)
        waiting = pieces
        for child in children:
            while child.poll() is None:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_SECONDS)
                waiting = [piece for piece in waiting if piece.file.read() is None]
                progress.advance(len(pieces) - len(waiting), len(pieces))
    finally:
        for child in children:
            with child:
                child.kill()
