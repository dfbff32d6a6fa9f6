"""Steps to the minimum of a local quadratic model, made safe by a line search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Matrix, Vector
from mmcore.kernels import ActiveSet
from mmcore_standard.majorizers.line_search import backtrack, is_safe, step_length
from mmcore_standard.majorizers.lla import linear_surrogate
from mmcore_standard.majorizers.newton.curvature import LOST, LocalModel


@dataclass(frozen=True)
class Newton(Majorizer):
    """Proximal Newton on working sets, with an active-set solver: the fastest, for any pair.

    The surrogate is the loss's quadratic model plus the penalty itself. A kinked loss has no such
    model, so there each step is an exact weighted-L1 fit, which this method solves by smoothing.
    """

    supports = Majorizer.supports | {"kinks"}
    local = True
    rank = 100
    max_iter = 1000
    working_sets = True

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        if problem.loss.kinked:
            return linear_surrogate(problem, at)
        model: LocalModel = state or LocalModel()
        model.move_to(problem, at)
        # Boldest first: the penalty's own concavity, and a Hessian that may be stale.
        target = model.minimizer(convex=False)
        if target is not None:
            surrogate = model.surrogate()
            if is_safe(problem, surrogate, at, target):
                model.record(1.0, target)
                return Surrogate(surrogate, target, model)
        for _ in range(4):
            target = model.safe_minimizer(target)
            surrogate, length, new = model.surrogate(), 1.0, target
            if not is_safe(problem, surrogate, at, target):
                length = step_length(problem, at, target - at)
                new = backtrack(problem, surrogate, at, at + length * (target - at))
            model.record(length, target)
            if length >= LOST:
                break
            model.move_to(problem, at)  # with the damping that it has just learnt
            target = None
        else:
            surrogate, new = model.surrogate(), at
        return Surrogate(surrogate, new, model)

    def solve_many(self, problem: Problem, start: Vector) -> Matrix | None:
        pieces = problem.penalty.pieces()
        if pieces is None:
            return None
        system = ActiveSet(problem.loss.hessian(start).block(np.arange(len(start))))
        gradient = problem.loss.gradient(start).copy()
        return system.solve(start.copy(), gradient, pieces, tol=problem.tolerance / 10)
