"""Zou and Li's one-step estimate (3.3), for which the loss is approximated as well as the penalty.

    minimise  g·(b − a) + (b − a)ᵀH(b − a)/2 + Σ_j p′(|a_j|)·|b_j|

Here a is the pilot fit, and g and H are the loss's gradient and Hessian there. Their g is 0, since
their pilot is the maximum likelihood estimate; it is kept for a ridge pilot, or the user's own.
"""

from dataclasses import replace

import numpy as np

from mmcore.contracts import Fidelity, Hessian, PenaltyTerm, Recent, Rows, Vector
from mmcore.engine import Result, run
from mmcore.model import Model
from mmcore.solver.problem import Carry, Method, RegressionProblem

_SCOPE = "stationarity of the quadratic weighted-L1 problem that defines the one-step estimate"


class OneStep:
    """The estimates from one pilot, each of which starts the search for the next."""

    def __init__(self, method: Method, pilot: Vector) -> None:
        model = method.model
        if model.loss.kinked:
            raise ValueError(
                "lla_steps='quadratic' needs a smooth loss, but this one has kinks; use lla_steps=1"
            )
        if model.settings.majorizer is not None:
            raise ValueError("lla_steps='quadratic' chooses its own method; use majorizer='auto'")
        self.method, self.pilot, self.loss = method, pilot, _Expansion(model, pilot)
        self._last, self._carry = model.origin, Carry()

    def solve(self, penalty: PenaltyTerm) -> Result:
        """Return the estimate. Its objective is the true F, and its trace that of (3.3)."""
        method, model, tol = self.method, self.method.model, self.method.model.settings.tol
        tangent = penalty.linearized(self.pilot)
        problem = RegressionProblem(self.loss, tangent, tol * model.divisor, model)
        result = run(
            # Separation is a matter of the true loss, which this problem does not have.
            method.algorithm(problem, self._carry)._replace(runs_off=lambda b: False),
            self._last,
            accelerator=method.accelerator,
            tol=tol,
            max_iter=method.max_iter,
        )
        self._last = b = result.x
        objective = float(model.loss.value(b) + penalty.value(b))
        return Result(b, objective, replace(result.certificate, scope=_SCOPE), result.trace)


class _Expansion(Fidelity):
    """A loss to second order about a point."""

    quadratic, kinked = True, False

    def __init__(self, model: Model, about: Vector) -> None:
        loss = model.loss
        self.about, self.column_cost, self.outputs = about, loss.column_cost, loss.outputs
        self.level, self.slope = loss.value(about), loss.gradient(about)
        self.curvature = loss.hessian(about)
        self._gradients: Recent[Vector] = Recent(2)

    def value(self, b: Vector) -> float:
        return self.level + float((self.slope + self.gradient(b)) @ (b - self.about)) / 2

    def gradient(self, b: Vector) -> Vector:
        return self._gradients.at(b, lambda b: self.slope + self.curvature.product(b - self.about))

    def hessian(self, b: Vector) -> Hessian:
        return self.curvature

    def lipschitz(self) -> float:
        return float(np.linalg.eigvalsh(self.curvature.block(np.arange(len(self.about))))[-1])

    def rows(self) -> Rows:
        raise TypeError("a quadratic expansion has no rows; use lla_steps=1")
