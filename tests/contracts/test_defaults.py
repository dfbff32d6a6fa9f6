"""A plugin with two methods gets everything else by default."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.oracle import Oracle, partial_likelihood
from tests.support.plugins import Cauchy, Exponential
from tests.support.problems import LOSSES, PENALTIES, extras, fit_at, make

PAIRS = [("cauchy", each) for each in [*PENALTIES, "exponential"]]
PAIRS += [(each, "exponential") for each in LOSSES]


def bare_loss(name):
    full = mmcore.get_loss(name)
    methods = {key: staticmethod(getattr(full, key)) for key in ("value", "gradient")}
    return type("Bare", (mmcore.Loss,), methods)()


def bare_penalty(name):
    full = mmcore.get_penalty(name)
    methods = {key: staticmethod(getattr(full, key)) for key in ("value", "derivative")}
    return type("Bare", (mmcore.Penalty,), methods)()


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("loss", "penalty"), PAIRS)
def test_the_two_method_plugins_work_with_every_built_in(loss, penalty, store):
    X, y = make(loss, n=50, density=0.6)
    options = {"loss": loss, "penalty": penalty, **extras(*X.shape)}
    fit, oracle = fit_at(store(X), y, 0.2, tol=1e-8, **options), Oracle(X, y, **options)
    assert np.count_nonzero(fit.coef) > 1
    assert oracle.violation(fit) < 1e-7
    assert fit.objective == pytest.approx(oracle.objective(fit), rel=1e-9)


@pytest.mark.parametrize("accelerator", [None, "squarem", "anderson"])
@pytest.mark.parametrize("majorizer", ["newton", "lla", "perturbed_lqa"])
def test_and_with_every_method_that_needs_no_more(majorizer, accelerator):
    X, y = make()
    options = {"loss": Cauchy(), "penalty": Exponential(), "majorizer": majorizer}
    fit = mmcore.fit(X, y, lam=0.05, accelerator=accelerator, **options)
    assert Oracle(X, y, loss="cauchy", penalty="exponential").violation(fit) < 1e-6


@pytest.mark.parametrize("name", LOSSES[:6])
def test_a_loss_stripped_to_two_methods_gives_the_same_path(name):
    X, y = make(name)
    full, bare = (
        mmcore.fit_path(X, y, loss=loss, n_lams=5, tol=1e-9) for loss in (name, bare_loss(name))
    )
    assert_allclose(bare.objectives, full.objectives, rtol=1e-8)


@pytest.mark.parametrize("step", [0.1, 1.0, 2.7, 3.0, 10.0])
@pytest.mark.parametrize("name", PENALTIES)
def test_thresholds_beat_a_brute_force_grid(name, step):
    penalty, z = mmcore.get_penalty(name), np.linspace(-9, 9, 145)

    def cost(b):
        return (b - z) ** 2 / 2 + step * penalty.value(abs(b), 1.3)

    least = cost(np.linspace(0, 1, 4001)[:, None] * z).min(axis=0)
    for rule in (penalty, bare_penalty(name)):
        assert (cost(rule.threshold(z, 1.3, step)) <= least + 1e-12).all()


def test_a_coupled_loss_needs_only_a_value_and_a_gradient():
    class Bound(mmcore.BoundLoss):
        def __init__(self, y, w):
            self.y, self.w = y, w

        def value(self, eta):
            return partial_likelihood(self.y, eta, self.w)

        def gradient(self, eta):
            return np.imag([self.value(eta + 1e-20j * e) for e in np.eye(len(eta))]) * 1e20

    class Slow(mmcore.CoupledLoss):
        has_intercept = False

        def encode_target(self, y):
            return mmcore.contracts.as_survival(y), None

        def bind(self, y, weights, strata=None):
            return Bound(y, weights)

    X, y = make("cox", n=14, p=2)
    ours, theirs = (mmcore.fit(X, y, lam=0.05, loss=each, tol=1e-8) for each in (Slow(), "cox"))
    assert_allclose(ours.coef, theirs.coef, atol=1e-7)


def test_a_loss_that_returns_a_total_is_told_so():
    class Total(Cauchy):
        def value(self, y, eta):
            return super().value(y, eta).sum()

    with pytest.raises(ValueError, match=r"Total\.value must return one entry for each"):
        mmcore.fit(*make(), lam=0.1, loss=Total())
