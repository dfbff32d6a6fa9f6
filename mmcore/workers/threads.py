"""Runs jobs on threads of this process, where they share its memory."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from mmcore.kernels import thread_limit

T = TypeVar("T")

_abandoned = ContextVar[threading.Event | None]("abandoned", default=None)


class Threads(NamedTuple):
    """How many jobs run at once, and how many threads BLAS and the kernels may use in each."""

    at_once: int
    each: int = 1

    @classmethod
    def sharing_cores(cls, at_once: int) -> Self:
        return cls(at_once, max(thread_limit() // at_once, 1))

    def run(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """Yield `function(*job)` for each job, in order. No job outlives an error or interrupt."""
        from threadpoolctl import threadpool_limits

        abandoned = threading.Event()

        def work(job: tuple[Any, ...]) -> T:
            _abandoned.set(abandoned)
            with np.errstate(all="ignore"):
                return function(*job)

        with threadpool_limits(self.each, "blas"), ThreadPoolExecutor(self.at_once) as pool:
            try:
                yield from pool.map(work, jobs)
            finally:
                abandoned.set()


def stop_if_abandoned() -> None:
    """End a job of `Threads` whose result is no longer wanted. Anywhere else, do nothing."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError
