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
    tol, b = model.settings.tol, points[1:]
    values = np.column_stack([losses[:-1] + term.value(points[:-1]), losses[1:] + term.value(b)])
    stationarity = violations / model.divisor
    if model.finer(float(np.abs(values[:, 1]).min())) < 1:
        shares = np.array([*map(model.finer, values[:, 1].tolist())])
        stationarity[stationarity > shares * tol] = np.inf
    radius, rounding = np.linalg.norm(b, axis=1), np.asarray(model.null.rounding(b))
    certificates = audit(values, stationarity, radius, rounding=rounding, tol=tol)
    values = values[: (count := len(certificates))]
    return Batch(
        coordinates,
        b[:count],
        values[:, 1].tolist(),
        certificates,
        list(values),
        losses[1 : count + 1].tolist(),
    )
