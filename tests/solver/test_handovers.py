"""Paths that outgrow a Hessian, and are finished by sweeps on dense columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.kernels import rough_remedies
from mmcore.solver.following import swept
from mmcore.solver.following.choice import groups, singles
from tests.support.following import StepByStep, wide
from tests.support.oracle import Oracle


@pytest.fixture
def kinds(models, monkeypatch):
    """The models that took rounds, in turn. Each is outgrown far sooner than is usual."""
    for name in "_FEW_ENTRIES", "_MANY_COLUMNS", "_KEPT_PER_ROW":
        monkeypatch.setattr(groups, name, 0)
    monkeypatch.setattr(groups, "_HANDED_OVER", 30)
    monkeypatch.setattr(singles, "_MOST_NET_ROWS", 0)
    monkeypatch.setattr(singles, "_MOST_RENEWED", (np.inf, np.inf))
    monkeypatch.setattr(singles, "SMALL_HESSIAN", 60)
    monkeypatch.setattr(singles, "most_members", lambda model: 60)
    return models


def assert_is_the_engines(X, y, options, followed):
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.05, tol=1e-8, **options)
    assert sum(followed) == 29
    last = mmcore.fit(X, y, lam=path.lams[-1], majorizer=StepByStep(), tol=1e-8, **options)
    assert_allclose(path.coefs[-1], last.coef, atol=1e-6)


NETS = [
    {"loss": "gaussian", "bounds": (-0.01, 0.02), "standardize": False},
    {"loss": "logistic", "sample_weight": np.arange(100) % 3, "fit_intercept": False},
    {"loss": "cox", "penalty_factor": np.arange(600) % 300 / 100},
]


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("options", NETS)
def test_a_wide_elastic_net(options, store, kinds, followed):
    X, y = wide(options["loss"], 100, 600)
    assert_is_the_engines(store(X), y, options | {"l1_ratio": 0.1}, followed)
    assert kinds == ["Factored", "BrieflySwept"]


@pytest.mark.parametrize("limits", [{"_FEW_SWEEPS": 1}, {"_MANY_IDLE": 0.01, "_FEWEST_SWEEPS": 1}])
def test_a_factor_takes_an_elastic_net_back_from_slow_sweeps(limits, kinds, followed, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(swept, name, limit)
    monkeypatch.setattr(rough_remedies, "_SLOW", 1)
    assert_is_the_engines(*wide("gaussian", 100, 600), {"l1_ratio": 0.1}, followed)
    assert kinds == ["Factored", "BrieflySwept", "Factored"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"loss": "logistic", "groups": np.arange(240) // 3}, ["Grouped", "Swept"]),
        ({"loss": "multinomial"}, ["Grouped", "Swept"]),
        ({"loss": "multinomial", "group_ratio": 0.0}, ["Factored", "BrieflyApart"]),
    ],
)
def test_tall_groups_and_outputs(options, expected, kinds, followed):
    assert_is_the_engines(*wide(options["loss"], 600, 240), options, followed)
    assert kinds == expected


def test_slopes_at_their_bounds_may_far_outnumber_the_rows(followed):
    rng, options = np.random.default_rng(0), {"loss": "gaussian", "bounds": (-0.004, 0.004)}
    X = rng.standard_normal((60, 2600))
    path = mmcore.fit_path(X, y := X[:, :9].sum(axis=1), lam_min_ratio=0.05, n_lams=40, **options)
    oracle = Oracle(X, y, **options)
    assert np.count_nonzero(path.coefs[-1]) > 1500
    assert sum(followed) == 39
    assert oracle.violation(path[-1]) <= 1.01e-6 * oracle.divisor()
