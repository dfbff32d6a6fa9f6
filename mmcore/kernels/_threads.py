"""Runs a kernel over a range on several threads.

numba's own thread pools are unsafe either after a fork or under concurrent callers. The kernels
release the GIL, so plain Python threads do the job and are safe in both.
"""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

# Array entries that a thread must get through to repay the cost of waking it: if it must vie with
# BLAS's for a core, and if not.
_WORK_PER_THREAD, _WORK_PER_WAKING = 2_500_000, 400_000
_NAME = "mmcore"
_taken = contextvars.ContextVar("taken", default=0)  # the threads that were taken from BLAS


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """Return the most threads that the environment, joblib and threadpoolctl all allow."""
    if taken := _taken.get():
        return taken
    limits = [library.num_threads for library in _blas_libraries()] or [os.cpu_count() or 1]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


@contextmanager
def instead_of_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and give its share to `split`.

    BLAS's threads spin for some milliseconds after each call, on the cores that the kernels need.
    Its limit belongs to the whole process, so it is left alone unless all other threads are daemons
    or the kernels' own.
    """
    others = (each for each in threading.enumerate() if not each.name.startswith(_NAME))
    is_alone = [each for each in others if not each.daemon] == [threading.current_thread()]
    if not is_alone or (limit := thread_limit()) == 1:
        yield
        return
    usual = [(library, library.num_threads) for library in _blas_libraries()]
    token = _taken.set(limit)
    try:
        for library, _ in usual:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in usual:
            library.set_num_threads(count)
        _taken.reset(token)


def split(task: Callable[..., None], size: int, work: int, *args: object) -> None:
    """Call `task(start, stop, *args)` on slices that cover `range(size)`.

    `work` is the number of array entries that the whole range touches. Slices must write to
    separate places, so that the result is the same on any number of threads.
    """
    # Threads are woken in turn, so the best number grows as the root of the work.
    worth = math.isqrt(work // _WORK_PER_WAKING) if _taken.get() else work // _WORK_PER_THREAD
    threads = min(worth, size)
    if threads > 1:
        threads = min(threads, thread_limit())
    if threads <= 1:
        task(0, size, *args)
        return
    cuts = [size * part // threads for part in range(threads + 1)]
    others = [  # The context holds NumPy's error state.
        _pool().submit(contextvars.copy_context().run, task, cuts[k], cuts[k + 1], *args)
        for k in range(1, threads)
    ]
    task(0, cuts[1], *args)
    for other in others:
        other.result()


def split_blas(task: Callable[[int, int], None], size: int, work: int) -> None:
    """`split` a task that is mostly calls of BLAS, unless that has threads of its own.

    As with BLAS's threads, sums over the slices may round differently with their number.
    """
    split(task, size, work if _taken.get() else 0)
