"""The proximal maps of penalties that depend on an order: of sizes, or of neighbours."""

import math

import numpy as np

from mmcore.kernels._jit import Floats, Idx, IdxOut, MatOut, Vec, VecOut, kernel, subroutine, uint64


def sorted_threshold(z: Floats, weights: Floats) -> Floats:
    """Return the minimiser of ‖b − z‖²/2 + Σ weights_j·|b|_(j), with both in falling order.

    It takes O(p log p), and less where most of z is below the last weight.
    """
    z, weights = np.ascontiguousarray(z, float), np.ascontiguousarray(weights, float)
    if z.shape != weights.shape:
        raise ValueError(f"there must be a weight for each of the {len(z)} entries")
    (places, starts), (sizes, levels) = np.empty((2, len(z)), np.int64), np.empty((2, len(z)))
    count = _sizes_above(z, weights[-1], places, sizes)
    _pool_all(z, weights, places[sizes[:count].argsort()], levels, starts, b := np.zeros(len(z)))
    return b


def fused_threshold(z: Floats, weight: float) -> Floats:
    """Return the minimiser of ‖b − z‖²/2 + weight·Σ |b_(j+1) − b_j|, in O(p)."""
    b, n = np.array(z, float), len(z)
    if n > 1 and weight > 0:
        _fuse(b, weight, np.empty((5, 2 * n)))
    return b


@kernel
def _sizes_above(z: Vec, least: float, places: IdxOut, sizes: VecOut) -> int:
    count = 0
    for j in range(len(z)):
        places[uint64(count)], sizes[uint64(count)] = j, abs(z[j])
        count += abs(z[j]) > least
    return count


def _pool(z: Vec, weights: Vec, order: Idx, levels: VecOut, starts: IdxOut, b: VecOut) -> None:
    """Give b the nearest sizes to those of z, less weights, that never rise (Bogdan and others).

    Only z[order] is read, whose sizes rise.
    """
    count, last = 0, len(order) - 1
    for j in range(len(order)):
        levels[count] = abs(z[order[last - j]]) - weights[j]
        starts[count], count = j, count + 1
        while count > 1 and levels[count - 2] <= levels[count - 1]:
            share = (j + 1 - starts[count - 1]) / (j + 1 - starts[count - 2])
            levels[count - 2] += share * (levels[count - 1] - levels[count - 2])
            count -= 1
    for j in range(last, -1, -1):
        if levels[count - 1] > 0:
            place = order[last - j]
            b[place] = math.copysign(levels[count - 1], z[place])
        count -= int(j == starts[count - 1])


_pool_all, pool_within = kernel(_pool), subroutine(_pool)


@subroutine
def _tying_weight(z: Floats) -> float:
    """Return the least at which all entries tie."""
    total = gap = most = 0.0
    for entry in z:
        total += entry
    for entry in z:
        gap += entry - total / len(z)
        most = max(most, abs(gap))
    return most


@kernel
def _fuse(z: VecOut, weight: float, work: MatOut) -> None:
    """Johnson's (2013) dynamic program, in place.

    The least cost of the first j entries, as a function of the last, has a piecewise-linear
    derivative. `knots[left:right]` are its corners, where it gains `slopes` and `levels`. It is
    clipped to ±weight, at `low[j]` and `high[j]`, before the next entry's own term is added.
    """
    knots, slopes, levels, low, high = work[0], work[1], work[2], work[3], work[4]
    weight = min(weight, 2 * _tying_weight(z) + 1e-300)  # A larger one would only cost digits.
    left = right = n = len(z)
    for j in range(n):
        outer, goal = weight if j > 0 else 0.0, -weight if j < n - 1 else 0.0
        slope, level = 1.0, -outer - z[j]
        while left < right and slope * knots[left] + level < goal:
            slope, level, left = slope + slopes[left], level + levels[left], left + 1
        low[j] = (goal - level) / slope
        if j == n - 1:
            break
        last_slope, last_level = 1.0, outer - z[j]
        while left < right and last_slope * knots[right - 1] + last_level > weight:
            right -= 1
            last_slope, last_level = last_slope - slopes[right], last_level - levels[right]
        high[j], left = (weight - last_level) / last_slope, left - 1
        knots[left], slopes[left], levels[left] = low[j], slope, level + weight
        knots[right], slopes[right], levels[right] = high[j], -last_slope, weight - last_level
        right += 1
    z[n - 1] = low[n - 1]
    for j in range(n - 2, -1, -1):
        z[j] = min(max(z[j + 1], low[j]), high[j])
