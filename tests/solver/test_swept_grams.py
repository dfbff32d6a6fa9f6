"""Least squares with groups or several outputs, followed by sweeps on the members' Gram matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mmcore
from mmcore.solver.following.choice import groups as choice
from mmcore.solver.following.swept import Swept, SweptGram
from tests.support.oracle import Oracle

N, P = 400, 180
GROUPS = np.arange(P).repeat(1 + np.arange(P) % 11)[:P]


def data(n=N, p=P, outputs=1):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 3)) @ rng.random((3, p))
    X = X * rng.uniform(0.5, 3, p) * (rng.random((n, p)) < 0.7)
    Y = X[:, :40:3] @ rng.standard_normal((14, outputs)) + 3 * rng.standard_normal((n, outputs))
    return X, Y.squeeze()


CASES = {
    "plain": {},
    "weights": {"sample_weight": 1.0 * (np.arange(N) % 4), "offset": np.cos(np.arange(N))},
    "own units": {"standardize": False, "fit_intercept": False},
    "free": {"penalty_factor": 1.0 * (GROUPS > 1), "l1_ratio": 0.6},
    "sparse groups": {"group_ratio": 0.5, "bounds": (-0.2, np.inf)},
    "mcp": {"penalty": "mcp"},
    "log": {"penalty": "log"},
}


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("case", CASES)
def test_groups_are_followed_without_their_columns(case, form, followed, monkeypatch):
    monkeypatch.setattr(Swept, "__init__", None)
    (X, y), options = data(), CASES[case] | {"groups": GROUPS}
    path = mmcore.fit_path(form(X), y, n_lams=40, lam_min_ratio=0.02, tol=1e-8, **options)
    oracle = Oracle(X, y, **options)
    assert sum(followed) >= 38
    assert max(map(oracle.violation, path[::-6])) <= 1.01e-8 * oracle.divisor()


@pytest.mark.parametrize("outputs", [2, 5])
def test_outputs_share_it_until_the_columns_are_the_smaller(outputs, followed, monkeypatch):
    kinds, (X, Y) = [], data(40, 600, outputs)
    for kind in SweptGram, Swept:
        made = kind.__init__
        monkeypatch.setattr(kind, "__init__", lambda *a, f=made: kinds.append(type(a[0])) or f(*a))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    path = mmcore.fit_path(X, Y, loss="multigaussian", lam_min_ratio=0.01, tol=1e-8)
    assert (kinds[0], kinds[-1], sum(followed)) == (SweptGram, Swept, 99)
    for fit in path[10::11]:
        pulls, norms = (Y - fit.predict(X)).T @ X / 40, np.linalg.norm(fit.coef, axis=0)
        used, weight, least = norms > 0, fit.lam * outputs**0.5, 3e-8 * path.lams[0]
        assert_allclose(pulls[:, used], weight * fit.coef[:, used] / norms[used], atol=least)
        assert np.linalg.norm(pulls, axis=0).max() < weight + least


def test_folds_agree_with_those_that_sweep_their_columns(monkeypatch):
    X, y = data()
    options = {"groups": GROUPS, "cv": 3, "seed": 0, "lam_min_ratio": 0.002, "tol": 1e-9}
    found = mmcore.tune(X, y, **options)
    monkeypatch.setattr(choice, "grams", lambda model: [])
    assert_allclose(found.scores, mmcore.tune(X, y, **options).scores, rtol=1e-7)


def test_wide_sparse_outputs_keep_no_gram_matrix(followed, monkeypatch):
    monkeypatch.setattr(SweptGram, "__init__", None)
    rng = np.random.default_rng(0)
    X = sparse.csc_array(1.0 * (rng.random((2000, 1500)) < 0.02))
    Y = X[:, :20] @ rng.standard_normal((20, 2)) + rng.standard_normal((2000, 2))
    mmcore.fit_path(X, Y, loss="multigaussian", n_lams=20, lam_min_ratio=0.3)
    assert sum(followed) == 19
