"""The shape of a thresholding rule T, for z ≥ 0."""

import functools
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Knots, Penalty, Vector
from mmcore.kernels import knot_threshold, pieces_of


class Segments(NamedTuple):
    """T(z) = slopes[k]·z + levels[k]·lam, for z/lam above edges[k] and up to edges[k + 1]."""

    edges: Vector
    slopes: Vector
    levels: Vector

    @property
    def jumps(self) -> bool:
        steps = np.diff(self.slopes) * self.edges[1:-1] + np.diff(self.levels)
        return bool((np.abs(steps) > 1e-6).any())


@functools.lru_cache(maxsize=256)
def segments_of(knots: Knots) -> Segments:
    """Return the rule of a piecewise-quadratic penalty, whose first segment is its dead zone."""
    ends, levels, bends = pieces_of(knots)
    # T never falls, so bisection finds where it passes 0, and then the end of each piece.
    marks = np.append(0.0, ends[:-1])
    low, high = 0 * marks, 2 * (marks + knots[0][1]) + 1
    for _ in range(64):
        middle = (low + high) / 2
        passed = knot_threshold(middle, 1.0, knots=knots) > marks
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    edges = np.concatenate([[0.0], low, [np.inf]])
    # Where that leaves a piece no room, the rule jumps over it.
    taken = (np.diff(edges)[1:] > 1e-7) & (1 + bends > 0)
    slopes = 1 / (1 + bends[taken])
    starts, intercepts = edges[1:-1][taken], -levels[taken] * slopes
    # Where two segments join, their crossing is exact, whereas bisection met a tie.
    before = np.append(0.0, slopes[:-1]), np.append(0.0, intercepts[:-1])
    with np.errstate(all="ignore"):
        crossings = (before[1] - intercepts) / (slopes - before[0])
    starts = np.where(np.abs(crossings - starts) < 1e-6, crossings, starts)
    return Segments(
        np.concatenate([[0.0], starts, [np.inf]]),
        np.append(0.0, slopes),
        np.append(0.0, intercepts),
    )


def has_jump(penalty: Penalty, lam: float, reach: float) -> bool:
    """Say whether T jumps, which it does unless t + p′(t) rises throughout."""
    if lam == 0:
        return False
    if penalty.knots is not None:
        return segments_of(penalty.knots).jumps
    t = np.append(0.0, max(reach, 10 * lam, 10.0) * np.geomspace(1e-7, 1, 8000))
    with np.errstate(all="ignore"):
        return not (np.diff(t + penalty.derivative(t, lam)) > 1e-9 * np.diff(t)).all()


def rule_slopes(penalty: Penalty, z: Vector, lam: float) -> Vector:
    """Return T′(z), which is 0 in the dead zone and 1/(1 + p″(T)) outside it."""
    if lam == 0:
        return np.ones(z.shape)
    if penalty.knots is not None:
        edges, slopes, _ = segments_of(penalty.knots)
        return slopes[np.searchsorted(edges[1:] * lam, np.abs(z))]
    t = np.abs(penalty.threshold(z, lam))
    low = np.maximum(t - 1e-6 * (t + lam), 0.0)
    high = t + 1e-6 * (t + lam)
    bends = (penalty.derivative(high, lam) - penalty.derivative(low, lam)) / (high - low)
    return np.where(t > 0, 1 / (1 + bends), 0.0)
