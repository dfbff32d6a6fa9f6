"""The top of a path, and the grid of lams below it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mmcore.contracts import Vector
from mmcore.data import check_count, check_grid, check_number
from mmcore.solver.choice import absorbs
from mmcore.solver.path import Solver
from mmcore.solver.starts import solve_convex

# Pure ridge never reaches 0; its grid starts where an L1 share of this size would.
_RIDGE_L1_RATIO = 1e-3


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
    """Return the smallest lam at which every penalised slope is 0."""
    model, penalties = solver.model, solver.penalties
    if model.divisor == 0 or model.size == model.n_free:
        return 0.0
    pull = np.abs(solver.base[1][model.n_free :])
    if penalties.l1_ratio == 0:
        return float((pull / penalties.unit / penalties.factors).max()) / _RIDGE_L1_RATIO
    at = np.zeros(model.size)
    if absorbs(model):
        at[model.n_free :] = np.abs(solver.pilot[model.n_free :]).max()
    lam = _lam_for_slopes(solver, at, pull)
    if model.loss.kinked and lam > 0 and not absorbs(model):
        slopes = solver.penalties.at(lam).entry_slopes()[model.n_free :]
        if (share := _needed_share(solver, slopes)) < 1:
            lam = _lam_for_slopes(solver, at, share * slopes)
    return lam


def _lam_for_slopes(solver: Solver, at: Vector, wanted: Vector) -> float:
    """Return the least lam at which the penalty's slopes at `at` all reach `wanted`."""
    model = solver.model

    def shortfall(lam: float) -> float:
        slopes = solver.penalties.at(lam).slopes(at)[model.n_free :]
        return float(np.where(wanted > 0, wanted / slopes, 0.0).max())

    # The slope is nearly always proportional to lam, and this first guess then exact.
    lam = shortfall(1.0)
    if lam == 0 or abs(shortfall(lam) - 1) < 1e-14:
        return lam
    low, high = 1e-100, 1e100
    if not shortfall(high) <= 1:
        raise ValueError(
            "no lam sets every slope to 0, because the penalty's slope at 0 does not grow with "
            "lam; pass a grid as lams="
        )
    for _ in range(64):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if shortfall(middle) <= 1 else (middle, high)
    return float(high)


def _needed_share(solver: Solver, slopes: Vector) -> float:
    """Return the least multiple of `slopes` that holds a kinked loss at its base fit.

    With tied rows the base fit has many subgradients, and the one in hand may overstate the pull.
    The answer is the largest fall in loss per unit of penalty, found by Dinkelbach's iteration.
    """
    model, base = solver.model, solver.base[0]
    level, share, found = model.loss.value(base), 0.999, False
    while share > 1e-6:
        b = solve_convex(model, base, share * slopes)[0]
        cost = slopes @ np.abs(b[model.n_free :])
        gain = level - model.loss.value(b)
        if gain - share * cost > model.null.rounding(b):
            if share == 0.999:
                return 1.0
            # At the exact threshold 0 is one minimiser among many; just past it, the only one.
            share, found = float(gain / cost) * (1 + 1e-4), True
        elif found:
            return share
        else:
            share /= 2
    return 0.0
