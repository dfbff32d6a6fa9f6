"""Two ways to minimise a quadratic plus a penalty that is known only by its proximal map."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mmcore.contracts import PenaltyTerm, Vector
from mmcore_standard.majorizers.conjugate import Operator
from mmcore_standard.majorizers.newton.ties import Square, Ties

# The pull towards a centre, as a share of the Hessian's diagonal: for a step on the starting face,
# for the first centre, and at least. Each later centre has a share of the last one's.
_SLIGHT, _FIRST_PULL, _LEAST_PULL, _EASING = 1e-6, 1e-2, 1e-10, 0.2
# A search along a line ends once only this share of the slope is left, or after so many trials.
_LEFT, _TRIALS = 0.3, 30


class Task(NamedTuple):
    """Bring g·d + dᵀ(H + damping·I)d/2 + penalty(at + d) within `tol` of stationary.

    A point is NaN if the penalty would have moved coordinates that it leaves out.
    """

    undamped: Operator
    square: Square
    damping: float
    penalty: PenaltyTerm
    at: Vector
    gradient: Vector
    tol: float

    def product(self, v: Vector) -> Vector:
        return self.undamped(v) + self.damping * v if self.damping else self.undamped(v)

    def slope_at(self, x: Vector) -> Vector:
        """Return the quadratic's gradient."""
        return self.gradient + self.product(d) if (d := x - self.at).any() else self.gradient


def accelerated(task: Task, x: Vector) -> Iterator[Vector]:
    """Yield the points of FISTA with restarts, from x. The last one solves the task."""
    product, penalty, metric = task.product, task.penalty, task.penalty.metric
    ahead, pace = x, 1.0
    ahead_slope = slope = task.slope_at(x)
    bound = float(slope @ product(slope) / (slope @ (metric * slope) or 1.0)) or 1.0
    while True:
        move = (landed := penalty.proximal_step(ahead, ahead_slope, bound)) - ahead
        change, pull = product(move), bound * metric * move
        if move @ change > move @ pull:
            bound *= 2
            continue
        yield landed
        # This is a subgradient of the model where the step landed.
        if not np.abs(change - pull).max() > task.tol / 2:
            return
        new_slope, pace = ahead_slope + change, 1.0 if pull @ (landed - x) < 0 else pace
        pace, before = 0.5 + (0.25 + pace**2) ** 0.5, pace
        momentum = (before - 1) / pace
        ahead, ahead_slope = (
            landed + momentum * (landed - x),
            new_slope + momentum * (new_slope - slope),
        )
        x, slope, bound = landed, new_slope, 0.97 * bound


def semismooth(task: Task, x: Vector, most: int) -> tuple[Vector | None, int]:
    """Return any answer found from x within the `most` Newton steps, and how many were taken.

    This is the method of Li, Sun and Toh (2018). A weak pull towards a centre is added, and the
    centre is moved to the answer again and again. For each centre, a long proximal step b(w), on
    the gradient at w, gives that answer once b(w) = w. So H·(w − b(w)), the gradient of a convex
    function, is brought to 0. If the penalty is polyhedral, as the fused lasso is, then b moves
    only along its `Ties`, and one Newton step may change any number of them.
    """
    product, penalty, metric = task.product, task.penalty, task.penalty.metric
    if np.isnan(least := penalty.subgradient(x, task.slope_at(x))).any():
        return least, 0
    ties, stiffness = Ties(x, penalty.unit), penalty.ridge + task.damping
    scale = _typical_curvature(task, ties)
    if (leap := ties.solve(task.square, stiffness + _SLIGHT * scale * metric, least)) is None:
        return None, 0
    centre = w = x - leap  # It would be the answer, were the ties of x right.
    slope, pull = task.slope_at(w), _FIRST_PULL * scale
    b, steps = penalty.proximal_step(centre, slope, pull), 0
    while steps < most:
        error, strain = product(w - b), pull * metric * (b - centre)
        violation = np.abs(error + strain).max()  # That sum is minus a subgradient at b.
        if not violation > task.tol / 2:
            return error if np.isnan(violation) else b, steps
        if np.abs(error).max() <= np.abs(strain).max():
            if not pull > _LEAST_PULL * scale:  # The task seems to have no minimum.
                return b, steps
            centre, pull = b, _EASING * pull
            b = penalty.proximal_step(centre, slope, pull)
            continue
        d = Ties(b, penalty.unit).solve(task.square, stiffness + pull * metric, error)
        if d is None:
            break
        d -= w - b
        change = product(d)
        t, b = _search(_line(penalty, centre, pull, w, slope, d, change), float(change @ (w - b)))
        w, slope, steps = w + t * d, slope + t * change, steps + 1
    return None, steps


def _typical_curvature(task: Task, ties: Ties) -> float:
    """Return the mean of the Hessian's diagonal over the metric, where they move; or else 0."""
    some = np.union1d(ties.coordinates, task.penalty.n_free)
    if (found := task.square(some)) is None:
        return 0.0
    block, places = found
    return float((block.diagonal()[places] / task.penalty.metric[some]).mean()) + task.damping


def _line(
    penalty: PenaltyTerm, centre: Vector, pull: float, w: Vector, slope: Vector, d: Vector,
    change: Vector,
) -> Callable[[float], tuple[float, Vector]]:  # fmt: skip
    """Return the function's derivative along d, and b, at each length of step."""

    def at(t: float) -> tuple[float, Vector]:
        b = penalty.proximal_step(centre, slope + t * change, pull)
        return float(change @ (w + t * d - b)), b

    return at


def _search(line: Callable[[float], tuple[float, Vector]], first: float) -> tuple[float, Vector]:
    """Return a length up to 1 near which a rising derivative, `first` at 0, is 0; and b there."""
    low, high, t, (now, b) = (0.0, first), (1.0, 0.0), 1.0, line(1.0)
    for _ in range(_TRIALS):
        if now > -1e-3 * first:
            high = t, now
        elif t < 1 and now < _LEFT * first:
            low = t, now
        else:
            break
        share = low[1] / (low[1] - high[1]) if low[1] < 0 else 0.0
        now, b = line(t := low[0] + (high[0] - low[0]) * min(max(share, 0.1), 0.9))
    return t, b
