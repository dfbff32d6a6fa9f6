"""Runs jobs in step, so that what they all need from afar is fetched at once.

A job is ordinary code that calls `request`. Each has a thread, but only to keep its place: one runs
at a time, in a fixed order, so jobs need no locks and their results never depend on timing.
"""

import contextvars
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

Server = Callable[[Sequence[Any]], Sequence[Any]]
"""Answers many questions at once."""

_Request = tuple[Server, Any]

_job: contextvars.ContextVar["_Job | None"] = contextvars.ContextVar("job", default=None)


def request(server: Server, question: Any) -> Any:
    """Return a server's answer, once every job that runs `together` with this has a question."""
    return _submit([(server, question)])[0]


def together(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> list[T]:
    """Return `function(*job)` for each job, running them in step. A job may do so in its turn."""
    if len(jobs) == 1:
        return [function(*jobs[0])]
    started: list[_Job] = []
    try:
        for job in jobs:
            started.append(_Job())
            started[-1].start(partial(function, *job))
        while waiting := [each for each in started if each.requests]:
            answers = iter(_submit([one for each in waiting for one in each.requests]))
            for each in waiting:
                each.resume(list(islice(answers, len(each.requests))))
        return [each.result for each in started]
    finally:
        for each in started:
            each.cancel()


def _submit(requests: list[_Request]) -> list[Any]:
    if (job := _job.get()) is not None:
        return job.wait_for(requests)
    places, answers = defaultdict(list), dict[int, Any]()
    for place, (server, _) in enumerate(requests):
        places[server].append(place)
    for server, own in places.items():
        answers.update(zip(own, server([requests[place][1] for place in own]), strict=True))
    return [answers[place] for place in range(len(requests))]


class _Job:
    """Work that runs only while its caller waits, until it ends or has `requests`."""

    def __init__(self) -> None:
        self.requests: list[_Request] = []
        self.result: Any = None
        self._answers: SimpleQueue[list[Any] | None] = SimpleQueue()
        self._pauses: SimpleQueue[BaseException | None] = SimpleQueue()

    def start(self, work: Callable[[], Any]) -> None:
        context = contextvars.copy_context()  # It holds NumPy's error state.
        threading.Thread(target=context.run, args=(self._run, work), daemon=True).start()
        self._await_pause()

    def resume(self, answers: list[Any]) -> None:
        self.requests = []
        self._answers.put(answers)
        self._await_pause()

    def cancel(self) -> None:
        """End the work at the request that it waits on, or else at its next."""
        self._answers.put(None)

    def wait_for(self, requests: list[_Request]) -> list[Any]:
        self.requests = requests
        self._pauses.put(None)
        if (answers := self._answers.get()) is None:
            raise CancelledError
        return answers

    def _await_pause(self) -> None:
        if (error := self._pauses.get()) is not None:
            raise error

    def _run(self, work: Callable[[], Any]) -> None:
        _job.set(self)
        try:
            self.result = work()
        except BaseException as error:
            self._pauses.put(error)
        else:
            self._pauses.put(None)
