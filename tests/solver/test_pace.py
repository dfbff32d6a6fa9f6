"""How many lams a follower tries in a round."""

from mmcore.solver.following.pace import Pace

LAMS = [0.99**k for k in range(20)]


def test_rounds_grow_one_lam_at_a_time_and_halve_on_a_failure():
    (pace := Pace()).allow(12, 0.5)
    for expected in range(1, 7):
        assert pace.count(LAMS, 1.0) == expected
        pace.record([0.5] * expected, 1.0, False)
    pace.record([0.5, 30.0], 1.0, False)
    assert pace.count(LAMS, 1.0) == 3


def test_they_are_long_at_once_where_a_model_resumes_its_reach():
    (pace := Pace()).allow(1, 0.5)
    pace.allow(12, 0.5)
    assert pace.count(LAMS, 1.0) == 3


def test_no_round_goes_deeper_than_is_allowed():
    (pace := Pace()).allow(8, 0.5)
    pace.lengthen()
    assert pace.count(LAMS, 1.0) == 8
    assert pace.count([1.0, 0.8, 0.6, 0.4], 1.0) == 3
