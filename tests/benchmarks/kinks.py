"""Exact fits of kinked losses, beside a linear programming solver and beside smoothing."""

import time
import warnings
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import mmcore
from tests.benchmarks.timing import best_of, header, row, show
from tests.benchmarks.workloads import Workload
from tests.support.problems import make

SHAPES = [(60, 150), (100, 10), (200, 1_000), (500, 50), (2_000, 20), (1_000, 300), (5_000, 200)]


def highs(X, y, lam):
    """Return the least objective of the median lasso, from its dual, which HiGHS finds quicker."""
    n, rows = len(y), sparse.csc_array(np.vstack([X.T, -X.T]))
    limits = {"A_ub": rows, "b_ub": np.full(rows.shape[0], n * lam), "bounds": (-0.5, 0.5)}
    return -linprog(-y, A_eq=np.ones((1, n)), b_eq=[0.0], **limits).fun / n


def quantile(names):
    """A path of 20 lams, down to a hundredth of `lam_max`. A workload is a shape, as in 60x150."""
    header("n × p", "mmcore", "HiGHS", "ratio", "largest objective gap")
    options = {"loss": "quantile", "n_lams": 20, "lam_min_ratio": 0.01, "standardize": False}
    for n, p in [map(int, name.split("x")) for name in names] or SHAPES:
        X, y, _ = Workload(
            "gaussian", "lasso", n, p, "ar", min(30, p // 3, n // 6), 0.01
        ).generate()
        ours = partial(mmcore.fit_path, X, y, **options)
        path, (ours_took,), theirs = ours(), best_of(ours, rounds=3), np.inf
        for _ in range(3 if n * p < 50_000 else 1):
            began = time.perf_counter()
            values = [highs(X, y, lam) for lam in path.lams]
            theirs = min(theirs, time.perf_counter() - began)
        gap, ratio = abs(path.objectives / values - 1).max(), theirs / ours_took
        row(f"{n:,} × {p:,}", show(ours_took), show(theirs), f"**{ratio:.1f}×**", f"{gap:.0e}")


def gehan(_):
    """Five-fold tuning over 100 lams, exactly and at a bandwidth of 0.1."""
    header("n × p", "exact", "smoothed", "cost")
    for n, p in [(137, 8), (60, 30), (300, 10)]:
        losses = mmcore.get_loss("gehan"), mmcore.get_loss("gehan", bandwidth=0.1)
        runs = [partial(mmcore.tune, *make("gehan", n, p), loss=loss) for loss in losses]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            exact, smoothed = best_of(*runs, rounds=2)
        row(f"{n} × {p}", show(exact), show(smoothed), f"{exact / smoothed:.1f}×")
