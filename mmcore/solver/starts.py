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
# A kinked loss is either solved exactly whatever this is, or smoothed, which loses digits.
_KINKED_TOL = 1e-8


def solve_closely(model: Model, start: Vector, term: PenaltyTerm) -> tuple[Vector, Vector, Status]:
    """Return the fit under a penalty, the gradient there, and the status."""
    working = WorkingSet(model, Method.of(model), 1)
    working.move_to(term.project(start))
    status = working.solve(term, _KINKED_TOL if model.loss.kinked else _TOL).certificate.status
    return working.expanded(), working.gradient(), status


def solve_convex(
    model: Model, start: Vector, slopes: Vector | float, ridge: float = 0.0
) -> tuple[Vector, Vector, Status]:
    """`solve_closely` within the model's box, under L1 weights and a ridge on unit variances."""
    return solve_closely(model, start, _convex_term(model, slopes, ridge))


def _convex_term(model: Model, slopes: Vector | float, ridge: float) -> PenaltyTerm:
    coordinates, ones = model.coordinates, np.ones(model.size - model.n_free)
    ridges = np.where(np.arange(model.size) < model.n_free, 0.0, ridge * coordinates.spreads**2)
    return PenaltyTerm(L1, model.n_free, slopes * ones, ones, ridges, coordinates.box)


def base_fit(model: Model) -> tuple[Vector, Vector]:
    """Return the fit whose penalised slopes are as near 0 as they may be, and its gradient."""
    held = model.origin[model.n_free :]
    if (model.n_free == model.lead and not held.any()) or model.divisor == 0:
        return model.null.b, model.loss.gradient(model.null.b)
    term = _convex_term(model, np.where(held, 0.0, STEEPEST), 0.0)
    if term.box is not None:
        term.box = term.box.copy()
        term.box[:, model.n_free :] = held
    return solve_closely(model, model.null.b, term)[:2]


def pilot_fit(model: Model) -> Vector:
    """Return the unpenalised fit, or a ridge fit where p ≥ n or that one runs off."""
    if model.divisor == 0:
        return model.null.b
    if model.is_tall:
        b, _, status = solve_convex(model, model.null.b, 0.0)
        if status is not Status.UNBOUNDED:
            return b
    return solve_convex(model, model.null.b, 0.0, PILOT_RIDGE * model.curvature)[0]
