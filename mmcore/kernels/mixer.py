"""Anderson's method for the sweeps of `rough_columns`."""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, MatOut, VecOut, kernel, subroutine, uint64
from mmcore.kernels.rough_sweeps import Singles

# So many sweeps are mixed.
_DEPTH = 8


class Mixer:
    """Works in place on y, and on the `rows` and `lag` that change linearly with it."""

    def __init__(self, y: Floats, rows: Any, lag: Floats) -> None:
        vectors = y, rows.reshape(1, -1), lag
        images = [np.empty((_DEPTH, each.size), each.dtype) for each in vectors]
        steps, products = np.empty_like(images[0]), np.empty((2, _DEPTH, _DEPTH))
        self._state: Any = *vectors, *images, y.copy(), steps, *products, np.empty(_DEPTH)
        self._count, self._least = 0, math.inf

    def mix(self, violation: float) -> None:
        """Move to the best blend of the last few sweeps' ends, given what the last one met."""
        if violation > 2 * self._least:  # It has no safeguard, so it starts afresh after any harm.
            self._count, self._least = 0, violation
        _mix(self._count % _DEPTH, min(self._count + 1, _DEPTH), *self._state)
        self._count, self._least = self._count + 1, min(self._least, violation)


@subroutine
def _find_shares(products: Floats, known: int, work: Floats, shares: Floats) -> None:
    """Find the weights, summing to 1, of the shortest blend of vectors with these products."""
    for i in range(known):
        shares[i] = 1.0
        for c in range(known):
            work[i, c] = products[i, c]
        work[i, i] += 1e-8 * products[i, i] + 1e-300
    for i in range(known):  # Gauss and Jordan's method; the matrix is positive definite.
        for other in range(known):
            factor = work[other, i] / work[i, i] if other != i else 0.0
            shares[other] -= factor * shares[i]
            for c in range(i, known):
                work[other, c] -= factor * work[i, c]
    total = 0.0
    for i in range(known):
        shares[i] /= work[i, i]
        total += shares[i]
    for i in range(known):
        shares[i] /= total


@subroutine
def _blend(vector: Any, images: Any, slot: int, known: int, shares: Floats) -> None:
    for c in range(uint64(len(vector))):
        images[slot, c], vector[c] = vector[c], 0.0
    for i in range(known):
        share = vector.dtype.type(shares[i])
        for c in range(uint64(len(vector))):
            vector[c] += share * images[i, c]


@kernel
def _mix(
    slot: int, known: int, y: VecOut, rows: Singles, lag: VecOut,
    y_images: MatOut, row_images: Singles, lag_images: MatOut,
    before: VecOut, steps: MatOut, products: MatOut, work: MatOut, shares: VecOut,
) -> None:  # fmt: skip
    for c in range(uint64(len(y))):
        steps[slot, c] = y[c] - before[c]
    for i in range(known):
        total = 0.0
        for c in range(uint64(len(y))):
            total += steps[i, c] * steps[slot, c]
        products[i, slot] = products[slot, i] = total
    _find_shares(products, known, work, shares)
    _blend(y, y_images, slot, known, shares)
    ahead = 0.0
    for c in range(uint64(len(y))):
        ahead += (y[c] - before[c]) * steps[slot, c]
    if ahead < 0:  # A blend behind the sweep's start is heading for a saddle, so turn it round.
        for i in range(known):
            shares[i] = 2.0 * (i == slot) - shares[i]
        for c in range(uint64(len(y))):
            y[c] = 2 * y_images[slot, c] - y[c]
    _blend(rows[0], row_images, slot, known, shares)
    _blend(lag, lag_images, slot, known, shares)
    for c in range(uint64(len(y))):
        before[c] = y[c]
