"""Diagnosis of a majorizer on a regression problem."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts import Vector
from mmcore.data import check_number
from mmcore.engine import Block, Diagnosis, Function, examine
from mmcore.regression.arguments import check_problem
from mmcore.regression.declaring import pick, takes_options
from mmcore.regression.options import (
    FitOptions,
    ModelOptions,
    OnePenalty,
    RowOptions,
    RunOptions,
    StrataOptions,
    StructureOptions,
)
from mmcore.solver import Carry, RegressionProblem, Solver


class MapOptions(
    OnePenalty, ModelOptions, StructureOptions, RunOptions, RowOptions, StrataOptions, total=False
):
    pass


@takes_options
def diagnose_fit(
    X: Any, y: ArrayLike, *, lam: float, seed: int = 0, **options: Unpack[MapOptions]
) -> Diagnosis:
    """`diagnose` the MM map behind `fit`, on all columns. See `fit` for X, y and lam.

    Points are shown as coefficients of standardised columns, with any intercept first.
    """
    data, settings = check_problem(X, y, pick(FitOptions, options))
    with np.errstate(all="ignore"):
        solver = Solver(data, settings)
        model, method, start = solver.model, solver.method, solver.start(check_number(lam, "lam"))
        if model.divisor == 0:
            raise ValueError("no column has a gradient at the null fit, so no step is ever taken")
        penalty, carry = solver.penalties.at(lam), Carry()
        problem = RegressionProblem(model.loss, penalty, settings.tol * model.divisor, model)
        working = method.majorizer.reformulate(problem, start)
        # The probes need steps that are solved far more closely than the run itself does.
        algorithm = method.algorithm(replace(working, tolerance=1e-12 * model.divisor), carry)
        name, advance = algorithm.blocks[0]

        def afresh(b: Vector) -> tuple[Vector, Function | None]:
            carry.state = carry.way_out = None
            return advance(b)

        return examine(
            algorithm._replace(blocks=[Block(name, afresh)]),
            start,
            method.accelerator,
            tol=working.tolerance / model.divisor,
            max_iter=method.max_iter,
            seed=seed,
        )
