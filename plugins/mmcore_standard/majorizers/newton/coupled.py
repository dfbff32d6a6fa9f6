"""The quadratic under a coupled penalty, which is known only by its proximal map."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts import Hessian, Indices, PenaltyTerm, Vector
from mmcore_standard.majorizers.conjugate import Operator
from mmcore_standard.majorizers.newton.blocks import Blocks
from mmcore_standard.majorizers.newton.site import Move, Site
from mmcore_standard.majorizers.newton.trend import Trend, strength_of

_MOST_STORED = 2000
_MOST_STEPS = 5000


class Proximal:
    """A Hessian for accelerated proximal gradient steps, and the block that the last ones used.

    Where the penalty keeps most slopes at 0, the others are moved with their own block. If the rest
    were wrongly left out, they join at the next step.
    """

    linearizes = True

    def __init__(self, hessian: Hessian, damping: float) -> None:
        self.hessian, self.damping = hessian, damping
        self._trend: Trend | None = None
        self.release()

    def move(self, site: Site, b: Vector) -> Move:
        step = b - site.at
        if np.count_nonzero(step) == np.count_nonzero(own := step[self._blocks.members]):
            return Move(own, self._blocks.block @ own + self.damping * own)
        return Move(step, self.hessian.product(step) + self.damping * step)

    def solve(self, site: Site, penalty: PenaltyTerm) -> tuple[Vector, None]:
        """Lower g·d + dᵀ(H + damping·I)d/2 plus the penalty."""
        at, size = site.at, len(site.at)
        trend = self._trend or Trend(strength_of(penalty), at)
        self._trend, guess = trend.onward(penalty, at)
        is_live = (at != 0) | (site.problem.subgradient(at) != 0)
        is_live[: penalty.n_free + 1] = True  # A coupled term needs a slope.
        for live in is_live.nonzero()[0], np.arange(size):
            if len(live) <= _MOST_STORED:
                product = self._blocks.multiplier(live)
            else:
                live, product = np.arange(size), self.hessian.product
            part, b = penalty if len(live) == size else penalty.take(live), at.copy()
            start = (at if guess is None else guess)[live]
            b[live] = _accelerate(self._damped(product), part, start, site, live)
            if not np.isnan(b).any():
                return b, None
        return at, None

    def stiffened(self, site: Site) -> "Proximal":
        return Proximal(self.hessian, 100 * self.damping)

    def follow(self, old: Site, new: Site, move: Callable[[], Move]) -> bool:
        return new.problem.loss.quadratic

    def release(self) -> None:
        self._blocks = Blocks(self.hessian)

    def _damped(self, product: Operator) -> Operator:
        return (lambda v: product(v) + self.damping * v) if self.damping else product


def _accelerate(
    product: Operator, penalty: PenaltyTerm, x: Vector, site: Site, live: Indices
) -> Vector:
    """FISTA with restarts, from x on some coordinates. It ends in NaN if it would move others."""
    slope, new = site.gradient[live], site.at[live]
    if (lead := x - new).any():
        slope = slope + product(lead)
    ahead, ahead_slope, pace = x, slope, 1.0
    metric, tol = penalty.metric, site.inner_tol()
    bound = float(slope @ product(slope) / (slope @ (metric * slope) or 1.0)) or 1.0
    for _ in range(_MOST_STEPS):
        move = (landed := penalty.proximal_step(ahead, ahead_slope, bound)) - ahead
        change, pull = product(move), bound * metric * move
        if move @ change > move @ pull:
            bound *= 2
            continue
        new, new_slope = landed, ahead_slope + change
        # This is a subgradient of the model where the step landed.
        if not np.abs(change - pull).max() > tol / 2:
            break
        pace = 1.0 if pull @ (landed - x) < 0 else pace
        pace, before = 0.5 + (0.25 + pace**2) ** 0.5, pace
        momentum = (before - 1) / pace
        ahead, ahead_slope = (
            landed + momentum * (landed - x),
            new_slope + momentum * (new_slope - slope),
        )
        x, slope, bound = landed, new_slope, 0.97 * bound
    return new
