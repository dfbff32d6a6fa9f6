"""Coarse grids and deep fits, which are followed by way of lams that nobody asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmcore
from mmcore.solver.following import Leader
from mmcore.solver.waypoints import with_waypoints
from tests.support.following import wide
from tests.support.oracle import Oracle


def test_only_middling_gaps_are_filled_and_the_lams_keep_their_bits():
    lams = np.array([0.9, 0.4, 0.4, 0.01, 0.007])
    route, places = with_waypoints(np.inf, lams, 0.3, lambda lam: False)
    assert_array_equal(route[places], lams)
    assert_array_equal(places, [0, 5, 6, 7, 10])
    assert_allclose(route[:6], np.geomspace(0.9, 0.4, 6))
    assert_allclose(with_waypoints(1.2, lams[:1], 0.3, bool).lams, [(1.2 * 0.9) ** 0.5, 0.9])


def test_a_wide_gap_is_filled_above_a_crowded_lam_and_only_long_runs_are_rough():
    route = with_waypoints(1.0, np.array([0.7, 0.1]), 0.3, lambda lam: lam < 0.2)
    assert_array_equal(route.places, [2, 14])
    assert_allclose(route.lams[2:], np.geomspace(0.7, 0.1, 13))
    assert route.is_rough == [False] * 3 + [True] * 11 + [False]


CASES = {
    "lasso": {"loss": "gaussian"},
    "logistic": {"loss": "logistic", "l1_ratio": 0.9, "bounds": (-0.1, 1.0)},
    "groups": {"loss": "gaussian", "groups": np.arange(4100) // 4},
}


@pytest.mark.parametrize("case", CASES)
def test_only_the_lams_that_were_asked_for_come_back(case, followed):
    options = CASES[case]
    X, y = wide(options["loss"])
    lams = mmcore.lam_max(X, y, **options) * np.array([0.25, 1.0, 0.1, 0.5, 0.25])
    path, oracle = mmcore.fit_path(X, y, lams=lams, **options), Oracle(X, y, **options)
    assert sum(followed) == 17
    assert_array_equal(path.lams, lams)
    assert max(map(oracle.violation, path)) <= 1e-6 * oracle.divisor()
    assert_allclose(path.objectives, [*map(oracle.objective, path)], rtol=1e-10)


def test_a_follower_may_fail_between_two_lams(monkeypatch):
    X, y = wide("gaussian")
    stride, options = Leader.stride, {"n_lams": 5, "lam_min_ratio": 0.05}

    def brief(self, lams, is_rough):
        return stride(self, lams[:2], is_rough[:2]) if len(lams) > 12 else None

    monkeypatch.setattr(Leader, "stride", brief)
    path, oracle = mmcore.fit_path(X, y, **options), Oracle(X, y)
    assert len(path) == 5
    assert max(map(oracle.violation, path)) <= 1e-6 * oracle.divisor()


def test_a_concave_penalty_gets_none_for_they_could_change_its_answers(followed):
    mmcore.fit_path(*wide("gaussian"), penalty="mcp", n_lams=5, lam_min_ratio=0.1)
    assert followed == []


DEEP = CASES | {
    "cox": {"loss": "cox"},
    "classes": {"loss": "multinomial"},
    "free columns": {"loss": "gaussian", "penalty_factor": 1.0 * (np.arange(4100) > 2)},
    "off zero": {"loss": "gaussian", "bounds": (0.01 * (np.arange(4100) < 3), np.inf)},
    "slope": {"loss": "gaussian", "penalty": "slope"},
}


@pytest.mark.parametrize("case", DEEP)
def test_one_deep_fit_is_followed_from_the_top_and_is_not_rough(case, followed):
    options = DEEP[case]
    X, y = wide(options["loss"], n=400)
    top = mmcore.lam_max(X, y, **options)
    fit = mmcore.fit(X, y, lam=0.05 * top, **options)
    assert sum(followed) > 18
    start = mmcore.fit(X, y, lam=0.05 * top, **options, max_iter=0, tol=1e3)
    assert_allclose(fit.trace.objective, [start.objective, fit.objective], rtol=1e-10)
    if case in ("cox", "classes", "slope"):
        alone = mmcore.fit(X, y, lam=fit.lam, init=start, **options)
        assert fit.objective == pytest.approx(alone.objective, rel=1e-8)
    else:
        oracle = Oracle(X, y, **options)
        assert oracle.violation(fit) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize("share", [1e-5, 1e-7])
def test_a_fit_that_nearly_interpolates_is_followed(share, followed):
    X, y = wide("gaussian", n=400)
    fit, oracle = mmcore.fit(X, y, lam=share * mmcore.lam_max(X, y)), Oracle(X, y)
    assert sum(followed) > 50
    assert oracle.violation(fit) <= 1e-6 * oracle.divisor()


@pytest.mark.parametrize(
    ("share", "options"),
    [(0.6, {}), (0.05, {"penalty": "mcp"}), (0.05, {"l1_ratio": 0.01}), (0.05, {"max_iter": 19})],
)
def test_other_single_fits_are_solved_directly(share, options, followed):
    X, y = wide("gaussian", n=400)
    top = mmcore.lam_max(X, y, l1_ratio=options.get("l1_ratio", 1.0))
    assert mmcore.fit(X, y, lam=share * top, **options).certificate.converged
    assert followed == []
