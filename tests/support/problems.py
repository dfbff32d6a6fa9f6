"""Seeded data for every loss."""

import numpy as np

import mmcore
from tests.support.plugins import Cauchy, Exponential

LOSSES = ["gaussian", "logistic", "poisson", "gamma", "huber", "quantile", "cox", "gehan"]
PENALTIES = ["lasso", "scad", "mcp", "hard", "capped_l1", "log", "geman", "bridge"]
_UNREGISTERED = {"cauchy": Cauchy(), "exponential": Exponential()}


def target(loss, eta, rng):
    n = len(eta)
    if loss == "logistic":
        return 1.0 * (rng.logistic(size=n) < eta)
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(eta))
    if loss == "gamma":
        return rng.gamma(3, np.exp(eta) / 3)
    if loss in ("cox", "gehan"):
        return np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.75])
    return eta + rng.standard_normal(n)


def make(loss="gaussian", n=80, p=6, seed=0, density=1.0):
    """Return X and y, with three true features."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    X *= rng.random((n, p)) < density
    return X, target(loss, X[:, :3] @ np.array([0.8, -0.6, 0.4])[:p], rng)


def extras(n, p, seed=0):
    """Return uneven weights, an offset and penalty factors."""
    rng = np.random.default_rng(seed + 1)
    factor = rng.uniform(0.5, 2, p)
    factor[-1] = 0
    return {
        "sample_weight": rng.uniform(0.3, 3, n),
        "offset": rng.normal(0, 0.3, n),
        "penalty_factor": factor,
    }


def resolve(options):
    """Swap the names of the unregistered test plugins for instances."""
    return {k: _UNREGISTERED.get(v, v) if isinstance(v, str) else v for k, v in options.items()}


def fit_at(X, y, share, **options):
    """Fit at a share of `lam_max`."""
    options = resolve(options)
    return mmcore.fit(X, y, lam=share * mmcore.lam_max(X, y, **options), **options)
