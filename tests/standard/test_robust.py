import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.linear_model import QuantileRegressor

import mmcore
from tests.support.problems import make


@pytest.mark.parametrize("q", [0.1, 0.5, 0.8])
@pytest.mark.parametrize(("n", "p", "rounded"), [(80, 6, False), (80, 6, True), (30, 90, False)])
def test_quantile_fits_are_exact(q, n, p, rounded):
    X, y = make(n=n, p=p)
    X, y = (X.round(), y.round()) if rounded else (X, y)
    path = mmcore.fit_path(X, y, loss=mmcore.get_loss("quantile", q=q), standardize=False, n_lams=5)
    for fit in path:
        peer = QuantileRegressor(quantile=q, alpha=fit.lam).fit(X, y)
        r = y - peer.predict(X)
        best = np.mean(r * (q - (r < 0))) + fit.lam * abs(peer.coef_).sum()
        assert fit.objective == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
@pytest.mark.parametrize("loss", ["quantile", "huber", "gaussian"])
def test_data_with_no_residual(loss, penalty):
    X, truth = make()[0], np.array([2.0, -1.0, 0, 0, 0, 3.0])
    lam = 0.0 if penalty == "lasso" else 0.05
    fit = mmcore.fit(X, 1 + X @ truth, lam=lam, loss=loss, penalty=penalty, tol=1e-9)
    assert_allclose([fit.intercept, *fit.coef], [1, *truth], atol=1e-8)


@pytest.mark.parametrize("name", ["gaussian", "huber", "quantile", "gamma"])
def test_likelihoods_integrate_to_one(name):
    def density(y):
        return np.exp(mmcore.get_loss(name).log_likelihood(np.array([y]), np.ones(1), 0.6))[0]

    total = integrate.quad(density, 0 if name == "gamma" else -60, 90, points=[1], limit=200)[0]
    assert total == pytest.approx(1, abs=1e-6)
