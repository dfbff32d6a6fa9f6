import numpy as np
import pytest

import mmcore
from tests.support.problems import make


def square(x):
    return np.sum(x**2)


def above(x, at):
    return square(x) + square(x - at)


SOUND = {"step": lambda x: x / 2, "x0": [1.0, -2.0], "objective": square, "surrogate": above}
FAULTS = {
    "Z1": {"step": lambda x: 2 * x, "objective": lambda x: 1 / (1 + square(x)), "surrogate": None},
    "Z2": {"step": lambda x: x / 2 if x[0] > 0.3 else x / 10},
    "Z3": {"step": lambda x: (x + np.array([0.5, -1])) / 2, "stationarity": square},
    "Z4": {"step": lambda x: -x},
    "Z5": {"step": lambda x: x * [0.5, 1], "objective": lambda x: x[0] ** 2},
    "R1": {"objective": lambda x: np.sum(np.abs(x) ** 0.5), "surrogate": None},
    "R2": {"surrogate": lambda x, at: above(x, at) + 0.1},
    "R3": {"surrogate": lambda x, at: square(x) - square(x - at) / 10},
    "R4": {"surrogate": lambda x, at: square(x) + square(x - at) * (1 + (at[0] < 0.3))},
    "R5": {"surrogate": lambda x, at: max(above(x, at), 0.8 * square(at))},
}


def test_a_sound_algorithm_supports_every_conclusion():
    report = mmcore.diagnose(**SOUND)
    assert {name: c.verdict for name, c in report.conditions.items()} == dict.fromkeys(
        FAULTS, "observed"
    )
    assert report.conclusions == {f"M{k}": True for k in range(1, 9)}
    assert "prove" not in str(report)


@pytest.mark.parametrize("name", FAULTS)
def test_each_counter_example_is_reported(name):
    report = mmcore.diagnose(**SOUND | FAULTS[name])
    assert report.conditions[name].verdict == "violated"
    assert all(report.conclusions.values()) == (name[0] == "R")


def test_a_broken_step_is_reported_not_raised():
    report = mmcore.diagnose(lambda x: x + 1, 1.0, objective=square)
    assert "rose from 1.0 to 4.0" in report.conditions["Z3"].evidence


def test_nothing_is_claimed_that_was_not_measured():
    conditions = mmcore.diagnose(np.cos, 1.0).conditions
    assert {conditions[name].verdict for name in ("Z3", "Z4", "R1", "R2", "R5")} == {"not checked"}


def test_the_rate_is_the_spectral_radius():
    M = np.random.default_rng(0).standard_normal((5, 5))
    M *= 0.8 / np.abs(np.linalg.eigvals(M)).max()
    assert mmcore.diagnose(lambda x: M @ x + 1, np.zeros(5)).rate == pytest.approx(0.8, abs=1e-4)


def test_the_rate_of_mist_on_least_squares():
    X, y = make()
    report = mmcore.diagnose_fit(X, y, lam=0.0, majorizer="mist")
    sizes = np.linalg.eigvalsh(np.corrcoef(X.T))
    assert report.rate == pytest.approx(1 - sizes[0] / sizes[-1], abs=1e-4)
    assert all(report.conclusions.values())


def test_copied_columns_leave_the_lasso_no_isolated_answer():
    X, y = make()
    report = mmcore.diagnose_fit(X[:, [0, 0, 1]], y, lam=0.05, majorizer="mist")
    assert report.conditions["Z5"].verdict == "violated"
