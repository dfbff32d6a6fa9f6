"""Runs independent jobs through joblib, and brings their warnings home."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from mmcore.contracts import warn
from mmcore.kernels import thread_limit
from mmcore.registry import Parcel, adopt, export

T = TypeVar("T")


def run_jobs(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: Any,
    *,
    on_threads: bool = False,
) -> Iterator[T]:
    """Yield `function(*job)` for each job, in order.

    Each worker is held to its share of the cores, and the kernels honour that limit. With
    `n_jobs=None`, any enclosing `joblib.parallel_config` decides. A back end that is named there
    also overrules `on_threads`.
    """
    if n_jobs == 1:
        yield from (function(*job) for job in jobs)
        return
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of jobs, or -1 for all; got {n_jobs!r}")
    plugins = export()
    calls = (delayed(_record)(function, job, os.getpid(), plugins) for job in jobs)
    hint = {"prefer": "threads"} if on_threads else {}
    # Given that hint, joblib would forget a number of jobs that was only configured.
    n_jobs = Parallel(n_jobs).n_jobs
    pool = Parallel(n_jobs, **hint)
    # Not every back end can hand over results as they come.
    if pool._backend.supports_return_generator:
        pool = Parallel(n_jobs, return_as="generator", **hint)
    seen = set()
    try:
        with _sharing_cores(pool):
            for result, caught in pool(calls):
                for warning in caught:
                    if warning not in seen:
                        seen.add(warning)
                        warn(*warning)
                yield result
    except TerminatedWorkerError as error:
        raise RuntimeError(
            "a worker process was killed, most likely for want of memory; use fewer jobs"
        ) from error


def _sharing_cores(pool: Any) -> AbstractContextManager[object]:
    """Hold each job to its share of the threads, which joblib does only for processes."""
    if not getattr(pool._backend, "uses_threads", False) or (count := pool._effective_n_jobs()) < 2:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(max(thread_limit() // count, 1), "blas")


def _record(
    function: Callable[..., T], job: tuple[Any, ...], home: int, plugins: Parcel
) -> tuple[T, list[tuple[str, type[Warning]]]]:
    with np.errstate(all="ignore"):
        if os.getpid() == home:
            return function(*job), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            adopt(plugins)
            result = function(*job)
    return result, [(str(each.message), each.category) for each in caught]
