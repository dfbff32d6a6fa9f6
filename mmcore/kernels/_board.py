"""A board on which one thread posts the parts of a job, and from which any thread takes them.

It is all compiled, so a part is handed over in about a microsecond, and with no need of the GIL.
Whoever posts a job works on it too, and so never waits for a part that nobody has begun.
"""

import contextvars
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

from mmcore.kernels._jit import (
    IdxOut,
    Ints,
    compile_as,
    compiled_form,
    is_kernel,
    kernel,
    subroutine,
)

# The first is watched by every idle thread, so it has a cache line to itself.
_UNTAKEN, _DONE, _FUNCTION, _DATA, _SIZE, _PARTS, _YIELD, _PATIENCE, _AWAKE, _BUSY = (
    0,
    *range(16, 25),
)
# Idle turns, of about a microsecond each, for which a thread stays awake.
_SHORT_WAIT, _LONG_WAIT = 50, 5000

_INTEGER = ir.IntType(64)
_PART = ir.FunctionType(ir.VoidType(), [_INTEGER] * 3)  # (data, start, stop)
# A Python function that can be called as a kernel is. It ignores its arguments, and returns 0.
_Callback = ctypes.CFUNCTYPE(ctypes.c_int32)


class Board:
    """It holds one job at a time, which any number of threads may `serve`."""

    def __init__(self) -> None:
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        self.slots = np.zeros(32, np.int64)
        self.slots[_YIELD] = _address(give_way)
        self.serve()  # So that no other thread has to compile it.

    def run(self, task: Callable[..., None], size: int, parts: int, args: tuple[Any, ...]) -> bool:
        """Call `task(start, stop, *args)` on slices of `range(size)`, unless another job is up."""
        if is_kernel(task):
            form = compiled_form(task)
            post = _poster(form.name, form.arguments[2:])
            return bool(post(self.slots, form.address, size, parts, args))
        errors: list[BaseException] = []

        def part(start: int, stop: int) -> Iterator[None]:
            # An error cannot pass through compiled code. That of a signal may strike as soon as
            # Python is entered, so a part waits to be taken inside the `try`.
            try:
                context = contextvars.copy_context()  # It holds NumPy's error state.
                yield
                context.run(task, start, stop, *args)
            except GeneratorExit:  # It was never taken.
                pass
            except BaseException as error:
                errors.append(error)

        ends = [size * count // parts for count in range(parts + 1)]
        waiting = [*map(part, ends, ends[1:])]
        for each in waiting:
            next(each, None)
        callback = _Callback(map(next, waiting, repeat(0)).__next__)
        is_done = bool(_poster("python", ())(self.slots, _address(callback), size, parts, ()))
        if errors:
            raise errors[0]
        return is_done

    def serve(self) -> None:
        """Take parts, for as long as more are expected."""
        _serve(self.slots)

    def expect(self, *, more: bool) -> int:
        """Say whether more jobs will follow the next, and return how many threads are serving."""
        # Even one job is waited for briefly, since a helper may be up before it is posted.
        self.slots[_PATIENCE] = _LONG_WAIT if more else _SHORT_WAIT
        return self.slots.item(_AWAKE)

    def rest(self) -> None:
        """Say that no job is coming."""
        self.slots[_PATIENCE] = 0


def _address(function: Any) -> int:
    """Unlike `ctypes.cast`, this makes no cycle, which would keep a task's arrays alive."""
    return ctypes.c_size_t.from_address(ctypes.addressof(function)).value


def _slot(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic  # type: ignore[untyped-decorator]
def _read(_: Any, slots: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, *rest: Any) -> Any:
        return builder.load_atomic(_slot(context, builder, *rest), "acquire", 8)

    return types.int64(slots, types.intp), generate


def _atomic(operation: str) -> Any:
    """Return a function, for kernels, that changes a slot in one step and gives its old value."""

    def typed(_: Any, slots: Any, place: Any, operand: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            slot = _slot(context, builder, signature, arguments)
            return builder.atomic_rmw(operation, slot, arguments[2], "seq_cst")

        return types.int64(slots, types.intp, types.int64), generate

    return intrinsic(typed)


_add, _exchange = _atomic("add"), _atomic("xchg")


@intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, address: Any, data: Any, start: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.call(builder.inttoptr(arguments[0], _PART.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 4), generate


@intrinsic  # type: ignore[untyped-decorator]
def _bind(_: Any, address: Any, args: Any) -> Any:
    """Return the addresses of a `_PART` that calls a kernel, and of its data, on this stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, arguments))
        part = ir.Function(builder.module, _PART, builder.module.get_unique_name("part"))
        part.linkage, inner = "internal", ir.IRBuilder(part.append_basic_block())
        known = inner.load(inner.inttoptr(part.args[0], data.type))
        kinds = types.int64, types.int64, *args
        kind = context.call_conv.get_function_type(types.none, kinds)
        function = inner.inttoptr(inner.extract_value(known, 0), kind.as_pointer())
        rest = cgutils.unpack_tuple(inner, inner.extract_value(known, 1), len(args))
        context.call_conv.call_function(inner, function, types.none, kinds, [*part.args[1:], *rest])
        inner.ret_void()
        addresses = [builder.ptrtoint(each, _INTEGER) for each in (part, data)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(types.int64, args), generate


@subroutine
def _take_part(slots: Ints) -> bool:
    left = _add(slots, _UNTAKEN, -1) if _read(slots, _UNTAKEN) > 0 else 0
    if left <= 0:
        return False
    # The job cannot end, and so cannot change, until this part is done.
    size, parts = slots[_SIZE], slots[_PARTS]
    start, stop = size * (parts - left) // parts, size * (parts - left + 1) // parts
    _call(slots[_FUNCTION], slots[_DATA], start, stop)
    _add(slots, _DONE, 1)
    return True


@kernel
def _serve(slots: IdxOut) -> None:
    idle = 0
    _add(slots, _AWAKE, 1)
    while idle < _read(slots, _PATIENCE):
        idle = 0 if _take_part(slots) else idle + 1
        _call(slots[_YIELD], 0, 0, 0)
    _add(slots, _AWAKE, -1)


def _post(slots: Ints, address: int, size: int, parts: int, args: Any) -> bool:
    # Unlike a lock in Python, this cannot be left held by an interrupt.
    if _exchange(slots, _BUSY, 1):
        return False
    slots[_FUNCTION], slots[_DATA] = _bind(address, args)
    slots[_SIZE], slots[_PARTS], slots[_DONE] = size, parts, 0
    _exchange(slots, _UNTAKEN, parts)
    while _read(slots, _DONE) < parts:
        if not _take_part(slots):
            _call(slots[_YIELD], 0, 0, 0)
    _exchange(slots, _BUSY, 0)
    return True


@functools.cache
def _poster(name: str, kinds: tuple[Any, ...]) -> Any:
    """Return `_post` for the kernel of this name, whose other arguments are of these kinds."""
    signature = types.int64[::1], *[types.int64] * 3, types.Tuple.from_types(kinds)
    return compile_as(_post, signature, name)


def address_of(task: Callable[..., None]) -> Any:
    """Return what other kernels know one by, whose arguments begin with a start and a stop.

    Unlike a subroutine, it is compiled only if it is needed. Nothing checks the arguments' types,
    and any error in it, such as that of a bounds check, is lost; NUMBA_DISABLE_JIT=1 shows those.
    """
    return task if config.DISABLE_JIT else compiled_form(task).address


def _call_in_python(task: Any, start: int, stop: int, args: Any) -> None:
    task(start, stop, *args)


def _call_compiled(address: int, start: int, stop: int, args: Any) -> None:
    function, data = _bind(address, args)
    _call(function, data, start, stop)


call_kernel: Any = _call_in_python if config.DISABLE_JIT else subroutine(_call_compiled)
"""In a kernel, `call_kernel(address, start, stop, args)`."""

_post_within = subroutine(_post)


@subroutine
def share(slots: Ints, address: int, parts: int, args: Any) -> None:
    """In a kernel, call another on `range(parts)`, with any threads that serve a board's slots."""
    if len(slots) == 0 or not _post_within(slots, address, parts, parts, args):
        call_kernel(address, 0 * parts, parts, args)
