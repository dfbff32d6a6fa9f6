"""Replaces the problem in a file by hidimstat's 95% limits, and the CPU seconds that they took."""

import importlib
import resource
import sys
import time

import numpy as np
from hidimstat import DesparsifiedLasso

desparsified_lasso = importlib.import_module(DesparsifiedLasso.__module__)
solve_column = desparsified_lasso._joblib_compute_residuals


def solve_and_release(*, clf, **arguments):
    """Each column's lasso would keep its own Gram matrix, which at p = 2,000 comes to 64 GB."""
    answer = solve_column(clf=clf, **arguments)
    clf.set_params(precompute=False)
    return answer


desparsified_lasso._joblib_compute_residuals = solve_and_release
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

with np.load(sys.argv[1]) as problem:
    X, y = problem["X"], problem["y"]
began, model = time.process_time(), DesparsifiedLasso(random_state=0)
model.fit_importance(X, y)
limits = np.column_stack([model.confidence_bound_min_, model.confidence_bound_max_])
np.savez(sys.argv[1], seconds=time.process_time() - began, limits=limits)
