"""The local linear approximation of Zou and Li (2008)."""

from dataclasses import dataclass
from typing import Any

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Vector


def linear_surrogate(problem: Problem, at: Vector, inner: Majorizer | None = None) -> Surrogate:
    """Keep the loss, replace the penalty by its tangent, and solve that."""
    penalty = problem.penalty.tangent(at)
    # Solved past the outer tolerance, so that the inner error never decides convergence.
    minimizer = problem.linearized(at).with_tolerance(problem.tolerance / 10).solve(at, inner)
    return Surrogate(lambda b: problem.loss.value(b) + penalty(b), minimizer)


@dataclass(frozen=True)
class Lla(Majorizer):
    """Zou and Li's local linear approximation: each step is an exact weighted lasso fit."""

    supports = Majorizer.supports | {"kinks", "groups", "bounds", "outputs"}
    rank = 50
    max_iter = 10_000

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        return linear_surrogate(problem, at)
