"""Runs independent jobs through joblib, and brings their warnings home."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mmcore.contracts import warn
from mmcore.kernels import spare_threads
from mmcore.registry import Parcel, adopt, export
from mmcore.workers.threads import Threads

T = TypeVar("T")


def run_jobs(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: Any
) -> Iterator[T]:
    """Yield `function(*job)` for each job, in order.

    Each worker is held to its share of the cores, and the kernels honour that limit. With
    `n_jobs=None`, any enclosing `joblib.parallel_config` decides.
    """
    if n_jobs == 1:
        yield from (function(*job) for job in jobs)
    elif threads := _threads_asked(n_jobs, prefer=None):
        yield from threads.run(function, jobs)
    else:
        yield from _through_joblib(function, jobs, n_jobs)


def threads_for(n_jobs: Any, most: int) -> Threads | None:
    """Return the threads for jobs that are best on threads, unless the caller wants none.

    Where neither `n_jobs` nor joblib is given a say, up to `most` stand in for those of BLAS.
    """
    if n_jobs == 1:
        return None
    from joblib.parallel import get_active_backend

    is_open = n_jobs is None and get_active_backend()[1] is None
    if is_open and _are_threads(prefer="threads"):
        return Threads(count) if (count := min(spare_threads(), most)) > 1 else None
    return _threads_asked(n_jobs, prefer="threads")


def _are_threads(prefer: str | None) -> bool:
    """Say whether joblib would use threads. A back end that is configured overrules `prefer`."""
    from joblib.parallel import ThreadingBackend, get_active_backend

    return type(get_active_backend(prefer=prefer)[0]) is ThreadingBackend


def _threads_asked(n_jobs: Any, prefer: str | None) -> Threads | None:
    from joblib import Parallel
    from joblib.parallel import ThreadingBackend

    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None, a number of jobs, or -1 for all; got {n_jobs!r}")
    count = ThreadingBackend().effective_n_jobs(Parallel(n_jobs).n_jobs)
    return Threads.sharing_cores(count) if count > 1 and _are_threads(prefer) else None


def _through_joblib(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], n_jobs: Any
) -> Iterator[T]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    plugins, pool, seen = export(), Parallel(n_jobs), set()
    # Not every back end can hand over results as they come.
    if pool._backend.supports_return_generator:
        pool = Parallel(n_jobs, return_as="generator")
    try:
        for result, caught in pool(
            delayed(_record)(function, job, os.getpid(), plugins) for job in jobs
        ):
            for warning in caught:
                if warning not in seen:
                    seen.add(warning)
                    warn(*warning)
            yield result
    except TerminatedWorkerError as error:
        raise RuntimeError(
            "a worker process was killed, most likely for want of memory; use fewer jobs"
        ) from error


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
