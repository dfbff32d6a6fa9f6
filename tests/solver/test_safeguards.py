"""Problems on which a solver may stall, or stop too soon."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import mmcore
from mmcore_standard.majorizers.newton import model
from tests.support.oracle import Oracle
from tests.support.problems import fit_at, make


class L0(mmcore.Penalty):
    finite_slope = False

    def value(self, t, lam):
        return lam * (t > 0)

    def derivative(self, t, lam):
        return np.where(t > 0, 0.0, np.inf)


@dataclass(frozen=True)
class Selo(mmcore.Penalty):
    tau: float = 0.01

    def value(self, t, lam):
        return lam * np.log2(t / (t + self.tau) + 1)

    def derivative(self, t, lam):
        return lam * self.tau / ((2 * t + self.tau) * (t + self.tau) * np.log(2))


@pytest.mark.parametrize("penalty", ["scad", "mcp", "capped_l1"])
def test_wide_concave_paths_converge_at_every_lam(penalty):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((50, 100)) + seed % 3 * rng.standard_normal((50, 1))
        y = X[:, 0] - X[:, 1] + rng.standard_normal(50)
        path = mmcore.fit_path(X, y, penalty=penalty)
        assert all(each.converged for each in path.certificates)
        assert Oracle(X, y, penalty=penalty).violation(path[-1]) < 1e-6 * path.lams[0]


def test_a_singular_hessian_does_not_stall():
    for seed in range(60, 80):
        rng = np.random.default_rng(seed)
        X = np.eye(6)[rng.integers(6, size=60), 1:]
        y = 500 + 20 * X[:, 0] + 30 * rng.standard_normal(60)
        assert Oracle(X, y, loss="huber").violation(mmcore.fit(X, y, lam=0.01, loss="huber")) < 1e-6


def test_newton_finds_the_answer_even_if_its_model_never_has_a_minimum(monkeypatch):
    X, y = make("logistic")
    wanted = fit_at(X, y, 0.1, loss="logistic")
    monkeypatch.setattr(model.LocalModel, "minimizer", lambda self, convex: None)
    assert fit_at(X, y, 0.1, loss="logistic").objective == pytest.approx(wanted.objective, 1e-9)


@pytest.mark.parametrize("majorizer", ["auto", "lla"])
@pytest.mark.parametrize("size", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("factor", [0.0, 1.0])
def test_a_huge_effect_does_not_hide_the_others(majorizer, size, factor):
    X, y = make(n=200)
    options = {"penalty_factor": [1, 1, 1, 1, 1, factor], "majorizer": majorizer}
    wanted = mmcore.fit(X, y + 50 * X[:, 5], lam=0.01, **options)
    fit = mmcore.fit(X, y + size * X[:, 5], lam=0.01, **options)
    path = mmcore.fit_path(X, y + size * X[:, 5], lams=[0.1, 0.01], **options)
    if factor == 0 or size < 1e7:  # Otherwise its own penalty is most of F.
        np.testing.assert_allclose(
            [fit.coef[:5], path.coefs[1, :5]], [wanted.coef[:5]] * 2, atol=1e-3
        )
    least = wanted.objective + factor * 0.01 * (size - 50) * X[:, 5].std()
    np.testing.assert_allclose([fit.objective, path.objectives[1]], least, rtol=1e-4)


@pytest.mark.parametrize("loss", ["gaussian", "huber", "quantile"])
@pytest.mark.parametrize("means", [[1e6, 0, 0], [1e5, 1e5, 0]])
def test_a_huge_mean_does_not_hide_the_others(loss, means):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3))
    y = 50 + X @ [-2 * bool(means[1]), 2, -1] + rng.standard_normal(200)
    fit = mmcore.fit(X + means, y, lam=0.0, loss=loss, fit_intercept=False)
    # The same span, on columns that are orthonormal.
    basis = np.linalg.qr(X + means)[0]
    wanted = mmcore.fit(basis, y, lam=0.0, loss=loss, fit_intercept=False, tol=1e-10)
    assert fit.objective == pytest.approx(wanted.objective, rel=1e-4)


@pytest.mark.parametrize("penalty", [L0(), "bridge"])
def test_a_default_fit_is_never_worse_than_the_null_fit(penalty):
    X, y = make(n=150, p=12)
    path = mmcore.fit_path(X, y, lams=np.geomspace(100, 0.001, 25), penalty=penalty)
    assert (path.objectives <= y.var() / 2 + 1e-12).all()
    assert path.objectives[-1] < 0.7 * y.var() / 2


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "poisson", "cox"])
@pytest.mark.parametrize("penalty", [L0(), Selo(), mmcore.get_penalty("bridge")])
def test_threshold_ends_where_no_single_slope_can_do_better(loss, penalty):
    X, y = make(loss, n=120, p=8)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    fit = mmcore.fit(X, y, lam=0.025, loss=loss, penalty=penalty, majorizer="threshold")
    assert fit.certificate.converged
    assert 0 < np.count_nonzero(fit.coef) < 6
    bound = mmcore.get_loss(loss).bind(y, np.ones(120))
    for j in range(8):

        def along(t, j=j):
            b = np.where(np.arange(8) == j, t, fit.coef)
            return bound.value(fit.intercept + X @ b) + penalty.value(abs(b), 0.025).sum()

        others = [minimize_scalar(along, bounds=ends).fun for ends in [(-3, -0.03), (0.03, 3)]]
        assert min(along(0.0), *others) >= fit.objective - 1e-6


def test_threshold_finds_the_best_subset_of_an_orthogonal_design():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(rng.standard_normal((100, 30)))[0] * 10
    y = X[:, :10] @ np.linspace(0.1, 1, 10) + rng.standard_normal(100)
    options = {
        "penalty": L0(),
        "majorizer": "threshold",
        "fit_intercept": False,
        "standardize": False,
    }
    path, z = mmcore.fit_path(X, y, lams=[0.3, 0.1, 0.02], **options), X.T @ y / 100
    np.testing.assert_allclose(path.coefs, z * (z**2 / 2 > path.lams[:, None]), atol=1e-9)
