"""Seeded data from mixtures of regressions."""

import numpy as np


def two_lines(n=200, p=4, seed=0, loss="gaussian"):
    rng = np.random.default_rng(seed)
    X, first = rng.standard_normal((n, p)), rng.random(n) < 0.6
    eta = np.where(first, 1 + 3 * X[:, 0] + 2 * X[:, 1], -1 - 3 * X[:, 2] + 2 * X[:, 3])
    return X, rng.poisson(np.exp(2 + eta / 4)) if loss == "poisson" else rng.normal(eta, 0.5)


def dense_and_sparse(n=200, p=5, sigma=0.1, share=0.5):
    """Return X, y and the rows of a component with p slopes of 3; the other has one of −1."""
    rng = np.random.default_rng(0)
    X, first = rng.standard_normal((n, p)), rng.random(n) < share
    return X, np.where(first, 3 * X.sum(axis=1), -X[:, 0]) + rng.normal(0, sigma, n), first


SUBGROUP_SLOPES = np.array([[1.0, -0.8, 0, 0], [0, 0, 0.9, -0.7]])


def subgroups(rng, n=400, p=10):
    """Return X, (time, event) and each row's subgroup. About 30% of the times are censored."""
    X, labels = rng.standard_normal((n, p)), 1 * (rng.random(n) < 0.4)
    eta = np.array([2.0, 1.0])[labels] + (X[:, :4] * SUBGROUP_SLOPES[labels]).sum(axis=1)
    times, limits = rng.lognormal(eta, 0.4), rng.lognormal(2.5, 1.0, n)
    return X, np.column_stack([np.minimum(times, limits), times <= limits]), labels
