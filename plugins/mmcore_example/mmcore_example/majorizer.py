"""A separable surrogate from a diagonal bound on the Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Rows, Vector


def diagonal_bound(rows: Rows) -> Vector:
    """Return d = |Z|ᵀ·W·|Z|·1, for which diag(d) − ZᵀWZ is diagonally dominant.

    |Z| is at most |matrix| + |shift|, which keeps a sparse matrix sparse.
    """
    size, shift = abs(rows.matrix), np.abs(rows.shift)
    loads = rows.loss.curvature_bound() * (size @ np.ones(len(shift)) + shift.sum())
    return size.T @ loads + shift * loads.sum()


@dataclass(frozen=True)
class DiagonalBound(Majorizer):
    """Soft thresholding with a step size for each coefficient, and no eigenvalue to find."""

    needs = frozenset({"curvature_bound", "rows"})
    accelerator = "nesterov"

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        bound = diagonal_bound(problem.loss.rows()) if state is None else state
        gradient, tangent = problem.loss.gradient(at), problem.penalty.linearized(at)
        constant = problem.objective(at) - tangent.value(at)

        def value(b: Vector) -> float:
            return constant + (b - at) @ (gradient + bound / 2 * (b - at)) + tangent.value(b)

        pull = bound * at - gradient
        shrunk = np.sign(pull) * np.maximum(np.abs(pull) - tangent.slopes(at), 0)
        return Surrogate(value, shrunk / (bound + tangent.ridge), state=bound)
