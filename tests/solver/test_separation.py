"""`unbounded` exactly where there is no minimum."""

import numpy as np
import pytest
from scipy import optimize

import mmcore
from mmcore.contracts import Recession
from mmcore.solver import escape
from mmcore_standard.penalties.piecewise import Mcp
from tests.support.oracle import Oracle
from tests.support.problems import target

pytestmark = pytest.mark.filterwarnings("ignore::mmcore.ConvergenceWarning")


class SquaredHinge(mmcore.Loss):
    def value(self, y, eta):
        return np.maximum(1 - y * eta, 0) ** 2 / 2

    def gradient(self, y, eta):
        return -y * np.maximum(1 - y * eta, 0)


def mostly_zero(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.exponential(1, (40, 12)) * (rng.random((40, 12)) < 0.1)
    return X[:, X.any(axis=0)], target(loss, np.full(40, -0.4), rng)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_the_status_agrees_with_a_linear_program(loss):
    statuses = []
    for seed in range(60):
        X, y = mostly_zero(loss, seed)
        fit = mmcore.fit(X, y, lam=0.02, loss=loss, penalty="mcp")
        oracle = Oracle(X, y, loss=loss, penalty="mcp")
        statuses.append(fit.certificate.status)
        if fit.certificate.converged:
            assert not oracle.can_run_off(oracle.flat_columns(fit)), seed
        else:
            assert oracle.can_run_off(fit.coef != 0), seed
    assert set(statuses) == {"converged", "unbounded"}


@pytest.mark.parametrize("late", [False, True])
def test_cox_lists_exactly_the_directions_in_which_it_never_rises(late):
    rng = np.random.default_rng(0)
    verdicts = set()
    for _ in range(200):
        stop, event, strata = rng.integers(2, 5, 6), rng.random(6) < 0.4, np.arange(6) // 4
        event[0] = True
        y = np.column_stack([late * rng.integers(stop), stop, event]).astype(float)
        bound = mmcore.get_loss("cox").bind(y, np.ones(6), strata)
        first, second, _ = bound.recession()
        v = 1.0 * np.maximum(event, rng.random(6) < 0.1) - (rng.random(6) < 0.2)
        never_rises = bound.value(100 * v) <= bound.value(50 * v) + 1e-9
        assert (v[first] >= v[second]).all() == never_rises
        verdicts.add(never_rises)
    assert verdicts == {True, False}


def test_a_loss_that_reaches_its_floor_has_a_minimum():
    _, y = mostly_zero("logistic", 13)
    assert not SquaredHinge().bind(2 * y - 1, np.ones(40)).recession().fades.any()


def test_tuning_separable_data_says_why_and_gives_the_null_fits_score():
    X = np.random.default_rng(0).standard_normal((60, 5))
    with pytest.warns(UserWarning, match="chosen only as the last that could be scored"):
        tuning = mmcore.tune(X, X[:, 0] > 0, loss="logistic", penalty="mcp")
    assert not tuning.best.coef.any()
    assert tuning.scores[tuning.index] == pytest.approx(np.log(2), abs=0.01)
    assert "99 lams passed over: 99 where the fit ran off" in tuning.summary()


@pytest.mark.parametrize(("majorizer", "repeats"), [("newton", 0), ("newton", 2), ("lla", 0)])
@pytest.mark.parametrize("is_separated", [False, True])
def test_a_nearly_separated_path_takes_no_linear_program_in_vain(
    majorizer, repeats, is_separated, monkeypatch
):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((1500, 12))
    y = target("logistic", 12 * X[:, :4].sum(axis=1), rng)
    if is_separated:
        X[:, -1] = (rng.random(1500) < 0.05) & (X[:, :4].sum(axis=1) > -0.1) & (y == 1)
    X = np.hstack([X[:, :repeats], X])
    free = np.where(np.arange(X.shape[1]) < 2 * repeats, 0.0, 1.0)
    programs, original = [], escape.separating_direction
    monkeypatch.setattr(
        escape, "separating_direction", lambda *given: programs.append(1) or original(*given)
    )
    options = {"penalty": "mcp", "majorizer": majorizer, "n_lams": 40, "lam_min_ratio": 1e-5}
    path = mmcore.fit_path(X, y, loss="logistic", penalty_factor=free, **options)
    assert path.certificates[-1].status == ("unbounded" if is_separated else "converged")
    assert is_separated or not programs


@pytest.mark.parametrize("tol", [1e-6, 1e-8])
def test_separation_is_found_under_an_offset_that_leaves_little_curvature(tol):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((400, 3)), rng.integers(2, size=400)
    X[:, 2] = (np.arange(400) < 60) & (y == 1)
    X[:, 0], offset = np.resize([-1.0, 1.0], 400), np.resize([9.0, -9.0], 400)
    fit = mmcore.fit(X, y, lam=0.0, loss="logistic", offset=offset, tol=tol)
    assert fit.certificate.status == "unbounded"


@pytest.mark.parametrize("tol", [1e-6, 1e-3])
@pytest.mark.parametrize("first", [0, 16, 3990])
@pytest.mark.parametrize("is_separated", [False, True])
def test_on_tall_data_a_rare_column_decides_wherever_its_rows_are(first, is_separated, tol):
    rng = np.random.default_rng(first)
    X = rng.standard_normal((4000, 4))
    y = target("logistic", X[:, 0], rng)
    X[:, 3] = 0
    X[first : first + 10, 3] = y[first : first + 10] = 1
    y[first] = is_separated
    fit = mmcore.fit(X, y, lam=1e-3, loss="logistic", penalty="mcp", tol=tol)
    assert fit.coef[3] > 0
    assert fit.certificate.status == ("unbounded" if is_separated else "converged")


def test_a_sample_of_the_rows_shows_that_a_tall_path_has_minima(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 10))
    y = target("logistic", X[:, 0] - X[:, 1], rng)
    monkeypatch.delattr(escape, "_curvature")
    path = mmcore.fit_path(X, y, loss="logistic", penalty="scad", n_lams=30)
    assert all(each.converged for each in path.certificates)


