import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import mmcore
from mmcore import ConvergenceWarning, DescentError, minimize
from tests.support.shared import other

SCHEMES = [mmcore.get_accelerator("squarem", scheme=k) for k in (1, 2, 3)]
ACCELERATORS = [*SCHEMES, "anderson", "quasi_newton"]
A = np.array([[2.0, 1.9], [1.9, 2.0]])


def square(x):
    return np.sum(x**2)


def bowl(x):
    return x @ A @ x / 2 - x[0]


def first(x):
    return [(1 - 1.9 * x[1]) / 2, x[1]]


def second(x):
    return [x[0], -1.9 * x[0] / 2]


def test_converged():
    seen = []
    result = minimize(
        lambda x: x / 2, [4.0, -2.0], objective=square, stationarity=square, callback=seen.append
    )
    certificate = result.certificate
    assert certificate.status == "converged"
    assert certificate.stationarity == square(result.x) <= 1e-8
    assert len(seen) == certificate.n_iter == certificate.n_map_evals
    assert_allclose(result.trace.objective, 20 / 4.0 ** np.arange(certificate.n_iter + 1))


def test_max_iter():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        result = minimize(lambda x: 0.99 * x, 1.0, objective=square, max_iter=5)
    assert (result.certificate.status, result.certificate.n_iter) == ("max_iter", 5)


def test_a_cycle_is_stalled():
    with pytest.warns(ConvergenceWarning, match="stalled"):
        certificate = minimize(lambda x: -x, 1.0, objective=square).certificate
    assert certificate.n_iter < 10
    assert certificate.conditions["Z4"].verdict == "violated"


@pytest.mark.parametrize("stationarity", [None, lambda x: abs(2 * x / (1 + x**2) ** 2)])
def test_running_off_is_unbounded_though_the_gradient_fades(stationarity):
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = minimize(
            lambda x: 2 * x, 1.0, objective=lambda x: 1 / (1 + x**2), stationarity=stationarity
        )
    assert np.isfinite(result.x)
    assert result.certificate.conditions["Z1"].verdict == "violated"


def test_a_fixed_point_that_is_not_stationary_is_stalled():
    with pytest.warns(ConvergenceWarning, match="stalled"):
        result = minimize(lambda x: (x + 1) / 2, 3.0, objective=square, stationarity=abs)
    assert result.certificate.stationarity == pytest.approx(1)
    assert result.certificate.conditions["Z3"].verdict == "violated"


def test_a_bare_map_claims_only_a_fixed_point():
    result = minimize(np.cos, np.ones((2, 3)))
    assert_allclose(result.x, np.full((2, 3), 0.7390851), rtol=1e-6)
    assert "fixed point only" in str(result.certificate)
    assert result.certificate.conditions["Z3"].verdict == "not checked"
    assert result.objective is None


def test_a_rise_names_the_step_the_iteration_and_both_values():
    def faulty(x):
        return x / 2 if x > 1 else x + 2

    with pytest.raises(DescentError, match=r"faulty.*iteration 3.*from 1\.0 to 9\.0"):
        minimize(faulty, 4.0, objective=square)


def test_cancellation_in_the_objective_is_no_false_alarm():
    result = minimize(lambda x: (x + 1e4) / 2, 0.0, objective=lambda x: x * x - 2e4 * x + 1e8)
    assert result.certificate.converged


@pytest.mark.parametrize(
    ("surrogate", "fault"),
    [
        (lambda x, at: x**2 + (x - at) ** 2 + 1e-6, "tangency"),
        (lambda x, at: x**2 - 0.01 * (x - at) ** 2, "domination"),
        (lambda x, at: x**2 + 100 * (x - at) ** 2, "raised its own surrogate"),
    ],
)
def test_surrogates_are_checked(surrogate, fault):
    options = {"step": lambda x: x / 2, "x0": 1.0, "objective": square}
    assert minimize(**options, surrogate=lambda x, at: x**2 + (x - at) ** 2).certificate.converged
    with pytest.raises(DescentError, match=fault):
        minimize(**options, surrogate=surrogate)


@pytest.mark.parametrize("accelerator", ACCELERATORS)
def test_block_descent_is_accelerated_as_a_whole(accelerator):
    plain = minimize([first, second], [0, 0], objective=bowl)
    fast = minimize([first, second], [0, 0], objective=bowl, accelerator=accelerator)
    assert_allclose([plain.x, fast.x], [np.linalg.solve(A, [1, 0])] * 2, rtol=1e-6)
    assert 4 * fast.certificate.n_map_evals < plain.certificate.n_map_evals


def test_the_block_that_broke_descent_is_named_even_if_the_cycle_descends():
    def nudge(x):
        return x + 0.01

    with pytest.raises(DescentError, match=r"block 1 \(nudge\)"):
        minimize([lambda x: x / 2, nudge], 1.0, objective=square)


@pytest.mark.parametrize("proposal", [np.nan, np.inf, 100.0])
def test_no_accelerator_can_break_descent(proposal):
    class Reckless(mmcore.Accelerator):
        def propose(self, step, x, memory):
            return x * proposal

    options = {"step": lambda x: x / 2, "x0": 1.0, "objective": square, "feasible": lambda x: x > 0}
    trace = minimize(**options, accelerator=Reckless()).trace
    assert np.array_equal(trace.objective, minimize(**options).trace.objective)


def test_hasselblad_mixture():
    case = other("hasselblad")
    counts, frequencies = np.array(case["counts"]), np.array(case["frequencies"])

    def joint(x):
        return np.array([[x[0]], [1 - x[0]]]) * poisson.pmf(counts, x[1:, None])

    def em(x):
        shares = frequencies * joint(x) / joint(x).sum(axis=0)
        return [shares[0].sum() / shares.sum(), *(shares @ counts / shares.sum(axis=1))]

    options = {"objective": lambda x: -frequencies @ np.log(joint(x).sum(axis=0))}
    fast = minimize(em, [0.3, 1, 2.5], accelerator="squarem", **options)
    assert_allclose(fast.x, case["fixed_point"], atol=2e-6)
    assert fast.objective == pytest.approx(case["negative_loglik"], rel=1e-12)
    assert fast.certificate.n_map_evals <= 100
    plain = minimize(em, [0.3, 1, 2.5]).certificate
    assert plain.n_map_evals == case["runs"][0]["em"]["map_evaluations"]


def test_a_step_may_work_in_place_and_the_result_is_immutable():
    start = np.ones(2)
    result = pickle.loads(pickle.dumps(minimize(lambda x: np.divide(x, 2, out=x), start)))
    assert result.certificate.n_iter > 20
    assert (start == 1).all()
    assert not result.x.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1.0, np.nan]}, "x0 must be finite, but entry 1"),
        ({"step": []}, "step must be a function"),
        ({"step": lambda x: None}, "must return all of x"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 1.5}, "max_iter must be"),
        ({"surrogate": np.add}, "pass objective="),
        ({"feasible": lambda x: x < 0}, "x0 is not feasible"),
        ({"objective": lambda x: x}, "objective must return one number"),
        ({"objective": lambda x: np.inf}, "inf at the start"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"step": np.cos, "x0": [1.0, 2.0]} | options)
