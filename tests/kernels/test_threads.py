"""Sharing a range among threads."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmcore
from mmcore.kernels import _threads, add_up, by_columns, combine, dots, gather
from mmcore.kernels._threads import split
from tests.support.problems import make
from tests.support.processes import python

MUCH = 10**9


@pytest.fixture(params=[2, 5])
def threads(request):
    """Let the kernels have so many threads, however many cores there are."""
    with _threads._taking(request.param):
        yield request.param


def test_each_place_is_covered_once_and_helpers_take_part(threads):
    counts, names = np.zeros(1001, int), set()
    together = threading.Barrier(threads, timeout=60)

    def task(start, stop, step):
        together.wait()
        names.add(threading.get_ident())
        counts[start:stop] += step

    split(lambda start, stop: None, threads, MUCH)  # Helpers would not wait for it to be compiled.
    split(task, len(counts), MUCH, 3)
    assert (counts == 3).all()
    assert len(names) == threads


def test_thousands_of_short_jobs_give_the_answers_of_one_thread(threads):
    rng = np.random.default_rng(0)
    A, R, B = rng.normal(size=(403, 2500)), rng.normal(size=(7, 2500)), rng.normal(size=(7, 403))
    Z = A, np.arange(403), rng.normal(size=403), rng.normal(size=403)
    with _threads._taking(1):
        alone = [dots(*Z, r) for r in R]
    assert_allclose(alone, R @ (A.T * Z[2] - Z[3]), atol=1e-10)
    etas = B @ (A.T * Z[2] - Z[3]).T
    for turn in range(2000):
        assert_allclose(dots(*Z, R[turn % 7]), alone[turn % 7], rtol=0, atol=1e-12)
        assert abs(combine(*Z, B[turn % 7]) - etas[turn % 7]).max() < 1e-10
        if turn % 500 == 0:
            time.sleep(0.05)  # The helpers fall asleep.


def test_copies_are_whole(threads):
    X = np.random.default_rng(0).normal(size=(2001, 333))
    assert by_columns(X).flags.f_contiguous
    assert_array_equal(by_columns(X), X)
    rows, columns, ones = np.arange(1, 2000), np.arange(333)[::-1].copy(), np.ones(2000)
    for stored in (X, by_columns(X)):
        found = gather(stored, rows, ones[1:], columns, 0 * ones[:333], ones[:333])
        assert_array_equal(found, X[1:2000, ::-1])


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_on_any_thread_reaches_the_caller_and_spoils_nothing(threads, kind):
    def task(start, stop):
        if stop == 100:
            raise kind

    with pytest.raises(kind):
        split(task, 100, MUCH)
    assert add_up(lambda start, stop: sum(range(start, stop)), 100, MUCH) == 4950


def test_helpers_have_the_callers_error_state(threads):
    with np.errstate(divide="ignore"):
        assert add_up(lambda start, stop: 1 / np.zeros(1), 100, MUCH) == np.inf


def test_a_task_may_split_and_so_may_several_callers(threads):
    def total(_):
        def inner(start, stop):
            return add_up(lambda a, b: sum(range(start + a, start + b)), stop - start, MUCH)

        _threads._taken.set(threads)
        return {add_up(inner, 1000, MUCH) for _ in range(100)}

    with ThreadPoolExecutor(3) as pool:
        assert [*pool.map(total, range(3))] == [{499_500}] * 3


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("loss", "n", "p"), [("poisson", 41_000, 30), ("cox", 6000, 100)])
def test_a_tall_path_is_that_of_one_thread(loss, n, p, order):
    X, y = make(loss, n=n, p=p)
    paths = []
    for count in (1, 3):
        with _threads._taking(count):
            paths.append(mmcore.fit_path(np.asarray(X, order=order), y, loss=loss, tol=1e-9))
    assert_allclose(paths[0].objectives, paths[1].objectives, rtol=1e-12)
    assert_allclose(paths[0].coefs, paths[1].coefs, atol=1e-7)


@pytest.mark.parametrize("group_ratio", [0.0, 1.0])
def test_a_fit_of_many_classes_is_that_of_one_thread(group_ratio):
    rng, fits = np.random.default_rng(0), []
    X = rng.normal(size=(12_000, 20))
    y = (X[:, :9] + rng.gumbel(size=(12_000, 9))).argmax(axis=1)
    for count in (1, 3):
        with _threads._taking(count):
            options = {"loss": "multinomial", "group_ratio": group_ratio, "tol": 1e-10}
            fits.append(mmcore.fit(X, y, lam=0.002, **options))
    assert_allclose(fits[0].coef, fits[1].coef, atol=1e-7)


def test_a_loss_is_shared_out_by_rows_and_by_predictors(threads):
    rng = np.random.default_rng(0)
    y, weights, etas = rng.random(9001), rng.random(9001), rng.normal(size=(23, 9001))
    bound = mmcore.get_loss("poisson").bind(y, weights)
    bound.is_divisible, shares = True, weights / weights.sum()
    assert_allclose(bound._values(etas), (np.exp(etas) - y * etas) @ shares, rtol=1e-13)
    assert_allclose(bound._gradients(etas), (np.exp(etas) - y) * shares, rtol=1e-13)


def test_every_blas_that_a_fit_may_use_is_known():
    code = """
import threadpoolctl
from mmcore.kernels import _threads
known = _threads._blas_libraries()
import scipy.linalg
print(len(known) == sum(each["user_api"] == "blas" for each in threadpoolctl.threadpool_info()))
"""
    assert python(code) == "True\n"


def test_a_process_ends_while_its_helpers_are_awake():
    code = """
from mmcore.kernels import _threads
_threads._taken.set(4)
print(_threads.add_up(lambda start, stop: stop - start, 100, 10**9))
"""
    assert python(code) == "100\n"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs timers that send signals")
def test_the_error_of_a_signal_arrives_as_it_is_and_the_threads_stay_shared():
    code = """
import gc, signal
from mmcore.kernels import _threads

def work():
    with _threads._taking(3):
        assert _threads.add_up(lambda start, stop: stop - start, 100, 10**9) == 100

def strike(*_):
    raise TimeoutError

def state():
    is_free = _threads._crew().board.run(lambda start, stop: None, 2, 2, ())
    return is_free, _threads._taken.get(), _threads.thread_limit()

work()
before = state()
signal.signal(signal.SIGALRM, strike)
for turn in range(1000):
    try:
        signal.setitimer(signal.ITIMER_REAL, 1e-4 + 1e-6 * turn)
        for _ in range(1000):
            work()
    except TimeoutError:
        pass
    assert state() == before or (gc.collect(), state())[1] == before
print(before[:2])
"""
    assert python(code) == "(True, 0)\n"
