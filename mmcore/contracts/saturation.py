"""The least that a pointwise loss can be on each row, from which deviance is measured."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmcore.contracts.arrays import Vector

Pointwise = Callable[[Vector, Vector], Vector]

# As far out as η can go before exp(η) overflows.
_FAR = 700.0


def least_values(value: Pointwise, gradient: Pointwise, y: Vector, is_portable: bool) -> Vector:
    """Return each row's minimum over η. Every fit asks, so the common cases take no search.

    Unless the loss `is_portable`, it is only ever given the whole of y.
    """
    if y.ndim == 1:
        # Of many rows, a few turn down a wrong link at almost no cost.
        trials = (y[:32], y) if len(y) > 1000 and is_portable else (y,)
        for link in (np.asarray, _log):
            if all(_is_least(gradient, some, link(some)) for some in trials):
                return value(y, link(y))
    levels, places = (
        np.unique(y, axis=0, return_inverse=True) if is_portable else (y, np.arange(len(y)))
    )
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
    return np.fmin.reduce([value(levels, eta) for eta in (low, high, first)])[places.ravel()]


def _log(y: Vector) -> Vector:
    return np.log(y, out=np.full(y.shape, -_FAR), where=y > 0)


def _is_least(gradient: Pointwise, y: Vector, eta: Vector) -> bool:
    nudge = 1e-9 * (np.abs(eta) + np.minimum(np.abs(y), 1.0)) + 1e-100
    falls = (gradient(y, eta - nudge) <= 0) | ((eta == -_FAR) & (y == 0))
    return bool((falls & (gradient(y, eta + nudge) >= 0)).all())
