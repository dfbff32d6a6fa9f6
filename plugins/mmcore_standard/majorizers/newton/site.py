"""The point at which a model is built, and the coordinates that are in play there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore import Problem
from mmcore.contracts import Indices, Vector

_NEARLY = 0.98


class Move(NamedTuple):
    """A step d, and (H + damping·I)·d, on the coordinates that the curvature covers."""

    step: Vector
    image: Vector


class Site(NamedTuple):
    """A point, with what is known there to first order."""

    problem: Problem
    at: Vector
    gradient: Vector
    slopes: Vector
    violation: float

    @classmethod
    def of(cls, problem: Problem, at: Vector) -> "Site":
        gradient, slopes = problem.loss.gradient(at), problem.penalty.slopes(at)
        return cls(problem, at, gradient, slopes, problem.violation(at))

    def inner_tol(self) -> float:
        """Return how far a method that iterates need go: no further than the model deserves."""
        problem = self.problem
        return max(0.8 * problem.tolerance, 0.0 if problem.loss.quadratic else self.violation / 50)

    def support(self) -> Indices:
        """Return the coordinates that are not 0, with the rest of their groups."""
        return self._whole(np.flatnonzero(self.at))

    def forces(self) -> tuple[Vector, Vector]:
        """Return the pull on each coordinate at 0, or on its group, and what holds it there."""
        penalty, pull = self.problem.penalty, np.abs(self.gradient)
        if penalty.box is not None:
            pull *= np.where(self.gradient > 0, penalty.box[0], penalty.box[1]) != 0
        if penalty.groups is None:
            return pull, self.slopes
        partition, term = penalty.groups
        # The coordinates' own slopes count on both sides, so that a ratio has a meaning.
        spare = partition.dual_norms(np.minimum(self.slopes, 1e10 * self.violation))
        left = partition.dual_norms(np.maximum(pull - self.slopes, 0.0))
        return partition.spread(left + spare), partition.spread(term.entry_slopes() + spare)

    def live(self) -> Indices:
        """Return the coordinates that are free, in the support, or about to enter."""
        pull, hold = self.forces()
        is_live = pull >= _NEARLY * hold
        is_live[self.support()] = is_live[: self.problem.penalty.n_free] = True
        return is_live.nonzero()[0]

    def entrants(self, outside: NDArray[np.bool_], n_active: int) -> Indices:
        """Return the coordinates at 0 that are pulled hardest, with some to spare for later."""
        pull, hold = self.forces()
        candidates = (outside & (pull >= hold / 2)).nonzero()[0]
        urgency = np.fmin(pull[candidates] / hold[candidates], np.inf)  # 0/0 counts as inf
        certain, pulled = np.count_nonzero(urgency > 1e100), np.count_nonzero(urgency > 1)
        count = max(int(certain), min(int(pulled), max(32, n_active))) + 8 + n_active // 8
        return self._whole(np.sort(candidates[np.argsort(-urgency)[:count]]))

    def _whole(self, coordinates: Indices) -> Indices:
        groups = self.problem.penalty.groups
        return coordinates if groups is None else groups.partition.whole(coordinates)
