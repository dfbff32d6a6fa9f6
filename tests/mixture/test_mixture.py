import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mmcore
from tests.support.plugins import Cauchy, Exponential
from tests.support.problems import make
from tests.support.shared import arguments, other


def two_lines(n=200, p=4, seed=0, loss="gaussian"):
    rng = np.random.default_rng(seed)
    X, first = rng.standard_normal((n, p)), rng.random(n) < 0.6
    eta = np.where(first, 1 + 3 * X[:, 0] + 2 * X[:, 1], -1 - 3 * X[:, 2] + 2 * X[:, 3])
    return X, rng.poisson(np.exp(2 + eta / 4)) if loss == "poisson" else rng.normal(eta, 0.5)


@pytest.mark.parametrize("size_power", [0, 0.5, 1])
@pytest.mark.parametrize("variance", ["common", "separate"])
@pytest.mark.parametrize("penalty", ["lasso", "mcp", Exponential()])
def test_the_fit_is_a_local_minimum_of_the_documented_objective(penalty, variance, size_power):
    X, y = two_lines()
    w, rule = np.random.default_rng(1).uniform(0.5, 2, 200), mmcore.get_penalty(penalty)
    options = {"penalty": rule, "variance": variance, "size_power": size_power, "n_starts": 4}
    model = mmcore.fit_mixture(
        X, y, n_components=2, lam=0.08, sample_weight=w, standardize=False, tol=1e-8, **options
    )

    def objective(x):
        pi, a, B, sigma = np.array([x[0], 1 - x[0]]), x[1:3], x[3:11].reshape(2, 4), x[11:] * [1, 1]
        logs = np.log(stats.norm.pdf(y[:, None], a + X @ B.T, sigma) @ pi)
        costs = rule.value(abs(B) / sigma[:, None], 0.08).sum(axis=1)
        return pi**size_power @ costs - np.average(logs, weights=w)

    x = np.hstack([model.proportions[0], model.intercepts, *model.coefs, model.sigma])
    steps = 1e-6 * np.vstack([np.eye(len(x)), -np.eye(len(x))])
    assert model.objective == pytest.approx(objective(x), rel=1e-12)
    assert min(objective(x + step) for step in steps) > model.objective - 1e-13
    assert np.diff(model.trace.objective).max() <= 1e-12
    assert model.proportions[0] > model.proportions[1]


def test_likelihood_criteria_and_predictions_by_hand():
    X, y = two_lines(loss="poisson")
    model = mmcore.fit_mixture(X, y, n_components=2, lam=0.3, loss="poisson")
    means = np.exp(model.intercepts + X @ model.coefs.T)
    joint = stats.poisson.pmf(y[:, None], means) * model.proportions
    shares, log_likelihood = joint / joint.sum(axis=1)[:, None], np.log(joint.sum(axis=1)).sum()
    bic = -2 * log_likelihood + (np.count_nonzero(model.coefs) + 3) * np.log(200)
    assert_allclose(model.coefs, [[0.75, 0.5, 0, 0], [0, 0, -0.75, 0.5]], atol=0.15)
    assert_allclose(model.responsibilities(X, y), shares, atol=1e-12)
    assert_allclose(model.predict(X), means @ model.proportions)
    assert_allclose([model.log_likelihood, model.bic], [log_likelihood, bic])
    assert model.icl == pytest.approx(bic + 2 * stats.entropy(shares, axis=1).sum())


def test_ozone_reaches_the_best_known_maximum():
    case = other("ozone_mixture")
    model = mmcore.fit_mixture(*arguments(case)[:2], n_components=2, lam=0, tol=1e-8)
    assert_allclose([model.log_likelihood, model.bic], [case["loglik"], case["bic"]], rtol=1e-9)
    assert_allclose(model.coefs, case["coefs"], atol=1e-5)


def test_one_component_is_a_plain_fit_at_lam_times_sigma():
    X, y = make()
    model = mmcore.fit_mixture(X, y, n_components=1, lam=0.1, tol=1e-9)
    assert_allclose(model.coefs[0], mmcore.fit(X, y, lam=0.1 * model.sigma).coef, atol=1e-7)


def test_storage_jobs_acceleration_and_units_change_nothing():
    X, y = two_lines()
    options = {"n_components": 2, "lam": 0.05, "tol": 1e-9, "n_starts": 4}
    coefs = mmcore.fit_mixture(X, y, **options).coefs
    assert_allclose(mmcore.fit_mixture(sparse.csr_array(X), y, **options).coefs, coefs, atol=1e-7)
    assert_allclose(mmcore.fit_mixture(X, y, n_jobs=2, **options).coefs, coefs, atol=1e-12)
    assert_allclose(mmcore.fit_mixture(X, y, accelerator=None, **options).coefs, coefs, atol=1e-7)
    assert_allclose(mmcore.fit_mixture(X, 1e6 * y, **options).coefs / 1e6, coefs, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"penalty_factor": mmcore.adaptive()}, {"penalty": "bridge"}, {"loss": "huber"}]
)
def test_other_penalties_and_losses_find_the_lines(options):
    model = mmcore.fit_mixture(*two_lines(), n_components=2, lam=0.03, n_starts=4, **options)
    assert_allclose(model.coefs, [[3, 2, 0, 0], [0, 0, -3, 2]], atol=0.25)


def test_two_sparse_components_from_more_features_than_rows():
    X, y = two_lines(p=300)
    tuning = mmcore.tune_mixture(X, y, n_components=[1, 2], penalty="mcp", criterion="ebic")
    assert [np.flatnonzero(row).tolist() for row in tuning.best.coefs] == [[0, 1], [2, 3]]
    assert {row.n_components for row in tuning.table} == {1, 2}
    assert tuning.best.ebic == min(row.score for row in tuning.table)


@pytest.mark.parametrize("variance", ["common", "separate"])
@pytest.mark.parametrize("outlier", [0.0, 1e4])
def test_one_line_with_five_components(variance, outlier):
    x = np.linspace(0, 1, 30)[:, None]
    y = 2 * x[:, 0] + np.random.default_rng(0).normal(0, 0.05, 30) + outlier * (x[:, 0] == 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = mmcore.fit_mixture(x, y, n_components=5, lam=0.05, variance=variance, n_starts=4)
    assert np.isfinite([*model.coefs.ravel(), model.log_likelihood]).all()
    assert np.min(model.sigma) > 1e-4
    assert len(model.proportions) + model.n_dropped == 5
    assert any("dropped" in str(each.message) for each in caught) == (model.n_dropped > 0)


def test_an_exact_line_is_no_degenerate_winner():
    x = np.linspace(0, 1, 30)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = mmcore.fit_mixture(x, 2 * x[:, 0], n_components=5, lam=0.0, n_starts=2)
    assert (model.n_dropped, model.certificate.status) == (4, "unbounded")
    assert_allclose(model.coefs, [[2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 150}, "200 rows can carry at most"),
        ({"loss": Cauchy()}, "give it a method log_likelihood"),
        ({"size_power": 2}, "size_power must be"),
        ({"variance": "free"}, "variance must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit_mixture(*two_lines(), **{"n_components": 2, "lam": 0.1} | options)
