"""How kernels are put together: as LLVM code, optimised and assembled once, in the entry or routine that links them.

Numba would optimise and assemble each again at every level of calls, which doubles the first start, and could not see
that a kernel has one caller. This reaches into Numba, so it is used only with the versions that it was tested on. Any
other compiles the ordinary way, to the same results up to rounding.
"""

from typing import Any

import llvmlite.binding as llvm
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


class _Vectorised(JITCodeLibrary):  # type: ignore[misc]
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(_WithoutEnvironment(codegen), name)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Part(_Vectorised):
    def _optimize_final_module(self) -> None:
        pass


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        defined = {function.name: function for function in self._final_module.functions if not function.is_declaration}
        for name, function in defined.items():
            is_linked = function.linkage == llvm.Linkage.linkonce_odr and name.startswith("_ZN")
            if is_linked or f"cfunc.{name}" in defined:
                function.linkage = llvm.Linkage.internal
        # Most loops here run two to six times, fewer than it takes to set up a vectorised one.
        passes, builder = self._codegen._module_pass_manager(loop_vectorize=False)
        passes.run(self._final_module, builder)


def _pipeline(library: type) -> Any:
    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline if numba.version_info[:2] in _TESTED else Compiler


PART, VECTORISED, WHOLE = map(_pipeline, (_Part, _Vectorised, _Whole))
