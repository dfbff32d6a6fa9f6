"""Anderson's method for the sweeps of `rough_columns`.

It works in place on y, and on the `rows` and `lag` that change linearly with it. Each has `images`,
its values at the ends of the last few sweeps.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import Floats, subroutine, uint64

# So many sweeps are mixed.
_DEPTH = 8


def room_to_mix(y: Floats, rows: Any, lag: Floats) -> tuple[Any, ...]:
    """Return the arguments of `mix` that follow these."""
    images = (np.empty((_DEPTH, each.size), each.dtype) for each in (y, rows, lag))
    return *images, y.copy(), np.empty((_DEPTH, len(y))), np.empty((2 * _DEPTH + 1, _DEPTH))


@subroutine
def find_shares(products: Floats, known: int, work: Floats, shares: Floats) -> None:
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


@subroutine
def mix(
    count: int, y: Floats, rows: Any, lag: Floats,
    y_images: Floats, row_images: Any, lag_images: Floats, before: Floats, steps: Floats,
    small: Floats,
) -> int:  # fmt: skip
    """Move to the best blend of the ends of this sweep, and of up to `count` before it.

    Return the row of the images that holds this one's.
    """
    slot, known = count % _DEPTH, min(count + 1, _DEPTH)
    products, work, shares = small[:_DEPTH], small[_DEPTH:-1], small[-1]
    for c in range(uint64(len(y))):
        steps[slot, c] = y[c] - before[c]
    for i in range(known):
        total = 0.0
        for c in range(uint64(len(y))):
            total += steps[i, c] * steps[slot, c]
        products[i, slot] = products[slot, i] = total
    find_shares(products, known, work, shares)
    _blend(y, y_images, slot, known, shares)
    ahead = 0.0
    for c in range(uint64(len(y))):
        ahead += (y[c] - before[c]) * steps[slot, c]
    if ahead < 0:  # A blend behind the sweep's start is heading for a saddle, so turn it round.
        for i in range(known):
            shares[i] = 2.0 * (i == slot) - shares[i]
        for c in range(uint64(len(y))):
            y[c] = 2 * y_images[slot, c] - y[c]
    _blend(rows, row_images, slot, known, shares)
    _blend(lag, lag_images, slot, known, shares)
    for c in range(uint64(len(y))):
        before[c] = y[c]
    return slot
