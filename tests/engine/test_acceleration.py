"""Accelerators on a user's map: safe with no objective, and quick at a boundary."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.optimize import minimize as scipy_minimize

import mmcore
from mmcore import DescentError, minimize
from tests.support.maps import MAPS, mixing_weights, poisson_mixture
from tests.support.problems import make

every_accelerator = pytest.mark.parametrize("accelerator", ["squarem", "anderson", "quasi_newton"])
either_way = pytest.mark.parametrize("has_objective", [False, True])
MIXTURE, START = poisson_mixture(), [0.3, 1.0, 2.5]
# The published estimate for Hasselblad's data, and what R's SQUAREM takes to reach it from START.
ANSWER, R_EVALUATIONS = [0.3599, 1.2561, 2.6634], 72


class Proposes(mmcore.Accelerator):
    def __init__(self, rule):
        self.rule = rule

    def propose(self, step, x, memory):
        return self.rule(x)


@functools.cache
def plain_run(name):
    problem = MAPS[name](rng := np.random.default_rng(1))
    x0 = problem.start(rng)
    return problem, x0, minimize(problem.step, x0, max_iter=100_000)


@every_accelerator
@either_way
@pytest.mark.parametrize("name", MAPS)
def test_a_classic_map_ends_as_low_in_half_the_steps(name, accelerator, has_objective):
    problem, x0, plain = plain_run(name)
    objective = problem.objective if has_objective else None
    fast = minimize(
        problem.step, x0, objective=objective, feasible=problem.feasible, accelerator=accelerator
    )
    lowest = problem.objective(plain.x)
    assert problem.objective(fast.x) <= lowest + 1e-7 * abs(lowest)
    assert 2 * fast.certificate.n_map_evals < plain.certificate.n_map_evals
    assert (np.diff(fast.trace.objective) <= 1e-13 * abs(lowest)).all()


@every_accelerator
@either_way
def test_the_poisson_mixture_takes_no_more_than_in_r(accelerator, has_objective):
    objective = MIXTURE.objective if has_objective else None
    result = minimize(MIXTURE.step, START, objective=objective, accelerator=accelerator)
    assert_allclose(result.x, ANSWER, atol=1e-4)
    assert result.certificate.n_map_evals <= R_EVALUATIONS


@every_accelerator
@pytest.mark.parametrize("feasible", [None, MIXTURE.feasible], ids=["unstated", "stated"])
def test_no_start_ends_on_a_degenerate_mixture(accelerator, feasible):
    rng = np.random.default_rng(0)
    for x0 in rng.uniform(0.01, [0.99, 12, 12], (25, 3)):
        x = minimize(MIXTURE.step, x0, feasible=feasible, accelerator=accelerator).x
        assert_allclose(np.sort(x[1:]), ANSWER[1:], atol=1e-3)


def double_well(x):
    """Gradient steps. The saddle at 0 attracts along the first axis, and repels to ±1."""
    return np.array([0.99 * x[0], x[1] + 0.01 * x[1] * (1 - x[1] ** 2)])


@every_accelerator
@pytest.mark.parametrize("offset", [1e-2, -1e-2, 1e-5, -1e-5, 1e-7, -1e-7])
def test_a_run_passes_a_saddle_on_the_side_that_the_plain_map_does(accelerator, offset):
    result = minimize(double_well, [1.0, offset], accelerator=accelerator)
    assert_allclose(result.x, [0, np.sign(offset)], atol=1e-5)


@pytest.mark.parametrize("objective", [None, lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2 / 2])
def test_a_plugin_that_jumps_to_a_saddle_is_not_believed(objective):
    to_saddle = Proposes(lambda x: np.zeros(2) if x[0] == 1 else x)
    result = minimize(double_well, [1.0, -0.1], objective=objective, accelerator=to_saddle)
    assert_allclose(result.x, [0, -1], atol=1e-5)


def test_a_plugin_that_kills_a_component_is_not_believed():
    def step(x):  # The second entry grows logistically, from 0 to 1.
        return x + 0.1 * np.array([-x[0], x[1] * (1 - x[1])])

    kill, seen = Proposes(lambda x: 1e-12 * x if x[0] == 5 else x), []
    result = minimize(step, [5.0, 0.2], accelerator=kill, callback=seen.append)
    assert_allclose([seen[0], result.x], [[0, 0], [0, 1]], atol=1e-6)


@every_accelerator
@either_way
@pytest.mark.parametrize("domain", ["unstated", "feasible", "project"])
def test_weights_that_tend_to_zero(accelerator, has_objective, domain):
    def to_simplex(w):
        return np.maximum(w, 0) / np.maximum(w, 0).sum()

    problem, x0 = mixing_weights(np.random.default_rng(0)), np.full(8, 1 / 8)
    options = {"feasible": {"feasible": problem.feasible}, "project": {"project": to_simplex}}
    result = minimize(
        problem.step,
        x0,
        objective=problem.objective if has_objective else None,
        accelerator=accelerator,
        **options.get(domain, {}),
    )
    best = scipy_minimize(problem.objective, x0, bounds=[(0, 1)] * 8, tol=1e-14).x
    assert (best == 0).sum() >= 2
    assert_allclose(result.x, best / best.sum(), atol=1e-4)
    assert result.x.min() >= 0
    assert result.certificate.n_map_evals < 1827 / 8  # The plain map's count.


def test_an_infeasible_proposal_is_shortened_and_the_map_never_sees_it():
    seen = []

    def step(x):
        seen.append(x)
        return 1 + 0.99 * (x - 1)

    options = {"x0": 5.0, "objective": np.square, "feasible": lambda x: x > 1}
    plain = minimize(step, **options)
    fast = minimize(step, accelerator=Proposes(lambda x: x - 1.5 * (x - 1)), **options)
    assert min(seen) > 1
    assert 20 * fast.certificate.n_map_evals < plain.certificate.n_map_evals


def test_a_projection_saves_a_proposal_that_is_not_positive_definite():
    target = np.diag([2.0, 1.0])

    def step(S):
        np.linalg.cholesky(S)
        return 0.99 * S + 0.01 * target

    def project(S):
        sizes, axes = np.linalg.eigh(S)
        return axes * np.maximum(sizes, 1.0) @ axes.T

    options = {"accelerator": Proposes(lambda x: np.array([2.0, 0, 0, -5]))}
    options["objective"] = lambda S: ((S - target) ** 2).sum()
    result = minimize(step, 3 * np.eye(2), project=project, **options)
    assert_allclose(result.x, target, atol=1e-12)
    assert result.certificate.n_iter == 1
    assert minimize(step, 3 * np.eye(2), **options).certificate.n_iter > 1000


def test_a_proposal_from_which_the_map_fails_is_taken_back():
    def step(x):  # It is an MM map only from 1 up, where it stays.
        return (x + 1) / 2

    options = {"objective": np.square, "accelerator": Proposes(lambda x: 0 * x)}
    result = minimize(step, 9.0, **options)
    assert_equal(result.trace.objective, minimize(step, 9.0, objective=np.square).trace.objective)


def test_a_later_failure_blames_the_accelerator_and_names_feasible():
    def step(x):
        return (x + 1) / 2 if x >= 1 else x / 2 if x > 0.2 else x + 0.5

    with pytest.raises(DescentError, match=r"accelerator Proposes.*iteration 1.*`feasible`"):
        minimize(step, 9.0, objective=np.square, accelerator=Proposes(lambda x: 0.1 * x))


@every_accelerator
def test_a_map_that_fails_on_its_own_is_still_blamed(accelerator):
    with pytest.raises(DescentError, match=r"^the step .* rose from 1\.0 to 4\.0"):
        minimize(lambda x: x + 1, 1.0, objective=np.square, accelerator=accelerator)


@every_accelerator
def test_an_entry_may_still_change_its_sign(accelerator):
    result = minimize(lambda x: x - 1e-3 * (x + 5), 10.0, accelerator=accelerator)
    assert result.x == pytest.approx(-5)
    assert result.certificate.n_map_evals < 50


def test_quasi_newton_tends_to_the_point_of_zhou_alexander_and_lange():
    rng = np.random.default_rng(0)
    rates, answer = np.array([0.9, 0.7, 0.5]), rng.standard_normal(3)

    def step(x):
        return answer + rates * (x - answer)

    accelerator, memory = mmcore.get_accelerator("quasi_newton", secants=3), mmcore.Memory()
    starts = rng.standard_normal((3, 3))
    for x in starts[:2]:
        accelerator.propose(step, x, memory)
    memory.state.horizon = 1e12  # No damping.
    memory.state.review = lambda residual, accepted: None
    U, V = (step(starts) - starts).T, (step(step(starts)) - step(starts)).T
    published = step(starts[2]) + V @ np.linalg.solve(U.T @ U - U.T @ V, U.T @ U[:, 2])
    assert_allclose(accelerator.propose(step, starts[2], memory), published, rtol=1e-8)


@pytest.mark.parametrize("scheme", [1, 2, 3])
def test_outside_a_chain_squarem_is_the_scheme_of_the_thesis(scheme):
    def step(x):
        return np.array([0.99, 0.9, 0.5]) * x

    accelerator, memory = mmcore.get_accelerator("squarem", scheme=scheme), mmcore.Memory()
    x, longest = np.array([1.0, 2.0, 3.0]), 1.0
    for _ in range(6):
        r, v = step(x) - x, step(step(x)) - 2 * step(x) + x
        lengths = -(r @ v) / (v @ v), -(r @ r) / (r @ v), np.sqrt(r @ r / (v @ v))
        s = np.clip(lengths[scheme - 1], 1, longest)
        expected = step(step(x)) if s == 1 else step(x + 2 * s * r + s**2 * v)
        x, longest = accelerator.propose(step, x, memory), longest * (4 if s == longest else 1)
        assert_allclose(x, expected, rtol=1e-8, atol=1e-14)


@every_accelerator
def test_a_regression_keeps_its_exact_zeros_and_descends_at_each_proposal(accelerator):
    options = {"lam": 0.1, "tol": 1e-9}
    exact = mmcore.fit(*make(), **options)
    fit = mmcore.fit(*make(), majorizer="mist", accelerator=accelerator, **options)
    assert_allclose(fit.coef, exact.coef, atol=1e-7)
    assert_equal(fit.coef == 0, exact.coef == 0)
    assert np.diff(fit.trace.objective).max() <= 1e-13
    assert fit.certificate.n_map_evals <= 3 * fit.certificate.n_iter


@pytest.mark.parametrize(("name", "option"), [("anderson", "depth"), ("quasi_newton", "secants")])
@pytest.mark.parametrize("value", [0, 2.5])
def test_a_bad_depth_is_refused(name, option, value):
    with pytest.raises(ValueError, match=f"{option} must be a whole number from 1"):
        mmcore.get_accelerator(name, **{option: value})
