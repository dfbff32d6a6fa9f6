import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmcore
from tests.support.mixtures import subgroups
from tests.support.problems import extras, make

LOSS = {"loss": "lognormal"}


def log_likelihoods(y, eta, sigma):
    times = stats.lognorm(sigma, scale=np.exp(eta))
    return np.where(y[:, 1], times.logpdf(y[:, 0]), times.logsf(y[:, 0]))


def test_lam_0_is_survreg():
    """The figures are from R's survival 3.8, with these weights and this offset."""
    X, y = make("cox", 80, 3)
    rows = {key: extras(80, 3)[key] for key in ("sample_weight", "offset")}
    wanted = [-0.263162530, -1.021157191, 0.452823182, -0.166700315]
    fit = mmcore.fit(X, y, lam=0, tol=1e-10, **LOSS, **rows)
    assert_allclose([fit.intercept, *fit.coef], wanted, atol=1e-8)
    robust = mmcore.infer(fit, X, y, **rows).std_errors
    assert_allclose(robust, [0.144710522, 0.203072995, 0.159797489], rtol=1e-6)
    one = mmcore.fit_mixture(X, y, n_components=1, lam=0, tol=1e-9, **LOSS, **rows)
    assert_allclose([*one.intercepts, *one.coefs[0]], wanted, atol=1e-8)
    assert_allclose([one.sigma, one.log_likelihood], [1.296122408, -138.243615925])
    errors = mmcore.infer_mixture(one, X, y, **rows).std_errors[0]
    assert_allclose(errors, [0.1043817137, 0.1158058543, 0.1148835514], rtol=1e-6)


@pytest.mark.parametrize("shape", [(80, 6), (30, 60)])
def test_with_no_censoring_it_is_least_squares_on_log_time(shape):
    X, z = make("gaussian", *shape)
    y, options = np.column_stack([np.exp(z), np.ones(len(z))]), {"n_lams": 8, "tol": 1e-9}
    path, wanted = mmcore.fit_path(X, y, **LOSS, **options), mmcore.fit_path(X, z, **options)
    assert_allclose(path.lams, wanted.lams)
    assert_allclose(path.coefs, wanted.coefs, atol=1e-6)


def test_the_unit_of_time_moves_only_the_intercept():
    X, y = make("cox")
    years, seconds = (mmcore.fit(X, y * [c, 1], lam=0.1, tol=1e-9, **LOSS) for c in (1, 3e7))
    assert_allclose(seconds.coef, years.coef, atol=1e-8)
    assert_allclose(seconds.predict(X), 3e7 * years.predict(X), rtol=1e-7)


def test_criteria_by_hand():
    X, y = make("cox")
    train, test, lams = np.arange(60), np.arange(60, 80), [3.0, 0.1, 0.0]

    def profile(rows):
        eta = mmcore.fit(X[rows], y[rows], lam=0.1, **LOSS).predict(X, kind="linear")
        best = optimize.minimize_scalar(
            lambda s: -log_likelihoods(y, eta, s)[rows].sum(),
            bounds=(0.1, 9),
            options={"xatol": 1e-9},
        )
        return log_likelihoods(y, eta, best.x)

    search = mmcore.tune(X, y, lams=lams, criterion="aic", **LOSS)
    size = np.count_nonzero(search.path.coefs[1]) + 2
    assert search.scores[1] == pytest.approx(-2 * profile(slice(None)).sum() + 2 * size)
    held_out = (profile(train) + y[:, 1] * np.log(y[:, 0]))[test].mean()
    scores = mmcore.tune(X, y, lams=lams, cv=[(train, test)], **LOSS).scores
    assert scores[1] == pytest.approx(-held_out, rel=1e-5)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([[0, 1], [1, 1], [2, 0]], "times must be positive"),
        ([[1, 0], [2, 0], [3, 0]], "no events"),
        ([[0, 1, 1], [0, 2, 1], [0, 3, 0]], "for intervals, use cox"),
        ([1, 2, 3], r"columns \(time, event\)"),
    ],
)
def test_bad_targets(y, message):
    with pytest.raises(ValueError, match=message):
        mmcore.fit([[0.0], [1.0], [3.0]], y, lam=0.1, **LOSS)


def test_a_search_recovers_two_subgroups_and_their_features():
    X, y, labels = subgroups(np.random.default_rng(0))
    options = {"penalty": "mcp", "n_starts": 4, "n_lams": 6}
    best = mmcore.tune_mixture(X, y, n_components=[1, 2], **LOSS, **options).best
    assert 1 - y[:, 1].mean() == pytest.approx(0.3, abs=0.04)
    assert [np.flatnonzero(row).tolist() for row in best.coefs] == [[0, 1], [2, 3]]
    assert np.mean(best.responsibilities(X, y).argmax(axis=1) == labels) > 0.8
    assert best.sigma == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("variance", ["common", "separate"])
def test_a_mixture_is_a_local_minimum_and_predicts_survival(variance, tmp_path):
    X, y, _ = subgroups(np.random.default_rng(1), 200, 4)
    options = {"variance": variance, "standardize": False, "tol": 1e-8, "n_starts": 2}
    model = mmcore.fit_mixture(X, y, n_components=2, lam=0.05, **LOSS, **options)

    def objective(x):
        pi, B = np.array([x[0], 1 - x[0]]), x[3:11].reshape(2, 4)
        parts = zip(x[1:3, None] + B @ X.T, x[11:] * [1, 1], strict=True)
        densities = pi @ np.exp([log_likelihoods(y, *part) for part in parts])
        return 0.05 * pi @ np.abs(B).sum(axis=1) - np.log(densities).mean()

    x = np.hstack([model.penalized_proportions[0], model.intercepts, *model.coefs, model.sigma])
    steps = 1e-6 * np.vstack([np.eye(len(x)), -np.eye(len(x))])
    assert model.objective == pytest.approx(objective(x), rel=1e-12)
    assert min(objective(x + step) for step in steps) > model.objective - 1e-13
    model.save(tmp_path / "model.json")
    curves = mmcore.load(tmp_path / "model.json").predict_survival(X, [0, 2, 9])
    times = stats.lognorm(model.sigma, scale=model.predict(X, kind="components"))
    assert_allclose(curves.T, [times.sf(t) @ model.proportions for t in (0, 2, 9)])
    assert_allclose(model.log_densities(X[:1], [[2, 0]]), np.log(curves[0, 1]))
