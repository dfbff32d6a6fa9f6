import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import mmcore
from mmcore.mixture.shares import likeliest_proportions
from tests.support.mixtures import dense_and_sparse, two_lines
from tests.support.plugins import Cauchy, Exponential
from tests.support.problems import make
from tests.support.shared import arguments, other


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

    x = np.hstack([model.penalized_proportions[0], model.intercepts, *model.coefs, model.sigma])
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
    assert_allclose(model.predict(X, kind="components"), means)
    assert_allclose(model.log_densities(X, y), np.log(joint.sum(axis=1)))
    assert model.aic == pytest.approx(-2 * log_likelihood + 2 * (np.count_nonzero(model.coefs) + 3))
    assert_allclose([model.log_likelihood, model.bic], [log_likelihood, bic])
    assert model.icl == pytest.approx(bic + 2 * stats.entropy(shares, axis=1).sum())


@pytest.mark.parametrize("size_power", [0.5, 1])
def test_proportions_are_the_likeliest_given_the_components(size_power):
    X, y, first = dense_and_sparse(sigma=0.5, share=0.6)
    w = np.random.default_rng(1).uniform(0.5, 1.5, 200)
    options = {"size_power": size_power, "sample_weight": w, "n_components": 2, "lam": 0.03}
    model = mmcore.fit_mixture(X, y, n_starts=2, **options)
    means = model.intercepts + X @ model.coefs.T
    densities = stats.norm.pdf(y[:, None], means, model.sigma)
    best = optimize.minimize_scalar(
        lambda pi: -w @ np.log(densities @ [pi, 1 - pi]), bounds=(0, 1), options={"xatol": 1e-9}
    )
    assert_allclose(model.proportions, [best.x, 1 - best.x], atol=1e-6)
    assert model.log_likelihood == pytest.approx(-best.fun)
    assert model.proportions[0] == pytest.approx(np.average(first, weights=w), abs=0.02)
    assert model.penalized_proportions[0] < model.proportions[0] - 0.05
    assert_allclose(model.predict(X), means @ model.proportions)
    assert mmcore.fit_mixture(X, y, init=model, **options).certificate.n_iter == 0


def test_a_component_that_the_likelihood_has_no_use_for_gets_no_share():
    logs = stats.norm.logpdf(np.linspace(-1, 1, 50), [[0.0], [1.0], [-4.0]])
    found = likeliest_proportions(logs, np.full(50, 0.02), np.array([0.1, 0.5, 0.4]))
    assert_allclose(found, [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("lams", [[0.01, 0.2], [0.2, 0.0]])
@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_a_lam_for_each_component(penalty, lams, tmp_path):
    X, y, _ = dense_and_sparse(sigma=0.5)
    options = {"n_components": 2, "penalty": penalty, "standardize": False, "tol": 1e-9}
    model = mmcore.fit_mixture(X, y, lam=lams, n_starts=4, **options)
    dense = np.abs(model.coefs).sum(axis=1).argmax()
    assert (model.lam[dense], model.lam[1 - dense]) == (min(lams), max(lams))
    # At a stationary point, each component is a plain fit with its responsibilities for weights.
    pi, residuals = model.penalized_proportions, y[:, None] - model.predict(X, kind="components")
    joint = stats.norm.pdf(residuals / model.sigma) * pi
    for r, shares in enumerate(joint.T / joint.sum(axis=1)):
        pulls = X.T @ (shares * residuals[:, r]) / (200 * model.sigma * pi[r])
        sizes, rule = np.abs(model.coefs[r]) / model.sigma, mmcore.get_penalty(penalty)
        slopes = rule.derivative(sizes, model.lam[r]) if model.lam[r] else 0 * sizes
        assert_allclose(pulls[sizes > 0], (slopes * np.sign(model.coefs[r]))[sizes > 0], atol=1e-7)
        assert (np.abs(pulls) <= slopes + 1e-7).all()
    model.save(tmp_path / "model.json")
    loaded = mmcore.load(tmp_path / "model.json")
    assert loaded.summary() == model.summary()
    assert np.array_equal(loaded.penalized_proportions, pi)
    assert "(lam)" in model.summary()


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_stepping_all_components_at_once_agrees_with_the_majorizer(loss):
    X, y = two_lines(loss=loss)
    options = {"n_components": 2, "lam": 0.05, "l1_ratio": 0.8, "tol": 1e-9, "n_starts": 2}
    options |= {"loss": loss, "penalty": "scad", "standardize": False, "offset": X[:, 0] / 9}
    one_by_one = mmcore.fit_mixture(X, y, majorizer="newton", **options)
    assert_allclose(mmcore.fit_mixture(X, y, **options).coefs, one_by_one.coefs, atol=1e-7)


def test_a_penalty_that_knows_only_vectors():
    class Looping(Exponential):
        def value(self, t, lam):
            return lam * np.array([-math.expm1(-each) for each in t])

    options = {"n_components": 2, "lam": 0.05, "n_starts": 1}
    fits = [
        mmcore.fit_mixture(*two_lines(), penalty=p(), **options) for p in (Looping, Exponential)
    ]
    assert_allclose(fits[0].coefs, fits[1].coefs)


def test_a_few_rows_with_a_tiny_variance_are_called_spurious():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, (100, 1))
    y = np.where(np.arange(100) < 6, 0.01, 1) * rng.standard_normal(100) + 9 * (np.arange(100) < 6)
    with pytest.warns(UserWarning, match="component 2 may be spurious: it holds about 6 rows"):
        model = mmcore.fit_mixture(x, y, n_components=2, lam=0.0, variance="separate")
    assert "may be spurious" in model.summary()
    assert "spurious" not in mmcore.fit_mixture(x, y, n_components=2, lam=0.0).summary()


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
        ({"loss": "cox"}, "a log_likelihood for each row"),
        ({"lam": [0.1, 0.2, 0.3]}, "one for each of the 2 components"),
        ({"lam": [0.1, -1]}, "lam must be"),
        ({"fit_intercept": False, "penalty_factor": np.full(4, np.inf)}, "needs a coefficient"),
        ({"size_power": 2}, "size_power must be"),
        ({"variance": "free"}, "variance must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit_mixture(*two_lines(), **{"n_components": 2, "lam": 0.1} | options)
