"""The steps of `rough_sweeps` on one group, which is coordinates `first` to `end` of y.

A penalty is given by its slope: up to a size of lam·ends[g, k], that is lam·levels[g, k] +
bends[g, k]·size. Groups always have one. Coordinates may have a `box` and penalties of their `own`,
whose three arrays are stacked; or else both are None, and cost nothing.
"""

import math
from typing import Any

from mmcore.kernels._jit import Floats, subroutine


@subroutine
def slope_of(g: int, ends: Floats, levels: Floats, bends: Floats, lam: float, t: float) -> float:
    k = 0
    while t >= lam * ends[g, k] and k < ends.shape[1] - 1:
        k += 1
    return lam * levels[g, k] + bends[g, k] * t


@subroutine
def own_slope(j: int, own: Any, lam: float, y: float) -> float:
    if own is None:
        return 0.0
    return slope_of(j, own[0], own[1], own[2], lam, abs(y))


@subroutine
def within(j: int, box: Any, y: float) -> float:
    """Return the nearest to y that coordinate j may be."""
    if box is None:
        return y
    return min(max(y, box[0, j]), box[1, j])


@subroutine
def _least(j: int, box: Any, own: Any, lam: float, y: float, smooth: float) -> float:
    """Return what is left of a coordinate's gradient, once its own penalty and box have acted."""
    if own is None:
        return smooth
    slope = own_slope(j, own, lam, y)
    least = smooth + (math.copysign(slope, y) if y else -min(max(smooth, -slope), slope))
    is_held = (least > 0 and y <= box[0, j]) or (least < 0 and y >= box[1, j])
    return 0.0 if is_held else least


@subroutine
def violation_of(
    g: int, first: int, end: int, unit: Floats, ends: Floats, levels: Floats, bends: Floats,
    box: Any, own: Any, lam: float, y: Floats, gradient: Floats,
) -> float:  # fmt: skip
    """Return the largest entry of the least subgradient, in x = y/unit."""
    t = pull = largest = 0.0
    for j in range(first, end):
        t, pull = t + y[j] * y[j], pull + _least(j, box, own, lam, y[j], gradient[j]) ** 2
    t = math.sqrt(t)
    slope = slope_of(g, ends, levels, bends, lam, t)
    kept, rate = (
        (1.0, slope / t) if t > 0 else (max(1 - slope / math.sqrt(pull + 1e-300), 0.0), 0.0)
    )
    for j in range(first, end):
        least = _least(j, box, own, lam, y[j], gradient[j] + rate * y[j])
        largest = max(largest, abs(kept * least) * unit[j])
    return largest if pull + t < math.inf else math.inf


@subroutine
def shrunk(g: int, ends: Floats, levels: Floats, bends: Floats, pull: float, bound: float) -> float:
    """Return the first minimiser of bound·t²/2 − pull·t + ψ(t) over t ≥ 0."""
    t = 0.0
    for k in range(ends.shape[1]):
        curve = bound + bends[g, k]
        if curve * t + levels[g, k] >= pull:
            break
        if curve > 0 and (pull - levels[g, k]) / curve <= ends[g, k]:
            return (pull - levels[g, k]) / curve
        t = ends[g, k]
    return t
