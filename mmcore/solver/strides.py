"""Solves at many lams in one call, and has the engine check each answer."""

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine import audit
from mmcore.model import Penalties
from mmcore.solver.answers import Batch
from mmcore.solver.working_set import WorkingSet


class Strides:
    """Takes a working set down a path, as far at a time as its majorizer can go."""

    def __init__(self, working: WorkingSet, penalties: Penalties) -> None:
        self.working, self.penalties, self._is_first = working, penalties, True
        self.model, self.method = working.model, working.method
        self.settings = self.model.settings

    def solve(self, lams: Vector) -> Batch | None:
        """Let the majorizer solve at many lams in one call, and check each answer."""
        working, lams = self.working, lams[lams > 0]
        offered = self._is_first and working.loss.takes_many and not self.settings.is_coupled
        self._is_first = False
        if not offered or len(lams) < 2 or self.method.max_iter == 0:
            return None
        problem = working.problem(self.penalties.at(lams[:, None]), self.settings.tol)
        b = self.method.majorizer.solve_many(problem, working.b)
        if b is None or len(b) == 0:
            return None
        if len(b) < len(lams):
            problem = working.problem(self.penalties.at(lams[: len(b), None]), self.settings.tol)
        starts = np.vstack([working.b, b[:-1]])
        values = np.column_stack(
            [problem.loss.value(x) + problem.penalty.value(x) for x in (starts, b)]
        )
        stationarity = np.abs(problem.subgradient(b)).max(axis=1) / self.model.divisor
        if self.model.finer(float(values[-1, 1])) < 1:
            shares = np.array([*map(self.model.finer, values[:, 1].tolist())])
            stationarity[stationarity > shares * self.settings.tol] = np.inf
        certificates = audit(
            values,
            stationarity,
            np.linalg.norm(b, axis=1),
            rounding=np.asarray(problem.rounding(b)),
            tol=self.settings.tol,
        )
        if not (count := len(certificates)):
            return None
        working.move_to(b[count - 1])
        values, losses = values[:count], np.asarray(problem.loss.value(b))[:count].tolist()
        return Batch(
            working.coordinates,
            b[:count],
            values[:, 1].tolist(),
            certificates,
            list(values),
            losses,
        )
