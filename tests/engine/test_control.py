"""Stopping a run, watching it, and counting what it spends."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_equal

import mmcore
from mmcore import ConvergenceWarning, minimize
from mmcore.engine import Trace, chain
from tests.support.maps import poisson_mixture

ACCELERATORS = [None, "squarem", "anderson", "quasi_newton"]
MIXTURE, START = poisson_mixture(), [0.3, 1.0, 2.5]


@pytest.mark.parametrize("front", [minimize, mmcore.diagnose])
@pytest.mark.parametrize("unit", [2.0**-40, 1.0, 2.0**40])
def test_rtol_stops_at_the_same_step_in_any_units(front, unit):
    certificate = front(lambda x: (x + unit) / 2, 2 * unit, tol=0, rtol=1e-3).certificate
    # After k steps x is 1 + 2^−k units, and the next step is 2^−(k + 1) long.
    assert (certificate.status, certificate.n_iter) == ("converged", 9)
    assert certificate.tol == pytest.approx(1e-3 * unit * (1 + 2**-9), abs=0)


def test_the_two_tolerances_add():
    assert minimize(lambda x: (x + 1) / 2, 2.0, tol=1e-3, rtol=1e-3).certificate.n_iter == 8


@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_a_callback_stops_the_run_with_no_warning(accelerator):
    seen = []

    def stop(x):
        seen.append(x)
        raise StopIteration

    result = minimize(
        MIXTURE.step, START, objective=MIXTURE.objective, accelerator=accelerator, callback=stop
    )
    certificate = result.certificate
    assert (certificate.status, certificate.converged, certificate.n_iter) == ("stopped", False, 1)
    assert_equal([result.x], seen)
    assert result.trace.objective[-1] == result.objective == MIXTURE.objective(result.x)
    residual = np.linalg.norm(MIXTURE.step(result.x) - result.x)
    assert certificate.stationarity == pytest.approx(residual)


@pytest.mark.parametrize("progress", [False, True])
def test_only_the_callback_can_stop_a_run(progress):
    with pytest.raises(StopIteration):
        minimize(lambda x: next(iter([])), 1.0, progress=progress)


@pytest.mark.parametrize("tol", [1e-8, 0.0])
def test_progress_is_a_bar_on_stderr_and_changes_nothing(tol, capsys):
    options = {"step": lambda x: np.maximum(x / 2, 1e-9), "x0": 1.0, "tol": tol}
    quiet = minimize(**options)
    assert capsys.readouterr() == ("", "")
    assert minimize(**options, progress=True).certificate == quiet.certificate
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


@pytest.mark.parametrize("has_objective", [False, True])
@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_the_trace_counts_every_call(accelerator, has_objective):
    calls, tallies = Counter(), []

    def counted(name):
        return lambda x: calls.update([name]) or getattr(MIXTURE, name)(x)

    result = minimize(
        counted("step"),
        START,
        objective=counted("objective") if has_objective else None,
        accelerator=accelerator,
        callback=lambda x: tallies.append((calls["step"], calls["objective"])),
    )
    counts = np.c_[result.trace.n_map_evals, result.trace.n_objective_evals]
    assert_equal(counts, [(0, has_objective), *tallies])
    assert result.certificate.n_map_evals == calls["step"]
    assert len(result.trace.objective) == has_objective * len(counts)


def test_runs_that_are_joined_count_on():
    options = {"objective": np.square, "stationarity": abs}
    first = minimize(lambda x: x / 2, 1.0, tol=0.25, **options)
    joined = chain([first, minimize(lambda x: x / 2, first.x, tol=0.1, **options)])
    assert_equal(joined.trace.n_map_evals, np.arange(5))
    assert_equal(joined.trace.objective, 0.25 ** np.arange(5))


def test_a_trace_from_before_the_counts_has_none():
    trace = object.__new__(Trace)
    trace.__setstate__({"objective": np.ones(2)})
    assert (trace.n_map_evals, trace.n_objective_evals) == (None, None)


@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_memory_does_not_grow_with_the_run(accelerator):
    rates = 1 - np.geomspace(1e-7, 1, 10_000)

    def peak(max_iter):
        tracemalloc.start()
        try:
            with pytest.warns(ConvergenceWarning, match="max_iter"):
                minimize(lambda x: rates * x + 1, rates, accelerator=accelerator, max_iter=max_iter)
            return tracemalloc.get_traced_memory()[1] / rates.nbytes
        finally:
            tracemalloc.stop()

    short, long = peak(8), peak(40)
    assert long < short + 8
    assert long < 70


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "rtol must be"),
        ({"rtol": np.nan}, "rtol must be"),
        ({"max_iter": None}, "max_iter must be"),
        ({"callback": 3}, "callback must be a function"),
        ({"project": True}, "project must be a function"),
        ({"project": lambda x: x[:1]}, r"project must return all of x.*got shape \(1,\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(np.cos, [1.0, 2.0], **options)
