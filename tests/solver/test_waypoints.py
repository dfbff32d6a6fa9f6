"""Coarse grids, which are followed by way of lams that nobody asked for."""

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
    route, places = with_waypoints(np.inf, lams, 0.3)
    assert_array_equal(route[places], lams)
    assert_array_equal(places, [0, 5, 6, 7, 10])
    assert_allclose(route[:6], np.geomspace(0.9, 0.4, 6))
    assert_allclose(with_waypoints(1.2, lams[:1], 0.3)[0], [(1.2 * 0.9) ** 0.5, 0.9])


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
    monkeypatch.setattr(
        Leader, "stride", lambda self, lams: stride(self, lams[:2]) if len(lams) > 12 else None
    )
    path, oracle = mmcore.fit_path(X, y, **options), Oracle(X, y)
    assert len(path) == 5
    assert max(map(oracle.violation, path)) <= 1e-6 * oracle.divisor()


def test_a_concave_penalty_gets_none_for_they_could_change_its_answers(followed):
    mmcore.fit_path(*wide("gaussian"), penalty="mcp", n_lams=5, lam_min_ratio=0.1)
    assert followed == []
