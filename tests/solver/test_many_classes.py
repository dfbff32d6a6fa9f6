"""Tall problems with many classes, whose Hessian is only multiplied, in single precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import mmcore
from mmcore.design import dense, picked
from mmcore.kernels import softmax_product
from mmcore_standard.majorizers.newton import Newton, curvature, face


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize(("n", "p", "K"), [(1, 1, 2), (77, 5, 3), (1003, 31, 7), (200, 3000, 4)])
def test_the_product_is_that_of_numpy(n, p, K, size, order):
    rng = np.random.default_rng(0)
    X, columns = np.array(rng.normal(size=(n, p + 2)), order=order), rng.permutation(p + 2)[:p]
    (scale, center), weights = rng.normal(size=(2, p)), rng.random(n) / size
    chances, V = rng.dirichlet(np.ones(K), n), size * rng.normal(size=(p, K))
    U = (Z := X[:, columns] * scale - center) @ V
    expected = Z.T @ (weights[:, None] * chances * (U - np.vecdot(chances, U)[:, None]))
    found = softmax_product(X, columns, scale, center, weights, chances, V)
    assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def classes(n=1300, p=45, K=8):
    """Return correlated columns, and classes of which some are far rarer than others."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.uniform(0.5, 2, p) + 1
    eta = X[:, ::5] @ rng.normal(0, 0.3, (len(X[0, ::5]), K)) - np.linspace(0, 3, K)
    return X, (eta - eta.mean(axis=0) - np.linspace(0, 3, K) + rng.gumbel(size=(n, K))).argmax(1)


def violation(fit, X, y, weights, group=1, group_ratio=1.0, lower=-np.inf):
    """Return the length of a proximal gradient step."""
    R = (softmax(X @ fit.coef.T + fit.intercept, axis=1) - np.eye(y.max() + 1)[y]).T * weights
    z = (fit.coef - R @ X / weights.sum()).T.reshape(X.shape[1] // group, -1)
    z = np.maximum(np.sign(z) * (abs(z) - fit.lam * (1 - group_ratio)).clip(0), lower)
    norms = np.linalg.norm(z, axis=1, keepdims=True) + 1e-300
    z *= (1 - fit.lam * group_ratio * z.shape[1] ** 0.5 / norms).clip(0)
    return max(abs(z.ravel() - fit.coef.T.ravel()).max(), abs(R.sum(axis=1)).max() / weights.sum())


@pytest.fixture
def products(monkeypatch):
    """The rows of X in each product. These problems are treated as far taller ones would be."""
    rows = []
    monkeypatch.setattr(curvature, "_FEW_ROWS", 0)
    monkeypatch.setattr(
        dense, "softmax_product", lambda X, *rest: rows.append(len(X)) or softmax_product(X, *rest)
    )
    return rows


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({}, {}),
        ({"groups": np.arange(45) // 3}, {"group": 3}),
        ({"group_ratio": 0.5}, {"group_ratio": 0.5}),
        ({"bounds": (0, np.inf)}, {"lower": 0.0}),
    ],
)
def test_a_fit_is_stationary(options, shape, order, products):
    (X, y), weights = classes(), 1.0 * (np.arange(1300) % 4)
    options = options | {"loss": "multinomial", "standardize": False, "tol": 1e-10}
    fit = mmcore.fit(np.array(X, order=order), y, lam=0.001, sample_weight=weights, **options)
    assert fit.certificate.converged
    assert products
    assert violation(fit, X, y, weights, **shape) < 1e-9


def test_a_preconditioner_that_fails_only_costs_time(products, monkeypatch):
    (X, y), options = classes(), {"loss": "multinomial", "lam": 0.001, "standardize": False}
    mmcore.fit(X, y, tol=1e-10, **options)
    usual = len(products)

    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(face.Face, "_as_if_kronecker", fail)
    assert violation(mmcore.fit(X, y, tol=1e-10, **options), X, y, np.ones(len(y))) < 1e-9
    assert len(products) - usual > 1.5 * usual


def test_folds_that_share_the_columns_score_as_copies_do(products, monkeypatch):
    X, y = classes(n=1800, p=40)
    options = {"loss": "multinomial", "lams": [0.03, 0.003, 0.0003], "cv": 4, "tol": 1e-9}
    expected = mmcore.tune(X, y, **options)
    assert min(products) < 1800
    products.clear()
    monkeypatch.setattr(picked, "CHUNK", 0)
    found = mmcore.tune(X, y, **options)
    assert set(products) == {1800}
    assert_allclose(found.scores, expected.scores, rtol=1e-7)


def test_the_intercepts_never_drift_together_until_they_lose_their_digits():
    rng, stepwise = np.random.default_rng(0), type("StepByStep", (Newton,), {})()
    X = rng.normal(size=(130, 600))
    y = (X[:, :8] @ rng.normal(0, 0.5, (8, 3)) + rng.gumbel(size=(130, 3))).argmax(axis=1)
    options = {"loss": "multinomial", "group_ratio": 0.0, "standardize": False, "tol": 1e-10}
    for fit in mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.2, majorizer=stepwise, **options):
        loss = -np.log(softmax(X @ fit.coef.T + fit.intercept, axis=1)[np.arange(130), y]).mean()
        assert fit.objective == pytest.approx(loss + fit.lam * abs(fit.coef).sum(), rel=1e-14)


def test_a_loss_that_is_a_softmax_only_at_first_is_found_out():
    class Capped(mmcore.MultiLoss):
        def value(self, y, eta):
            return logsumexp(eta, 1) - (y * eta).sum(1) + ((abs(eta) - 5).clip(0) ** 2).sum(1)

        def gradient(self, y, eta):
            return softmax(eta, 1) - y + 2 * np.sign(eta) * (abs(eta) - 5).clip(0)

    bound = Capped().bind(np.eye(3), np.ones(3))
    assert all(bound.hessian(np.arange(9.0) / 9).is_softmax for _ in range(22))
    assert not any([bound.hessian(np.arange(9.0)).is_softmax for _ in range(20)][5:])
