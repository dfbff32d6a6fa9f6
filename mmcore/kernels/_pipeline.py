"""numba's compiler, less the work that kernels have no use for, since a first fit waits for it.

Each override only leaves something out. If numba should stop calling one, compiling is just slower.
"""

from typing import Any

from numba.core import codegen, compiler

# These serve closures, array expressions and parallel loops. Kernels have none.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites", "DumpParforDiagnostics"}


class _InlinedLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and b"alwaysinline" in b" ".join(function.attributes):
                function.linkage = "available_externally"


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            kept = [each for each in pipeline.passes if each[0].__name__ not in _UNUSED_PASSES]
            pipeline.passes = kept
            pipeline.finalize()
        return pipelines


class SubroutineCompiler(KernelCompiler):
    """A subroutine is optimised, and becomes machine code, only within the kernels that call it."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _InlinedLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()
