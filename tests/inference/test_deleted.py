import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from tests.support.problems import extras, make


@pytest.mark.parametrize("tau", [1e-8, 1.0])
def test_the_sandwich_of_hunter_and_li_by_hand(tau):
    X, y = make("logistic", 200)
    X, given = X * [1, 2, 1, 0.1, 1, 3] + 1, extras(200, 6)
    rows = {key: given[key] for key in ("sample_weight", "offset")}
    fit = mmcore.fit(X, y, lam=0.07, loss="logistic", penalty="scad", standardize=False, **rows)
    Z, mu, t = np.column_stack([np.ones(200), X]), fit.predict(X, rows["offset"]), abs(fit.coef)
    w = rows["sample_weight"] / rows["sample_weight"].sum()
    epsilon = tau * t[t > 0].min() / (2 * 200 * 0.07)
    weights = np.clip((3.7 * 0.07 - t) / 2.7, 0, 0.07) / (epsilon + t)
    inverse = np.linalg.inv((Z.T * (w * mu * (1 - mu))) @ Z + np.diag([0, *weights]))
    scores = (mu - y)[:, None] * Z
    scores = w[:, None] * (scores - w @ scores)
    wanted = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))[1:]
    assert 0 < np.count_nonzero(t) < 6
    for form in X, sparse.csc_array(X):
        found = mmcore.deleted_std_errors(fit, form, y, tau=tau, **rows)
        assert_allclose(found, np.where(t > 0, np.nan, wanted), rtol=1e-6)


@pytest.mark.parametrize("loss", ["cox", "quantile"])
def test_errors_follow_the_units_and_skip_features_that_were_left_out(loss):
    X, y = make(loss)
    options = {"lam": 0.1, "loss": loss, "penalty_factor": [1, 1, 1, 1, 1, np.inf], "tol": 1e-9}
    fits = [(mmcore.fit(each, y, **options), each) for each in (X, 10 * X)]
    first, second = (mmcore.deleted_std_errors(*pair, y) for pair in fits)
    assert np.array_equal(first > 0, (fits[0][0].coef == 0) & (np.arange(6) < 5))
    assert_allclose(second, first / 10, rtol=1e-4)


def test_refusals():
    X, y = make()
    wide = make(n=20, p=30)
    cases = [
        (mmcore.fit(X, y, lam=0.3), X, y + X[:, 0], "pass the same X"),
        (mmcore.fit(X, y, lam=0.3, penalty="bridge"), X, y, "finite slope at 0"),
        (mmcore.fit(*wide, lam=0.3), *wide, "more rows than features"),
    ]
    for *arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            mmcore.deleted_std_errors(*arguments)
