"""Rounding and folds decide nothing."""

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneOut, PredefinedSplit

import mmcore
from mmcore.contracts import as_survival

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 3.2e7])
def test_times_that_differ_by_rounding_are_tied(unit):
    x, one = RNG.standard_normal((150, 1)), np.ones(150)
    steps = np.minimum(np.ceil(3 * RNG.exponential(np.exp(-x[:, 0]))), 6).astype(int)
    entry = RNG.integers(200, 700, 150) / 10
    i, j = np.repeat(np.arange(150), steps), np.concatenate([np.arange(k) for k in steps])
    subtracted = np.column_stack([unit * (np.round(entry + steps / 10, 1) - entry), one])
    split = np.column_stack([unit * j / 10, unit * (j / 10 + 0.1), j == steps[i] - 1])
    exact = mmcore.fit(x, whole := np.column_stack([steps, one]), lam=0, loss="cox")
    for X, y in (x, subtracted), (x[i], split):
        fit = mmcore.fit(X, y, lam=0, loss="cox")
        np.testing.assert_allclose(fit.coef, exact.coef, rtol=1e-5)
        curves = fit.predict_survival(x, [0.3 * unit]), exact.predict_survival(x, [3])
        np.testing.assert_allclose(*curves, atol=1e-5)
    assert mmcore.concordance(subtracted, x[:, 0]) == mmcore.concordance(whole, x[:, 0])


@pytest.mark.parametrize("times", [np.geomspace(1e-9, 1e9, 200), 1.7e9 + np.arange(200)])
def test_times_that_really_differ_stay_apart(times):
    assert (as_survival(np.column_stack([times, np.ones(200)]))[:, 0] == times).all()


def test_no_interval_shrinks_to_nothing():
    y = as_survival(np.array([[0.3, 0.1 + 0.2, 1], [0, 1, 1]]))
    assert (y[:, 1] > y[:, 0]).all()


@pytest.mark.parametrize("loss", ["gehan", "quantile", mmcore.get_loss("quantile", q=0.8)], ids=str)
def test_errors_and_gcv_under_a_kink_ignore_the_order_of_rows(loss):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((61, 4))
    y = mmcore.get_loss(loss).sample(rng, X[:, 0] - X[:, 1])
    found = []
    for rows in (rng.permutation(61) for _ in range(4)):
        tuning = mmcore.tune(X[rows], y[rows], loss=loss, lams=[0.01], criterion="gcv")
        found.append([*mmcore.infer(tuning.best, X[rows], y[rows]).std_errors, *tuning.scores])
    np.testing.assert_allclose(found, [found[0]] * 4, rtol=1e-5)


def test_the_count_of_events_stays_out_of_a_cox_standard_error():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((400, 10))
    death, dropout = rng.exponential(np.exp(-X[:, :3].sum(1) / 2)), rng.exponential(0.6, 400)
    y = np.column_stack([np.minimum(death, dropout), death <= dropout])
    lopsided = np.where(y[:, 1] * (rng.random(400) < 0.3), 0, np.arange(400) % 10)
    even, own = (
        mmcore.tune(X, y, loss="cox", criterion="cv_1se", cv=cv, n_lams=20)
        for cv in (10, PredefinedSplit(lopsided))
    )
    assert own.std_errors[10] < 2 * even.std_errors[10] < own.fold_scores[:, 10].std() / 3
    assert own.best.coef[:3].all()
    weights = np.bincount(lopsided)
    np.testing.assert_allclose(own.scores, np.average(own.fold_scores, axis=0, weights=weights))


def test_a_gehan_fold_with_no_pair_is_scored_against_the_training_rows():
    rng, loss = np.random.default_rng(3), mmcore.get_loss("gehan", bandwidth=1e-3)
    X = rng.standard_normal((12, 2))
    y = loss.sample(rng, 2 * X[:, 0])
    scores = mmcore.tune(X, y, loss=loss, lams=[0.05], cv=LeaveOneOut()).fold_scores[:, 0]
    for row in range(3):
        rest = np.arange(12) != row
        e = np.log(y[:, 0]) - X @ mmcore.fit(X[rest], y[rest], lam=0.05, loss=loss).coef
        pairs = y[:, 1:] * np.maximum(e - e[:, None], 0)
        assert scores[row] == pytest.approx((pairs[row] + pairs[:, row]).sum() / 23, abs=1e-4)


@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic", "gcv"])
def test_weights_that_cannot_be_frequencies_warn(criterion):
    X = RNG.standard_normal((60, 3))
    options = {"y": X[:, 0] + RNG.standard_normal(60), "lams": [0.1], "criterion": criterion}
    for weights in np.full(60, 1 / 60), np.linspace(100, 900, 60):
        with pytest.warns(UserWarning, match="sample_weight as frequencies"):
            mmcore.tune(X, sample_weight=weights, **options)
    for weights in np.arange(60) * 50, np.linspace(0.5, 1.5, 60):
        mmcore.tune(X, sample_weight=weights, **options)


def test_gcv_keeps_no_more_slopes_than_half_the_rows():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 150))
    tuning = mmcore.tune(X, X[:, 0] - X[:, 1] + rng.standard_normal(100), criterion="gcv")
    sizes = np.count_nonzero(tuning.path.coefs, axis=1) + 1
    assert (np.isinf(tuning.scores) == (sizes > 50)).all()
