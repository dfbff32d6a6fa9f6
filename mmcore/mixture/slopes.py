"""The step for the coefficients: each component is a weighted, penalised regression."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmcore.contracts import SUFFICIENT_DECREASE, Matrix, Vector
from mmcore.kernels import ActiveSet, Pieces
from mmcore.mixture.likelihood import Components, State
from mmcore.solver import RegressionProblem

Evaluate = Callable[[Matrix], Components]
"""Gives the components at other coefficients, and keeps them for the next E step."""

# Components are solved as one system, up to this many coordinates.
_JOINED = 48


def row_weights(state: State, shares: Matrix) -> Matrix:
    """Return the weights that make each component's part of Q, over π^v, a regression."""
    return shares / (state.components.dispersions * state.multipliers)[:, None]


def step(old: Components, weights: Matrix, evaluate: Evaluate) -> Matrix:
    """Return coefficients that lower each component's regression."""
    b, is_done = _newton(old, weights, evaluate) or (old.b.copy(), np.zeros(len(old.b), bool))
    for r in np.flatnonzero(~is_done).tolist():
        b[r] = old.family.majorizer.majorize(_problem(old, r, weights[r]), old.b[r]).minimizer
    return b


def violations(state: State) -> Vector:
    """Return the largest first-order violation of each component's regression, in b/σ."""
    at = state.components
    if not at.family.rows.kinked:
        gradients = row_weights(state, state.gradients) * at.scales
        return np.abs(at.penalty.rows.subgradient(at.penalised, gradients)).max(axis=1)
    found, weights = np.empty(len(at.b)), row_weights(state, state.shares)
    for r, b in enumerate(at.b):
        problem = _problem(at, r, weights[r])
        problem.linearized(b).solve(b)  # This finds the subgradient that certifies b.
        found[r] = problem.violation(b) * at.scales[r, 0]
    return found


def _problem(at: Components, r: int, weights: Vector) -> RegressionProblem:
    term = at.penalty.of_component(r, at.scales[r, 0])
    return at.family.regression(float(at.dispersions[r]), weights, term, at.b[r], at.etas[r])


def _newton(old: Components, weights: Matrix, evaluate: Evaluate) -> tuple[Matrix, Any] | None:
    """Return every component's proximal Newton step, and whether it is safe as it stands.

    On small data, setting up a problem for the majorizer costs many times what solving it does.
    So unless one was asked for by name, it gets only the components for which this step fails.
    """
    family, Z, pieces = old.family, old.family.columns, old.penalty.pieces
    if Z is None or pieces is None or family.rows.kinked or family.model.settings.majorizer:
        return None
    # In b/σ, where the penalty is the same at every step.
    gradients = family.gradients(weights * old.slopes) * old.scales
    bends = weights * np.fmax(old.loss("curvature"), 0.0) * old.scales**2
    u, final = old.penalised.copy(), gradients.copy()
    tol, count = float(old.scales.min()) * family.tolerance / 10, max(1, _JOINED // len(Z))
    for first in range(0, len(u), count):
        some = slice(first, first + count)
        system = ActiveSet(_block_diagonal((Z * bends[some, None]) @ Z.T))
        own = Pieces(*(part[some].reshape(1, system.size, -1) for part in pieces))
        if not len(system.solve(u[some].ravel(), final[some].ravel(), own, tol=tol)):
            u[some], final[some] = old.penalised[some], np.nan
    new = evaluate(b := u * old.scales)
    saved = old.costs - new.costs
    promised = saved - ((gradients + final) * (u - old.penalised)).sum(axis=1) / 2
    achieved = saved + (weights * (old.values - new.values)).sum(axis=1)
    rounding = 2e-15 * (old.costs + (weights * np.abs(old.values)).sum(axis=1))
    needed = SUFFICIENT_DECREASE * np.maximum(promised, 0.0) - rounding
    return b, (achieved >= needed) & np.isfinite(achieved)


def _block_diagonal(blocks: Matrix) -> Matrix:
    count, size, _ = blocks.shape
    joined, places = np.zeros((count, size, count, size)), np.arange(count)
    joined[places, :, places] = blocks
    return joined.reshape(count * size, count * size)
