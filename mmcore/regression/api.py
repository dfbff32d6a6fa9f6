"""`fit`, `fit_path` and `lam_max`.

Overflow on a trial step is routine and is caught by the checks, so NumPy's own warnings are off.
"""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.data import check_number
from mmcore.engine import progress_bar
from mmcore.regression.arguments import check_problem
from mmcore.regression.declaring import takes_options
from mmcore.regression.options import FitOptions, PathOptions
from mmcore.regression.reporting import solve_path, warn_unconverged
from mmcore.results import Fit, Path
from mmcore.solver import Grid, Solver, largest_lam


@takes_options
def fit(X: Any, y: ArrayLike, *, lam: float, **options: Unpack[FitOptions]) -> Fit:
    """Minimise a penalised loss at one lam, and certify the answer.

        F(b0, b) = Σ w_i·loss(y_i, offset_i + b0 + x_i·b) / Σ w_i
                 + Σ_j [ p(|b_j|; lam·l1_ratio·pf_j) + lam·(1 − l1_ratio)·pf_j·b_j²/2 ]

    With `groups`, a share `group_ratio` of p acts on each group's norm instead.
    Any status but `converged` raises a `ConvergenceWarning`. No argument is changed.

    Args:
        X: An n × p array, SciPy sparse matrix, or pandas or polars frame.
        y: One target for each row, in the form that the loss takes.
        lam: The strength of the penalty; 0 for none.

    Example:
        >>> model = fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], lam=0.0)
        >>> print(model.coef.round(6), round(model.intercept, 6), model.certificate.status)
        [2.] 1.0 converged
    """
    data, settings = check_problem(X, y, options)
    lams = np.array([check_number(lam, "lam")])
    with np.errstate(all="ignore"):
        path = solve_path(Solver(data, settings), lams)
    warn_unconverged(path)
    return path[0]


@takes_options
def fit_path(X: Any, y: ArrayLike, **options: Unpack[PathOptions]) -> Path:
    """Fit at many lams, from the largest down, each starting from the one before.

    Every point that is asked for is returned, with its own certificate. See `fit` for X and y.
    """
    data, settings = check_problem(X, y, options)
    grid = Grid.checked(options["lams"], options["n_lams"], options["lam_min_ratio"])
    with np.errstate(all="ignore"):
        solver = Solver(data, settings)
        lams = grid.lams(solver)
        with progress_bar(options["progress"], "fitting", len(lams)) as advance:
            path = solve_path(solver, lams, advance)
    warn_unconverged(path)
    return path


@takes_options
def lam_max(X: Any, y: ArrayLike, **options: Unpack[FitOptions]) -> float:
    """Return the smallest lam at which every penalised slope is 0. See `fit` for X and y.

    With bounds, that is for each to be at the point of its box nearest 0. Where they force only
    part of a group off 0, no lam may do, and the group counts as if it were at 0.

    Two penalties have no such lam, and get a top for their grid instead. For pure ridge it is the
    lasso's at `l1_ratio=0.001`. Under an infinite slope at 0, it is where the penalty's slope at
    the pilot fit's largest coefficient matches the null fit's largest gradient entry.
    """
    data, settings = check_problem(X, y, options)
    with np.errstate(all="ignore"):
        return largest_lam(Solver(data, settings))
