"""Ridge paths that are followed in a basis of the rows' span."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax

import mmcore
from mmcore.solver.following import lockstep, spectral
from tests.support.following import wide
from tests.support.oracle import Oracle

N, P = 40, 300
LAMS = np.geomspace(100, 0.1, 40)
RIDGE = {"l1_ratio": 0.0, "lams": LAMS}
EXACT = RIDGE | {"standardize": False, "tol": 1e-10}
EXTRAS = {
    "plain": {},
    "weights": {"sample_weight": np.arange(N) % 4.0, "fit_intercept": False},
    "factors": {"penalty_factor": np.arange(P) % 150 / 100},
    "groups": {"groups": np.arange(P) // 7, "group_ratio": 0.5},
}


def closed_form(X, Y, lam):
    Z = X - X.mean(axis=0)
    return np.linalg.solve(Z @ Z.T + N * lam * np.eye(N), Y - Y.mean(axis=0)).T @ Z


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("loss", ["gaussian", "multigaussian"])
def test_least_squares_is_the_closed_form(loss, store, models, followed):
    X, Y = wide(loss, N, P)
    X[-5:] = X[:5]  # Then the rows span less than they might.
    path = mmcore.fit_path(store(X), Y, loss=loss, **EXACT)
    assert (models, sum(followed)) == (["Spectral"], 39)
    assert_allclose(path.coefs, [closed_form(X, Y, lam) for lam in LAMS], atol=1e-9)


@pytest.mark.parametrize("extra", ["plain", "weights", "factors"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_one_output_is_stationary(loss, extra, models, followed):
    X, y = wide(loss, N, P)
    X[:, 150] = X[:, 0]  # With the factors, both are free.
    options = {"loss": loss, "l1_ratio": 0.0, "offset": np.sin(np.arange(N))} | EXTRAS[extra]
    path, oracle = mmcore.fit_path(X, y, lams=LAMS, **options), Oracle(X, y, **options)
    assert (models, sum(followed)) == (["Spectral"], 39)
    assert max(map(oracle.violation, path[::13])) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("extra", EXTRAS)
def test_classes_are_stationary(extra, models, followed):
    (X, y), options = wide("multinomial", N, P), EXTRAS[extra]
    offset, weights = np.sin(np.arange(3 * N)).reshape(N, 3), options.get("sample_weight", 1.0)
    path = mmcore.fit_path(X, y, loss="multinomial", offset=offset, **EXACT | options)
    assert (models, sum(followed)) == (["Spectral"], 39)
    for fit in path:
        rows = (softmax(X @ fit.coef.T + fit.intercept + offset, 1) - np.eye(3)[y]).T * weights
        ridge = fit.lam * options.get("penalty_factor", 1.0) * fit.coef
        assert_allclose(rows @ X / (N * np.mean(weights)), -ridge, atol=1e-8)


def test_the_basis_is_renewed_once_the_weights_have_drifted(followed, monkeypatch):
    (X, y), made, make = wide("poisson", N, P), [], spectral._Basis
    monkeypatch.setattr(spectral, "_Basis", lambda *given: made.append(given[2]) or make(*given))
    lams = np.geomspace(100, 1e-3, 60)
    mmcore.fit_path(X, y, loss="poisson", l1_ratio=0.0, lams=lams)
    assert sum(followed) == 59
    assert np.corrcoef(made[-1], y)[0, 1] > 0.99


def test_wrong_guesses_only_cost_time(monkeypatch):
    (X, Y), steps = wide("multigaussian", N, P), spectral.Spectral.steps
    monkeypatch.setattr(spectral.Spectral, "steps", lambda *given: 1.001 * steps(*given))
    path = mmcore.fit_path(X, Y, loss="multigaussian", **EXACT)
    assert_allclose(path.coefs, [closed_form(X, Y, lam) for lam in LAMS], atol=1e-9)


def test_functions_in_lockstep_are_solved_up_to_the_first_that_fails():
    rng = np.random.default_rng(0)
    bends, goals = rng.uniform(0.3, 3, (5, 20)), rng.standard_normal((5, 20))
    goals[3, 0] = np.nan

    def slopes(X, first):
        gradient = bends[first:] * (X - goals[first:])
        return gradient, abs(gradient).max(axis=1) / 1e-9

    X = np.zeros((5, 20))
    assert lockstep.minimize_all(slopes, X)[0] == 3
    assert np.isfinite(X).all()
    assert_allclose(X[:3], goals[:3], atol=1e-8)
