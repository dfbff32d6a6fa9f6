"""Paths on the sparse dummy columns of several factors, each of which sums to the intercept."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.kernels import Pieces, RoughSparseColumns, rough_sparse
from mmcore.solver.following.choice import groups as choice
from tests.support.oracle import Oracle

N, LEVELS = 900, np.tile([2, 5, 9, 20, 33], 6)
FACTORS = np.arange(len(LEVELS)).repeat(LEVELS)


def dummies(loss):
    rng = np.random.default_rng(0)
    codes = (LEVELS * rng.random((N, len(LEVELS))) ** 1.5).astype(int) + LEVELS.cumsum() - LEVELS
    X = sparse.csc_array((np.ones(codes.size), (np.indices(codes.shape)[0].ravel(), codes.ravel())))
    eta = X @ (rng.standard_normal((len(FACTORS), 5)) * (FACTORS % 4 == 0)[:, None]) / 3
    noisy = eta + rng.standard_normal(eta.shape)
    targets = {
        "gaussian": noisy[:, 0],
        "logistic": 1.0 * (noisy[:, 0] > 0.5),
        "poisson": rng.poisson(np.exp(eta[:, 0])),
        "multigaussian": noisy[:, :3],
        "multinomial": noisy.argmax(axis=1),
    }
    return X, targets[loss]


CASES = {
    "least squares": {"loss": "gaussian", "sample_weight": 1 + np.arange(N) % 3},
    "logistic": {"loss": "logistic", "penalty_factor": 1.0 * (FACTORS > 0)},
    "poisson": {"loss": "poisson", "offset": np.cos(np.arange(N)), "l1_ratio": 0.7},
    "mcp": {"loss": "gaussian", "penalty": "mcp"},
    "sparse groups": {"loss": "logistic", "group_ratio": 0.5},
    "bounds": {"loss": "gaussian", "bounds": (-0.1, 0.3)},
}


@pytest.mark.parametrize("case", CASES)
def test_a_few_sweeps_serve_each_lam(case, followed, monkeypatch):
    monkeypatch.setattr(rough_sparse.RoughSparseColumns, "most_sweeps", 30)
    monkeypatch.setattr(choice, "grams", lambda model: [])
    options = CASES[case] | {"groups": FACTORS}
    X, y = dummies(options["loss"])
    path = mmcore.fit_path(X, y, n_lams=30, lam_min_ratio=0.05, tol=1e-8, **options)
    oracle = Oracle(X, y, **options)
    assert sum(followed) == 29
    assert max(map(oracle.violation, path[::-4])) <= 1.01e-8 * oracle.divisor()


@pytest.mark.parametrize("loss", ["multigaussian", "multinomial"])
def test_several_outputs_are_centred_too(loss, followed, monkeypatch):
    monkeypatch.setattr(rough_sparse.RoughSparseColumns, "most_sweeps", 30)
    monkeypatch.setattr(choice, "grams", lambda model: [])
    (X, y), kept = dummies(loss), LEVELS[FACTORS] < 12
    options = {"loss": loss, "groups": FACTORS[kept], "tol": 1e-9}
    path = mmcore.fit_path(X[:150, kept], y[:150], n_lams=20, lam_min_ratio=0.2, **options)
    assert sum(followed) == 19
    expected = mmcore.fit(X[:150, kept].toarray(), y[:150], lam=path.lams[-1], **options)
    assert_allclose(path[-1].coef, expected.coef, atol=1e-6)


def test_the_means_of_long_columns_lose_no_digits():
    """Summed in single precision, a million equal weights would be far out."""
    n, ones = 10**6, np.ones((2, 1))
    system, is_set = RoughSparseColumns(n, 1, True), np.arange(n) % 5 < 2
    rows, counts = np.append(np.arange(n), is_set.nonzero()), np.array([n, is_set.sum()])
    pieces = Pieces(np.inf * ones, 0 * ones, 0 * ones)
    columns = np.ones(len(rows)), rows, counts, np.zeros(2)
    system.extend(columns, np.arange(3), np.ones(2), pieces, np.zeros(2), None)
    system.weigh(np.full(n, 1 / n))
    x = system.solve(np.zeros(2), np.zeros(2), np.array([1.0, 0.4]), 1.0, tol=1e-9)
    assert_allclose(x, [-1, 0], atol=1e-5)


def test_a_coarse_grid_is_solved_a_lam_at_a_time(followed):
    """Newton's steps on a sparse Gram matrix beat sweeping the lams in between."""
    path = mmcore.fit_path(*dummies("gaussian"), groups=FACTORS, n_lams=6, lam_min_ratio=0.05)
    assert followed == []
    assert all(each.converged for each in path.certificates)


def test_a_column_far_from_0_leaves_the_others_in_order(followed):
    """Such a column is centred in a copy of X, whose rows must still rise in each column."""
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((500, 200)) < 0.2)
    y, groups = X[:, :50].sum(axis=1) + rng.standard_normal(500), np.arange(200) // 10
    X[:, 0] = 1e4 + rng.standard_normal(500)
    path = mmcore.fit_path(sparse.csc_array(X), y, groups=groups, n_lams=50, lam_min_ratio=0.03)
    oracle = Oracle(X, y, groups=groups)
    assert sum(followed) == 49
    assert oracle.violation(path[-1]) <= 1.01e-6 * oracle.divisor()


@pytest.mark.parametrize("loss", ["gaussian", "logistic", "multigaussian", "multinomial", "cox"])
@pytest.mark.parametrize("p", [40, 200])
def test_orthonormal_groups_of_a_sparse_matrix_with_no_zeros(loss, p):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, p))
    Y = X[:, :3] + rng.standard_normal((50, 3))
    y = {
        "gaussian": Y[:, 0],
        "logistic": Y[:, 0] > 0,
        "multigaussian": Y,
        "multinomial": Y.argmax(axis=1),
        "cox": np.column_stack([np.exp(Y[:, 0]), Y[:, 1] > -1]),
    }[loss]
    options = {"loss": loss, "groups": np.arange(p) // 5, "standardize": "groups", "tol": 1e-9}
    options |= {"n_lams": 30, "lam_min_ratio": 0.1}
    found, expected = (mmcore.fit_path(each, y, **options) for each in (sparse.csc_array(X), X))
    assert_allclose(found.coefs, expected.coefs, atol=1e-6)
