"""Has the engine check answers at many lams that were found without it."""

import numpy as np

from mmcore.contracts import Indices, Matrix, PenaltyTerm, Vector
from mmcore.engine import audit
from mmcore.model import Model
from mmcore.solver.answers import Batch


def certified(
    model: Model,
    coordinates: Indices,
    term: PenaltyTerm,
    points: Matrix,
    losses: Vector,
    violations: Vector,
) -> Batch:
    """Return the answers up to the first that fails to descend, or to be stationary.

    `points` and their `losses` begin with the start. The rest are at the lams of `term`, and
    `violations` are of the whole problem.
    """
    tol, b, values = model.settings.tol, points[1:], np.empty((len(violations), 2))
    values[:, 0], values[:, 1] = losses[:-1] + term.value(points[:-1]), losses[1:] + term.value(b)
    stationarity, objectives = violations / model.divisor, values[:, 1].tolist()
    if model.finer(min(map(abs, objectives))) < 1:
        stationarity[stationarity > tol * np.array([*map(model.finer, objectives)])] = np.inf
    radius, rounding = np.sqrt(np.vecdot(b, b)), np.asarray(model.null.rounding(b))
    certificates = audit(values, stationarity, radius, rounding=rounding, tol=tol)
    whole = Batch(coordinates, b, objectives, certificates, list(values), losses[1:].tolist())
    return whole.take(range(len(certificates)))
