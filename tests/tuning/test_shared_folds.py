"""Folds of a large array share it, and must still be fitted as if they stood alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmcore

# The grids are short, and so the best lam may be at an end.
pytestmark = pytest.mark.filterwarnings("ignore:.*lam:UserWarning")

SHAPES = {"tall": (9000, 60), "wide": (150, 3600)}


def problem(shape, order):
    rng, (n, p) = np.random.default_rng(0), SHAPES[shape]
    X = rng.standard_normal((n, p)) * rng.uniform(0.5, 2, p) + rng.normal(0, 0.2, p)
    y = X[:, :6] @ rng.uniform(0.5, 1, 6) + rng.standard_normal(n)
    folds = np.arange(n) % 4
    X[:, 6] = (folds == 0) * y  # constant in one fold's training rows
    cv = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(4)]
    return np.asarray(X, order=order), y, cv


def outlier(X, y):
    X[1, 0] = 1e7
    return {}


def far_means(X, y):
    X[:, 1:3] += [10.0, 1e5]
    return {"standardize": False}


VARIANTS = {
    "plain": lambda X, y: {},
    "weights": lambda X, y: {"sample_weight": 1.0 + np.arange(len(y)) % 5},
    "no intercept": lambda X, y: {"fit_intercept": False},
    "huber groups": lambda X, y: {"loss": "huber", "groups": np.arange(X.shape[1]) // 3},
    "outlier": outlier,
    "far means": far_means,
}


@pytest.mark.parametrize(("shape", "order"), [("tall", "F"), ("tall", "C"), ("wide", "C")])
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_fold_scores_as_a_copy_of_its_rows_does(shape, order, variant):
    X, y, cv = problem(shape, order)
    options = VARIANTS[variant](X, y) | {"lams": np.geomspace(0.8, 0.2, 12), "tol": 1e-10}
    scores = mmcore.tune(X, y, cv=cv, **options).fold_scores
    weights = options.pop("sample_weight", np.ones(len(y)))
    loss = mmcore.get_loss(options.get("loss", "gaussian"))
    for found, (train, test) in zip(scores[:2], cv, strict=False):
        path = mmcore.fit_path(X[train], y[train], sample_weight=weights[train], **options)
        losses = [loss.value(y[test], path[i].predict(X[test])) for i in range(12)]
        assert_allclose(found, np.average(losses, axis=1, weights=weights[test]), rtol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_other_processes_find_the_same_scores(shape):
    X, y, cv = problem(shape, "F")
    lams = np.geomspace(0.8, 0.2, 12)
    here, there = (mmcore.tune(X, y, cv=cv, lams=lams, n_jobs=jobs).fold_scores for jobs in (1, 2))
    assert_array_equal(here, there)
