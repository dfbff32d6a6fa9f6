import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mmcore
from tests.support.oracle import Oracle, mean_loss, partial_likelihood
from tests.support.problems import make

RNGS = st.integers(0, 10_000).map(np.random.default_rng)


def tied(rng, n, intervals=False):
    stop = rng.integers(1, 7, n)
    y = np.column_stack([rng.integers(0, stop), stop, rng.random(n) < 0.7]).astype(float)
    return y if intervals else y[:, 1:]


@given(RNGS, st.sampled_from(["efron", "breslow"]), st.booleans(), st.sampled_from([1.0, 300.0]))
def test_cox_is_the_brute_force_partial_likelihood(rng, ties, intervals, spread):
    y, w, strata = tied(rng, 120, intervals), rng.uniform(0.2, 3, 120), rng.integers(3, size=120)
    eta, v = rng.standard_normal((2, 120)) * [[spread], [1]]
    bound = mmcore.get_loss("cox", ties=ties).bind(y, w, strata)
    wanted = partial_likelihood(y, eta + 1e-20j * v, w, strata, ties)
    assert bound.value(eta) == pytest.approx(wanted.real, rel=1e-12)
    assert bound.gradient(eta) @ v == pytest.approx(wanted.imag * 1e20, abs=1e-12)
    change = (bound.gradient(eta + 1e-5 * v) - bound.gradient(eta - 1e-5 * v)) / 2e-5
    assert_allclose(bound.hessian(eta)(v[:, None])[:, 0], change, atol=1e-8)
    assert v @ change <= v @ (bound.curvature_bound() * v)


@pytest.mark.parametrize("loss", ["cox", "gehan"])
def test_neither_row_order_nor_the_unit_of_time_matters(loss):
    rng = np.random.default_rng(0)
    X, y, rows = rng.standard_normal((120, 4)), tied(rng, 120), rng.permutation(120)
    X[:, 0] += y[:, 0] / 2
    options = {"lam": 0.004, "loss": loss, "tol": 1e-10}
    fit, other = (mmcore.fit(*a, **options) for a in [(X, y), (X[rows], y[rows] * [3e7, 1])])
    assert fit.coef.any()
    assert fit.intercept == 0.0
    assert_allclose(fit.coef, other.coef, atol=1e-8)


def test_cox_on_raw_one_hot_data():
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(20)[rng.integers(20, size=150)] for _ in range(3)])
    y = np.column_stack([rng.exponential(np.exp(-3 * X[:, 0])), rng.random(150) < 0.6])
    options = {"loss": "cox", "standardize": False}
    path = mmcore.fit_path(X, y, n_lams=20, lam_min_ratio=0.01, **options)
    assert Oracle(X, y, **options).violation(path[-1]) < 1e-6


def test_target_forms():
    X, y = make("cox")
    y[0, 0] = 0.0
    structured = np.rec.fromarrays([y[:, 1] == 1, y[:, 0]], names="event,time")
    frame = pd.DataFrame({"time": y[:, 0], "event": y[:, 1] == 1})
    coefs = [mmcore.fit(X, t, lam=0.05, loss="cox").coef for t in (y, structured, frame)]
    assert np.array_equal(coefs[1:], [coefs[0]] * 2)


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        ("cox", [[1, 1], [-1, 1], [2, 0]], "negative, but row 1"),
        ("gehan", [[1, 1], [2, 1], [0, 0]], "positive for gehan.*row 2"),
        ("cox", [[1, 1], [2, 2], [3, 0]], "0 or 1, but row 1"),
        ("cox", [[0, 1, 1], [0, 2, 1], [3, 3, 0]], "later than its start, but row 2"),
        ("cox", [[1, 0], [2, 0], [3, 0]], "no events"),
        ("gehan", [[1, 0], [2, 0], [3, 0]], "no events"),
        ("cox", [1, 2, 3], r"columns \(time, event\)"),
    ],
)
def test_bad_targets(loss, y, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit([[0], [2], [1]], y, lam=0.1, loss=loss)


def test_survival_curves_are_breslows_within_strata_and_ignore_shifts():
    X, y = make("cox")
    strata, times = np.array(["a", "b"] * 40), [0.0, 0.5, 2.0]
    fit, moved = (mmcore.fit(Z, y, lam=0.02, loss="cox", strata=strata) for Z in (X, X + 1e4))
    risk, same = np.exp(X @ fit.coef), strata == strata[:, None]
    jumps = y[:, 1] / ((same & (y[:, 0] >= y[:, :1])) @ risk)
    wanted = np.exp(-risk[:, None] * ((same * jumps) @ (y[:, :1] <= times)))
    assert_allclose(fit.predict_survival(X, times, strata=strata), wanted)
    assert_allclose(moved.predict_survival(X + 1e4, times, strata=strata), wanted, rtol=1e-6)
    with pytest.raises(ValueError, match="pass each row's stratum"):
        fit.predict_survival(X, times)
    with pytest.raises(ValueError, match="level 'c'"):
        fit.predict_survival(X[:1], times, strata=["c"])


@given(RNGS, st.booleans())
def test_concordance_counts_every_pair(rng, intervals):
    y, risk, w = tied(rng, 40, intervals), rng.integers(5, size=40), rng.random(40)
    strata, (stop, event) = rng.integers(2, size=40), y[:, -2:].T
    outlasts = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = np.outer(w * event, w) * outlasts * (strata == strata[:, None])
    pairs *= y[:, 0] < stop[:, None] if intervals else 1
    wanted = np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=pairs)
    assert mmcore.concordance(y, risk, sample_weight=w, strata=strata) == pytest.approx(wanted)


@pytest.mark.parametrize("lam", [0.0, 0.03])
@pytest.mark.parametrize("rounded", [False, True])
def test_gehan_is_the_linear_programme(lam, rounded):
    X, y = make("gehan", n=25, p=4)
    X, y = (X.round(), np.ceil(y)) if rounded else (X, y)
    i, k = np.nonzero(np.outer(y[:, 1], np.ones(25)))
    D, costs = X[i] - X[k], np.append(np.full(8, lam), np.full(len(i), 1 / 25**2))
    best = linprog(costs, np.hstack([D, -D, -np.eye(len(i))]), np.log(y[i, 0] / y[k, 0])).fun
    fit = mmcore.fit(X, y, lam=lam, loss="gehan", standardize=False)
    assert fit.objective == pytest.approx(best, rel=1e-9)


def test_smoothed_gehan_tends_to_the_exact_one():
    X, y = make("gehan")
    exact = mean_loss("gehan", y, X[:, 0], np.ones(80))
    for h in (1.0, 1e-2, 1e-4):
        value = mmcore.get_loss("gehan", bandwidth=h).bind(y, np.ones(80)).value(X[:, 0])
        assert 0 < value - exact < h / 4
