"""Paths on which Python is entered far less than once for each lam."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import mmcore
from mmcore.kernels import Ray, RoughSet, RowCurves, no_box
from mmcore.solver import Solver
from mmcore.solver.following.follower import Follower
from mmcore_standard.losses.robust import Expectile
from tests.support.oracle import Oracle
from tests.support.problems import make


@pytest.fixture
def calls(monkeypatch):
    """How many rounds a follower took, and how many lams were solved singly."""
    counts = {"advance": 0, "_solve": 0}
    for kind, name in (Follower, "advance"), (Solver, "_solve"):

        def counted(*given, name=name, method=getattr(kind, name)):  # noqa: B008
            counts[name] += 1
            return method(*given)

        monkeypatch.setattr(kind, name, counted)
    return counts


def logistic_curves(width):
    rng = np.random.default_rng(0)
    Z, y = rng.standard_normal((150, 11)), 1.0 * (rng.random(150) < 0.5)
    curves, zeros = RowCurves(150, 11), np.zeros(11)
    curves.extend(Z[:, :4])
    curves.extend(Z[:, 4:])
    stretch = 0 * y, 0.1 * width * Z[:, 0], width
    for own in slice(70), slice(70, None):
        curves.fit(own, lambda etas, own=own: (expit(etas) - y[own]) / 150, *stretch)
    (system := RoughSet(11, 11)).extend(Z.T @ Z / 600)
    ones, start = np.ones((1, 11, 1)), Z.T @ (0.5 - y) / 150
    ray = Ray(np.inf * ones, ones, 0 * ones, zeros + 0.5, no_box(11))
    lams = abs(start).max() * np.geomspace(0.9, 0.2, 8)
    B = system.follow(zeros, start, ray, lams, 1e-7, curves)
    lams = lams[: len(B), None]
    pulls = (y - expit(B @ Z.T)) @ Z / 150 - 0.5 * lams * B
    return np.where(B, abs(pulls - lams * np.sign(B)), abs(pulls) - lams).max(axis=1)


def test_curves_take_the_kernel_to_the_true_answers_at_many_lams():
    violations = logistic_curves(1.2)
    assert len(violations) == 8
    assert violations.max() < 1e-6


def test_the_kernel_stops_where_eta_leaves_its_curve():
    assert 0 < len(logistic_curves(0.1)) < 8


CASES = {
    "logistic": {"loss": "logistic", "sample_weight": 1 + np.arange(200) % 3},
    "poisson": {"loss": "poisson", "offset": np.cos(np.arange(200)), "fit_intercept": False},
    "bounds": {"loss": "logistic", "bounds": (-0.1, 0.3), "standardize": False},
    "ridge": {"loss": "logistic", "l1_ratio": 0.3},
}


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("p", [20, 700])
@pytest.mark.parametrize("case", CASES)
def test_a_smooth_loss_takes_several_lams_in_a_round(case, p, store, calls):
    options = CASES[case]
    X, y = make(options["loss"], n=200, p=p)
    path = mmcore.fit_path(store(X), y, lam_min_ratio=0.03, **options)
    assert calls["advance"] < 50
    assert calls["_solve"] == 1
    oracle = Oracle(X, y, **options)
    assert max(map(oracle.violation, path[::9])) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("loss", ["logistic", "cox"])
def test_so_it_does_under_a_sorted_norm(loss, calls):
    X, y = make(loss, n=200, p=300)
    options = {"loss": loss, "penalty": "slope"}
    path = mmcore.fit_path(X, y, lam_min_ratio=0.1, **options)
    assert calls["advance"] < 50
    assert calls["_solve"] == 1
    assert_allclose(path.coefs[-1], mmcore.fit(X, y, lam=path.lams[-1], **options).coef, atol=1e-4)


def test_so_it_does_where_efrons_correction_for_ties_is_large(calls):
    X, y = make("cox", n=100, p=300)
    y[:, 0] = np.searchsorted(np.quantile(y[:, 0], [0.3, 0.6]), y[:, 0]) + 1
    mmcore.fit_path(X, y, loss="cox", penalty="slope")
    assert calls["advance"] < 50


@pytest.mark.parametrize(("tol", "is_coarse"), [(1e-5, True), (1e-8, False)])
def test_many_long_columns_are_followed_in_as_few_bits_as_tol_allows(tol, is_coarse, monkeypatch):
    X, y = make("logistic", n=6000, p=150)
    rounds, arguments = [], RowCurves.arguments
    monkeypatch.setattr(
        RowCurves, "arguments", lambda self: rounds.append(self.is_coarse) or arguments(self)
    )
    path = mmcore.fit_path(X, y, loss="logistic", tol=tol, lam_min_ratio=0.01)
    oracle = Oracle(X, y, loss="logistic")
    assert 10 < len(rounds) < 70
    assert rounds[-1] == is_coarse
    assert max(map(oracle.violation, path[::9])) <= tol * oracle.divisor()


@dataclass(frozen=True)
class IdentityLink(mmcore.Loss):
    """Poisson's, whose gradient means nothing where η is not positive."""

    convex = True

    def value(self, y, eta):
        return eta - y * np.log(eta)

    def gradient(self, y, eta):
        return np.where(eta > 0, 1 - y / eta, np.nan)


