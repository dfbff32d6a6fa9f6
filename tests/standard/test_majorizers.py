import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.oracle import SLOPES, Oracle
from tests.support.plugins import Cauchy
from tests.support.problems import extras, make

MAJORIZERS = ["newton", "mist", "mist_nested", "poisson_separable", "lqa", "perturbed_lqa", "lla"]


def loss_for(majorizer):
    return "poisson" if majorizer == "poisson_separable" else "logistic"


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("accelerator", [None, "squarem", "anderson"])
@pytest.mark.parametrize("majorizer", MAJORIZERS)
def test_each_takes_every_feature_and_accelerator(majorizer, accelerator, store):
    X, y = make(loss := loss_for(majorizer), density=0.5)
    X[0] = 0
    options = {"lam": 0.05, "loss": loss, "l1_ratio": 0.7, "tol": 1e-7, **extras(80, 6)}
    fit = mmcore.fit(store(X), y, majorizer=majorizer, accelerator=accelerator, **options)
    assert_allclose(fit.coef, mmcore.fit(X, y, **options).coef, atol=1e-5)
    assert np.diff(fit.trace.objective).max() <= 1e-13


@pytest.mark.parametrize("penalty", ["scad", "mcp", "capped_l1", "log", "geman"])
@pytest.mark.parametrize("majorizer", MAJORIZERS)
def test_each_ends_at_a_stationary_point_of_a_concave_penalty(majorizer, penalty):
    X, y = make(loss := loss_for(majorizer))
    fit = mmcore.fit(X, y, lam=0.07, loss=loss, penalty=penalty, majorizer=majorizer)
    assert Oracle(X, y, loss=loss, penalty=penalty).violation(fit) < 2e-6


def test_a_step_of_mist_is_one_soft_thresholding_pass():
    X, y = make()
    X, start = (X - X.mean(axis=0)) / X.std(axis=0), np.linspace(-1, 1, 6)
    options = {"majorizer": "mist", "accelerator": None, "max_iter": 1, "penalty": "scad"}
    with pytest.warns(mmcore.ConvergenceWarning):
        fit = mmcore.fit(X, y, lam=0.2, init=start, **options)
    bound = np.linalg.eigvalsh(X.T @ X / 80)[-1]
    z = start + X.T @ (y - X @ start) / 80 / bound
    wanted = np.sign(z) * np.maximum(abs(z) - SLOPES["scad"](abs(start), 0.2) / bound, 0)
    assert_allclose(fit.coef, wanted, atol=1e-8)


def test_zero_absorbs_under_lqa_but_not_under_its_perturbed_form():
    X, y = make()
    options = {"lam": 0.05, "init": [0, 1, 1, 1, 1, 1]}
    with pytest.warns(mmcore.ConvergenceWarning, match="stalled"):
        assert mmcore.fit(X, y, majorizer="lqa", **options).coef[0] == 0
    fit = mmcore.fit(X, y, majorizer="perturbed_lqa", **options)
    assert_allclose(fit.coef, mmcore.fit(X, y, lam=0.05).coef, atol=1e-5)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox"])
def test_k_step_estimates_are_weighted_lassos(loss, steps):
    X, y = make(loss)
    options = {"loss": loss, "standardize": False, "tol": 1e-10}
    coef = mmcore.fit(X, y, lam=0, **options).coef
    for _ in range(steps):
        slopes = SLOPES["scad"](abs(coef), 0.12)
        coef = mmcore.fit(X, y, lam=1, penalty_factor=slopes, **options).coef
    fit = mmcore.fit(X, y, lam=0.12, penalty="scad", lla_steps=steps, **options)
    assert_allclose(fit.coef, coef, atol=1e-8)
    assert f"weighted-L1 problem that defines the {steps}-step" in str(fit.certificate)


def test_the_separable_majorizer_needs_a_form_not_a_name_and_survives_huge_predictors():
    X, y = make("gamma")
    options = {"lam": 0.05, "loss": "gamma", "offset": np.full(80, 600.0)}
    fit = mmcore.fit(X, y, majorizer="poisson_separable", init=np.full(6, 8.0), **options)
    assert_allclose(fit.coef, mmcore.fit(X, y, **options).coef, atol=1e-5)


@pytest.mark.parametrize(
    ("majorizer", "options", "reason"),
    [
        ("mist", {"loss": Cauchy()}, "needs a loss with a global curvature_bound"),
        ("poisson_separable", {}, "needs a loss with an exponential_form"),
        ("perturbed_lqa", {"penalty": "bridge"}, "needs a penalty with a finite slope"),
        ("lqa", {"loss": "quantile"}, "does not support kinks"),
    ],
)
def test_a_refusal_gives_the_need_and_the_alternatives(majorizer, options, reason):
    with pytest.raises(ValueError, match=f"{reason}.*these would do: newton, lla"):
        mmcore.fit(*make(), lam=0.1, majorizer=majorizer, **options)


def test_a_feature_that_is_not_declared_is_refused():
    class Plain(type(mmcore.get_majorizer("mist"))):
        supports = frozenset()

    X, y = make()
    assert mmcore.fit(X, y, lam=0.1, majorizer=Plain()).certificate.converged
    with pytest.raises(ValueError, match="does not support offset"):
        mmcore.fit(X, y, lam=0.1, majorizer=Plain(), offset=y / 2)


def test_a_bound_that_is_too_low_is_a_descent_error_that_names_the_plugins():
    class Hopeful(type(mmcore.get_loss("huber"))):
        curvature_bound = 0.05

    with pytest.raises(mmcore.DescentError, match=r"'mist'.*'Hopeful'.*iteration 1"):
        mmcore.fit(*make(), lam=0.1, loss=Hopeful(), majorizer="mist")
