"""The front door: `fit`, `fit_path` and `lam_max`.

Overflow on a trial step is routine and is caught by the checks, so NumPy's own warnings are off.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty
from mmcore.regression.grid import largest_lam, make_grid
from mmcore.regression.reporting import progress_bar, warn_unconverged
from mmcore.regression.results import Fit, Path
from mmcore.regression.settings import Adaptive, check_arguments, check_number
from mmcore.regression.solver import Solver


def fit(
    X: Any,
    y: ArrayLike,
    *,
    lam: float,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    l1_ratio: float = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "auto",
    lla_steps: int | None = None,
    init: ArrayLike | Fit | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Fit:
    """Minimise a penalised loss at one lam, and certify the answer.

        F(b0, b) = Σ w_i·loss(y_i, offset_i + b0 + x_i·b) / Σ w_i
                 + Σ_j [ p(|b_j|; lam·l1_ratio·pf_j) + lam·(1 − l1_ratio)·pf_j·b_j²/2 ]

    Any status but `converged` raises a `ConvergenceWarning`. No argument is changed.

    Args:
        X: An n × p array, SciPy sparse matrix, or pandas or polars frame.
        y: One target for each row, in the form that the loss takes.
        lam: The strength of the penalty; 0 for none.
        loss: A name from `available("loss")`, or an instance. Likewise the other plugins.
        l1_ratio: The share of lam that goes to p; the rest goes to the ridge part.
        penalty_factor: pf, never rescaled: 0 leaves a feature free and inf leaves it out.
            Or `adaptive()`.
        strata: A label for each row, for a loss such as `cox` that takes them.
        standardize: Whether the penalty acts on the coefficients of columns scaled to weighted
            variance 1. Results are in the units of X either way.
        majorizer: "auto" is the highest-ranked one that can take the problem.
        accelerator: "auto" is the one that the majorizer recommends, and None is none.
        lla_steps: Return Zou and Li's k-step estimate from the pilot fit, or from `init`.
        init: A warm start: p slopes in the units of X, or a `Fit`.
        tol: The largest first-order violation allowed, as a share of the null fit's largest
            gradient entry.
        max_iter: By default, the majorizer's own limit.

    Example:
        >>> model = fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], lam=0.0)
        >>> print(model.coef.round(6), round(model.intercept, 6), model.certificate.status)
        [2.] 1.0 converged
    """
    data, settings = check_arguments(locals())
    lams = np.array([check_number(lam, "lam")])
    with np.errstate(all="ignore"):
        path = Solver(data, settings).path(lams)
    warn_unconverged(path)
    return path[0]


def fit_path(
    X: Any,
    y: ArrayLike,
    *,
    lams: ArrayLike | None = None,
    n_lams: int = 100,
    lam_min_ratio: float | None = None,
    progress: bool = False,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    l1_ratio: float = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "auto",
    lla_steps: int | None = None,
    init: ArrayLike | Fit | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Path:
    """Fit at many lams, from the largest down, each starting from the one before.

    Every point that is asked for is returned, with its own certificate. See `fit` for the rest.

    Args:
        lams: A grid in any order, with which the results stay aligned. By default it is `n_lams`
            geometric points from `lam_max` (or 1, if that is 0) down to `lam_min_ratio` of it.
        lam_min_ratio: By default 0.001 if the distinct rows outnumber the coefficients, else
            0.01; and a thousandth of that for pure ridge.
        progress: Whether to show a bar on stderr.
    """
    data, settings = check_arguments(locals())
    with np.errstate(all="ignore"):
        solver = Solver(data, settings)
        grid = make_grid(solver, lams, n_lams, lam_min_ratio)
        with progress_bar(progress, "fitting", len(grid)) as advance:
            path = solver.path(grid, advance)
    warn_unconverged(path)
    return path


def lam_max(
    X: Any,
    y: ArrayLike,
    *,
    loss: str | Loss = "gaussian",
    penalty: str | Penalty = "lasso",
    l1_ratio: float = 1.0,
    penalty_factor: ArrayLike | Adaptive | None = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    fit_intercept: bool = True,
    standardize: bool = True,
    majorizer: str | Majorizer = "auto",
    accelerator: str | Accelerator | None = "auto",
    lla_steps: int | None = None,
    init: ArrayLike | Fit | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> float:
    """Return the smallest lam at which every penalised slope is 0. See `fit` for the arguments.

    Two penalties have no such lam, and get a top for their grid instead. For pure ridge it is the
    lasso's at `l1_ratio=0.001`. Under an infinite slope at 0, it is where the penalty's slope at
    the pilot fit's largest coefficient matches the null fit's largest gradient entry.
    """
    data, settings = check_arguments(locals())
    with np.errstate(all="ignore"):
        return largest_lam(Solver(data, settings))
