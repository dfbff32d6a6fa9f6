"""Newton's method under coupled penalties that make ties, on columns that are much alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import mmcore
from mmcore_standard.majorizers.newton import coupled, habit
from mmcore_standard.majorizers.newton.ties import Ties
from tests.support.oracle import Oracle

N, P = 90, 60
GRID = {"n_lams": 12, "lam_min_ratio": 0.002}


def spectra(loss="gaussian"):
    rng = np.random.default_rng(0)
    peaks = np.exp(-(((np.arange(P) - np.linspace(0, P, 9)[:, None]) / 12) ** 2))
    X = (rng.random((N, 9)) @ peaks + 0.002 * rng.standard_normal((N, P))) * (2 + np.sin(range(P)))
    eta = X[:, 10:20].mean(axis=1) - X[:, 35:50].mean(axis=1)
    y = 2 * (eta - eta.mean()) / eta.std() + rng.standard_normal(N)
    if loss == "cox":
        return X, np.column_stack([np.exp(-y), rng.random(N) < 0.8])
    return X, 1.0 * (y > 0) if loss == "logistic" else y


@pytest.fixture
def steps(monkeypatch):
    """How many there were of the first order, and each solve by Newton's: whether it succeeded."""
    counts, first, second = {"first": 0, "solves": []}, habit.accelerated, habit.semismooth

    def accelerated(*given):
        for x in first(*given):
            counts["first"] += 1
            yield x

    def semismooth(*given):
        found = second(*given)
        counts["solves"].append(found[0] is not None)
        return found

    monkeypatch.setattr(habit, "accelerated", accelerated)
    monkeypatch.setattr(habit, "semismooth", semismooth)
    return counts


def violation(oracle, fit, sparsity):
    """Return the least largest entry of a subgradient, by a linear programme."""
    is_own, lam = oracle.factor > 0, fit.lam * oracle.l1_ratio
    own = np.eye(len(oracle.Z.T), P)[:, is_own] * (oracle.unit / oracle.rms)[is_own]
    t = (fit.coef * oracle.unit)[is_own]
    slopes = oracle.gradient(oracle._eta(fit)) + (fit.lam - lam) * own @ t
    terms = np.vstack([sparsity * np.eye(len(t)), np.diff(np.eye(len(t)), axis=0)])
    signs = np.sign(terms @ t) * (abs(terms @ t) > 1e-10 * abs(t).max())
    A, ones = lam * own @ terms.T, np.ones((len(slopes), 1))
    limits = [*((sign, sign) if sign else (-1, 1) for sign in signs), (0, None)]
    rows = np.block([[1e4 * A, -ones], [-1e4 * A, -ones]])
    return (
        linprog([0] * len(signs) + [1], rows, 1e4 * np.append(-slopes, slopes), bounds=limits).fun
        / 1e4
    )


CASES = {
    "plain": {},
    "raw": {"standardize": False, "fit_intercept": False},
    "net": {"l1_ratio": 0.99, "standardize": False, "sample_weight": 1.0 + np.arange(N) % 3},
    "free": {"penalty_factor": np.arange(P) % 25 != 7},
    "logistic": {"loss": "logistic", "offset": np.cos(np.arange(N))},
    "cox": {"loss": "cox"},
}


@pytest.mark.parametrize(("sparsity", "stored"), [(1.0, 2000), (0.1, P - 1)])
@pytest.mark.parametrize("case", CASES)
def test_a_fused_path_takes_few_steps(case, sparsity, stored, steps, monkeypatch):
    monkeypatch.setattr(coupled, "_MOST_STORED", stored)
    (X, y), options = spectra(CASES[case].get("loss")), CASES[case]
    penalty, oracle = mmcore.get_penalty("fused", sparsity=sparsity), Oracle(X, y, **options)
    path = mmcore.fit_path(X, y, penalty=penalty, **GRID, **options)
    assert any(steps["solves"])
    assert stored < P or steps["first"] < 500
    assert max(violation(oracle, fit, sparsity) for fit in path[1::2]) <= 1.01e-6 * oracle.divisor()


def test_first_order_steps_alone_would_be_many_and_agree(steps, monkeypatch):
    X, y = spectra()
    path = mmcore.fit_path(sparse.csc_array(X), y, penalty="fused", **GRID)
    monkeypatch.setattr(habit, "semismooth", lambda *_: (None, 0))
    few, plain = steps["first"], mmcore.fit_path(X, y, penalty="fused", **GRID)
    assert steps["first"] > 20 * few
    assert_allclose(plain.objectives, path.objectives, rtol=1e-6)


class Largest(mmcore.CoupledPenalty):
    """The largest size, whose ties have either sign."""

    def value(self, b, lam):
        return lam * abs(b).max()

    def prox(self, z, lam, step):
        sizes = np.sort(abs(z))[::-1]
        level = max(((sizes.cumsum() - lam * step) / (1 + np.arange(len(z)))).max(), 0.0)
        return z.clip(-level, level)


def test_a_plugin_with_ties_gains_too(steps):
    X, y = spectra()
    fit, oracle = mmcore.fit(X, y, penalty=Largest(), lam=0.05, tol=1e-9), Oracle(X, y)
    slopes, t = oracle.gradient(oracle._eta(fit))[:P], fit.coef * oracle.unit
    assert steps["solves"] == [True]
    assert_allclose([abs(slopes).sum(), -slopes @ t / abs(t).max()], 0.05, rtol=1e-5)


def test_a_curved_penalty_soon_stops_trying(steps):
    X, y = spectra()
    Y = np.column_stack([y, np.roll(y, 1) + y, X[:, 3]])
    path = mmcore.fit_path(X, Y, loss="multigaussian", penalty="nuclear", n_lams=30)
    assert all(each.converged for each in path.certificates)
    assert 0 < steps["solves"].count(False) <= 4


def test_ties_span_what_keeps_sizes_equal():
    rng, unit = np.random.default_rng(0), np.array([1.0, 2, 4, 1, 3])
    b, H = np.array([0.0, 1, -0.5, 0, 7, 1 / 3]), np.cov(rng.standard_normal((6, 20)))
    Q = np.array([[1, 0, 0, 0, 0, 0], [0, 1, -0.5, 0, 0, 1 / 3], [0, 0, 0, 0, 1, 0]]).T
    stiffness, v = rng.random((2, 6))
    expected = Q @ np.linalg.solve(Q.T @ (H + np.diag(stiffness)) @ Q, Q.T @ v)
    assert_allclose(Ties(b, unit).solve(lambda some: (H, some), stiffness, v), expected)
    assert Ties(b, unit).solve(lambda some: (-H, some), 0 * stiffness, v) is None


@pytest.mark.parametrize("seed", range(12))
def test_the_least_lam_that_ties_all_slopes_is_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, P)).cumsum(axis=1) * np.exp(rng.normal(0, 3, P))
    y = rng.standard_normal(N) * 10.0 ** rng.integers(-5, 5)
    A = np.column_stack([np.ones(N), X.sum(axis=1)])
    pulls = (X - X.mean(axis=0)).T @ (y - A @ np.linalg.lstsq(A, y)[0]) / N
    found = mmcore.lam_max(X, y, penalty=mmcore.get_penalty("fused", sparsity=0), standardize=False)
    assert_allclose(found, abs(pulls.cumsum()).max(), rtol=1e-5)
