"""The problem that majorizers are given, and its hand-over to the engine."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmcore.contracts import Accelerator, Majorizer, Problem, Vector
from mmcore.contracts.penalty_term import L1
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import Status
from mmcore.engine.loop import run
from mmcore.engine.result import Result
from mmcore.registry.lookup import name_of
from mmcore.regression.choice import best_majorizer, choose_accelerator
from mmcore.regression.escape import Escape
from mmcore.regression.kinks import solve_kinked
from mmcore.regression.model import Model


@dataclass(frozen=True, eq=False)
class RegressionProblem(Problem):
    """The model at one lam, on all its coordinates or on a working set."""

    model: Model
    _violations: dict[bytes, float] = field(default_factory=dict, init=False, repr=False)

    def violation(self, b: Vector) -> float:
        if self.loss.kinked:  # Its subgradient can be steered, so the answer may change.
            return super().violation(b)
        if (key := b.tobytes()) not in self._violations:
            self._violations.clear()
            self._violations[key] = super().violation(b)
        return self._violations[key]

    def rounding(self, b: Vector) -> float:
        return self.model.rounding(b)

    def solve(self, start: Vector, majorizer: Majorizer | None = None) -> Vector:
        if self.loss.kinked and self.penalty.function is L1:
            return solve_kinked(self, start, self.model.width, self.model.slope)
        method = Method(self.model, majorizer or best_majorizer(self.model), "auto", None)
        return method.run(self, start).x


class Method:
    """A majorizer and an accelerator, with the state that one run hands to the next."""

    def __init__(
        self,
        model: Model,
        majorizer: Majorizer,
        accelerator: Accelerator | str | None,
        max_iter: int | None,
    ) -> None:
        self.model, self.majorizer = model, majorizer
        self.accelerator = choose_accelerator(accelerator, majorizer)
        self.max_iter = majorizer.max_iter if max_iter is None else max_iter
        self.name = name_of("majorizer", majorizer)
        self._escape = Escape(model)
        self._state: Any = None
        settings = model.settings
        self._label = (
            f"the majorizer {self.name!r}, with the loss {name_of('loss', settings.loss)!r} and "
            f"the penalty {name_of('penalty', settings.penalty)!r},"
        )

    def forget(self) -> None:
        """Drop what was carried over, because the coordinates have changed."""
        self._state = self._escape.direction = None

    def algorithm(self, problem: Problem) -> Algorithm:
        """Return the majorizer's map on `problem`, as the engine takes it."""

        def advance(b: Vector) -> tuple[Vector, Function]:
            surrogate = self.majorizer.majorize(problem, b, self._state)
            self._state = surrogate.state
            new = np.array(surrogate.minimizer, dtype=float)
            if new.shape != b.shape:
                raise ValueError(f"{self._label} returned shape {new.shape} in place of {b.shape}")
            return new, surrogate.value

        may_escape = self._escape.possible(problem)
        return Algorithm(
            [Block(self._label, advance)],
            objective=problem.objective,
            stationarity=lambda b: problem.violation(b) / self.model.divisor,
            local=self.majorizer.local,
            rounding=problem.rounding,
            runs_off=lambda b: may_escape and self._escape(problem, b),
        )

    def run(self, problem: Problem, start: Vector, max_iter: int | None = None) -> Result:
        """Minimise `problem`. The result's objective and certificate are of `problem` itself."""
        if self._escape.persists(problem, start):
            # Running further off would only cost time and digits.
            algorithm = self.algorithm(problem)._replace(runs_off=lambda b: True)
            return run(algorithm, start, accelerator=None, tol=self._tol(problem), max_iter=0)
        settled = problem.violation(start) <= problem.tolerance
        working = problem if settled else self.majorizer.reformulate(problem, start)
        result = run(
            self.algorithm(working),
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
