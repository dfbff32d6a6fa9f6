"""The share of the null fit's deviance that a fit explains."""

import numpy as np

from mmcore.contracts import Vector
from mmcore.fidelity import RowFidelity
from mmcore.model import Model


def deviance_explained(model: Model, losses: Vector) -> Vector | None:
    """Return 1 − (L − L_saturated)/(L_null − L_saturated), or 0 if there is nothing to explain.

    The null fit has only the intercept and offset, whatever the bounds and the free features.
    There is no answer if the loss refuses an η that the search for L_saturated asks about.
    """
    null = model.null.value if model.coordinates.box is None else model.loss.value(model.null.b)
    deviance = null - model.loss.average_without_columns(_saturated)
    if np.isnan(deviance):
        return None
    gains, noise = null - losses, model.null.rounding(model.null.b)
    if not deviance > noise:
        return np.zeros(len(losses))
    return np.where(np.abs(gains) > noise, gains / deviance, 0.0)


def _saturated(rows: RowFidelity) -> float:
    try:
        return rows.bound.saturated()
    except Exception:  # The fit itself is sound, and must not be lost.
        return np.nan
