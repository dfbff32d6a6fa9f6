"""Ridges and elastic nets with far more slopes in play than there are rows."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.design import by_rows
from mmcore.fidelity import RowHessian
from mmcore.solver.following.choice import paths, singles
from mmcore.solver.following.dual import Dual, _Face
from mmcore_standard.majorizers.newton import matrix_free
from tests.benchmarks.workloads import WORKLOADS
from tests.support.oracle import Oracle
from tests.support.problems import target

N, P = 24, 900
EXTRAS = {
    "plain": {},
    "weights": {"sample_weight": np.arange(N) % 4.0, "offset": np.sin(np.arange(N)) / 3},
    "factors": {"penalty_factor": np.arange(P) % 450 / 200, "standardize": False},
    "bounds": {"bounds": (np.where(np.arange(P) == 7, 1e-3, -2e-3), 4e-3), "fit_intercept": False},
}


@pytest.fixture
def solved(monkeypatch):
    """Whether each lam that was tried on η had an answer."""
    outcomes, solve = [], Dual._solve

    def counted(self, lam, tol):
        outcomes.append((x := solve(self, lam, tol)) is not None)
        return x

    monkeypatch.setattr(Dual, "_solve", counted)
    monkeypatch.setattr(singles, "_MOST_RENEWED", (np.inf, np.inf))
    monkeypatch.setattr(paths, "for_ridges", lambda model, penalties, others: others)
    return outcomes


def problem(loss, n=N, p=P):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1)) / 2
    return X * rng.uniform(0.5, 2, p) + 1, target(loss, X[:, :4].sum(axis=1) / 3, rng)


def ridge(X, y, lam):
    """Return the slopes of unstandardised least squares, in closed form."""
    Z = X - X.mean(axis=0)
    return Z.T @ np.linalg.solve(Z @ Z.T + len(y) * lam * np.eye(len(y)), y - y.mean())


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
def test_a_ridge_path_is_the_closed_form(store, solved):
    (X, y), lams = problem("gaussian"), np.geomspace(300, 0.1, 40)
    path = mmcore.fit_path(store(X), y, l1_ratio=0.0, lams=lams, standardize=False, tol=1e-10)
    assert solved == [True] * 39
    assert_allclose(path.coefs, [ridge(X, y, lam) for lam in lams], atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "l1_ratio", "extra"),
    [*product(["logistic", "poisson"], [0.0, 5e-4], EXTRAS), ("cox", 5e-4, "weights")],
)
def test_answers_are_stationary(loss, l1_ratio, extra, solved):
    X, y = problem(loss)
    options = {"loss": loss, "l1_ratio": l1_ratio} | EXTRAS[extra]
    path = mmcore.fit_path(X, y, lams=np.geomspace(200, 5, 25), **options)
    assert all(solved)
    assert len(solved) >= 10
    oracle = Oracle(X, y, **options)
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()


def test_a_coarse_grid_is_followed_with_unpenalised_twins(solved):
    X, y = problem("logistic")
    X[:, 1] = X[:, 0]
    options = {"loss": "logistic", "l1_ratio": 0.0, "penalty_factor": 1.0 * (np.arange(P) > 2)}
    path, oracle = mmcore.fit_path(X, y, n_lams=12, **options), Oracle(X, y, **options)
    assert solved == [True] * 11
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()


def test_a_wrong_answer_on_eta_only_costs_time(solved, monkeypatch):
    (X, y), lams, solve = problem("gaussian"), np.geomspace(300, 30, 12), Dual._solve
    monkeypatch.setattr(Dual, "_solve", lambda *args: 1.001 * solve(*args))
    path = mmcore.fit_path(X, y, l1_ratio=0.0, lams=lams, standardize=False, tol=1e-10)
    assert solved
    assert_allclose(path.coefs, [ridge(X, y, lam) for lam in lams], atol=1e-9)


@pytest.fixture
def calls(monkeypatch):
    """An entry for each product that conjugate gradients take."""
    calls, solve = [], matrix_free.conjugate_gradients

    def counted(times, *rest):
        return solve(lambda v: calls.append(None) or times(v), *rest)

    monkeypatch.setattr(matrix_free, "conjugate_gradients", counted)
    return calls


def test_columns_in_mixed_units_take_few_products(calls, monkeypatch):
    monkeypatch.setattr(RowHessian, "inverse", lambda *_: None)
    X, y = problem("gaussian", 60, 3000)
    X *= np.exp(1.5 * np.random.default_rng(2).standard_normal(3000))
    fit = mmcore.fit(X, y, l1_ratio=0.0, lam=10.0, standardize=False, tol=1e-10)
    assert_allclose(X @ fit.coef, X @ ridge(X, y, 10.0), atol=1e-7)
    assert 0 < len(calls) < 1000


def spectra(loss):
    X = replace(WORKLOADS["net"], design="spectra", n=80, p=1500).generate()[0]
    return X, target(loss, X[:, ::500].sum(axis=1) / 2, np.random.default_rng(0))


@pytest.mark.parametrize("store", [np.ascontiguousarray, sparse.csc_array])
@pytest.mark.parametrize("lam", [1e-3, 1e-13])
def test_one_weak_ridge_is_solved_on_the_rows(lam, store, calls):
    X, y = spectra("gaussian")
    fit = mmcore.fit(store(X), y, l1_ratio=0.0, lam=lam, standardize=False, tol=1e-11)
    assert_allclose(fit.coef, ridge(X, y, lam), atol=1e-6)
    assert 0 < len(calls) < 50


@pytest.mark.parametrize("loss", ["logistic", "cox", "huber"])
def test_the_products_of_rows_serve_every_step(loss, calls, monkeypatch):
    made, multiply = [], by_rows.row_products
    monkeypatch.setattr(by_rows, "row_products", lambda *a: made.append(1) or multiply(*a))
    X, y = spectra(loss)
    options = {"loss": loss, "l1_ratio": 0.0, "penalty_factor": 1.0 * (np.arange(1500) % 700 > 0)}
    options["sample_weight"] = np.arange(80) % 9
    fit, oracle = mmcore.fit(X, y, lam=1e-3, **options), Oracle(X, y, **options)
    assert oracle.violation(fit) <= 1e-6 * oracle.divisor()
    assert len(made) == 1
    assert len(calls) < 150


def test_spectra_keep_one_system_and_change_few_of_its_columns(monkeypatch):
    spectra = replace(WORKLOADS["net"], loss="gaussian", design="spectra", n=150, p=4000)
    X, y, lams = spectra.generate()
    faces, changes, follow = set(), [], _Face.follow

    def counted(face, *given):
        before, found = face._moves, follow(face, *given)
        faces.add(face)
        changes.append(np.count_nonzero(before != face._moves))
        return found

    monkeypatch.setattr(_Face, "follow", counted)
    path, oracle = mmcore.fit_path(X, y, lams=lams, l1_ratio=0.1), Oracle(X, y, l1_ratio=0.1)
    needed = np.count_nonzero(np.diff(path.coefs != 0, axis=0))
    assert len(faces) == 1
    assert sum(changes) < 3 * needed
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()
