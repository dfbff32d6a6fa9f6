"""Runs a kernel over a range on several threads.

numba's own thread pools are unsafe either after a fork or under concurrent callers. The kernels
release the GIL, so plain Python threads do the job and are safe in both.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

# Array entries that a thread must get through to repay the cost of waking it.
_WORK_PER_THREAD = 2_500_000


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="mmcore")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """Return the most threads that the environment, joblib and threadpoolctl all allow."""
    limits = [library.num_threads for library in _blas_libraries()] or [os.cpu_count() or 1]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            limits.append(int(os.environ[name]))
    return max(1, min(limits))


def split(task: Callable[..., None], size: int, work: int, *args: object) -> None:
    """Call `task(start, stop, *args)` on slices that cover `range(size)`.

    `work` is the number of array entries that the whole range touches. Slices must write to
    separate places, so that the result is the same on any number of threads.
    """
    threads = min(work // _WORK_PER_THREAD, size)
    if threads > 1:
        threads = min(threads, thread_limit())
    if threads <= 1:
        task(0, size, *args)
        return
    cuts = [size * part // threads for part in range(threads + 1)]
    others = [_pool().submit(task, cuts[k], cuts[k + 1], *args) for k in range(1, threads)]
    task(0, cuts[1], *args)
    for other in others:
        other.result()
