"""Runs a kernel over a range on several threads.

numba's own thread pools are unsafe either after a fork or under concurrent callers. These helpers
are plain Python threads. A forked process starts its own, and a second caller works alone.
"""

import atexit
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from operator import iadd
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from numba.core import config

from mmcore.kernels._board import Board, address_of
from mmcore.kernels._jit import Ints, is_kernel

T = TypeVar("T")

# Array entries that a thread must get through to repay its part: if it is awake; if it then needs
# the GIL; and if it must be woken, and vie with BLAS's for a core.
_WORK_AWAKE, _WORK_IN_PYTHON, _WORK_ASLEEP = 40_000, 200_000, 2_500_000
# No pass over fewer entries than this is long enough to be worth BLAS's threads, or ours.
_FEWEST_ENTRIES = 2**19
# Work on fewer than this is too brief to wake any.
_TINY = 2**11
_NO_SLOTS = np.empty(0, np.int64)
_taken = contextvars.ContextVar("taken", default=0)  # the threads that were taken from BLAS


class _Crew:
    """Helpers that watch a board when they are woken, and sleep once it has been empty a while."""

    def __init__(self) -> None:
        self.board, self._is_dismissed = Board(), False
        self._helpers: list[threading.Thread] = []
        self._calls: SimpleQueue[None] = SimpleQueue()  # No interrupt can leave this locked.

    def muster(self, count: int, *, more: bool) -> None:
        """Have so many helpers look out for a job, and for `more` after it."""
        if (missing := count - self.board.expect(more=more)) <= 0:
            return
        while len(self._helpers) < count and not self._is_dismissed:
            thread = threading.Thread(target=self._help, name="mmcore", daemon=True)
            self._helpers.append(thread)
            with suppress(RuntimeError):  # The process may have no more threads. None is needed.
                thread.start()
        for _ in range(missing - self._calls.qsize()):
            self._calls.put(None)

    def dismiss(self) -> None:
        """No helper may still be in compiled code when the interpreter frees that."""
        self._is_dismissed = True
        self.board.rest()
        for _ in self._helpers:
            self._calls.put(None)
        for thread in filter(threading.Thread.is_alive, self._helpers):
            thread.join()

    def _help(self) -> None:
        while not self._is_dismissed:
            self._calls.get()
            self.board.serve()


_crews: list[_Crew] = []  # the one of this process, once it is needed


def _crew() -> _Crew:
    if not _crews:
        _crews.append(_Crew())
    return _crews[0]


@atexit.register
def _dismiss() -> None:
    for crew in _crews:
        crew.dismiss()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_crews.clear)


@functools.cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, and numba will load it anyway.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _scipys_own() -> list[Any]:
    """Return any BLAS that SciPy brings along besides NumPy's, as its wheels do."""
    import scipy

    home, every = os.path.dirname(os.path.realpath(scipy.__file__)), _blas_libraries()
    own = [each for each in every if os.path.realpath(each.filepath).startswith(home)]
    return own if len(own) < len(every) else []


def thread_limit() -> int:
    """Return the most threads that the environment, joblib and threadpoolctl all allow."""
    if taken := _taken.get():
        return taken
    limits = [each.num_threads for each in _blas_libraries() if each not in _scipys_own()]
    limits = limits or [os.cpu_count() or 1]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


def spare_threads() -> int:
    """Return the `thread_limit` if it may be taken from BLAS, and else 1.

    That limit belongs to the whole process, so it is left alone if any other thread is no daemon.
    """
    others = [each for each in threading.enumerate() if not each.daemon]
    return thread_limit() if others == [threading.current_thread()] else 1


def on_one_pool(entries: float, *, is_passes: bool) -> AbstractContextManager[None]:
    """Leave the cores to one pool of threads, for work on so many entries.

    That is the pool of `split` if the work `is_passes` over them, and else that of NumPy's BLAS. A
    BLAS's threads spin for a tenth of a second after each call, on the cores that others need.
    """
    if entries < _TINY or _taken.get() or config.DISABLE_JIT or (limit := spare_threads()) == 1:
        return nullcontext()
    if not is_passes:
        return _taking(0)
    return _taking(limit if entries >= _FEWEST_ENTRIES else 1)


@contextmanager
def _taking(limit: int) -> Iterator[None]:
    """Give `split` so many threads, and each BLAS one. With none, NumPy's keeps its own."""
    libraries = _blas_libraries() if limit else _scipys_own()
    usual = _taken.get(), libraries, [library.num_threads for library in libraries]
    try:
        _share_out(limit, libraries, [1] * len(libraries))
        yield
    finally:
        try:
            _share_out(*usual)
        except BaseException:  # An interrupt must not leave the whole process on one thread.
            _share_out(*usual)
            raise
        for crew in _crews:
            crew.board.rest()


def _share_out(taken: int, libraries: list[Any], limits: list[int]) -> None:
    _taken.set(taken)
    for library, limit in zip(libraries, limits, strict=True):
        library.set_num_threads(limit)


def split(task: Callable[..., None], size: int, work: int, *args: object) -> None:
    """Call `task(start, stop, *args)` on slices that cover `range(size)`.

    `work` is the number of array entries that the whole range touches. Slices must write to
    separate places, so that the result is the same on any number of threads.
    """
    threads = 1 if work < 4 * _WORK_AWAKE else _threads_for(task, size, work)
    if threads > 1:
        (crew := _crew()).muster(threads - 1, more=_taken.get() > 0)
        if crew.board.run(task, size, threads, args):
            return
    task(0, size, *args)


def team(task: Callable[..., None], size: int, work: int) -> tuple[Ints, Any, int]:
    """Return what a kernel needs to `share` a task many times: slots, an address and the parts."""
    threads = _threads_for(task, size, work) if _taken.get() else 1
    if threads < 2:
        return _NO_SLOTS, address_of(task), 1
    (crew := _crew()).muster(threads - 1, more=True)
    return crew.board.slots, address_of(task), threads


def _threads_for(task: Callable[..., None], size: int, work: int) -> int:
    if taken := _taken.get():
        # Parts are handed out in turn, so the best number grows as the root of the work.
        least = _WORK_AWAKE if is_kernel(task) else _WORK_IN_PYTHON
        return min(math.isqrt(work // least), size, taken)
    worth = 1 if config.DISABLE_JIT else min(work // _WORK_ASLEEP, size)
    return min(worth, thread_limit()) if worth > 1 else 1


def split_blas(task: Callable[[int, int], None], size: int, work: int) -> None:
    """`split` a task that is mostly NumPy's or BLAS's work, unless that has threads of its own."""
    split(task, size, work if _taken.get() else 0)


def add_up(term: Callable[[int, int], T], size: int, work: int) -> T:
    """Return the sum of `term(start, stop)` over the slices of `split_blas`. Each must be new.

    As with BLAS's threads, it may round differently with their number.
    """
    terms: dict[int, T] = {}
    split_blas(lambda start, stop: terms.update({start: term(start, stop)}), size, work)
    return functools.reduce(iadd, (terms[start] for start in sorted(terms)))
