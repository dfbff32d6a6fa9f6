"""What makes a local majorizer's step safe."""

from collections.abc import Callable

import numpy as np

from mmcore import Problem
from mmcore.contracts import SUFFICIENT_DECREASE, Vector

Function = Callable[[Vector], float]


def is_safe(problem: Problem, surrogate: Function, at: Vector, new: Vector) -> bool:
    """Say whether a step lowers the surrogate, and the objective by enough of that."""
    level = problem.objective(at)
    promised, achieved = level - surrogate(new), level - problem.objective(new)
    margin = min(promised, achieved - SUFFICIENT_DECREASE * promised)
    return bool(np.isfinite(achieved) and (margin >= 0 or margin >= -problem.rounding(at)))


def backtrack(problem: Problem, surrogate: Function, at: Vector, new: Vector) -> Vector:
    """Halve the step from `at` to `new` until it is safe; return `at` if it never is."""
    for _ in range(60):
        if is_safe(problem, surrogate, at, new):
            return new
        new = (at + new) / 2
    return at


def step_length(problem: Problem, at: Vector, direction: Vector) -> float:
    """Return a t ≤ 1 near the first minimum along `direction`, with the penalty linearised.

    Halving would do for descent, but on a nearly kinked loss only a step that ends close to the
    minimum finds the curvature that the next one needs.
    """
    loss_slope = problem.loss.slope_along(at, direction)
    weighted, ridge = problem.penalty.slopes(at) * direction, problem.penalty.ridge * direction

    def slope(t: float) -> float:
        b = at + t * direction
        return loss_slope(t) + float(ridge @ b + weighted @ np.sign(np.where(b, b, direction)))

    low, high, falling, rising = 0.0, 1.0, slope(0.0), slope(1.0)
    enough = -0.02 * falling
    if not falling < 0 or rising <= 0:
        return 0.5
    for _ in range(50):
        share = falling / (falling - rising) if np.isfinite(rising) else 0.0
        t = low + (high - low) * min(max(share, 0.1), 0.9)
        here = slope(t)
        if abs(here) <= enough or high - low < 1e-6 * high:
            return t
        if here < 0:
            low, falling, rising = t, here, rising / 2
        else:
            high, rising, falling = t, here, falling / 2
    return low or high
