"""The knots that are found by probing a penalty which declares none."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmcore
from mmcore.solver.knots import for_guesses
from tests.support.following import wide


@dataclass(frozen=True)
class Mcp(mmcore.Penalty):
    a: float = 3.0
    power: float = 1.0

    def value(self, t, lam):
        assert t.ndim == 1
        lam = lam**self.power
        return np.where(t < self.a * lam, lam * t - t**2 / self.a / 2, self.a * lam**2 / 2)

    def derivative(self, t, lam):
        assert t.ndim == 1
        return np.maximum(lam**self.power - t / self.a, 0)


@pytest.mark.parametrize("a", [1.01, 3.0, 3.7, 20.0])
def test_undeclared_knots_are_found(a):
    found = for_guesses(Mcp(a), np.array([2.0, 0.1]), np.array([1.0, 5.0]))
    assert_allclose(found.knots, [(0, 1), (a, 0)], atol=1e-12)


@pytest.mark.parametrize("penalty", ["log", "geman"])
def test_no_knots_are_found_where_there_are_none(penalty):
    assert for_guesses(mmcore.get_penalty(penalty), np.array([2.0, 0.1]), np.ones(1)).knots is None


@pytest.mark.parametrize("penalty", [Mcp(power=1.001), "bridge"])
def test_guesses_need_a_slope_at_zero_in_proportion_to_lam(penalty):
    assert for_guesses(mmcore.get_penalty(penalty), np.array([2.0, 0.1]), np.ones(1)) is None


@pytest.mark.parametrize("p", [20, 4100])
def test_a_penalty_of_two_methods_takes_the_same_path(p):
    X, y = wide("gaussian", p=4100)
    with warnings.catch_warnings(action="error"):
        ours, theirs = (
            mmcore.fit_path(X[:, :p], y, penalty=each, n_lams=30, lam_min_ratio=0.3)
            for each in ("mcp", Mcp())
        )
    assert_allclose(theirs.coefs, ours.coefs, atol=1e-6)