@pytest.mark.parametrize("is_separated", [False, True])
def test_one_rare_column_is_found_among_too_many_slopes_for_a_block(is_separated, monkeypatch):
    monkeypatch.setattr(escape, "_LARGEST_BLOCK", 10)
    monkeypatch.setattr(escape, "_SUSPECTS", 3)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 30))
    y = target("logistic", X.sum(axis=1) / 3, rng)
    X[:, 17] = y * (np.arange(600) < 60)
    X[y.argmin(), 17] = not is_separated
    fit = mmcore.fit(X, y, lam=0.002, loss="logistic", penalty="mcp")
    assert np.count_nonzero(fit.coef) > 10
    assert fit.certificate.status == ("unbounded" if is_separated else "converged")


def test_many_slopes_of_which_none_is_flat_have_no_way_out(monkeypatch):
    monkeypatch.setattr(escape, "_LARGEST_BLOCK", 3)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 30))
    y = target("logistic", X.sum(axis=1) / 10, rng)
    options = {"loss": "logistic", "fit_intercept": False, "penalty": Mcp(a=1000)}
    fit = mmcore.fit(X, y, lam=0.02, **options)
    assert np.count_nonzero(fit.coef) > 3
    assert fit.certificate.converged


def gives_up(A, b):
    raise RuntimeError


@pytest.mark.parametrize("nnls", [optimize.nnls, gives_up, lambda A, b: (np.ones(len(A.T)), 0.0)])
def test_a_separation_is_decided_as_by_one_whole_program(nnls, monkeypatch):
    monkeypatch.setattr(optimize, "nnls", nnls)
    rng, verdicts = np.random.default_rng(0), []
    for n in range(30, 330, 10):
        Z = np.column_stack([np.ones(n), rng.random((n, 12)) < rng.uniform(3, 30, 12) / n])
        is_case, rows = rng.random(n) < 0.5, np.arange(n)
        pairs = np.where(is_case, rows, n), np.where(is_case, n, rows), np.ones(n, bool)
        gains, signs = Z * (2 * is_case - 1)[:, None], np.arange(13) % 3 * (n % 20 > 0) % 2
        limits = [(sign - 1, 1) for sign in signs]
        best = -optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(n), bounds=limits).fun
        d = escape.separating_direction(Z, Recession(*pairs), 1.0 * signs)
        assert (d is not None) == (best > 1e-6)
        assert d is None or (min(gains @ d) > -1e-7 < min(signs * d) and sum(gains @ d) > 1e-3)
        verdicts.append(d is None)
    assert 3 < sum(verdicts) < 27
