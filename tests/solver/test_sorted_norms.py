"""Paths under SLOPE and its like, which are recognised by probing and then followed."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import isotonic_regression

import mmcore
from mmcore.solver import strides
from mmcore.solver.following.ranked_lookout import RankedLookout
from mmcore.solver.ranks import SortedNorm, as_sorted_norm
from tests.support.following import StepByStep, wide

LAMS = np.array([2.0, 0.1])


@dataclass(frozen=True)
class Oscar(mmcore.CoupledPenalty):
    """Weights fall in a line to `last`. The rest of the fields make it no sorted norm."""

    last: float = 0.5
    power: float = 1.0
    ridge: float = 0.0

    def weights(self, size):
        return np.linspace(1, self.last, size)

    def value(self, b, lam):
        sizes = np.sort(abs(b))[::-1]
        return lam**self.power * self.weights(len(b)) @ sizes + self.ridge * b @ b / 2

    def prox(self, z, lam, step):
        order, b = np.argsort(-abs(z)), np.empty(len(z))
        left = abs(z[order]) - step * lam**self.power * self.weights(len(z))
        b[order] = isotonic_regression(left, increasing=False).x.clip(0)
        return np.sign(z) * b / (1 + step * self.ridge)


@pytest.mark.parametrize("size", [1, 2, 50_000])
@pytest.mark.parametrize("last", [0.0, 0.5, 1.0])
def test_the_weights_are_found(size, last):
    found = as_sorted_norm(Oscar(last), size, LAMS)
    assert_allclose(found.weights, Oscar(last).weights(size), rtol=0, atol=1e-10)


@pytest.mark.parametrize("penalty", ["fused", Oscar(power=1.0001), Oscar(ridge=1e-12)])
def test_other_penalties_are_not_taken_for_sorted_norms(penalty):
    assert as_sorted_norm(mmcore.get_penalty(penalty), 30, LAMS) is None


@pytest.mark.parametrize("last", [0.0, 0.8])
@pytest.mark.parametrize("p", [1, 7, 700])
def test_every_answer_is_a_fixed_point_of_the_proximal_step(p, last, followed):
    X, y = wide("gaussian", n=60, p=700)
    X, penalty = X[:, :p], Oscar(last)
    options = {"standardize": False, "n_lams": 25, "lam_min_ratio": 0.1, "tol": 1e-9}
    path = mmcore.fit_path(X, y, penalty=penalty, **options)
    assert sum(followed) == 24
    for fit in path:
        residuals = X @ fit.coef + fit.intercept - y
        stepped = penalty.prox(fit.coef - X.T @ residuals / 60, fit.lam, 1.0)
        assert_allclose([*stepped, residuals.mean()], [*fit.coef, 0.0], rtol=0, atol=2e-8)


CASES = {
    "least squares": {"loss": "gaussian"},
    "ridge": {"loss": "gaussian", "l1_ratio": 0.5, "fit_intercept": False},
    "logistic": {"loss": "logistic", "sample_weight": np.arange(80) % 3},
    "poisson": {"loss": "poisson", "offset": np.cos(np.arange(80))},
    "cox": {"loss": "cox", "penalty_factor": np.append([1.0, 0.0, np.inf], np.ones(597))},
}


@pytest.mark.parametrize("store", [np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("case", CASES)
def test_guessed_paths_are_those_that_the_engine_finds(case, store, followed):
    options = CASES[case] | {"penalty": "slope", "tol": 1e-9}
    X, y = wide(options["loss"], n=80, p=600)
    path = mmcore.fit_path(store(X), y, n_lams=20, lam_min_ratio=0.3, **options)
    assert sum(followed) == 19
    expected = mmcore.fit_path(X, y, lams=path.lams[::6], majorizer=StepByStep(), **options)
    assert_allclose(path.coefs[::6], expected.coefs, atol=1e-6)
    assert_allclose(path.objectives[::6], expected.objectives, rtol=1e-11)


def test_the_check_finds_every_column_that_the_lookout_misses(monkeypatch, followed):
    X, y = wide("gaussian")
    options = {"penalty": "slope", "n_lams": 20, "lam_min_ratio": 0.4, "tol": 1e-9}
    expected = mmcore.fit_path(X, y, majorizer=StepByStep(), **options)
    monkeypatch.setattr(RankedLookout, "entrants", lambda *_: np.empty(0, np.int64))
    assert_allclose(mmcore.fit_path(X, y, **options).coefs, expected.coefs, atol=1e-6)
    assert sum(followed) > 10


def test_a_penalty_that_fools_the_probes_still_gets_right_answers(monkeypatch):
    X, y = wide("gaussian", n=60, p=700)
    y, weights = y + 0.4 * X[:, -1], np.append(np.ones(699), 0.3)

    class LastIsCheap(mmcore.CoupledPenalty):
        def value(self, b, lam):
            return lam * weights @ abs(b)

        def prox(self, z, lam, step):
            return z - z.clip(-lam * step * weights, lam * step * weights)

    monkeypatch.setattr(strides, "as_sorted_norm", lambda own, *_: SortedNorm(own, np.ones(700)))
    options = {"standardize": False, "lams": np.geomspace(20, 0.5, 40), "tol": 1e-9}
    path, penalty = mmcore.fit_path(X, y, penalty=LastIsCheap(), **options), LastIsCheap()
    assert 0 < np.count_nonzero(path.coefs[:, -1]) < 40
    for fit in path:
        stepped = penalty.prox(fit.coef - X.T @ (fit.predict(X) - y) / 60, fit.lam, 1.0)
        assert_allclose(stepped, fit.coef, rtol=0, atol=2e-8)


def test_a_proximal_map_may_write_over_its_argument():
    class InPlace(Oscar):
        def prox(self, z, lam, step):
            z[:] = super().prox(z, lam, step)
            return z

    assert_allclose(as_sorted_norm(InPlace(), 30, LAMS).weights, Oscar().weights(30))
    assert as_sorted_norm(InPlace(ridge=0.1), 30, LAMS) is None
