"""The preliminary fits from which the real ones start."""

import numpy as np

from mmcore.contracts import L1, STEEPEST, PenaltyTerm, Vector
from mmcore.engine import Status
from mmcore.model import Model
from mmcore.solver.problem import Method
from mmcore.solver.working_set import WorkingSet

# The ridge pilot's strength on standardised columns, as a share of the loss's curvature.
PILOT_RIDGE = 0.1
# Grids and adaptive factors are built on these fits, so they are solved well past any usual tol.
_TOL = 1e-11


def solve_convex(
    model: Model, start: Vector, slopes: Vector | float, ridge: float = 0.0
) -> tuple[Vector, Vector, Status]:
    """Solve with L1 weights `slopes`; return the fit, the gradient there, and the status."""
    size, penalised = model.size, model.size - model.n_free
    ridges = np.where(np.arange(size) < model.n_free, 0.0, ridge * model.coordinates.spreads**2)
    term = PenaltyTerm(L1, model.n_free, slopes * np.ones(penalised), np.ones(penalised), ridges)
    working = WorkingSet(model, Method.of(model), 1)
    working.move_to(start)
    status = working.solve(term, _TOL).certificate.status
    return working.expanded(), working.gradient(), status


def base_fit(model: Model) -> tuple[Vector, Vector]:
    """Return the fit with only the intercept and the free columns, and the gradient there."""
    if model.n_free == model.lead or model.divisor == 0:
        return model.null.b, model.loss.gradient(model.null.b)
    return solve_convex(model, model.null.b, STEEPEST)[:2]


def pilot_fit(model: Model) -> Vector:
    """Return the unpenalised fit, or a ridge fit where p ≥ n or that one runs off."""
    if model.divisor == 0:
        return model.null.b
    if model.is_tall:
        b, _, status = solve_convex(model, model.null.b, 0.0)
        if status is not Status.UNBOUNDED:
            return b
    return solve_convex(model, model.null.b, 0.0, PILOT_RIDGE * model.curvature)[0]
