"""What holds for every pair of a loss and a penalty."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.oracle import Oracle
from tests.support.problems import LOSSES, PENALTIES, extras, fit_at, make, resolve

SEEDS = st.integers(0, 10_000)


@st.composite
def problems(draw, losses=(*LOSSES, "cauchy"), penalties=(*PENALTIES, "exponential")):
    """Uneven weights and offsets leave even a kinked loss just one minimiser."""
    loss, seed = draw(st.sampled_from(losses)), draw(SEEDS)
    X, y = make(loss, draw(st.integers(40, 60)), draw(st.integers(2, 6)), seed, density=0.8)
    options = {"loss": loss, "penalty": draw(st.sampled_from(penalties)), **extras(*X.shape, seed)}
    options |= {"l1_ratio": draw(st.sampled_from([1.0, 0.6])), "standardize": draw(st.booleans())}
    return X, y, draw(st.sampled_from([0.5, 0.2, 0.03])), options


def converged(X, y, share, options, **changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmcore.ConvergenceWarning)
        fit = fit_at(X, y, share, tol=1e-9, **options | changes)
    assume(fit.certificate.status != "unbounded")
    assert fit.certificate.converged
    return fit


def assert_same(fit, other, coef):
    assert other.lam == pytest.approx(fit.lam, rel=1e-6)
    assert other.objective == pytest.approx(fit.objective, rel=1e-7)
    assert_allclose(coef, fit.coef, atol=1e-5)


@settings(max_examples=150)
@given(problems(), st.booleans())
def test_descent_and_optimality(problem, fit_intercept):
    X, y, _, options = problem
    fit = converged(*problem, fit_intercept=fit_intercept)
    oracle = Oracle(X, y, fit_intercept=fit_intercept, **options)
    assert np.diff(fit.trace.objective).max(initial=0) <= 1e-12
    assert fit.objective == pytest.approx(oracle.objective(fit), rel=1e-9)
    assert oracle.violation(fit) < 1e-7


@given(problems(), SEEDS)
def test_row_order(problem, seed):
    X, y, share, options = problem
    rows = np.random.default_rng(seed).permutation(len(X))
    moved = {key: options[key][rows] for key in ("sample_weight", "offset")}
    other = converged(X[rows], y[rows], share, options, **moved)
    assert_same(converged(*problem), other, other.coef)


@given(problems())
def test_column_order(problem):
    X, y, share, options = problem
    other = converged(X[:, ::-1], y, share, options, penalty_factor=options["penalty_factor"][::-1])
    assert_same(converged(*problem), other, other.coef[::-1])


@given(problems(), st.sampled_from([1.0, -40.0, 1e5]))
def test_shifts_of_x(problem, shift):
    other = converged(problem[0] + shift, *problem[1:])
    assert_same(converged(*problem), other, other.coef)


@given(problems(), SEEDS)
def test_units_of_x(problem, seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, problem[0].shape[1])
    other = converged(problem[0] * units, *problem[1:], standardize=True)
    assert_same(converged(*problem, standardize=True), other, other.coef * units)


@given(problems(["gaussian"], ["lasso", "scad", "mcp"]), st.sampled_from([1e-9, 7.0, 1e9]))
def test_units_of_y(problem, unit):
    X, y, share, options = problem
    other = converged(X, y * unit, share, options, l1_ratio=1, offset=options["offset"] * unit)
    assert_allclose(other.coef / unit, converged(*problem, l1_ratio=1).coef, atol=1e-7)


@given(problems())
def test_sparse_storage(problem):
    other = converged(sparse.csr_array(problem[0]), *problem[1:])
    assert_same(converged(*problem), other, other.coef)


@given(problems(LOSSES[:5], ["lasso", "scad"]), st.integers(0, 2))
def test_the_certificate_is_the_true_violation_over_the_null_gradient(problem, max_iter):
    X, y, _, options = problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmcore.ConvergenceWarning)
        fit = mmcore.fit(X, y, lam=0.02, max_iter=max_iter, majorizer="lqa", **options)
    plain = options | {"penalty_factor": None, "standardize": True, "l1_ratio": 1}
    wanted = Oracle(X, y, **options).violation(fit) / mmcore.lam_max(X, y, **plain)
    assert fit.certificate.stationarity == pytest.approx(wanted, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("penalty", ["lasso", "mcp", "exponential"])
@pytest.mark.parametrize("loss", ["gaussian", "logistic", "poisson"])
def test_working_sets_leave_no_column_unchecked(loss, penalty, store):
    X, y = make(loss, n=150, p=3600, density=0.05 if store is sparse.csc_array else 1)
    X = X[:, X.any(axis=0)]
    options = resolve({"loss": loss, "penalty": penalty, "l1_ratio": 0.8})
    oracle = Oracle(X, y, loss=loss, penalty=penalty, l1_ratio=0.8)
    tol = 1e-8 / max(oracle.divisor(), 1.0)  # It is relative, and the check below is not.
    path = mmcore.fit_path(store(X), y, n_lams=15, lam_min_ratio=0.1, tol=tol, **options)
    assert np.count_nonzero(path.coefs[-1]) > 10
    assert max(oracle.violation(path[i]) for i in (7, 14)) < 1e-8


def test_an_active_set_too_large_to_factorise():
    X, y = make(n=40, p=1500)
    fit = mmcore.fit(X, y, lam=0.5, l1_ratio=0, standardize=False, tol=1e-10)
    Z = X - X.mean(axis=0)
    assert_allclose(fit.coef, Z.T @ np.linalg.solve(Z @ Z.T + 20 * np.eye(40), y), atol=1e-9)
