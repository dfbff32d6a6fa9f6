"""Watches the iterates, and decides when and how a run ends."""

import math
from typing import NamedTuple

from mmcore.contracts import Vector
from mmcore.engine.certificate import Evidence, Status
from mmcore.engine.checks import ROUNDING, CheckedMap, Point, norm
from mmcore.engine.horizon import turns_back

# No estimate is this large, and its square is still finite.
_FAR = 1e100
# Two points this close, relative to their size, are the same but for rounding.
_SAME = 4e-16
# Iterations for which a point must keep receding, with its gradient gone, to be running off.
_RECEDING = 20
# Iterations with no progress of any kind before a run that neither rests nor cycles is stalled.
_PATIENCE = 100


class Tolerance(NamedTuple):
    """The most stationarity that counts as convergence, at a point."""

    absolute: float
    relative: float = 0.0

    def at(self, x: Vector) -> float:
        return self.absolute + self.relative * norm(x) if self.relative else self.absolute


class Watch:
    """Call `status` at each iterate, and `record` after each move."""

    def __init__(self, mm: CheckedMap, start: Point, tol: Tolerance, max_iter: int) -> None:
        self.mm, self.tol, self.max_iter = mm, tol, max_iter
        self.size = self.radius = norm(start.x)
        self.far = max(_FAR, 2 * self.size)
        self.previous = start.x
        self.length = math.nan  # of the last move
        self.growth = math.nan  # of the norm, in the last move
        self.streak = 0  # moves in a row that went outward without shrinking
        self.faded: list[float] = []  # lengths of the steps that receded though stationary
        self.level_moves = 0
        self.landmark, self.cycled = start, False
        self.best_value, self.best_measure, self.progressed = start.value, math.inf, 0
        self.worst_measure = 0.0

    def evidence(self) -> Evidence:
        has_objective = self.mm.algorithm.objective is not None
        return Evidence(has_objective, self.radius, self.streak > 2, self.level_moves, self.cycled)

    def record(self, old: Point, new: Point) -> None:
        length = self.mm.residual(old) if new is old.image else norm(new.x - old.x)
        size, n_iter = norm(new.x), self.mm.n_iter
        self.streak = self.streak + 1 if size > self.size and length >= 0.9999 * self.length else 0
        self.length, self.growth, self.size = length, size - self.size, size
        self.radius, self.previous = max(self.radius, size), old.x
        if length > 1e-3 * self.radius and new.value >= old.value:
            self.level_moves += 1
        # Brent's method: a cycle returns to a landmark that is moved at powers of two.
        if n_iter > 1 and length > 1e-6 * size and not new.value < self.landmark.value:
            self.cycled = norm(new.x - self.landmark.x) <= _SAME * size
        if n_iter & (n_iter - 1) == 0:
            self.landmark = Point(new.x, new.value)

    def status(self, here: Point) -> Status | None:
        """Return how the run ends at this point, or None if it goes on."""
        if self.size > self.far or self.size == math.inf or here.value == -math.inf:
            return Status.UNBOUNDED
        measure, n_iter = self.mm.stationarity(here), self.mm.n_iter
        if math.isnan(measure):
            raise ValueError(f"stationarity is NaN at iteration {n_iter}; check the derivatives")
        runs_off = self.mm.algorithm.runs_off
        if measure <= self.tol.at(here.x):
            if runs_off is None:
                return self._converged_unless_receding(here)
            return Status.UNBOUNDED if runs_off(here.x) else Status.CONVERGED
        self.faded.clear()
        status = None
        if self.cycled or self.length <= _SAME * self.size or self._is_idle(here, measure):
            status = Status.STALLED
        elif n_iter >= self.max_iter:
            status = Status.MAX_ITER
        if runs_off is not None:
            # At 8, 16, 32, … iterations, so that asking costs a vanishing share of a long run.
            due = status or (n_iter >= 8 and n_iter & (n_iter - 1) == 0)
            return Status.UNBOUNDED if due and runs_off(here.x) else status
        if status and self.streak >= max(_PATIENCE // 2, n_iter // 4):
            return status if turns_back(self.mm, here, self.previous) else Status.UNBOUNDED
        return status

    def share_done(self, here: Point) -> float:
        """Return the share of the digits that are won, or of the iterations spent if more."""
        measure, goal = self.mm.stationarity(here), self.tol.at(here.x)
        self.worst_measure = worst = max(self.worst_measure, measure)
        won = math.log(worst / measure) / math.log(worst / goal) if 0 < goal < measure else 0.0
        return max(self.mm.n_iter / self.max_iter, won)

    def _is_idle(self, here: Point, measure: float) -> bool:
        n_iter = self.mm.n_iter
        if here.value < self.best_value - ROUNDING * abs(self.best_value):
            self.best_value, self.progressed = here.value, n_iter
        if measure < (1 - 1e-6) * self.best_measure:
            self.best_measure, self.progressed = measure, n_iter
        # With no objective, a lengthening step may be progress too.
        if math.isnan(here.value):
            return False
        return n_iter - self.progressed > max(_PATIENCE, self.progressed // 4)

    def _converged_unless_receding(self, here: Point) -> Status | None:
        """A vanishing gradient is convergence only if the map has also stopped running outward."""
        stride = 0.01 * self.size
        if self.growth < stride and not self.faded:
            return Status.CONVERGED
        image = self.mm.image(here)
        length = norm(image.x - here.x)
        if norm(image.x) - self.size <= stride or image.value > here.value:
            return Status.CONVERGED
        if self.faded and length < 0.5 * self.faded[0]:
            return Status.CONVERGED
        self.faded.append(length)
        if len(self.faded) > _RECEDING:
            is_bounded = turns_back(self.mm, here, self.previous)
            return Status.CONVERGED if is_bounded else Status.UNBOUNDED
        return Status.MAX_ITER if self.mm.n_iter >= self.max_iter else None
