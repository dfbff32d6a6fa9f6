"""The separable majorizer of thesis (4.16), for losses with no curvature bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore import Majorizer, Problem, Surrogate
from mmcore.contracts import Rows, Vector
from mmcore.kernels import SeparableExponential


class _Terms:
    """The loss Σ a·exp(k·η) + c·η, in coordinates whose intercept has absorbed the centring."""

    def __init__(self, rows: Rows) -> None:
        form = rows.loss.exponential_form()
        assert form is not None
        self.rows, (scale, self.rate, linear) = rows, form
        self.log_scale = np.log(scale)
        self.linear = rows.matrix.T @ linear
        self.kernel = SeparableExponential(self.rate * rows.matrix)

    def uncentre(self, b: Vector, sign: float = 1.0) -> Vector:
        moved = b.copy()
        moved[0] -= sign * self.rows.shift @ b
        return moved

    def mass(self, u: Vector) -> Vector:
        return np.exp(self.log_scale + self.rate * (self.rows.offset + self.rows.matrix @ u))


@dataclass(frozen=True)
class PoissonSeparable(Majorizer):
    """Splits an exponential loss by Jensen's inequality, and solves for each coefficient alone."""

    needs = frozenset({"exponential_form", "rows"})
    rank = 25
    accelerator = "squarem"

    def majorize(self, problem: Problem, at: Vector, state: Any = None) -> Surrogate:
        terms: _Terms = state or _Terms(problem.loss.rows())
        level, penalty = problem.loss.value(at), problem.penalty.tangent(at)
        origin = terms.uncentre(at)
        mass, slopes = terms.mass(origin), problem.penalty.slopes(at)
        best = terms.kernel.minimize(
            mass, origin, linear=terms.linear, slopes=slopes, ridge=problem.penalty.ridge
        )

        def value(b: Vector) -> float:
            step = terms.uncentre(b - at)
            return level + terms.kernel.rise(mass, step) + float(terms.linear @ step) + penalty(b)

        return Surrogate(value, terms.uncentre(best, -1.0), terms)
