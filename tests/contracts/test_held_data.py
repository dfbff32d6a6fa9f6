"""Plugins that hold a number for each row or coefficient, and so cannot be probed on others."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mmcore


@dataclass(frozen=True, eq=False)
class Binomial(mmcore.Loss):
    trials: np.ndarray

    convex, curvature_bound = True, 1.0

    def value(self, y, eta):
        return self.trials * np.logaddexp(0, eta) - y * eta

    def gradient(self, y, eta):
        return self.trials * expit(eta) - y


@dataclass(frozen=True, eq=False)
class Weighted(mmcore.Penalty):
    factors: np.ndarray

    def value(self, t, lam):
        return lam * self.factors * t

    def derivative(self, t, lam):
        return lam * self.factors + 0 * t


@pytest.mark.parametrize("shape", [(200, 10), (1200, 4), (40, 100)])
def test_a_loss_may_hold_a_number_for_each_row(shape):
    rng = np.random.default_rng(0)
    X, trials = rng.standard_normal(shape), rng.integers(1, 5, shape[0])
    y, options = rng.binomial(trials, expit(X[:, 0])), {"standardize": False, "tol": 1e-8}
    path = mmcore.fit_path(X, y, loss=Binomial(trials), n_lams=30, lam_min_ratio=0.1, **options)
    options |= {"loss": "logistic", "sample_weight": trials, "lams": path.lams / trials.mean()}
    expected = mmcore.fit_path(X, y / trials, **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)
    assert_allclose(path.deviance_explained, expected.deviance_explained, atol=1e-6)


def test_a_penalty_may_hold_a_number_for_each_of_a_few_coefficients():
    rng, factors = np.random.default_rng(0), np.arange(1.0, 9)
    X, y = rng.standard_normal((100, 8)), rng.standard_normal(100)
    path = mmcore.fit_path(X, y, penalty=Weighted(factors), n_lams=20, tol=1e-9)
    expected = mmcore.fit_path(X, y, penalty_factor=factors, lams=path.lams, tol=1e-9)
    assert_allclose(path.coefs, expected.coefs, atol=1e-7)
