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


def test_the_summary_says_when_an_interval_is_not_for_the_true_slope():
    X, y = make(n=2000)
    for options, is_shrunk in [
        ({"lam": 0.1}, True),
        ({"lam": 0.1, "penalty": "mcp", "l1_ratio": 0.9}, True),
        ({"lam": 0.1, "groups": [0, 0, 0, 1, 1, 1]}, True),
        ({"lam": 0.08, "penalty": "mcp"}, False),
        ({"lam": 0.1, "relax": 1}, False),
        ({"lam": 0}, False),
    ]:
        text = mmcore.infer(mmcore.fit(X, y, **options), X, y).summary()
        assert ("not one for the true slope" in text) == ("debiased" in text) == is_shrunk


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "poisson", "cox"])
def test_clustered_errors_are_the_infinitesimal_jackknife(loss):
    X, y = make(loss, n=60, p=2)
    subjects, w = np.arange(60) % 8, 1.0 * (np.arange(60) % 5)

    def fit(weights):
        return mmcore.fit(X, y, lam=0, loss=loss, sample_weight=weights, tol=1e-12)

    nudges = [1e-4 * w * (subjects == k) for k in range(8)]
    moves = np.array([fit(w + nudge).coef - fit(w - nudge).coef for nudge in nudges]) / 2e-4
    found = mmcore.infer(fit(w), X, y, sample_weight=w, cluster=[f"s{k}" for k in subjects])
    assert_allclose(found.covariance, moves.T @ moves, rtol=1e-6)
    assert "each of 8 clusters" in found.summary()


@pytest.mark.parametrize(
    ("ties", "expected"),
    [
        ("efron", [0.07824314890, -0.03489599878, 0.03175935786]),
        ("breslow", [0.06303101874, -0.02701868375, 0.02650195238]),
    ],
)
def test_clustered_cox_errors_match_coxph(ties, expected):
    """The figures are from R's survival 3.8.12, with `weights`, `strata` and `cluster`."""
    (X, y), i = make("cox", n=60, p=2), np.arange(60)
    y[:, 0], rows = np.ceil(5 * y[:, 0]), {"sample_weight": 1 + i % 4 / 2, "strata": i % 2}
    fit = mmcore.fit(X, y, lam=0, loss=mmcore.get_loss("cox", ties=ties), tol=1e-10, **rows)
    found = mmcore.infer(fit, X, y, cluster=i // 3, **rows).covariance
    assert_allclose(found[np.triu_indices(2)], expected, rtol=1e-7)


def test_copies_of_a_row_in_one_cluster_count_once():
    X, y = make(n=60, p=2)
    twice = np.tile(X, (2, 1)), np.tile(y, 2)
    found = mmcore.infer(mmcore.fit(*twice, lam=0.1), *twice, cluster=np.arange(120) % 60)
    assert_allclose(found.covariance, mmcore.infer(mmcore.fit(X, y, lam=0.1), X, y).covariance)