def test_curves_may_reach_outside_the_domain_of_a_loss():
    rng = np.random.default_rng(0)
    X = rng.random((150, 6))
    y = rng.gamma(20, (0.02 + 5 * X[:, 0] ** 2) / 20)
    path = mmcore.fit_path(X, y, loss=IdentityLink(), n_lams=40, standardize=False)
    pulls = (y / (path.coefs @ X.T + path.intercepts[:, None]) - 1) @ X / 150
    assert_allclose(abs(pulls).max(axis=1), path.lams, atol=1e-5 * path.lams[0])


@pytest.mark.parametrize("name", ["huber", "expectile"])
def test_a_loss_whose_curvature_jumps_is_still_followed(name, calls):
    X, y = make(name, n=300, p=30)
    loss = Expectile(q=0.8) if name == "expectile" else name
    path, oracle = mmcore.fit_path(X, y, loss=loss), Oracle(X, y, loss=name)
    assert calls["_solve"] == 1
    assert max(map(oracle.violation, path[::9])) <= 1e-6 * oracle.divisor()


GROUPED = {
    "groups": {"groups": np.arange(24) // 3},
    "sparse groups": {"groups": np.arange(24) % 5, "group_ratio": 0.5, "l1_ratio": 0.8},
    "boxed": {"groups": np.arange(24) // 3, "bounds": (-0.1, 0.4)},
    "concave": {"groups": np.arange(24) // 4, "penalty": "scad", "standardize": "groups"},
    "outputs": {"loss": "multigaussian", "sample_weight": 1 + np.arange(400) % 3},
}


@pytest.mark.parametrize("case", GROUPED)
def test_tall_least_squares_with_groups_takes_every_lam_at_once(case, calls):
    rng, options = np.random.default_rng(0), GROUPED[case] | {"tol": 1e-9}
    X = rng.standard_normal((400, 24)) + 0.3 * rng.standard_normal((400, 1))
    y = X[:, :6] @ rng.standard_normal((6, 3)) + rng.standard_normal((400, 3))
    y = y if case == "outputs" else y[:, 0]
    path = mmcore.fit_path(X, y, n_lams=40, **options)
    assert calls == {"advance": 0, "_solve": 0}
    for fit in path[::13]:
        assert_allclose(fit.coef, mmcore.fit(X, y, lam=fit.lam, **options).coef, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 0.5, "bounds": (-0.3, 2.0)}])
def test_on_few_long_columns_most_lams_take_one_or_two_gradients(options, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((140_000, 15))
    y = 1.0 * (rng.logistic(size=len(X)) < X[:, :4] @ [2, -1, 1, 0.5])
    counts, predictors = [], Follower._predictors
    monkeypatch.setattr(
        Follower, "_predictors", lambda self, B: counts.append(len(B)) or predictors(self, B)
    )
    path = mmcore.fit_path(X, y, loss="logistic", **options)
    assert 100 <= sum(counts) < 200
    oracle = Oracle(X, y, loss="logistic", **options)
    assert max(oracle.violation(path[k]) for k in (5, 40, 99)) <= 1e-6 * oracle.divisor()
