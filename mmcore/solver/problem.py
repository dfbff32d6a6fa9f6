"""The problem that majorizers are given, and its hand-over to the engine."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np

from mmcore.contracts import (
    Accelerator,
    Fidelity,
    Majorizer,
    Majorizes,
    PenaltyTerm,
    Problem,
    Recent,
    Vector,
)
from mmcore.engine import Algorithm, Block, Function, Result, Status, run
from mmcore.model import Model
from mmcore.registry import name_of
from mmcore.solver.choice import best_majorizer, choose_accelerator
from mmcore.solver.escape import Escape
from mmcore.solver.kinks import solve_kinked

_GUIDE_STEPS = 25


@dataclass(frozen=True, eq=False)
class RegressionProblem(Problem):
    """The model at one lam, on all its coordinates or on a working set."""

    model: Model
    _objectives: Recent[float] = field(default_factory=lambda: Recent(2), init=False, repr=False)
    _violations: Recent[float] = field(default_factory=Recent, init=False, repr=False)
    _subgradients: Recent[Vector] = field(default_factory=Recent, init=False, repr=False)

    def objective(self, b: Vector) -> float:
        return self._objectives.at(b, super().objective)

    def violation(self, b: Vector) -> float:
        if self.loss.kinked:  # Its subgradient can be steered, so the answer may change.
            return super().violation(b)
        return self._violations.at(b, super().violation)

    def subgradient(self, b: Vector) -> Vector:
        if not self.penalty.is_coupled:
            return super().subgradient(b)
        return self._subgradients.at(b, super().subgradient).copy()  # It takes a proximal map.

    def rounding(self, b: Vector) -> float:
        return self.model.null.rounding(b)

    def solve(self, start: Vector, majorizer: Majorizes | None = None) -> Vector:
        if self.loss.kinked and self.penalty.is_linearized:
            return solve_kinked(self, start, self.model.null, self._explore)
        return Method.of(self.model, cast(Majorizer | None, majorizer)).run(self, start, Carry()).x

    def _explore(self, loss: Fidelity, penalty: PenaltyTerm, start: Vector) -> Vector:
        # Guides are in the units of slopes, not of y, and so is their rounding error.
        null = self.model.null
        model = replace(self.model, null=null._replace(value=null.slope**2, offset_size=0.0))
        problem = RegressionProblem(loss, penalty, self.tolerance / 2, model)
        return Method.of(model, max_iter=_GUIDE_STEPS).run(problem, start, Carry()).x


@dataclass(slots=True)
class Carry:
    """All that one step hands to the next, and one lam to the next, on the same coordinates."""

    state: Any = None
    """The majorizer's own."""

    way_out: Vector | None = None
    """The direction in which the last fit ran off, if it did."""

    closed: set[int] = field(default_factory=set)
    """Coordinates among which there is known to be no such direction."""


@dataclass(frozen=True, eq=False)
class Method:
    """A majorizer and an accelerator, for one model."""

    model: Model
    majorizer: Majorizer
    accelerator: Accelerator | None
    max_iter: int
    label: str
    """Names the plugins that are to blame if descent fails."""

    @classmethod
    def of(
        cls,
        model: Model,
        majorizer: Majorizer | None = None,
        accelerator: Accelerator | str | None = "auto",
        max_iter: int | None = None,
    ) -> Self:
        """Return a method; by default the best majorizer, with all that it recommends."""
        majorizer, settings = majorizer or best_majorizer(model), model.settings
        label = (
            f"the majorizer {name_of('majorizer', majorizer)!r}, with the loss "
            f"{name_of('loss', settings.loss)!r} and the penalty "
            f"{name_of('penalty', settings.penalty)!r},"
        )
        limit = majorizer.max_iter if max_iter is None else max_iter
        return cls(model, majorizer, choose_accelerator(accelerator, majorizer), limit, label)

    @property
    def extrapolates(self) -> bool:
        """Whether the majorizer's own class lets guesses stand in for its steps."""
        return bool(vars(type(self.majorizer)).get("extrapolates"))

    def algorithm(self, problem: Problem, carry: Carry) -> Algorithm:
        """Return the majorizer's map on `problem`, as the engine takes it."""
        escape, divisor = Escape(self.model), self.model.divisor

        def advance(b: Vector) -> tuple[Vector, Function]:
            surrogate = self.majorizer.majorize(problem, b, carry.state)
            carry.state = surrogate.state
            new = np.array(surrogate.minimizer, dtype=float)
            if new.shape != b.shape:
                raise ValueError(f"{self.label} returned shape {new.shape} in place of {b.shape}")
            return new, surrogate.value

        def stationarity(b: Vector) -> float:
            return problem.violation(b) / divisor

        def unrest(b: Vector) -> float:
            is_plain = problem.violation(b) > problem.tolerance or self.majorizer.is_at_rest(
                problem, b
            )
            return stationarity(b) if is_plain else math.inf

        def runs_off(b: Vector) -> bool:
            carry.way_out = (
                escape.find(problem, b, carry.closed) if escape.possible(problem) else None
            )
            return carry.way_out is not None

        return Algorithm(
            [Block(self.label, advance)],
            objective=problem.objective,
            stationarity=unrest if self.majorizer.jumps else stationarity,
            feasible=None if problem.penalty.box is None else problem.penalty.admits,
            project=None if problem.penalty.box is None else problem.penalty.project,
            local=self.majorizer.local,
            rounding=problem.rounding,
            runs_off=runs_off,
        )

    def run(
        self, problem: Problem, start: Vector, carry: Carry, max_iter: int | None = None
    ) -> Result:
        """Minimise `problem`. The result's objective and certificate are of `problem` itself."""
        if carry.way_out is not None and Escape(self.model).persists(problem, start, carry.way_out):
            # Running further off would only cost time and digits.
            algorithm = self.algorithm(problem, carry)._replace(runs_off=lambda b: True)
            return run(algorithm, start, accelerator=None, tol=self._tol(problem), max_iter=0)
        settled = problem.violation(start) <= problem.tolerance
        working = problem if settled else self.majorizer.reformulate(problem, start)
        result = run(
            self.algorithm(working, carry),
            start,
            accelerator=self.accelerator,
            tol=self._tol(working),
            max_iter=self.max_iter if max_iter is None else max_iter,
        )
        b = result.x if settled else self.majorizer.conclude(problem, result.x)
        if working is problem and b is result.x:
            return result
        stationarity, tol = problem.violation(b) / self.model.divisor, self._tol(problem)
        status = result.certificate.status
        if status is not Status.UNBOUNDED and stationarity <= tol:
            status = Status.CONVERGED
        elif status is Status.CONVERGED:
            status = Status.STALLED
        certificate = replace(result.certificate, status=status, stationarity=stationarity, tol=tol)
        return Result(b, problem.objective(b), certificate, result.trace)

    def _tol(self, problem: Problem) -> float:
        tol, divisor = self.model.settings.tol, self.model.divisor
        return tol if problem.tolerance == tol * divisor else problem.tolerance / divisor
