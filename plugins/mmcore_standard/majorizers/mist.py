"""Minimization by iterated soft thresholding (thesis section 4.2)."""

from dataclasses import dataclass
from typing import Any

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Vector
from mmcore_standard.majorizers.lla import linear_surrogate


@dataclass(frozen=True)
class Mist(Majorizer):
    """The thesis's simplified MIST: one soft-thresholding pass for each step, (4.15).

    With L a bound on the Hessian, the surrogate (4.12) at a is the penalty's L1 tangent plus
    loss(a) + g·(b − a) + L·‖b − a‖²/2.
    """

    needs = frozenset({"curvature_bound"})
    supports = Majorizer.supports | {"groups", "bounds", "outputs", "coupled"}
    rank = 30
    accelerator = "squarem"

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        level, gradient = problem.loss.value(at), problem.loss.gradient(at)
        bound, penalty = problem.loss.lipschitz(), problem.penalty.tangent(at)

        def value(b: Vector) -> float:
            return level + float((b - at) @ (gradient + bound / 2 * (b - at))) + penalty(b)

        return Surrogate(value, problem.penalty.proximal_step(at, gradient, bound))


@dataclass(frozen=True)
class MistNested(Majorizer):
    """The thesis's full MIST: iterated soft thresholding solves each L1 surrogate (4.8)."""

    needs, supports = Mist.needs, Mist.supports - {"coupled"}
    rank = 20
    max_iter = 10_000

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        return linear_surrogate(problem, at, inner=Mist())
