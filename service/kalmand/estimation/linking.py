"""Leaves inner kernels as LLVM code, to be optimised and assembled once, in the entry or routine that links them.

Numba would do both again at every level of calls, which doubles the first start. This reaches into Numba, so it is
used only with the versions that it was tested on. Any other compiles the ordinary way.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = [(0, 68)]


class _WithoutEnvironment:
    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code to put it in, and kernels use no Python objects."""


class _Unassembled(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnly(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unassembled(_WithoutEnvironment(self.state.targetctx.codegen()), function.__qualname__)
        return super().compile_extra(function)


PIPELINE = _LinkOnly if numba.version_info[:2] in _TESTED else Compiler
