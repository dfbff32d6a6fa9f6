"""The quadratic under a coupled penalty, which is known only by its proximal map."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts import Hessian, Indices, PenaltyTerm, Vector
from mmcore_standard.majorizers.newton.site import Site

_MOST_STORED = 2000
_MOST_STEPS = 5000


def solve_coupled(
    hessian: Hessian, damping: float, site: Site, penalty: PenaltyTerm, tol: float
) -> Vector:
    """Lower g·d + dᵀ(H + damping·I)d/2 plus the penalty, by accelerated proximal gradient steps.

    Where the penalty keeps most slopes at 0, the others are moved with their own block of H. If the
    rest were wrongly left out, they join at the next step.
    """
    at, size = site.at, len(site.at)
    is_live = (at != 0) | (penalty.subgradient(at, site.gradient) != 0)
    is_live[: penalty.n_free] = True
    for live in is_live.nonzero()[0], np.arange(size):
        if len(live) <= _MOST_STORED:
            product: Callable[[Vector], Vector] = hessian.block(live).dot
        else:
            live, product = np.arange(size), hessian.product
        if (b := _accelerate(product, damping, live, site, penalty, tol)) is not None:
            return b
    return at


def _accelerate(
    product: Callable[[Vector], Vector],
    damping: float,
    live: Indices,
    site: Site,
    penalty: PenaltyTerm,
    tol: float,
) -> Vector | None:
    """FISTA with restarts on some coordinates. Return None if the penalty moves any other."""
    x, slope = site.at[live], site.gradient[live]
    ahead, ahead_slope, pace = x, slope, 1.0
    b, gradient, new = site.at.copy(), np.zeros(len(site.at)), site.at
    metric = penalty.metric[live]
    bound = float(slope @ product(slope) / (slope @ (metric * slope) or 1.0)) + damping or 1.0
    for _ in range(_MOST_STEPS):
        b[live], gradient[live] = ahead, ahead_slope
        trial = penalty.proximal_step(b, gradient, bound)
        move = (landed := trial[live]) - ahead
        if np.count_nonzero(trial) > np.count_nonzero(landed):
            return None
        change, pull = product(move) + damping * move, bound * metric * move
        if move @ change > move @ pull:
            bound *= 2
            continue
        new, new_slope = trial, ahead_slope + change
        # This is a subgradient of the model where the step landed.
        if np.abs(change - pull).max() <= tol / 2:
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
