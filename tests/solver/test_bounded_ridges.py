"""Ridge paths with bounds, which are swept where a factor would be large."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.special import softmax

import mmcore
from mmcore.solver.following import swept
from mmcore.solver.following.choice import ridges, singles
from tests.support.following import wide
from tests.support.oracle import Oracle

N, P = 40, 320
LAMS = np.geomspace(100, 2, 30)
RIDGE = {"l1_ratio": 0.0, "lams": LAMS}


@pytest.fixture(autouse=True)
def no_dual(monkeypatch):
    monkeypatch.setattr(singles, "_MOST_NET_ROWS", 0)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("bounds", [(0.0, np.inf), (-0.002, 0.01)])
def test_least_squares_is_scipys(bounds, store, models, followed):
    X, y = wide("gaussian", N, P)
    path = mmcore.fit_path(store(X), y, bounds=bounds, standardize=False, tol=1e-10, **RIDGE)
    A = np.vstack([X - X.mean(axis=0), np.sqrt(N * LAMS[-1]) * np.eye(P)])
    expected = lsq_linear(A, np.pad(y - y.mean(), (0, P)), bounds, "bvls", tol=1e-14).x
    assert (models, sum(followed)) == (["BrieflyApart"], len(LAMS))
    assert_allclose(path.coefs[-1], expected, atol=1e-9)


@pytest.mark.parametrize(("loss", "model"), [("logistic", "BrieflyApart"), ("cox", "BrieflySwept")])
def test_one_output_is_stationary(loss, model, models, followed):
    X, y = wide(loss, N, P)
    options = {"loss": loss, "l1_ratio": 0.0, "bounds": (0.0, 0.01), "offset": np.sin(np.arange(N))}
    options |= {"sample_weight": np.arange(N) % 4.0, "penalty_factor": np.arange(P) ** 0.1}
    path, oracle = mmcore.fit_path(X, y, lams=LAMS, **options), Oracle(X, y, **options)
    assert (models, sum(followed)) == ([model], len(LAMS))
    assert max(map(oracle.violation, path[::14])) <= 1e-6 * oracle.divisor()


def test_classes_are_stationary(models, followed):
    X, y = wide("multinomial", N, 2 * P)
    options = {"loss": "multinomial", "bounds": (0, None), "standardize": False, "tol": 1e-10}
    for fit in mmcore.fit_path(X, y, **RIDGE | options):
        rows = softmax(X @ fit.coef.T + fit.intercept, 1) - np.eye(3)[y]
        assert_allclose(fit.coef, np.maximum(-rows.T @ X / (N * fit.lam), 0), atol=1e-8)
    assert (models, sum(followed)) == (["BrieflyApart"], len(LAMS))


def test_a_factor_takes_over_from_slow_sweeps(models, followed, monkeypatch):
    monkeypatch.setattr(ridges, "_MOST_FACTORED", 0)
    monkeypatch.setattr(swept, "_LEAST_WORTH", 0.1)
    X, y = wide("logistic", N, 50)
    options = {"loss": "logistic", "l1_ratio": 0.0, "bounds": (0.0, np.inf)}
    path, oracle = mmcore.fit_path(X, y, lams=LAMS, **options), Oracle(X, y, **options)
    assert (models, sum(followed)) == (["BrieflyApart", "Factored"], len(LAMS))
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()
