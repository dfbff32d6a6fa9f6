"""How hard groups are pulled in, where their coordinates have a box or penalties of their own.

Let m be the sizes of a group's gradient in y = unit·x, in the ways that the box leaves open. With a
weight w on its norm and thresholds a on its entries, it stays at 0 for every lam from its *gauge*

    s = min {s : ‖(m − s·a)₊‖ ≤ s·w}

up. Its pull is s·limit, with limit = w + min a. Like a norm, that is convex, grows in proportion to
the gradient, and by no more than the 2-norm of any change in it.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, Idx, Ints, Mat, MatOut, Vec, VecOut, kernel, subroutine
from mmcore.kernels.entrants import signs_of

# A pull may be too high by this share.
_SLACK = 1e-4
_MOST_STEPS = 30


class Gauges:
    """These are as `Entrants`, but that all is given for coordinates, K to each column."""

    def __init__(
        self, starts: Ints, unit: Floats, outputs: int, weights: Floats, slopes: Floats, box: Floats
    ) -> None:
        thresholds, firsts = slopes / unit, starts[:-1]
        self.limits = weights + np.minimum.reduceat(thresholds, firsts)
        # Where nothing resists, any norm will do.
        is_free = self.limits == 0
        thresholds *= ~is_free.repeat(np.diff(starts))
        weights, limits = weights + is_free, self.limits + is_free
        self.steepness = (weights + np.hypot.reduceat(thresholds, firsts)) / limits
        """What bounds the 2-norm of the least subgradient, times a pull's excess over its limit."""
        self._layout = starts, outputs, signs_of(box) / unit, unit, thresholds, weights, limits
        self._largest = np.diff(starts).max()

    def pulls(self, which: Ints, products: Floats, errors: Any, lams: Floats) -> Floats:
        out, sizes = np.empty((len(lams) + 1, len(which))), np.empty(self._largest)
        errors = errors if isinstance(errors, np.ndarray) else np.empty((0, 0))
        _pulls(which, np.ascontiguousarray(products), errors, lams, *self._layout, sizes, out)
        return out


@subroutine
def _pull(sizes: Floats, thresholds: Floats, weight: float, limit: float) -> float:
    """Newton's steps rise towards the gauge, and what is then left over bounds the rest."""
    s = total = left = 0.0
    for j in range(len(sizes)):
        s, total = max(s, sizes[j] / (thresholds[j] + weight)), total + sizes[j]
    for _ in range(_MOST_STEPS):
        square = fall = 0.0
        for j in range(len(sizes)):
            excess = max(sizes[j] - s * thresholds[j], 0.0)
            square, fall = square + excess * excess, fall + excess * thresholds[j]
        left = max(math.sqrt(square) - s * weight, 0.0)
        if left <= _SLACK * s * limit:
            break
        s += left / (fall / math.sqrt(square) + weight)
    return s * limit + left if total < math.inf else math.nan


@kernel
def _pulls(
    which: Idx, products: Mat, errors: Mat, lams: Vec, starts: Idx, K: int, signs: Mat, unit: Vec,
    thresholds: Vec, weights: Vec, limits: Vec, sizes: VecOut, out: MatOut,
) -> None:  # fmt: skip
    place = 0
    for c in range(len(which)):
        g, bound = which[c], 0.0
        first, count = starts[g], starts[g + 1] - starts[g]
        for row in range(len(lams)):
            doubt, j = 0.0, first
            for column in range(place, place + count // K):
                for k in range(row * K, (row + 1) * K):
                    product = products[k, column] / lams[row]
                    size = np.maximum(signs[0, j] * product, signs[1, j] * product)
                    doubt += (errors[k, column] / unit[j]) ** 2 if len(errors) else 0.0
                    sizes[j - first], j = np.maximum(size, 0.0), j + 1
            out[row, c] = _pull(sizes[:count], thresholds[first:], weights[g], limits[g])
            bound = np.maximum(bound, out[row, c] + math.sqrt(doubt) / lams[row])
        out[len(lams), c], place = bound, place + count // K
