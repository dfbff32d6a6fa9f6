"""Classifiers, domains, nuisance parameters, and penalties that are convex or coupled."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mmcore
from mmcore import testing
from mmcore.contracts import CoupledTerm
from mmcore.estimators import MMClassifier
from tests.support.problems import fit_at, make

pytestmark = pytest.mark.filterwarnings("ignore:the choice is at the edge")


class Cloglog(mmcore.Loss):
    classifies = True

    def value(self, y, eta):
        return np.where(y == 1, -np.log(self.mean(eta)), np.exp(eta))

    def gradient(self, y, eta):
        return np.exp(eta) * (1 - y / self.mean(eta))

    def mean(self, eta):
        return -np.expm1(-np.exp(eta))


class IdentityPoisson(mmcore.Loss):
    convex = True

    def value(self, y, eta):
        return np.where(eta > 0, eta - y * np.log(np.abs(eta) + 1e-300), np.inf)

    def gradient(self, y, eta):
        return 1 - y / eta

    def check_target(self, y):
        if (y <= 0).any():
            raise ValueError("y must be positive")


class Power(mmcore.Penalty):
    def value(self, t, lam):
        return lam * t**1.5

    def derivative(self, t, lam):
        return 1.5 * lam * np.sqrt(t)


class Berhu(mmcore.Penalty):
    def value(self, t, lam):
        return lam * np.where(t < 0.2, t, (t**2 + 0.04) / 0.4)

    def derivative(self, t, lam):
        return lam * np.maximum(1, t / 0.2)


class WholeL1(mmcore.CoupledPenalty):
    def value(self, b, lam):
        return lam * np.abs(b).sum()

    def prox(self, z, lam, step):
        return z - z.clip(-lam * step, lam * step)


def test_a_classifier_follows_its_own_mean_and_its_own_coding():
    X, y = make("logistic", 200)
    labels = np.where(y, "yes", "no")
    fit, model = (
        mmcore.fit(X, labels, lam=0.01, loss=Cloglog()),
        MMClassifier(loss=Cloglog()).fit(X, labels),
    )
    assert_array_equal(fit.predict(X, kind="class") == "yes", fit.predict(X) > 0.5)
    assert_array_equal(model.predict(X), fit.predict(X, kind="class"))
    margins = MMClassifier(loss="squared_hinge").fit(X, labels)
    assert_array_equal(margins.coef_, mmcore.fit(X, 2 * y - 1, lam=0.01, loss="squared_hinge").coef)
    assert hasattr(model, "predict_proba")
    assert not hasattr(margins, "predict_proba")
    with pytest.warns(UserWarning, match="classifies = True"):
        MMClassifier(loss="huber").fit(X, labels)


@pytest.mark.parametrize("shift", [0.0, -40.0])
def test_a_fit_finds_and_keeps_to_a_domain(shift):
    X, rng = make()[0], np.random.default_rng(0)
    y = 1.0 + rng.poisson(6 + X[:, 0])
    fit = mmcore.fit(X, y, lam=0, loss=IdentityPoisson(), offset=np.full(80, shift))
    eta = fit.predict(X, offset=shift)
    assert eta.min() > 0
    assert_allclose(np.column_stack([X, np.ones(80)]).T @ (1 - y / eta), 0, atol=1e-4)
    testing.check_loss(IdentityPoisson())


@pytest.mark.parametrize("penalty", [Power(), Berhu()])
@pytest.mark.parametrize("groups", [None, np.arange(40) // 4])
@pytest.mark.parametrize("loss", ["gaussian", "logistic"])
def test_convex_penalties(penalty, groups, loss):
    X, y = make(loss, 30, 40)
    path = mmcore.fit_path(
        X, y, loss=loss, penalty=penalty, groups=groups, standardize=False, n_lams=6
    )
    fit, owners = path[-1], np.arange(40) if groups is None else groups
    gradient, norms = (
        X.T @ (fit.predict(X) - y) / 30,
        np.sqrt(np.bincount(owners, fit.coef**2))[owners],
    )
    slopes, moved = (
        penalty.derivative(norms, fit.lam * np.sqrt(np.bincount(owners))[owners]),
        norms > 0,
    )
    assert_allclose(gradient[moved], -(slopes * fit.coef)[moved] / norms[moved], atol=2e-6)
    assert (np.sqrt(np.bincount(owners, gradient**2))[owners] <= slopes + 2e-6)[~moved].all()


def test_what_needs_concavity_refuses_a_convex_penalty():
    testing.check_penalty(Power())
    testing.check_penalty(Berhu())
    for options in [
        {"majorizer": "mist"},
        {"majorizer": "lla"},
        {"lla_steps": 1},
        {"loss": "quantile"},
    ]:
        with pytest.raises(ValueError, match="convex"):
            mmcore.fit(*make(), lam=0.1, penalty=Berhu(), **options)


@pytest.mark.parametrize("loss", ["gaussian", "poisson", "cox"])
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": False, "l1_ratio": 0.5, "penalty_factor": [1, 0, np.inf, *[1] * 57]}],
)
def test_a_coupled_penalty_of_two_methods_equals_the_lasso_that_it_is(loss, options):
    X, y = make(loss, 40, 60)
    options = {"loss": loss, "n_lams": 5, "lam_min_ratio": 0.2, "tol": 1e-8, **options}
    ours, plain = (
        mmcore.tune(X * np.linspace(1, 3, 60), y, penalty=each, cv=2, **options)
        for each in (WholeL1(), "lasso")
    )
    assert_allclose(ours.path.lams, plain.path.lams, rtol=1e-9)
    assert_allclose(ours.path.coefs, plain.path.coefs, atol=1e-6)
    assert_array_equal(ours.path.coefs[1:] == 0, plain.path.coefs[1:] == 0)
    assert_allclose(ours.scores, plain.scores, rtol=1e-5)


def test_fused_slopes_tie_exactly_and_all_from_lam_max_up():
    X, y = make(n=100, p=12)
    options = {"penalty": mmcore.get_penalty("fused", sparsity=0.0), "standardize": False}
    counts = [
        len(set(fit_at(X * np.linspace(1, 2, 12), y, share, **options).coef))
        for share in (1.001, 0.98, 0.3)
    ]
    assert counts[0] == 1 < counts[1] <= counts[2] < 8


def test_the_kit_catches_a_wrong_prox_and_a_wrong_mean():
    testing.check_pair("logistic", WholeL1())
    wrong = type("Wrong", (WholeL1,), {"prox": lambda self, z, lam, step: z - z.clip(-lam, lam)})
    with pytest.raises(AssertionError, match="the law 'prox'"):
        testing.check_penalty(wrong())
    wrong = type("Wrong", (type(mmcore.get_loss("poisson")),), {"mean": lambda self, eta: eta})
    with pytest.raises(AssertionError, match="the law 'mean of samples'"):
        testing.check_loss(wrong())


def test_a_majorizer_for_one_loss_is_checked_and_used_on_that_alone():
    only = type("Only", (type(mmcore.get_majorizer("mist")),), {"losses": ("logistic",)})()
    testing.check_majorizer(only)
    with pytest.raises(ValueError, match="is only for the loss 'logistic'"):
        mmcore.fit(*make(), lam=0.1, majorizer=only)


def test_theta_is_estimated_by_maximum_likelihood_and_saved(tmp_path):
    X, rng = make(n=300, p=3)[0], np.random.default_rng(0)
    y, loss = (
        rng.poisson(rng.gamma(2, np.exp(1 + X[:, 0] / 2) / 2)),
        mmcore.get_loss("negative_binomial", theta="auto"),
    )

    def unlikeliness(b):
        theta, mean = np.exp(b[4]), np.exp(b[3] + X @ b[:3])
        return -stats.nbinom.logpmf(y, theta, theta / (theta + mean)).mean()

    best = optimize.minimize(unlikeliness, np.zeros(5), method="BFGS", jac="3-point", tol=1e-10)
    mmcore.fit(X, y, lam=0, loss=loss).save(tmp_path / "fit.json")
    fit = mmcore.load(tmp_path / "fit.json")
    assert_allclose([*fit.coef, fit.intercept, np.log(fit.nuisance)], best.x, atol=1e-5)
    assert fit.objective == pytest.approx(best.fun, rel=1e-10)
    for criterion in ("cv", "bic"):
        assert 1.5 < mmcore.tune(X, y, loss=loss, criterion=criterion, n_lams=6).best.nuisance < 3
    assert mmcore.fit(X, rng.binomial(3, 0.5, 300), lam=0.01, loss=loss).nuisance > 1e5


@pytest.mark.usefixtures("fresh_registry")
def test_a_plugin_keeps_a_name_that_a_built_in_has_since_taken():
    @dataclass(frozen=True)
    class Mine(Cloglog):
        size: float = 1.0

    mmcore.register(
        SimpleNamespace(mmcore_losses=mmcore.hookimpl(lambda: {"negative_binomial": Mine}))
    )
    assert mmcore.get_loss("negative_binomial") == Mine()
    assert mmcore.get_loss("negative_binomial", theta=2.0).theta == 2


def test_a_coupled_term_on_some_slopes_says_when_a_step_would_move_others():
    some, at, gradient = np.array([0, 2, 4]), np.zeros(6), np.array([1.0, 0, -9, 0, 5, 0])
    for name, stays in (("slope", True), (mmcore.get_penalty("fused", sparsity=0.0), False)):
        whole = CoupledTerm(mmcore.get_penalty(name), 1, np.ones(5), np.ones(5), np.zeros(6))
        part, step = whole.take(some), whole.proximal_step(at, gradient, 1.0)
        assert part.value(gradient[some]) == whole.value(gradient)
        found = part.proximal_step(at[some], gradient[some], 1.0)
        assert_allclose(found[1:], step[some[1:]] if stays else np.nan)
