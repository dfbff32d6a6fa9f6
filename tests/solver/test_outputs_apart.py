"""Paths on which each output of a column enters alone, and wide nets that share their sweeps."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp, softmax

import mmcore
from mmcore.kernels import RowCurves
from mmcore.solver.following import swept
from mmcore.solver.following.choice import apart, singles
from tests.support.following import wide
from tests.support.oracle import SLOPES, Oracle

N, P = 130, 900
GRID = {"n_lams": 30, "lam_min_ratio": 0.1}
APART = GRID | {"group_ratio": 0.0, "standardize": False, "tol": 1e-8}


@pytest.fixture(autouse=True)
def _soon_outgrown(monkeypatch):
    monkeypatch.setattr(apart, "_FEW", 30)
    monkeypatch.setattr(singles, "_MOST_RENEWED", (30, 30))
    monkeypatch.setattr(swept, "_LEAST_WORTH", 100)


class Leaning(mmcore.MultiLoss):
    """Its blocks are neither diagonal nor a softmax's."""

    convex = True

    def value(self, y, eta):
        return logsumexp(eta - y, axis=1) + ((eta - y) ** 2).sum(axis=1) / 2

    def gradient(self, y, eta):
        return softmax(eta - y, axis=1) + eta - y


def violation(fit, X, y, options):
    """Return the length of a proximal gradient step, on the penalty's tangent."""
    loss, weights = options["loss"], options.get("sample_weight", np.ones(N))
    eta = X @ fit.coef.T + fit.intercept + options.get("offset", 0.0)
    if loss == "multinomial":
        rows = softmax(eta, axis=1) - np.eye(3)[y]
    else:
        rows = eta - y if loss == "multigaussian" else loss.gradient(y, eta)
    rows, lams = rows.T * weights / weights.sum(), fit.lam * options.get("penalty_factor", 1.0)
    share, slope = options.get("l1_ratio", 1.0), SLOPES[options.get("penalty", "lasso")]
    z = fit.coef - rows @ X - lams * (1 - share) * fit.coef
    held = slope(abs(fit.coef), lams * share)
    new = (z - z.clip(-held, held)).clip(*options.get("bounds", (None, None)))
    return max(abs(new - fit.coef).max(), abs(rows.sum(1)).max() * options.get("fit_intercept", 1))


CASES = {
    "classes": {"loss": "multinomial"},
    "weights": {
        "loss": "multinomial",
        "sample_weight": np.arange(N) % 4.0,
        "offset": np.sin(np.arange(3 * N)).reshape(N, 3),
    },
    "factors": {"loss": "multinomial", "penalty_factor": np.arange(P) % 450 / 200},
    "net": {"loss": "multinomial", "l1_ratio": 0.2, "bounds": (-0.02, 0.05)},
    "no intercept": {"loss": "multigaussian", "fit_intercept": False, "bounds": (0.0, np.inf)},
    "mcp": {"loss": "multigaussian", "penalty": "mcp"},
    "log": {"loss": "multigaussian", "penalty": "log"},
    "scad": {"loss": "multinomial", "penalty": "scad", "l1_ratio": 0.3},
    "blocks": {"loss": Leaning()},
}  # fmt: skip


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_answers_are_stationary(case, is_sparse, models, followed):
    options = CASES[case]
    X, y = wide("multinomial" if options["loss"] == "multinomial" else "multigaussian", N, P)
    X = X - X.mean(axis=0)
    if is_sparse:
        X *= X.std(axis=0) < X
    path = mmcore.fit_path(sparse.csc_array(X) if is_sparse else X, y, **APART | options)
    assert sum(followed) >= 27
    by_column = {"mcp": "Swept" if is_sparse else "SweptGram", "log": "Bent"}
    assert models[-1] == by_column.get(case, "BrieflyApart")
    assert max(violation(fit, X, y, options) for fit in path) < 1e-7


@pytest.mark.parametrize("case", ["classes", "weights"])
def test_a_small_softmax_is_corrected_in_the_kernel(case, followed, monkeypatch):
    monkeypatch.setattr(apart, "_FEW", 200)
    rounds, pooled = [], RowCurves.pooled
    monkeypatch.setattr(RowCurves, "pooled", lambda *given: rounds.append(1) or pooled(*given))
    X, y = wide("multinomial", N, 40)
    path = mmcore.fit_path(X := X - X.mean(axis=0), y, **APART | CASES[case])
    assert sum(followed) >= 27
    assert 0 < len(rounds) < 20
    assert max(violation(fit, X, y, CASES[case]) for fit in path) < 1e-7


def test_responses_are_so_many_lassos(models):
    X, Y = wide("multigaussian", N, P)
    path = mmcore.fit_path(X, Y, loss="multigaussian", **APART)
    assert models == ["Factored", "BrieflyApart"]
    for k, y in enumerate(Y.T):
        alone = mmcore.fit_path(X, y, lams=path.lams, standardize=False, tol=1e-9)
        assert_allclose(path.coefs[:, k], alone.coefs, atol=1e-6)


def test_a_factor_takes_no_room_for_outputs_that_are_not_members(monkeypatch):
    monkeypatch.setattr(apart, "_FEW", 2000)
    (X, Y), noise = wide("multigaussian", N, P), np.random.default_rng(1).normal(0, 2, (N, 60))
    for _ in range(2):  # The first time loads the kernels.
        tracemalloc.start()
        mmcore.fit_path(
            X, Y.repeat(20, 1) + noise, loss="multigaussian", **APART | {"lam_min_ratio": 0.4}
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 100e6


def test_a_factor_takes_over_from_slow_sweeps(models, followed, monkeypatch):
    monkeypatch.setattr(swept, "_LEAST_WORTH", 2)
    (X, y), options = wide("multinomial", N, P), CASES["classes"]
    path = mmcore.fit_path(X := X - X.mean(axis=0), y, **APART | options)
    assert (models, sum(followed)) == (["Factored", "BrieflyApart", "Factored"], 29)
    assert violation(path[-1], X, y, options) < 1e-7


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "gaussian", "l1_ratio": 0.1, "bounds": (-0.01, 0.02), "fit_intercept": False},
        {"loss": "logistic", "sample_weight": np.arange(N) % 3.0},
        {"loss": "poisson", "l1_ratio": 0.5, "offset": np.sin(np.arange(N))},
        {"loss": "huber", "l1_ratio": 0.5, "penalty_factor": np.arange(P) % 450 / 200},
    ],
)
def test_one_output_is_swept_where_a_factor_would_change(options, models, followed):
    X, y = wide(options["loss"], N, P)
    path, oracle = mmcore.fit_path(X, y, **GRID, **options), Oracle(X, y, **options)
    assert (models, sum(followed)) == (["Factored", "BrieflyApart"], 29)
    assert oracle.violation(path[-1]) <= 1e-6 * oracle.divisor()
