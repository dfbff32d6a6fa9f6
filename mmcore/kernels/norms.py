"""The proximal map of weighted norms and an L1 term, in a box."""

import math

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Ints, Mat, Vec, VecOut, kernel, subroutine


@subroutine
def shrink_group(
    first: int, end: int, pull: Floats, bend: Floats, unit: Floats, weight: float,
    box: Floats, x: Floats,
) -> None:  # fmt: skip
    """Set x[first:end] to the minimiser of Σ (bend·x²/2 − pull·x) + weight·‖unit·x‖ in the box.

    Given the norm t, each x is pull/(bend + weight·unit²/t), clipped. Newton's method finds where
    t/‖unit·x‖ is 1. That is straight in t if bends and units are equal, and else nearly so.
    """
    low = 0.0
    for j in range(first, end):
        x[j] = min(max(0.0, box[0, j]), box[1, j])
        low += (unit[j] * x[j]) ** 2
    t, low, high = math.sqrt(low), math.sqrt(low), math.inf
    for _ in range(100 if weight > 0 else 0):
        square = fall = 0.0
        for j in range(first, end):
            if pull[j] == 0 == x[j] or box[int(pull[j] > 0), j] == 0:
                continue
            rate = 1 / (bend[j] * t + weight * unit[j] * unit[j])
            share = pull[j] * rate
            if not box[0, j] <= share * t <= box[1, j]:
                share, rate = box[int(share * t > box[1, j]), j] / t, 1 / t
            else:
                rate *= bend[j]
            square += (unit[j] * share) ** 2
            fall += (unit[j] * share) ** 2 * rate
        if t == 0 and square <= 1:
            return
        if abs(square - 1) < 1e-14 or high - low <= 1e-15 * t:
            break
        low, high = (t, high) if square > 1 else (low, t)
        t += square * (math.sqrt(square) - 1) / fall
        if not low < t < high:
            t = (low + high) / 2
    for j in range(first, end):
        if pull[j] != 0:
            extra = weight * unit[j] * unit[j] / t if weight > 0 else 0.0
            x[j] = min(max(pull[j] / (bend[j] + extra), box[0, j]), box[1, j])


@kernel
def _shrink(
    starts: Idx, pull: Vec, bend: Vec, unit: Vec, weights: Vec, box: Mat, x: VecOut
) -> None:
    for g in range(len(weights)):
        shrink_group(starts[g], starts[g + 1], pull, bend, unit, weights[g], box, x)


def shrink_groups(
    starts: Ints, pull: Floats, bend: Floats, unit: Floats, weights: Floats, box: Floats | None
) -> Floats:
    """Return `shrink_group` of every group. Any L1 term is to be taken off `pull` first."""
    x = np.empty(len(pull))
    _shrink(starts, pull, bend, unit, weights, no_box(len(x)) if box is None else box, x)
    return x


def no_box(size: int) -> Floats:
    """Return lower and upper bounds, as two rows, that never bind."""
    box = np.empty((2, size))
    box[0], box[1] = -np.inf, np.inf
    return box
