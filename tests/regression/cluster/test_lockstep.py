"""Jobs that run in step."""

import threading
import time

import pytest

from mmcore.workers import together
from mmcore.workers.lockstep import request


def test_jobs_within_jobs_share_each_call_in_a_fixed_order():
    calls = []

    def double(questions):
        calls.append(list(questions))
        return [2 * each for each in questions]

    def climb(number):
        while number < 8:
            number = request(double, number)
        return number

    found = together(lambda *starts: together(climb, [*zip(starts)]), [(1, 5), (9, 3, 2)])
    assert found == [[8, 10], [9, 12, 8]]
    assert calls == [[1, 5, 3, 2], [2, 6, 4], [4]]


@pytest.mark.parametrize("culprit", ["job", "server"])
def test_a_failure_ends_every_job(culprit):
    def serve(questions):
        if culprit == "server":
            raise KeyboardInterrupt
        return questions

    def work(number):
        while request(serve, number) != 2:
            pass
        raise KeyboardInterrupt

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        together(lambda *numbers: together(work, [*zip(numbers)]), [(0, 1), (2, 3)])
    deadline = time.monotonic() + 10
    while threading.active_count() > before and time.monotonic() < deadline:
        time.sleep(0.01)
    assert threading.active_count() <= before
