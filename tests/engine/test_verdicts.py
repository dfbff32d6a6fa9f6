"""A status or a verdict claims no more than was measured."""

import numpy as np
import pytest

import mmcore
from mmcore import ConvergenceWarning, minimize
from tests.support.maps import mixing_weights, poisson_mixture


def test_a_fixed_point_on_a_slope_supports_no_conclusion():
    report = mmcore.diagnose(lambda x: x / 2, [1.0], objective=lambda x: (x[0] + 1) ** 2)
    assert not any(report.conclusions.values())
    assert report.conditions["Z3"].verdict != "observed"


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_way_down_is_found_in_any_units(unit):
    report = mmcore.diagnose(
        lambda x: x * [0.5, 1], [unit, unit], objective=lambda x: x @ x, tol=1e-8 * unit
    )
    assert report.conditions["Z3"].verdict == "violated"
    assert "not stationary" in report.conditions["Z3"].evidence


def test_the_same_point_is_stationary_at_the_edge_of_a_stated_domain():
    report = mmcore.diagnose(
        lambda x: x / 2, [1.0], objective=lambda x: (x[0] + 1) ** 2, feasible=lambda x: x >= 0
    )
    assert report.conclusions["M1"]


def test_a_kink_at_the_minimum_is_stationary():
    report = mmcore.diagnose(lambda x: x / 2, [1.0, -2.0], objective=lambda x: abs(x).sum())
    assert report.conclusions["M1"]


@pytest.mark.parametrize("make", [poisson_mixture, mixing_weights])
def test_a_correct_em_algorithm_is_not_accused(make):
    problem = make(rng := np.random.default_rng(0))
    options = {"objective": problem.objective, "feasible": problem.feasible}
    report = mmcore.diagnose(problem.step, problem.start(rng), accelerator="anderson", **options)
    assert report.conditions["Z3"].verdict == "observed"


def test_a_slow_contraction_is_not_unbounded():
    near = minimize(
        lambda x: x + 0.01 * (5e-3 - x), 1e-3, objective=lambda x: (x - 5e-3) ** 2, tol=1e-4
    )
    assert near.certificate.converged
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        far = minimize(lambda x: x + 1e-5 * (5 - x), 0.0, max_iter=500)
    assert far.certificate.conditions["Z1"].verdict == "not checked"


@pytest.mark.parametrize("accelerator", [None, "squarem", "anderson", "quasi_newton"])
def test_a_steady_drift_is_unbounded(accelerator):
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = minimize(
            lambda x: x + 1, 0.0, objective=np.negative, accelerator=accelerator, max_iter=100
        )
    assert result.certificate.conditions["Z1"].verdict == "violated"


def test_a_drift_towards_the_edge_of_the_domain_is_not_unbounded():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        minimize(lambda x: np.minimum(x + 1, 1e4), 0.0, feasible=lambda x: x <= 1e4, max_iter=100)
