"""What a step on one group, or along a direction, does to the penalties of `blocks`.

`phi` and `psi` stack the ends, levels and bends of `Pieces`, for single coordinates and for norms.
Those of `phi` include the `ridge`. Group g is coordinates `first` to `end`.
"""

import math

from mmcore.kernels._jit import Floats, Ints, subroutine, uint64
from mmcore.kernels.norms import shrink_group

_INNER_STEPS = 6


@subroutine
def slope_at(pieces: Floats, j: int, t: float) -> tuple[float, float]:
    """Return the slope and the bend of a penalty at t."""
    k = 0
    while t >= pieces[0, j, k] and k < pieces.shape[2] - 1:
        k += 1
    return pieces[1, j, k] + pieces[2, j, k] * t, pieces[2, j, k]


@subroutine
def _rise(pieces: Floats, j: int, t: float, change: float) -> float:
    """Return what a penalty gains from t to t + change, without cancellation."""
    total = start = 0.0
    for k in range(pieces.shape[2]):
        a = min(max(0.0, start - t), pieces[0, j, k] - t)
        b = min(max(change, start - t), pieces[0, j, k] - t)
        if a != b:
            total += (b - a) * (pieces[1, j, k] + pieces[2, j, k] * (t + (a + b) / 2))
        start = pieces[0, j, k]
    return total


@subroutine
def group_norm(x: Floats, unit: Floats, first: int, end: int) -> float:
    square = 0.0
    for j in range(first, end):
        square += (unit[j] * x[j]) ** 2
    return math.sqrt(square)


@subroutine
def group_violation(
    g: int, first: int, end: int, unit: Floats, box: Floats, phi: Floats, psi: Floats,
    x: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """Return the largest entry of a group's least subgradient."""
    t = group_norm(x, unit, first, end)
    weight, largest, square = slope_at(psi, g, t)[0], 0.0, 0.0
    for j in range(first, end):
        slope, level = gradient[j], slope_at(phi, j, abs(x[j]))[0]
        if x[j] != 0:
            slope += math.copysign(level, x[j]) + weight * unit[j] * unit[j] * x[j] / t
        else:
            slope = math.copysign(max(abs(slope) - level, 0.0), slope)
        if x[j] != box[int(slope < 0), j]:
            largest, square = max(largest, abs(slope)), square + (slope / unit[j]) ** 2
    return largest * max(1 - weight / math.sqrt(square), 0.0) if t == 0 < square else largest


@subroutine
def improve_group(
    H: Floats, shift: int, K: int, g: int, first: int, end: int, unit: Floats, box: Floats,
    phi: Floats, psi: Floats, ridge: Floats, x: Floats, gradient: Floats, work: Floats,
) -> None:  # fmt: skip
    """Take a few proximal steps on a group, and leave their sum in work[0].

    Its own curvature is H ⊗ I, with H's columns counted from `shift`. Gershgorin bounds that.
    """
    top, bottom, bound, reach = first // K, end // K, 0.0, 0.0
    for f in range(top, bottom):
        total = 0.0
        for c in range(uint64(top - shift), uint64(bottom - shift)):
            total += abs(H[f, c])
        bound = max(bound, total)
    upward = 0.0  # A penalty that bends upward is not below its tangent.
    for j in range(first, end):
        own = slope_at(phi, j, abs(x[j]))[1] - ridge[j]
        for k in range(psi.shape[2]):
            upward = max(upward, own + max(psi[2, g, k], 0.0) * unit[j] * unit[j])
    bound += upward
    for j in range(first, end):
        work[0, j], work[1, j], work[2, j] = x[j], gradient[j], bound + ridge[j]
    for _ in range(_INNER_STEPS):
        for j in range(first, end):
            free = bound * x[j] - work[1, j]
            level = slope_at(phi, j, abs(x[j]))[0] - ridge[j] * abs(x[j])
            work[3, j], work[4, j] = math.copysign(max(abs(free) - level, 0.0), free), x[j]
        weight = slope_at(psi, g, group_norm(x, unit, first, end))[0]
        shrink_group(first, end, work[3], work[2], unit, weight, box, x)
        length = 0.0
        for j in range(first, end):
            length = max(length, abs(x[j] - work[4, j]))
        reach = max(reach, length)
        if length <= 0.1 * reach:
            break
        for f in range(top, bottom):
            for k in range(K):
                step = x[f * K + k] - work[4, f * K + k]
                for c in range(uint64(top), uint64(bottom)):
                    work[1, c * uint64(K) + uint64(k)] += H[f, c - uint64(shift)] * step
    for j in range(first, end):
        work[0, j] = x[j] - work[0, j]


@subroutine
def go_along(
    starts: Ints, unit: Floats, box: Floats, phi: Floats, psi: Floats,
    x: Floats, way: Floats, share: float, new: Floats,
) -> tuple[float, float]:  # fmt: skip
    """Set `new` to x + share·way, but for what stops at 0 or a bound rather than cross it.

    Return what the penalties gain, and the share to try next if that does not descend: a third,
    or before long, that at which the first thing stops.
    """
    change, earliest = 0.0, math.inf
    for g in range(len(starts) - 1):
        first, end = starts[g], starts[g + 1]
        t, outward, growth = group_norm(x, unit, first, end), 0.0, 0.0
        for j in range(first, end):
            outward += unit[j] * unit[j] * x[j] * way[j]
        vanishes = psi[1, g, 0] > 0 and (t == 0 or t * t + share * outward < 0)
        earliest = min(earliest, -t * t / outward) if vanishes and t > 0 else earliest
        for j in range(first, end):
            goal = x[j] + share * way[j]
            if vanishes or (goal * x[j] <= 0 < phi[1, j, 0]):
                goal = 0.0
            new[j] = min(max(goal, box[0, j]), box[1, j])
            if not vanishes and new[j] != x[j] and (goal == 0 or new[j] != goal):
                earliest = min(earliest, (new[j] - x[j]) / way[j])
            growth += unit[j] * unit[j] * (new[j] - x[j]) * (new[j] + x[j])
            change += _rise(phi, j, abs(x[j]), abs(new[j]) - abs(x[j]))
        if growth != 0:
            change += _rise(psi, g, t, growth / (t + group_norm(new, unit, first, end)))
    earliest *= 1 + 1e-9
    return change, earliest if earliest < 0.99 * share and share < 0.3 else share / 3
