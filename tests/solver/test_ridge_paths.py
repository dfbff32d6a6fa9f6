"""Ridge paths that are interpolated between a few lams, in each kind of basis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax

import mmcore
from mmcore.solver.following import lockstep, ridged
from mmcore.solver.following.choice import ridges
from mmcore.solver.strides import Strides
from tests.support.following import wide
from tests.support.oracle import Oracle

N, P = 40, 300
LAMS = np.geomspace(100, 0.5, 80)
RIDGE = {"l1_ratio": 0.0, "lams": LAMS}
EXACT = RIDGE | {"standardize": False, "tol": 1e-10}
EXTRAS = {
    "plain": {},
    "weights": {"sample_weight": np.arange(N) % 4.0, "fit_intercept": False},
    "factors": {"penalty_factor": np.minimum(np.arange(P), abs(np.arange(P) - 15)) ** 0.3},
    "groups": {"groups": np.arange(P) // 7, "group_ratio": 0.5},
}


@pytest.fixture(params=["Given", "Blends", "Span"])
def basis(request, monkeypatch, followed):
    """The number of columns for which a basis is used. It must serve the whole path."""
    used, task = set(), ridged._Task
    monkeypatch.setattr(ridged, "_Task", lambda *a: used.add(type(a[1]).__name__) or task(*a))
    if request.param == "Given":
        monkeypatch.setattr(ridges, "_QUICK", 0)
        monkeypatch.setattr(ridged, "_MOST_STEPS", (1000, 1000))
    yield 20 if request.param == "Blends" else P
    assert (used, sum(followed)) == ({request.param}, len(LAMS))


def closed_form(X, Y, lam):
    Z = X - X.mean(axis=0)
    return np.linalg.solve(Z @ Z.T + N * lam * np.eye(N), Y - Y.mean(axis=0)).T @ Z


def problem(loss, p, extra="plain"):
    X, y = wide(loss, N, P)
    X[:, 15] = X[:, 0]  # With the factors, both are free.
    options = {name: v[:p] if np.shape(v) == (P,) else v for name, v in EXTRAS[extra].items()}
    return X[:, :p].copy(), y, options


@pytest.mark.parametrize("store", [np.ascontiguousarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("loss", ["gaussian", "multigaussian"])
def test_least_squares_is_the_closed_form(loss, store, basis, monkeypatch):
    monkeypatch.setattr(Strides, "_suits_majorizer", lambda self: False)
    X, Y, _ = problem(loss, basis)
    X[-5:] = X[:5]  # Then the rows span less than they might.
    path = mmcore.fit_path(store(X), Y, loss=loss, **EXACT)
    assert_allclose(path.coefs, [closed_form(X, Y, lam) for lam in LAMS], atol=1e-9)


@pytest.mark.parametrize("extra", ["plain", "weights", "factors"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "cox"])
def test_one_output_is_stationary(loss, extra, basis):
    X, y, options = problem(loss, basis, extra)
    options |= {"loss": loss, "l1_ratio": 0.0, "offset": np.sin(np.arange(N))}
    path, oracle = mmcore.fit_path(X, y, lams=LAMS, **options), Oracle(X, y, **options)
    assert max(map(oracle.violation, path[5::37])) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("extra", EXTRAS)
def test_classes_are_stationary(extra, basis):
    X, y, options = problem("multinomial", basis, extra)
    offset, weights = np.sin(np.arange(3 * N)).reshape(N, 3), options.get("sample_weight", 1.0)
    path = mmcore.fit_path(X, y, loss="multinomial", offset=offset, **EXACT | options)
    for fit in path:
        rows = (softmax(X @ fit.coef.T + fit.intercept + offset, 1) - np.eye(3)[y]).T * weights
        ridge = fit.lam * options.get("penalty_factor", 1.0) * fit.coef
        assert_allclose(rows @ X / (N * np.mean(weights)), -ridge, atol=1e-8)


def test_the_basis_is_renewed_once_the_weights_have_drifted(followed, monkeypatch):
    (X, y), made, make = wide("multinomial", N, P), [], ridged.Span
    monkeypatch.setattr(ridged, "Span", lambda *given: made.append(given[2]) or make(*given))
    options = {"loss": "multinomial", "offset": 3 * np.sin(np.arange(3 * N)).reshape(N, 3)}
    path = mmcore.fit_path(X, y, l1_ratio=0.0, lams=np.geomspace(100, 1e-3, 60), **options)
    spreads = [
        (1 - (softmax(X @ fit.coef.T + fit.intercept + options["offset"], 1) ** 2).sum(axis=1))
        for fit in path
    ]
    first, last = (np.corrcoef(each, spreads)[0, 1:] for each in (made[0], made[-1]))
    assert sum(followed) == 60
    assert first.argmax() < 5 < last.argmax()
    assert last.max() > 0.99


def test_newton_takes_over_one_output_once_the_weights_have_drifted(models, followed):
    X, y = wide("poisson", N, P)
    options = {"loss": "poisson", "l1_ratio": 0.0}
    path = mmcore.fit_path(X, y, lams=np.geomspace(100, 1e-3, 60), **options)
    oracle = Oracle(X, y, **options)
    assert (models, sum(followed)) == (["BrieflySpectral", "Dual"], 60)
    assert max(map(oracle.violation, path[3::14])) <= 1e-6 * oracle.divisor()


def test_wrong_guesses_only_cost_time(monkeypatch):
    (X, Y), steps = wide("multigaussian", N, P), ridged.Ridged.steps
    monkeypatch.setattr(ridged.Ridged, "steps", lambda *given: 1.001 * steps(*given))
    path = mmcore.fit_path(X, Y, loss="multigaussian", **EXACT)
    assert_allclose(path.coefs, [closed_form(X, Y, lam) for lam in LAMS], atol=1e-9)


def test_most_lams_are_interpolated(followed, monkeypatch):
    counts, task = [], ridged._Task
    monkeypatch.setattr(ridged, "_Task", lambda *a: counts.append(len(a[3])) or task(*a))
    mmcore.fit_path(*wide("logistic", N, P), loss="logistic", l1_ratio=0.0, lam_min_ratio=0.01)
    assert sum(followed) == 100
    assert sum(counts) < 33


def test_an_orthogonal_basis_takes_over_from_slow_steps(models, followed, monkeypatch):
    monkeypatch.setattr(ridges, "_QUICK", 0)
    monkeypatch.setattr(ridged, "_MOST_STEPS", (2, 100))
    mmcore.fit_path(*wide("gaussian", N, P), **RIDGE)
    assert (models, sum(followed)) == (["Ridged", "Spectral"], len(LAMS))


@pytest.mark.parametrize(
    ("p", "options"),
    [
        (P, {"lams": LAMS * 1e-170}),
        (P, {"lams": LAMS * 1e170}),
        (P, {"lams": LAMS.round(0) + 1}),
        (P, {"penalty_factor": np.append(1e-310, np.ones(P - 1))}),
        (20, {"penalty_factor": np.append(1e200, np.full(19, 1e-200))}),
    ],
)
def test_extreme_ridges_are_stationary(p, options):
    X, y, _ = problem("poisson", p)
    options = {"loss": "poisson", "l1_ratio": 0.0, "lams": LAMS} | options
    path = mmcore.fit_path(X, y + 1, **options)
    del options["lams"]
    oracle = Oracle(X, y + 1, **options)
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("fault", [0.0, np.nan])
def test_functions_are_minimised_in_lockstep(fault):
    rng, X = np.random.default_rng(0), np.zeros((5, 20))
    bends, goals = rng.uniform(0.3, 3, X.shape), rng.standard_normal(X.shape)
    goals[3, 0] += fault

    def slopes(some):
        assert np.isfinite(some).all()
        gradient = bends[-len(some) :] * (some - goals[-len(some) :])
        return gradient, abs(gradient).max(axis=1) / 1e-9

    assert lockstep.minimize_all(slopes, X, 60)[0] == np.allclose(X, goals, 0, 1e-8) == (fault == 0)
