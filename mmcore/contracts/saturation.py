"""The least that a pointwise loss can be on each row, from which deviance is measured."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts.arrays import Vector

Pointwise = Callable[[Vector, Vector], Vector]


def least_values(value: Pointwise, gradient: Pointwise, y: Vector) -> Vector:
    """Return each row's minimum over η. Every fit asks, so the common cases take no search."""
    nudge = 1e-9 * np.abs(y) + 1e-100
    if ((gradient(y, y - nudge) <= 0) & (gradient(y, y + nudge) >= 0)).all():
        return value(y, y)  # as for any loss of the residual
    levels = np.unique(y)
    high = np.abs(levels) + 700.0
    low = np.where(gradient(levels, high) <= 0, high, -high)
    high = np.where(gradient(levels, low) > 0, low, high)
    for _ in range(64 if (low < high).any() else 0):
        middle = (low + high) / 2
        rising = gradient(levels, middle) > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return np.fmin(value(levels, low), value(levels, levels))[np.searchsorted(levels, y)]
