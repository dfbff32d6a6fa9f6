"""Chooses between first-order steps and Newton's for a coupled penalty, by what each has cost."""

from itertools import islice

import numpy as np

from mmcore.contracts import Vector
from mmcore_standard.majorizers.newton.proximal import Task, accelerated, semismooth
from mmcore_standard.majorizers.newton.ties import Ties
from mmcore_standard.majorizers.newton.trend import Trend

_MOST_STEPS, _MOST_NEWTON_STEPS = 5000, 100
# A first-order step costs its product, and as much besides as so many entries of a stored block.
# One of Newton's costs so many such steps, and a factor.
_STEP_COST, _NEWTON_COST = 300_000, 4
# First-order steps are tried again after at most so many solves by Newton's.
_LONGEST_RUN = 32


class Habit:
    """What the solves so far have shown, which holds for the next Hessian too."""

    trend: Trend | None = None

    def __init__(self) -> None:
        self._expected = 6.0  # Newton's steps in a solve; it soars under a curved penalty
        self._run = self._left = 0  # the solves that turn to them at once: in all, and to come

    def minimizer(self, task: Task, start: Vector, cost: float) -> Vector:
        """Take first-order steps, whose products have a `cost`, until Newton's are cheaper."""
        if self._left and (found := self._by_newton(task, task.at)) is not None:
            return found
        due = _NEWTON_COST * self._expected
        for count, x in enumerate(islice(accelerated(task, start), _MOST_STEPS)):
            if count < due or np.isnan(x).any():
                continue
            # Ties form as the steps go on, so the cost is reckoned afresh now and then.
            ties = Ties(x, task.penalty.unit)
            size, used = len(ties), len(ties.coordinates)
            factor = (size**3 / 6 + 8 * used * (used + size)) / (_STEP_COST + cost)
            patience = self._expected * (_NEWTON_COST + factor)
            if count >= patience and (found := self._by_newton(task, x)) is not None:
                return found
            due = min(patience, 2 * count)
        if not np.isnan(x).any():
            self._run = 0
        return x

    def _by_newton(self, task: Task, x: Vector) -> Vector | None:
        found, steps = semismooth(task, x, _MOST_NEWTON_STEPS)
        if found is None:
            self._expected, self._run, self._left = 4 * self._expected, 0, 0
        elif not np.isnan(found).any():
            self._expected = (self._expected + steps + 1) / 2
            if self._left == 0:
                self._run = self._left = min(2 * self._run + 2, _LONGEST_RUN)
            self._left -= 1
        return found
