"""How kernels are compiled: on first use, in one signature each, and cached on disk.

A kernel's annotations are its signature. Inputs are typed read-only, which writable arrays also
satisfy, so no caller can cause a second compilation. Under NUMBA_DISABLE_JIT=1 they run as Python.
"""

import functools
import logging
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, ParamSpec, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config, event
from numba.extending import intrinsic
from numpy.typing import NDArray

from mmcore.kernels._cache import keep_on_disk
from mmcore.kernels._pipeline import KernelCompiler, SubroutineCompiler, uncollected

P = ParamSpec("P")
R = TypeVar("R")

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

Vec = Annotated[Floats, types.Array(types.float64, 1, "C", readonly=True)]
Mat = Annotated[Floats, types.Array(types.float64, 2, "C", readonly=True)]
Cube = Annotated[Floats, types.Array(types.float64, 3, "C", readonly=True)]
Idx = Annotated[Ints, types.Array(types.int64, 1, "C", readonly=True)]
VecOut = Annotated[Floats, types.float64[::1]]
MatOut = Annotated[Floats, types.float64[:, ::1]]
CubeOut = Annotated[Floats, types.float64[:, :, ::1]]
IdxOut = Annotated[Ints, types.int64[::1]]
SingleVec = Annotated[NDArray[Any], types.float32[::1]]
SingleMat = Annotated[NDArray[Any], types.float32[:, ::1]]
SingleCube = Annotated[NDArray[Any], types.float32[:, :, ::1]]
# These are in double precision, but in single in a kernel's variant `SINGLE`.
SINGLE = 1
RoughVec = Annotated[NDArray[Any], types.float64[::1], types.float32[::1]]
RoughMat = Annotated[NDArray[Any], types.float64[:, ::1], types.float32[:, ::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_KERNELS: dict[Callable[..., Any], tuple[Callable[..., Any], int]] = {}  # with their variants

# Sums may be reordered, so that they vectorise; NaN and inf keep their meaning. Kernels allocate
# nothing, and doing without reference counts makes them quicker both to compile and to run.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_INLINED = _OPTIONS | {
    "pipeline_class": SubroutineCompiler,
    "no_cpython_wrapper": True,
    "forceinline": True,
}


class _Announcer(event.Listener):  # type: ignore[misc]
    """Logs real compilations, as opposed to loads from the cache, for front ends to report."""

    def on_start(self, _: object) -> None:
        logging.getLogger("mmcore.compile").info("compiling a kernel")

    def on_end(self, _: object) -> None:
        pass


def aligned(size: int, kind: Any) -> Any:
    """Return an empty vector that, if long, starts a cache line, so that no load straddles two."""
    if size < 1024:  # Finding the address would cost more than it saves.
        return np.empty(size, kind)
    spare = np.empty(size + 64, kind)
    first = -spare.ctypes.data % 64 // spare.itemsize
    return spare[first : first + size]


def empty(*shape: int, kind: Any = np.float32) -> Any:
    """Return an `aligned` array."""
    return aligned(math.prod(shape), kind).reshape(shape)


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that only kernels call; it is compiled and cached as part of them.

    It is always inlined. Otherwise a call would go to whichever copy was loaded first, and copies
    may round differently, so that the run which compiles would not give the bits of later ones.
    """
    return numba.njit(**_INLINED)(function)


@numba.njit(**_INLINED | {"fastmath": False})  # type: ignore[untyped-decorator]
def gap(a: float, b: float) -> float:
    """Return a − b. Unlike a plain difference, it is never merged into a sum that is reordered."""
    return a - b


@numba.njit(**_INLINED | {"fastmath": False})  # type: ignore[untyped-decorator]
def reciprocal(a: float) -> float:
    """Return 1/a. Products with a plain quotient may be turned back into slow divisions."""
    return 1 / a


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, place: Any) -> Any:
    """In a kernel, ask for entry `place` of a contiguous array to be brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        # For reading, to be kept in every level, as data.
        operands = [address, *map(cgutils.int32_t, (0, 3, 1))]
        kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), operands
        )
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


prefetch: Any = (lambda array, place: None) if config.DISABLE_JIT else _prefetch
# Compiled loops vectorise over unsigned indices. In Python, adding one to an int may give a float.
uint64: Any = int if config.DISABLE_JIT else np.uint64


def kernel(function: Callable[P, R], variant: int = 0) -> Callable[P, R]:
    """Mark a function that Python calls, with positional arguments.

    Where an annotation lists several types, each `variant` is a kernel of its own.
    """
    compiled: Callable[P, R] | None = None

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal compiled
        if compiled is None:
            compiled = _compile(function, variant)
        return compiled(*args, **kwargs)

    _KERNELS[call] = function, variant
    return call


class CompiledForm(NamedTuple):
    """What compiled code needs in order to call a kernel."""

    name: str
    address: int
    arguments: tuple[Any, ...]

    owner: Any
    """It keeps the address valid."""


def is_kernel(task: Callable[..., Any]) -> bool:
    return task in _KERNELS


@functools.cache
def compiled_form(task: Callable[..., Any]) -> CompiledForm:
    function, variant = _KERNELS[task]
    dispatcher = _compile(function, variant)
    (code,) = dispatcher.overloads.values()
    address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{variant}"
    return CompiledForm(name, address, code.signature.args, dispatcher)


def compile_as(function: Callable[..., Any], signature: tuple[Any, ...], label: str) -> Any:
    """Return a function compiled in one signature, for which it has a `label` of its own."""
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    keep_on_disk(dispatcher, label)
    with uncollected(), event.install_listener("numba:compile", _Announcer()):
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def _compile(function: Callable[..., Any], variant: int) -> Any:
    if config.DISABLE_JIT:
        return functools.partial(_interpret, function)
    signature = tuple(
        _SCALARS.get(hint) or hint.__metadata__[: variant + 1][-1]
        for name, hint in function.__annotations__.items()
        if name != "return"
    )
    return compile_as(function, signature, str(variant))


def _interpret(function: Callable[..., R], *args: Any) -> R:
    """Run a kernel as Python, with the arithmetic of compiled code, which never raises or warns."""
    with np.errstate(all="ignore"):
        return function(*(np.float64(each) if isinstance(each, float) else each for each in args))
