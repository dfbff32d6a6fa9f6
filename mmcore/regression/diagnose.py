"""Diagnosis of a majorizer on a regression problem."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Accelerator, Loss, Majorizer, Penalty, Vector
from mmcore.engine.algorithm import Block, Function
from mmcore.engine.diagnose import Diagnosis, examine
from mmcore.regression.problem import RegressionProblem
from mmcore.regression.results import Fit
from mmcore.regression.settings import Adaptive, check_arguments, check_number
from mmcore.regression.solver import Solver


def diagnose_fit(
    X: Any,
    y: ArrayLike,
    *,
    lam: float,
    seed: int = 0,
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
    init: ArrayLike | Fit | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Diagnosis:
    """`diagnose` the MM map behind `fit`, on all columns. See `fit` for the arguments.

    Points are shown as coefficients of standardised columns, with any intercept first.
    """
    data, settings = check_arguments({**locals(), "lla_steps": None})
    with np.errstate(all="ignore"):
        solver = Solver(data, settings)
        model, method, start = solver.model, solver.method, solver.start(check_number(lam, "lam"))
        if model.divisor == 0:
            raise ValueError("no column has a gradient at the null fit, so no step is ever taken")
        problem = RegressionProblem(model.loss, model.penalty(lam), tol * model.divisor, model)
        working = method.majorizer.reformulate(problem, start)
        # The probes need steps that are solved far more closely than the run itself does.
        algorithm = method.algorithm(replace(working, tolerance=1e-12 * model.divisor))
        name, advance = algorithm.blocks[0]

        def afresh(b: Vector) -> tuple[Vector, Function | None]:
            method.forget()
            return advance(b)

        return examine(
            algorithm._replace(blocks=[Block(name, afresh)]),
            start,
            method.accelerator,
            tol=working.tolerance / model.divisor,
            max_iter=method.max_iter,
            seed=seed,
        )
