"""The least that a pointwise loss can be on each row, from which deviance is measured."""

from typing import Any

import numpy as np

from mmcore.contracts.arrays import Vector
from mmcore.contracts.elsewhere import Pointwise, distinct_rows

# As far out as η can go before exp(η) overflows.
_FAR = 700.0


def least_values(value: Pointwise, gradient: Pointwise, y: Vector) -> Vector:
    """Return each row's minimum over η. Every fit asks, so the common cases take no search."""
    for link in (np.asarray, _log) if y.ndim == 1 else ():
        if _is_least(gradient, y, eta := link(y)):
            return value(y, eta)
    levels, places = distinct_rows(y, value, gradient)
    first = levels.reshape(len(levels), -1)[:, 0]

    def rises(eta: Vector) -> Any:
        # Outside a domain, the way back is towards y.
        return np.where(np.isfinite(value(levels, eta)), gradient(levels, eta) > 0, eta > first)

    high = np.abs(levels).reshape(len(levels), -1).max(axis=1) + _FAR
    low = np.where(rises(high), -high, high)
    high = np.where(rises(low), low, high)
    for _ in range(64 if (low < high).any() else 0):
        rising = rises(middle := (low + high) / 2)
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return np.fmin.reduce([value(levels, eta) for eta in (low, high, first)])[places]


def _log(y: Vector) -> Vector:
    return np.log(y, out=np.full(y.shape, -_FAR), where=y > 0)


def _is_least(gradient: Pointwise, y: Vector, eta: Vector) -> bool:
    nudge = 1e-9 * (np.abs(eta) + np.minimum(np.abs(y), 1.0)) + 1e-100
    falls = (gradient(y, eta - nudge) <= 0) | ((eta == -_FAR) & (y == 0))
    return bool(falls.all() and (gradient(y, eta + nudge) >= 0).all())
