"""Finds the kinks and the tails of a pointwise loss from its gradient alone."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Vector

Gradient = Callable[[Vector, Vector], Vector]

_FAR = 1e100


def find_jump(gradient: Gradient, y: Vector) -> bool:
    """Say whether a gradient jumps, by bisecting towards its steepest change on a few rows."""
    y = y[:: max(1, len(y) // 16)]
    reach = 2 * float(np.abs(y).max()) or 1.0
    # Two scales: that of y, for residuals, and that of 1, for margins and links.
    high = np.repeat([1.1 * reach, 3.3], len(y))
    y, low = np.concatenate([y, y]), -0.9 * high
    changes = []
    with np.errstate(all="ignore"):
        left, right = gradient(y, low), gradient(y, high)
        for _ in range(44):
            middle = (low + high) / 2
            center = gradient(y, middle)
            lower = np.abs(center - left) > np.abs(right - center)
            low, left = np.where(lower, low, middle), np.where(lower, left, center)
            high, right = np.where(lower, middle, high), np.where(lower, center, right)
            changes.append(np.abs(right - left))
        # Over eight halvings a smooth change shrinks 256-fold, a jump not at all, and a pole grows.
        noise = 1e-9 * (changes[0] + np.abs(left))
        return bool(((np.abs(changes[-1] / changes[-9] - 1) < 0.1) & (changes[-1] > noise)).any())


def find_hinges(gradient: Gradient, y: Vector) -> tuple[Vector, Vector, Vector] | None:
    """Return each row's kink and its slopes on either side, if it has one and is else straight."""

    def is_kink(place: Vector) -> bool:
        nudge = 1e-15 * np.abs(place) + 1e-150
        return bool(
            ((gradient(y, place - nudge) == low) & (gradient(y, place + nudge) == high)).all()
        )

    with np.errstate(all="ignore"):
        low, high = (gradient(y, np.full(len(y), end)) for end in (-_FAR, _FAR))
        if not (low < high).all():
            return None
        if y.ndim == 1 and is_kink(y):
            return y, low, high
        # Floats of one sign are ordered as their bits are, so 63 halvings find the very one.
        sign = np.where(gradient(y, np.zeros(len(y))) == high, -1.0, 1.0)
        outer = np.where(sign > 0, high, low)
        near, far = np.zeros(len(y), np.int64), np.full(len(y), _FAR).view(np.int64)
        for _ in range(63):
            middle = near + (far - near) // 2
            beyond = gradient(y, sign * middle.view(float)) == outer
            near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
        place = sign * near.view(float)
        return (place, low, high) if is_kink(place) else None


def find_tail(
    gradient: Gradient, y: Vector, way: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Say of each row whether its loss never rises as η goes one way, and if it falls for ever.

    In floating point every slope comes to 0 at last. One that falls for ever first dwindles, where
    one that reaches a floor, as a squared hinge does, is gone all at once.
    """
    steepest, gentlest, rises = np.zeros(len(y)), np.full(len(y), np.inf), np.zeros(len(y), bool)
    with np.errstate(all="ignore"):
        for eta in (-8.0, -2.0, *np.arange(0.0, 40.0, 0.75), *np.geomspace(50, 1e12, 8)):
            fall = -way * gradient(y, np.full(len(y), way * eta))
            rises |= fall < 0
            steepest = np.fmax(steepest, fall)
            gentlest = np.where(fall > 0, np.fmin(gentlest, fall), gentlest)
    return ~rises, ~rises & (gentlest < 1e-7 * steepest)
