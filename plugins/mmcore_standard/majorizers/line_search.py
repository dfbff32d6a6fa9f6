"""What makes a local majorizer's step safe."""

from collections.abc import Callable

import numpy as np

from mmcore import Problem, Surrogate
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


def search(
    problem: Problem, surrogate: Function, at: Vector, target: Vector
) -> tuple[float, Vector]:
    """Return the share of the way to `target` that is safe to go, which may be 0, and its end."""
    if is_safe(problem, surrogate, at, target):
        return 1.0, target
    step = target - at
    new = problem.penalty.project(at + _step_length(problem, at, step) * step)
    new = backtrack(problem, surrogate, at, new)
    return float(np.abs(new - at).max() / np.abs(step).max()), new


def gradient_surrogate(problem: Problem, at: Vector) -> Surrogate:
    """Return the loss's tangent, with a curvature that is raised until it majorizes at its minimum.

    It asks nothing of the Hessian, and moves from any point that is not stationary.
    """
    level, gradient = problem.loss.value(at), problem.loss.gradient(at)
    penalty = problem.penalty.tangent(at)
    curvature = problem.violation(at) / (float(np.abs(at).max()) or 1.0) or 1.0

    def value(b: Vector) -> float:
        return level + float((b - at) @ (gradient + curvature / 2 * (b - at))) + penalty(b)

    for _ in range(60):
        new = problem.penalty.proximal_step(at, gradient, curvature)
        # The slope, unlike the value, shows an overshoot however small the step.
        bend = (problem.loss.gradient(new) - gradient) @ (new - at)
        if bend <= curvature * ((new - at) @ (new - at)) and is_safe(problem, value, at, new):
            return Surrogate(value, new)
        curvature *= 4
    return Surrogate(value, at)


def _step_length(problem: Problem, at: Vector, direction: Vector) -> float:
    """Return a t ≤ 1 near the first minimum along `direction`, with the penalty linearised.

    Halving would do for descent, but on a nearly kinked loss only a step that ends close to the
    minimum finds the curvature that the next one needs.
    """
    loss_slope = problem.loss.slope_along(at, direction)
    penalty_slope = problem.penalty.tangent_slope(at, direction)

    def slope(t: float) -> float:
        return loss_slope(t) + penalty_slope(t)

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
