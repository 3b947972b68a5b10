"""How kernels are put together: as LLVM code, optimised and assembled once, in the entry or routine that links them.

Numba would optimise and assemble each again at every level of calls, which doubles the first start, and could not see
that a kernel has one caller.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

from kalmand.jit.lowering import ShortLowering

# Fused multiply-add only: NaN and infinity must keep their meaning.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_rewrites": True}

# For what kernels never hold: `with`, closures, `raise`, literal containers and Numba's own inlining.
_NEEDLESS_PASSES = {
    *("WithLifting", "InlineClosureLikes", "RewriteDynamicRaises", "MakeFunctionToJitFunction", "InlineInlinables"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "DumpParforDiagnostics"),
}
_RELEASING_PASS = "IRLegalization"
"""It marks where each variable dies, which matters only where references are counted."""
_call_types: dict[Any, Any] = {}


class _WithoutEnvironment:
    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code to put it in, and kernels use no Python objects."""


class _Linking(JITCodeLibrary):  # type: ignore[misc]
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        ordered: dict[Any, None] = {}

        def visit(library: Any) -> None:
            if library not in ordered:
                for callee in library._linking_libraries if isinstance(library, _Part) else ():
                    visit(callee)
                ordered[library] = None

        for library in self._linking_libraries:
            visit(library)
        self._linking_libraries = list(reversed(ordered))  # the linker drops what nothing has called yet
        super().finalize()


class _Vectorised(_Linking):
    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(_WithoutEnvironment(codegen), name)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Part(_Vectorised):
    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Linking):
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

        def define_pipelines(self) -> list[Any]:
            pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
            needless = _NEEDLESS_PASSES if self.state.flags.nrt else _NEEDLESS_PASSES | {_RELEASING_PASS}
            pipeline.passes[:] = [
                (ShortLowering if each is NativeLowering else each, text)
                for each, text in pipeline.passes
                if each.__name__ not in needless
            ]
            return [pipeline]

    return Pipeline


PART, VECTORISED, WHOLE = map(_pipeline, (_Part, _Vectorised, _Whole))


def prepare_to_load(context: Any) -> None:
    """Machine code needs Numba's runtime, but not its compiler, which is slow to import."""
    rtsys.initialize(context)


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords:
            return resolve(function, context, arguments, keywords)
        if (key := (function, context, *arguments)) not in _call_types:
            _call_types[key] = resolve(function, context, arguments, keywords)
        return _call_types[key]

    return remembered


@contextmanager
def in_haste() -> Iterator[None]:
    """Under the compiler's lock: collect no garbage, and work out only once what type `a + b` or `x[i]` has.

    Numba also spells out every record's fields at every pass, for a log that nobody reads.
    """
    resolve, spell, collects = types.Function.get_call_type, types.Record.__repr__, gc.isenabled()
    gc.disable()
    types.Function.get_call_type, types.Record.__repr__ = _remembering(resolve), cache(spell)  # type: ignore[method-assign]
    try:
        yield
    finally:
        types.Function.get_call_type, types.Record.__repr__ = resolve, spell  # type: ignore[method-assign]
        if collects:
            gc.enable()
