"""Plugins that are right, but kinked, not convex or overflowing, must raise no false alarm."""

import numpy as np
import pytest
from scipy.special import log_ndtr

import mmcore
from mmcore.testing import check_loss, check_penalty
from tests.support.plugins import Cauchy


def of_residual(value, slope):
    methods = {"value": lambda _, y, e: value(e - y), "gradient": lambda _, y, e: slope(e - y)}
    return type("Awkward", (mmcore.Loss,), methods)()


def loss(value, gradient):
    methods = {"value": staticmethod(value), "gradient": staticmethod(gradient)}
    return type("Awkward", (mmcore.Loss,), methods)()


def penalty(value, derivative, **more):
    methods = {"value": staticmethod(value), "derivative": staticmethod(derivative)}
    return type("Awkward", (mmcore.Penalty,), methods | more)()


LOSSES = {
    "cauchy": Cauchy(0.1),
    "absolute": of_residual(np.abs, np.sign),
    "insensitive": of_residual(
        lambda r: np.maximum(abs(r) - 0.5, 0), lambda r: np.sign(r) * (abs(r) > 0.5)
    ),
    "truncated": of_residual(lambda r: np.minimum(r**2, 4), lambda r: 2 * r * (abs(r) < 2)),
    "biweight": of_residual(
        lambda r: 1 - np.maximum(1 - r**2, 0) ** 3, lambda r: 6 * r * np.maximum(1 - r**2, 0) ** 2
    ),
    "log cosh": of_residual(lambda r: np.log(np.cosh(r)), np.tanh),
    "power 1.2": of_residual(lambda r: abs(r) ** 1.2, lambda r: 1.2 * np.sign(r) * abs(r) ** 0.2),
    "hinge": loss(lambda y, e: np.maximum(1 - y * e, 0), lambda y, e: -y * (y * e < 1)),
    "naive logistic": loss(
        lambda y, e: np.log(1 + np.exp(e)) - y * e, lambda y, e: np.exp(e) / (1 + np.exp(e)) - y
    ),
    "probit": loss(
        lambda y, e: -log_ndtr(y * e),
        lambda y, e: -y * np.exp(-((y * e) ** 2) / 2 - log_ndtr(y * e)) / np.sqrt(2 * np.pi),
    ),
}
PENALTIES = {
    "two slopes": penalty(
        lambda t, lam: lam * np.minimum(t, (t + 1) / 2), lambda t, lam: lam * (1 + (t < 1)) / 2
    ),
    "cube root": penalty(
        lambda t, lam: lam * np.cbrt(t),
        lambda t, lam: lam / 3 / np.cbrt(t) ** 2,
        finite_slope=False,
    ),
}


@pytest.mark.parametrize("name", [*LOSSES, *PENALTIES])
def test_no_false_alarm_under_twenty_seeds(name):
    check, plugin = (
        (check_loss, LOSSES[name]) if name in LOSSES else (check_penalty, PENALTIES[name])
    )
    assert [check(plugin, seed=seed) for seed in range(20)] == [None] * 20
