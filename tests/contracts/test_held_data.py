"""Plugins that answer only for the rows or coefficients of the fit, or only near it."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, log_softmax, softmax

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


@pytest.mark.parametrize("shape", [(200, 10), (1200, 4), (9000, 4), (40, 100)])
def test_a_loss_may_hold_a_number_for_each_row(shape):
    rng = np.random.default_rng(0)
    X, trials = rng.standard_normal(shape), rng.integers(1, 5, shape[0])
    y, options = rng.binomial(trials, expit(X[:, 0])), {"standardize": False, "tol": 1e-8}
    path = mmcore.fit_path(X, y, loss=Binomial(trials), n_lams=30, lam_min_ratio=0.1, **options)
    options |= {"loss": "logistic", "sample_weight": trials, "lams": path.lams / trials.mean()}
    expected = mmcore.fit_path(X, y / trials, **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)
    assert_allclose(path.deviance_explained, expected.deviance_explained, atol=1e-6)


@dataclass(frozen=True, eq=False)
class Shifted(mmcore.MultiLoss):
    shifts: np.ndarray

    convex = True

    def value(self, y, eta):
        return -(y * log_softmax(eta + self.shifts[: len(y)], axis=1)).sum(axis=1)

    def gradient(self, y, eta):
        return softmax(eta + self.shifts[: len(y)], axis=1) - y


@pytest.mark.parametrize("group_ratio", [0.0, 1.0])
@pytest.mark.parametrize("copies", [1, 40])
def test_a_loss_may_hold_numbers_for_each_row_and_output(copies, group_ratio):
    """With spare rows of them, copies of y raise no error, and only the values give it away."""
    rng = np.random.default_rng(0)
    X, shifts = rng.standard_normal((120, 15)), rng.standard_normal((120 * copies, 3))
    y = 1.0 * rng.multinomial(1, softmax(X[:, :3], axis=1))
    options = {"group_ratio": group_ratio, "n_lams": 30, "lam_min_ratio": 0.1, "tol": 1e-8}
    path = mmcore.fit_path(X, y, loss=Shifted(shifts), **options)
    expected = mmcore.fit_path(X, y, loss="multinomial", offset=shifts[:120], **options)
    assert_allclose(path.coefs, expected.coefs, atol=1e-6)


def test_a_penalty_may_hold_a_number_for_each_of_a_few_coefficients():
    rng, factors = np.random.default_rng(0), np.arange(1.0, 9)
    X, y = rng.standard_normal((100, 8)), rng.standard_normal(100)
    path = mmcore.fit_path(X, y, penalty=Weighted(factors), n_lams=20, tol=1e-9)
    expected = mmcore.fit_path(X, y, penalty_factor=factors, lams=path.lams, tol=1e-9)
    assert_allclose(path.coefs, expected.coefs, atol=1e-7)


class Scaled(mmcore.Loss):
    """A log-cosh, whose scale would differ on copies of y."""

    convex, curvature_bound = True, 1.0

    def scale(self, y):
        return y.std(ddof=1)

    def value(self, y, eta):
        d = self.scale(y)
        return d * d * (np.logaddexp((eta - y) / d, (y - eta) / d) - np.log(2))

    def gradient(self, y, eta):
        return self.scale(y) * np.tanh((eta - y) / self.scale(y))


class Quartiled(Scaled):
    def scale(self, y):
        return np.subtract(*np.percentile(y, [75, 25])) / 2


class Insistent(Scaled):
    def scale(self, y):
        assert len(y) == 150
        return 1.0


class Sliced(Scaled):
    def scale(self, y):
        return (1.0 + np.arange(150) % 3)[: len(y)]


class Raised(Scaled):
    def value(self, y, eta):
        return super().value(y, eta) + np.arange(150) / 150


@pytest.mark.parametrize("loss", [Scaled(), Quartiled(), Insistent(), Sliced(), Raised()])
@pytest.mark.parametrize("seed", range(3))
def test_a_path_is_certified_on_the_rows_as_they_were_given(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((150, 6))
    y = X[:, 0] + rng.standard_normal(150)
    path = mmcore.fit_path(X, y, loss=loss, standardize=False)
    for fit in path:
        pulls = -loss.gradient(y, fit.intercept + X @ fit.coef) @ X / 150
        gaps = np.where(fit.coef, abs(pulls - fit.lam * np.sign(fit.coef)), abs(pulls) - fit.lam)
        assert gaps.max() < 2e-6 * path.lams[0]


@pytest.mark.parametrize("shift", [np.arange(150) / 150, 0.0])
def test_the_least_loss_is_that_of_each_row_where_y_repeats(shift):
    class Logistic(mmcore.Loss):
        convex, curvature_bound = True, 0.25

        def value(self, y, eta):
            return np.logaddexp(0, eta) - y * eta + shift + y.std()

        def gradient(self, y, eta):
            return expit(eta) - y

    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((150, 6)), 1.0 * (rng.random(150) < 0.2)
    ours, expected = (mmcore.fit(X, y, loss=each, lam=0.01) for each in (Logistic(), "logistic"))
    assert ours.deviance_explained == pytest.approx(expected.deviance_explained, abs=1e-6)


@pytest.mark.parametrize("options", [{"lam": 0.05}, {"lam": 0.05, "penalty": "mcp"}, {"lam": 0.0}])
def test_a_loss_may_refuse_an_eta_far_from_the_fit(options):
    class Guarded(mmcore.Loss):
        convex, curvature_bound = True, 0.25

        def value(self, y, eta):
            return np.logaddexp(0, eta) - y * eta

        def gradient(self, y, eta):
            if abs(eta).max() > 30:
                raise OverflowError
            return expit(eta) - y

    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 6))
    y = 1.0 * (X[:, 0] + rng.standard_normal(150) > 0)
    ours, expected = (mmcore.fit(X, y, loss=each, **options) for each in (Guarded(), "logistic"))
    assert_allclose(ours.coef, expected.coef, atol=1e-5)
    assert ours.deviance_explained is None
    assert "converged" in str(ours.summary())
