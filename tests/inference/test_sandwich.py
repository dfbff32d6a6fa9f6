import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.oracle import SLOPES
from tests.support.problems import LOSSES, make, resolve, target
from tests.support.shared import arguments, other


@pytest.mark.parametrize(
    "name",
    ["hc0_gaussian", "hc0_logistic", "hc0_poisson", "cox_robust_se_breslow", "cox_robust_se_efron"],
)
def test_unpenalised_errors_match_r(name):
    case = other(name)
    X, y, options = arguments(case)
    found = mmcore.infer(mmcore.fit(X, y, tol=1e-10, **options), X, y, offset=options.get("offset"))
    assert_allclose(found.std_errors, case["coef_se"], rtol=1e-7)
    assert_allclose(found.intercept_std_error, case.get("intercept_se", np.nan), rtol=1e-7)


@pytest.mark.parametrize("method", ["fan_li", "hunter_li"])
@pytest.mark.parametrize("loss", ["gaussian", "logistic", "cox", "cauchy"])
def test_scad_with_strong_signals_has_the_errors_of_the_oracle(loss, method):
    X, y = make(loss, n=3000)
    options = resolve({"loss": loss, "tol": 1e-10})
    fit = mmcore.fit(X, y, lam=0.04, penalty="scad", **options)
    oracle = mmcore.infer(mmcore.fit(X[:, :3], y, lam=0, **options), X[:, :3], y)
    found = mmcore.infer(fit, sparse.csr_array(X), y, method=method)
    assert_allclose(found.std_errors, [*oracle.std_errors, np.nan, np.nan, np.nan], rtol=1e-7)
    assert_allclose(found.covariance, oracle.covariance, rtol=1e-6)


def test_fan_and_lis_formula_by_hand():
    X, y = make()
    fit = mmcore.fit(X, y, lam=0.1, penalty="scad", standardize=False)
    t, Z = abs(fit.coef[fit.coef != 0]), np.column_stack([np.ones(80), X[:, fit.coef != 0]])
    bread = np.linalg.inv(Z.T @ Z + 80 * np.diag([0, *SLOPES["scad"](t, 0.1) / t]))
    meat = 80 * np.cov(Z.T * (y - fit.predict(X)), ddof=0)
    assert_allclose(mmcore.infer(fit, X, y).covariance, (bread @ meat @ bread)[1:, 1:])


@pytest.mark.parametrize("loss", LOSSES)
def test_errors_match_the_spread_of_weighted_fits(loss):
    rng = np.random.default_rng(0)
    X, w, slopes, errors = rng.standard_normal((300, 1)), rng.uniform(0.5, 3, 300), [], []
    for _ in range(80):
        y = target(loss, X[:, 0] / 2, rng)
        fit = mmcore.fit(X, y, lam=0, loss=loss, sample_weight=w)
        slopes.append(fit.coef[0])
        errors.append(mmcore.infer(fit, X, y, sample_weight=w).std_errors[0])
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=3 / np.sqrt(2 * 80))


def test_intervals_and_the_summary():
    X, y = make("logistic", n=200)
    found = mmcore.infer(fit := mmcore.fit(X, y, lam=0.05, loss="logistic"), X, y)
    assert_allclose(found.intervals(0.9)[:, 1], fit.coef + 1.6448536 * found.std_errors)
    assert f"{np.exp(fit.coef[0]):.5g}" in found.summary()
    assert "odds ratio" in found.summary()
    assert "condition on the selected model" in found.summary()


def test_other_data_than_the_fits_is_refused():
    X, y = make()
    with pytest.raises(ValueError, match="pass the X, y, sample_weight"):
        mmcore.infer(mmcore.fit(X, y, lam=0.05, offset=X[:, 0] ** 2), X, y)
