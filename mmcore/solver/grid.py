"""The top of a path, and the grid of lams below it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from mmcore.contracts import PenaltyTerm, Vector
from mmcore.data import check_count, check_grid, check_number
from mmcore.solver.choice import absorbs
from mmcore.solver.path import Solver
from mmcore.solver.starts import solve_closely

# Pure ridge never reaches 0; its grid starts where an L1 share of this size would.
_RIDGE_L1_RATIO = 1e-3
_HUGE = 1e100


class Grid(NamedTuple):
    """The user's lams, or else how many geometric ones to take from `lam_max` down, and how far."""

    given: Vector | None
    n_lams: int = 0
    ratio: float | None = None

    @classmethod
    def checked(cls, lams: Any, n_lams: Any, lam_min_ratio: Any) -> Self:
        if lams is not None:
            return cls(check_grid(lams))
        count, ratio = check_count(n_lams, "n_lams"), lam_min_ratio
        if (
            ratio is not None
            and (ratio := check_number(ratio, "lam_min_ratio", positive=True)) >= 1
        ):
            raise ValueError(f"lam_min_ratio must be below 1; got {ratio}")
        return cls(None, count, ratio)

    def lams(self, solver: Solver) -> Vector:
        if self.given is not None:
            return self.given
        if (ratio := self.ratio) is None:
            ratio = 1e-3 if solver.model.is_tall else 1e-2
            ratio *= _RIDGE_L1_RATIO if solver.settings.l1_ratio == 0 else 1.0
        return (largest_lam(solver) or 1.0) * ratio ** np.linspace(0.0, 1.0, self.n_lams)


def largest_lam(solver: Solver) -> float:
    """Return the smallest lam at which every penalised slope is as near 0 as it may be."""
    model, penalties = solver.model, solver.penalties
    if model.divisor == 0 or model.size == model.n_free:
        return 0.0
    (at, gradient), box = solver.base, penalties.box
    pull = np.abs(gradient)
    if box is not None:
        pull *= np.where(gradient > 0, at > box[0], at < box[1])
    pull[: model.n_free] = 0.0
    if not pull.any():
        return 0.0
    if penalties.l1_ratio == 0:
        return (
            float((pull[model.n_free :] / penalties.unit / penalties.factors).max())
            / _RIDGE_L1_RATIO
        )
    if model.settings.is_coupled:
        return _coupled_top(solver)
    if model.settings.is_convex and not penalties.at(1.0).resistance(0 * at).any():
        # Like a ridge it never reaches 0, so its grid starts where slopes are as small.
        at = np.full(model.size, _RIDGE_L1_RATIO * pull.max() / model.curvature)
    elif absorbs(model):
        at = np.full(model.size, np.abs(solver.pilot[model.n_free :]).max())
    elif at[model.n_free :].any() and not _strain(penalties.at(_HUGE), at, pull) <= 1:
        at = np.zeros(model.size)
    lam = _least_lam(lambda lam: _strain(penalties.at(lam), at, pull))
    if model.loss.kinked and lam > 0 and not absorbs(model):
        share = _needed_share(solver, penalties.at(lam).linearized(at))
        if share == 0:
            return 0.0
        if share < 1:
            wanted = share * penalties.at(lam).resistance(at)
            lam = _least_lam(lambda lam: _largest_ratio(wanted, penalties.at(lam).resistance(at)))
    return lam


def _coupled_top(solver: Solver) -> float:
    """Return the least lam at which the fit is what it is at any larger one."""
    model, penalties, (b, gradient) = solver.model, solver.penalties, solver.base
    size = float(np.abs(gradient[model.n_free :] / penalties.unit).sum()) / penalties.l1_ratio

    def largest(slopes: Vector) -> float:
        """In the penalty's own units, the rounding error of a proximal step is alike in all."""
        return float(np.abs(slopes[model.n_free :] / penalties.unit).max())

    def violation(lam: float) -> float:
        return largest(penalties.at(lam).subgradient(b, gradient))

    limit = 0.0
    if violation(1e3 * size) > 0:  # The penalty leaves some direction free, as it does ties.
        penalties = replace(penalties, ridge_factors=0 * penalties.ridge_factors)
        b, gradient, _ = solve_closely(model, b, penalties.at(size))
        limit = 3 * violation(size) + 1e-10 * max(largest(gradient), largest(solver.base[1]))
    return _least_lam(lambda lam: 2.0 * (lam < 1e3 * size and violation(lam) > limit))


def _strain(term: PenaltyTerm, at: Vector, pull: Vector) -> float:
    """Return the most that an outward pull is, as a share of what the penalty holds it with."""
    tilt, kinks = term.directional(at, 0.0)
    hold = np.abs(tilt) + kinks.entry_slopes()
    if kinks.groups is None:
        return _largest_ratio(pull, hold)
    partition, weights = kinks.groups.partition, kinks.groups.term.entry_slopes()
    left = partition.dual_norms(np.maximum(pull - hold, 0.0))
    alone = pull * (partition.spread(weights) == 0)
    return max(_largest_ratio(alone, hold), _largest_ratio(left * (weights > 0), weights))


def _largest_ratio(wanted: Vector, given: Vector) -> float:
    return float(np.where(wanted > 0, wanted / given, 0.0).max())


def _least_lam(shortfall: Callable[[float], float]) -> float:
    """Return the least lam at which a falling function is 1 or less."""
    # It is nearly always inversely proportional to lam, and this first guess then exact.
    lam = shortfall(1.0)
    if 0 < lam < math.inf and abs(shortfall(lam) - 1) < 1e-14:
        return lam
    low, high = 1 / _HUGE, _HUGE
    if shortfall(low) <= 1:
        return 0.0
    if not shortfall(high) <= 1:
        raise ValueError(
            "no lam sets every slope to 0, because the penalty's slope at 0 does not grow with "
            "lam; pass a grid as lams="
        )
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if shortfall(middle) <= 1 else (middle, high)
    return float(high)


def _needed_share(solver: Solver, tangent: PenaltyTerm) -> float:
    """Return the least multiple of a linearised penalty that holds a kinked loss at its base fit.

    With tied rows the base fit has many subgradients, and the one in hand may overstate the pull.
    The answer is the largest fall in loss per unit of penalty, found by Dinkelbach's iteration.
    """
    model, base = solver.model, solver.base[0]
    level, share, found = model.loss.value(base), 0.999, False
    while share > 1e-6:
        term = _scaled(tangent, share)
        b = solve_closely(model, base, term)[0]
        cost, gain = term.value(b) - term.value(base), level - model.loss.value(b)
        if gain - cost > model.null.rounding(b):
            if share == 0.999 or not cost > 0:
                return 1.0
            # At the exact threshold 0 is one minimiser among many; just past it, the only one.
            share, found = share * float(gain / cost) * (1 + 1e-4), True
        elif found:
            return share
        else:
            share /= 2
    return 0.0


def _scaled(term: PenaltyTerm, share: float) -> PenaltyTerm:
    """Return a share of a linearised penalty, without its ridge part."""
    groups = term.groups and term.groups._replace(term=_scaled(term.groups.term, share))
    return replace(term, strength=share * term.strength, ridge=0 * term.ridge, groups=groups)
