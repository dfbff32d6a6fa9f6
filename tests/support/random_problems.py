"""Awkward problems from a seed, and a verdict on their fits that shares no code with mmcore.

python -m tests.support.random_problems FIRST COUNT
"""

import sys
import warnings

import numpy as np
from scipy import sparse

import mmcore
from tests.support.oracle import Oracle
from tests.support.problems import LOSSES, PENALTIES, target


def _columns(rng, n, count):
    """Return columns of one awkward kind."""
    normal = rng.standard_normal((n, count))
    kinds = [
        lambda: normal,
        lambda: normal.cumsum(axis=1),
        lambda: 0.05 * normal + rng.standard_normal((n, 1)),
        lambda: np.eye(count + 1)[rng.integers(count + 1, size=n), :count],
        lambda: np.abs(normal) * (rng.random((n, count)) < 0.08),
        lambda: normal[:, rng.integers(count, size=count) // 2] * rng.choice([1, -1, 3], count),
        lambda: normal * 10.0 ** rng.integers(-3, 4, count),
        lambda: normal + rng.choice([30, 3000], count),
        lambda: rng.uniform(1, 3, (n, 1)) ** (1 + np.arange(count) % 4),
        lambda: normal / rng.uniform(0.02, 1, (n, count)),
        lambda: normal.round(),
    ]
    return kinds[rng.integers(len(kinds))]()


def draw(seed):
    """Return X, y, the options of a fit, and the shares of `lam_max` to fit at."""
    rng = np.random.default_rng(seed)
    is_structured = seed // len(LOSSES) % 2
    loss, n = LOSSES[seed % len(LOSSES)], int(rng.integers(12, 70))
    n = min(n, 25) if loss == "gehan" and is_structured else n  # Its oracle is then slow.
    X = np.hstack([_columns(rng, n, rng.integers(1, 30)) for _ in range(rng.integers(1, 4))])
    X = np.column_stack([rng.standard_normal(n), X[:, np.ptp(X, axis=0) > 0]])
    p, signal = X.shape[1], (X / X.std(axis=0))[:, :4]
    y = target(loss, np.clip((signal - signal.mean(axis=0)).sum(axis=1) * rng.random(), -4, 4), rng)
    if y.ndim == 2:
        y[:2, 1], y[:, 0] = 1, np.ceil(4 * y[:, 0]) if rng.random() < 0.4 else y[:, 0]
    elif loss in ("logistic", "poisson"):
        y[:2] = 0, 1
    elif loss != "gamma":
        y = (y.round() if rng.random() < 0.3 else y) * rng.choice([1, 1, 100])
    chances = {
        "l1_ratio": (0.25, rng.choice([0.1, 0.9])),
        "penalty_factor": (0.3, np.append(1, rng.choice([0, 0.5, 1, 1, 1, 2, 2, np.inf], p - 1))),
        "sample_weight": (0.3, rng.uniform(0.1, 4, n)),
        "offset": (0.2, rng.normal(0, 0.5, n)),
        "fit_intercept": (0.15, False),
        "standardize": (0.2, False),
    }
    lower = rng.choice([-np.inf, 0, 0, -0.1, 0.02], p) / X.std(axis=0)
    upper = np.maximum(lower, rng.choice([np.inf, np.inf, np.inf, 0, 0.2], p) / X.std(axis=0))
    lower[0] = -np.inf
    if is_structured:
        chances |= {
            "groups": (0.7, rng.integers(1 + p // rng.integers(2, 8), size=p)),
            "group_ratio": (0.3, rng.choice([0.2, 0.8])),
            "bounds": (0.5, (lower, upper) if rng.random() < 0.7 else (0.0, np.inf)),
        }
    options = {name: value for name, (chance, value) in chances.items() if rng.random() < chance}
    options |= {"loss": loss, "penalty": str(rng.choice(["lasso", *PENALTIES]))}
    if "bounds" in options and "penalty_factor" in options:
        options["penalty_factor"][(lower > 0) & np.isinf(options["penalty_factor"])] = 1.0
    shares = np.geomspace(1, 10 ** -rng.uniform(0.3, 2), 4)[rng.choice([0, 3]) :]
    return sparse.csr_array(X) if rng.random() < 0.2 else X, y, options, shares


def faults(seed):
    """Return what is wrong with the fits of one problem."""
    return _faults(*draw(seed))


def path_faults(seed):
    """The same along a path that is fine enough to be guessed, unless the loss has kinks."""
    X, y, options, shares = draw(seed)
    if options["loss"] in ("quantile", "gehan"):
        return []
    options["penalty"] = ("lasso", "lasso", "lasso", "mcp", "scad", "log", "geman")[seed // 3 % 7]
    return _faults(X, y, options, np.geomspace(1, shares[-1], 16), step=5)


def _faults(X, y, options, shares, step=1):
    with warnings.catch_warnings(action="ignore", category=mmcore.ConvergenceWarning):
        path = mmcore.fit_path(X, y, lams=shares * mmcore.lam_max(X, y, **options), **options)
    oracle = Oracle(X, y, **options)
    return [fault for i in range(0, len(path), step) if (fault := _fault(oracle, path[i]))]


def _fault(oracle, fit):
    status, value = fit.certificate.status, oracle.objective(fit)
    if abs(value - fit.objective) > 1e-7 * (1 + abs(value)):
        return f"the objective is {value}, not {fit.objective}"
    if status == "unbounded":
        return None if oracle.can_run_off((fit.coef != 0) | oracle.flat_columns(fit)) else status
    if status != "converged":
        return str(fit.certificate)
    if np.ptp(oracle.X @ fit.coef) > 8 and oracle.can_run_off(oracle.flat_columns(fit)):
        return "converged, where there is no minimum"
    violation = oracle.violation(fit) / oracle.divisor()
    return None if violation < 1.1e-6 else f"converged, with a violation of {violation:.1e}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    failed = [
        print(seed, *found)
        for seed in range(first, first + count)
        if (found := faults(seed) + path_faults(seed))
    ]
    sys.exit(len(failed) > 0)
