"""Anderson's method for the sweeps of `lane_sweeps`, with a blend of its own in each lane.

The last few sweeps take turns in the slots of `steps`, which has what each did to the columns, and
of `images`, which has where each left whatever is to be blended.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import empty, subroutine
from mmcore.kernels._lanes import loader, plus, store, zeros
from mmcore.kernels.mixer import find_shares

LANES = 8
# So many sweeps are mixed, after every few.
DEPTH, PERIOD = 4, 2
# So many products are summed in single precision.
_RUN = 64
_load = loader(LANES)


def room_to_blend(columns: int, others: int) -> tuple[Any, ...]:
    """Return `steps`, `images`, `shares`, `products` and `work`."""
    lanes = (empty(DEPTH, size, LANES) for size in (columns, columns + others))
    small = np.empty((LANES, DEPTH, DEPTH)), np.empty((DEPTH + 1, DEPTH))
    return *lanes, empty(DEPTH, LANES), *small


@subroutine
def _multiply(steps: Any, known: int, sums: Any, products: Any) -> None:
    """Give each lane the products of its steps."""
    size, products[:] = steps.shape[1], 0.0
    for first in range(0, size, _RUN):
        for a in range(known):
            for b in range(a + 1):
                total = zeros(_load(steps, 0))
                for j in range(first, min(first + _RUN, size)):
                    left, right = (a * size + j) * LANES, (b * size + j) * LANES
                    total = plus(total, _load(steps, left), _load(steps, right))
                store(sums, 0, total)
                for lane in range(LANES):
                    both = products[lane, a, b] + sums[0, lane] * (1 + 1e-6 * (a == b))
                    products[lane, a, b] = products[lane, b, a] = both


@subroutine
def choose_shares(count: int, steps: Any, shares: Any, products: Any, work: Any) -> bool:
    """Find each lane's blend of its last sweeps, and say whether all of those were finite.

    A lane that the last blend harmed has none.
    """
    known, last = min(count, DEPTH), (count - 1) % DEPTH
    before, total = max(count - 1 - PERIOD, 0) % DEPTH, 0.0
    _multiply(steps, known, shares, products)
    for lane in range(LANES):
        own = products[lane]
        find_shares(own, known, work, work[DEPTH])
        is_helped, total = own[last, last] < own[before, before], total + own[last, last]
        for slot in range(known):
            shares[slot, lane] = work[DEPTH, slot] if is_helped else 0.0
    return total < math.inf


@subroutine
def blend(count: int, array: Any, at: int, images: Any, place: int, shares: Any) -> Any:
    """Keep an image of some lanes of an array, and blend them if that is due. Return the change."""
    old, size = _load(array, at), images.shape[1]
    store(images, ((count - 1) % DEPTH * size + place) * LANES, old)
    step = zeros(old)
    if count % PERIOD:
        return step
    for slot in range(min(count, DEPTH)):
        gap = plus(_load(images, (slot * size + place) * LANES), -1.0, old)
        step = plus(step, _load(shares, slot * LANES), gap)
    new = plus(old, 1.0, step)
    store(array, at, new)
    return plus(new, -1.0, old)
