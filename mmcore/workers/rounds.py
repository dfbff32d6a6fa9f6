"""Puts questions to every block, and merges the answers up a tree in a fixed order."""

import functools
import logging
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.utils import parse_timedelta

_FAN_IN = 8


class Question(NamedTuple):
    """`answer(number, block)` runs beside each block, and returns None if it has nothing to say."""

    answer: Callable[[int, Any], Any]
    merge: Callable[[Any, Any], Any]
    is_light: bool = False
    """Whether the light form of each block will do."""


class Rounds:
    """Passes over some blocks. Jobs that run `together` share each pass."""

    def __init__(self, blocks: Sequence[Any], light: Sequence[Any] | None = None) -> None:
        self._blocks, self._light, self._askers = blocks, light or blocks, 1
        self._waiting: list[tuple[Question, Future[Any]]] = []
        self._lock = threading.Lock()
        self._interrupted = False

    def ask(self, question: Question) -> Any:
        """Return the merged answer, once every running job has a question too."""
        if self._interrupted:
            raise CancelledError
        reply: Future[Any] = Future()
        with self._lock:
            self._waiting.append((question, reply))
            self._dispatch()
        return reply.result()

    def together(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Return `function(*job)` for each job, running them in step."""

        def work(job: tuple[Any, ...]) -> Any:
            try:
                with np.errstate(all="ignore"):
                    return function(*job)
            finally:
                with self._lock:
                    self._askers -= 1
                    self._dispatch()

        self._askers = len(jobs)
        try:
            with ThreadPoolExecutor(len(jobs)) as pool:
                futures = [pool.submit(work, job) for job in jobs]
                try:
                    return [future.result() for future in futures]
                finally:
                    self._interrupted = True  # Any job that is still running should stop.
        finally:
            self._askers, self._interrupted = 1, False

    def _dispatch(self) -> None:
        if not self._waiting or len(self._waiting) < self._askers:
            return
        (questions, replies), self._waiting = zip(*self._waiting, strict=True), []
        try:
            for reply, answer in zip(replies, self._pass(questions), strict=True):
                reply.set_result(answer)
        except BaseException as error:
            for reply in replies:
                reply.set_exception(error)

    def _pass(self, questions: Sequence[Question]) -> list[Any]:
        answers, merges, light = zip(*questions, strict=True)
        blocks = self._light if all(light) else self._blocks
        # As one node of the graph, the questions are sent once rather than with every task.
        ask = dask.delayed(functools.partial(_answer, answers), traverse=False)
        merge = dask.delayed(functools.partial(_merge, merges), traverse=False)
        level = [dask.delayed(_call)(ask, number, block) for number, block in enumerate(blocks)]
        while len(level) > 1:
            level = [merge(level[k : k + _FAN_IN]) for k in range(0, len(level), _FAN_IN)]
        result = _compute(level[0])
        logging.getLogger("mmcore.rounds").debug("a round (light: %s) gave %s", all(light), result)
        return result


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _answer(answers: Sequence[Callable[[int, Any], Any]], number: int, block: Any) -> list[Any]:
    with np.errstate(all="ignore"):
        return [answer(number, block) for answer in answers]


def _merge(merges: Sequence[Callable[[Any, Any], Any]], replies: list[list[Any]]) -> list[Any]:
    said = ([each for each in column if each is not None] for column in zip(*replies, strict=True))
    with np.errstate(all="ignore"):
        return [
            functools.reduce(merge, column) if column else None
            for merge, column in zip(merges, said, strict=True)
        ]


def _compute(task: Any) -> Any:
    """Compute on the current scheduler. On a cluster, fail rather than wait for what is lost."""
    client = getattr(dask.base.get_scheduler(collections=[task]), "__self__", None)
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(client, distributed.Client):
        return task.compute(optimize_graph=False)
    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    future, staffed = client.compute(task, optimize_graph=False), time.monotonic()
    try:
        while True:
            try:
                distributed.wait(future, timeout=1)
            except TimeoutError:
                # A worker that has paused for want of memory is not running, and may never be.
                if client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.running)):
                    staffed = time.monotonic()
                if time.monotonic() - staffed > patience:
                    raise RuntimeError(
                        f"the Dask cluster has had no running worker for {patience:g} s, so the "
                        "fit is abandoned; start workers, or give paused ones more memory"
                    ) from None
            else:
                return future.result()
    except (CancelledError, distributed.CancelledError, distributed.KilledWorker) as error:
        raise RuntimeError(
            "a block of the data was lost with its worker and Dask could not compute it again, so "
            "the fit is abandoned; use data that can be read again, such as files, in blocks "
            f"that fit a worker's memory ({type(error).__name__}: {error})"
        ) from error
