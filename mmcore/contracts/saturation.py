"""The least that a pointwise loss can be on each row, from which deviance is measured."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts.arrays import Vector

Pointwise = Callable[[Vector, Vector], Vector]

# As far out as η can go before exp(η) overflows.
_FAR = 700.0


def least_values(value: Pointwise, gradient: Pointwise, y: Vector) -> Vector:
    """Return each row's minimum over η. Every fit asks, so the common cases take no search."""
    for link in (np.asarray, _log):
        # A few rows turn down a wrong link at almost no cost.
        if all(_is_least(gradient, some, link(some)) for some in (y[:32], y)):
            return value(y, link(y))
    levels = np.unique(y)
    high = np.abs(levels) + _FAR
    low = np.where(gradient(levels, high) <= 0, high, -high)
    high = np.where(gradient(levels, low) > 0, low, high)
    for _ in range(64 if (low < high).any() else 0):
        middle = (low + high) / 2
        rising = gradient(levels, middle) > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return np.fmin(value(levels, low), value(levels, levels))[np.searchsorted(levels, y)]


def _log(y: Vector) -> Vector:
    return np.log(y, out=np.full(y.shape, -_FAR), where=y > 0)


def _is_least(gradient: Pointwise, y: Vector, eta: Vector) -> bool:
    nudge = 1e-9 * (np.abs(eta) + np.minimum(np.abs(y), 1.0)) + 1e-100
    falls = (gradient(y, eta - nudge) <= 0) | ((eta == -_FAR) & (y == 0))
    return bool((falls & (gradient(y, eta + nudge) >= 0)).all())
