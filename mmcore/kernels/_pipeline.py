"""numba's compiler, less the work that kernels have no use for, since a first fit waits for it.

Each override only leaves something out. If numba should stop calling one, compiling is just slower.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock

# These serve closures, array expressions and parallel loops. Kernels have none.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites", "DumpParforDiagnostics"}


class _InlinedLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and b"alwaysinline" in b" ".join(function.attributes):
                function.linkage = "available_externally"


class _Flags(compiler.Flags):  # type: ignore[misc]
    """Flags are in the key of a lookup for every operator that is typed, and few sets ever meet."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and vars(self) == vars(other)


class _Typing:
    """A typing context that resolves each call once. numba's own tries every template each time."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._known: dict[tuple[Any, ...], Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if key not in self._known:
            self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return self._known[key]


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the cycle collector, which would search the compiler's graphs again and again."""
    with global_compiler_lock:
        was_on = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_on:
                gc.enable()


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        state = self.state
        state.flags, state.typingctx = _Flags(state.flags), _Typing(state.typingctx)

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
