"""Kinked losses, by pivoting and by smoothing, against a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

import mmcore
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
