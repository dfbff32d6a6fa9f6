"""Kinked losses, by pivoting and by smoothing, against a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import mmcore
from mmcore.kernels import simplex
from mmcore.solver import kinks
from tests.support.oracle import Oracle
from tests.support.problems import make


class Absolute(mmcore.Loss):
    def value(self, y, eta):
        return np.abs(y - eta)

    def gradient(self, y, eta):
        return np.sign(eta - y)


class Margin(mmcore.Loss):
    def value(self, y, eta):
        return np.maximum(1 - y * eta, 0)

    def gradient(self, y, eta):
        return -y * (y * eta < 1)


class Insensitive(mmcore.Loss):
    """Two kinks a row, so that it cannot be pivoted on."""

    def value(self, y, eta):
        return np.maximum(np.abs(y - eta) - 0.3, 0)

    def gradient(self, y, eta):
        return np.sign(eta - y) * (np.abs(y - eta) > 0.3)


def least(X, lam, lines):
    """Minimise the mean over rows of the highest of some lines a·η + c, plus the lasso."""
    n, p = X.shape
    Z = np.column_stack([X, -X, np.ones(n)])
    rows = np.vstack([np.hstack([np.reshape(a, (-1, 1)) * Z, -np.eye(n)]) for a, _ in lines])
    cost = np.concatenate([np.full(2 * p, lam), [0], np.full(n, 1 / n)])
    limits = [(0, None)] * (2 * p) + [(None, None)] * (n + 1)
    return linprog(cost, rows, -np.concatenate([c for _, c in lines]), bounds=limits).fun


@pytest.fixture(params=["pivoting", "smoothing"])
def method(request, monkeypatch):
    if request.param == "smoothing":
        monkeypatch.setattr(kinks, "_MOST_COORDINATES", 0)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("shape", [(100, 8), (30, 70)])
@pytest.mark.parametrize(
    "loss", [Absolute(), Margin(), Insensitive()], ids=lambda x: type(x).__name__
)
def test_a_plugin_of_two_methods_is_exact_along_a_path(loss, shape):
    X, y = make("gaussian", *shape)
    if isinstance(loss, Margin):
        y = np.sign(y)
        lines = [(0, 0 * y), (-y, 1 + 0 * y)]
    else:
        gap = 0.3 * isinstance(loss, Insensitive)
        lines = [(0, 0 * y), (1, -y - gap), (-1, y - gap)]
    path = mmcore.fit_path(X, y, loss=loss, n_lams=6, standardize=False)
    np.testing.assert_allclose(path.objectives, [least(X, lam, lines) for lam in path.lams], 1e-8)


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("loss", ["quantile", "gehan"])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_ties_and_a_column_far_from_0(loss, l1_ratio):
    for seed in range(5):
        X, y = make(loss, 30, 4, seed)
        X, y = X.round() + np.array([170, 0, 0, 0]), np.ceil(y)
        options = {"loss": loss, "l1_ratio": l1_ratio, "fit_intercept": False}
        assert Oracle(X, y, **options).violation(mmcore.fit(X, y, lam=0.01, **options)) < 1e-6


def test_gehan_is_exact_when_only_the_nearest_pairs_are_listed():
    X, y = make("gehan", 250, 5)
    assert mmcore.get_loss("gehan").bind(y, np.ones(250)).hinges(X[:, 0], 2000).radius < 1
    path = mmcore.fit_path(X, y, loss="gehan", n_lams=5)
    assert max(Oracle(X, y, loss="gehan").violation(path[i]) for i in range(5)) < 1e-8


@pytest.mark.parametrize("count", [100, 10**6])
def test_gehans_hinges_are_the_loss_within_their_radius(count):
    (X, y), rng = make("gehan", 60, 2), np.random.default_rng(1)
    bound = mmcore.get_loss("gehan").bind(y, rng.uniform(0.5, 2, 60))
    hinges = bound.hinges(X[:, 0], count)
    eta = X[:, 0] + min(hinges.radius, 5) * rng.uniform(-1, 1, 60)
    slopes = np.where(hinges.excess(eta) > 0, hinges.high, hinges.low)
    np.testing.assert_allclose(hinges.spread(slopes, 60), bound.gradient(eta), atol=1e-15)


@pytest.fixture
def steps(monkeypatch):
    """The steps of each run of the simplex method."""
    counts, pivot = [], simplex.pivot
    monkeypatch.setattr(simplex, "pivot", lambda *a: counts.append(pivot(*a)) or counts[-1])
    return counts


def alike(n, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 12)) @ rng.standard_normal((12, p)) + rng.standard_normal((n, p))
    return X, 1.0 * (X[:, :5].sum(axis=1) > 5 * rng.logistic(size=n))


SVM = {"loss": "hinge", "l1_ratio": 0.0, "fit_intercept": False, "standardize": False}


def greatest_dual(X, y, lam):
    """Return the least objective of a support vector machine, by way of its dual."""
    A = (2 * y - 1)[:, None] * X / np.sqrt(len(y) * lam)
    found = minimize(
        lambda a: ((a @ A) @ (a @ A) / 2 - a.sum(), A @ (a @ A) - 1), 0 * y, jac=True,
        bounds=[(0, 1)] * len(y), options={"ftol": 0, "gtol": 1e-10},
    )  # fmt: skip
    return -found.fun / len(y)


def test_a_ridge_keeps_its_directions_conjugate(steps):
    X, y = alike(200, 100)
    fit = mmcore.fit(X, y, lam=0.1, **SVM)
    assert fit.objective == pytest.approx(greatest_dual(X, y, 0.1), 1e-8)
    assert sum(steps) < 2500


def test_a_ridge_path_keeps_its_basis(steps):
    (X, y), lams = alike(30, 200), np.geomspace(300, 3, 20)
    path = mmcore.fit_path(X, y, lams=lams, **SVM)
    assert path.objectives == pytest.approx([greatest_dual(X, y, lam) for lam in lams], 1e-8)
    assert sum(steps) < 5 * 200  # A fresh basis takes a step to free each slope.
