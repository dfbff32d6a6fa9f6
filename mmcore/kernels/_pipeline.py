"""numba's compiler, less the work that kernels have no use for, since a first fit waits for it.

Each override only leaves something out. If numba should stop calling one, compiling is just slower.
"""

from typing import Any, ClassVar

from numba.core import codegen, compiler

# These serve closures, array expressions and parallel loops. Kernels have none.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites", "DumpParforDiagnostics"}


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    pass


class _InlinedLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and b"alwaysinline" in b" ".join(function.attributes):
                function.linkage = "available_externally"


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    _library: ClassVar[type[_Library]] = _Library

    def define_pipelines(self) -> Any:
        state, pipelines = self.state, super().define_pipelines()
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        for pipeline in pipelines:
            kept = [each for each in pipeline.passes if each[0].__name__ not in _UNUSED_PASSES]
            pipeline.passes = kept
            pipeline.finalize()
        return pipelines


class SubroutineCompiler(KernelCompiler):
    """A subroutine is optimised, and becomes machine code, only within the kernels that call it."""

    _library = _InlinedLibrary
