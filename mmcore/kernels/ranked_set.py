"""Accelerated proximal steps on a quadratic with a sorted L1 norm, in single precision.

    minimise  g·(x − x₀) + (x − x₀)ᵀH(x − x₀)/2 + Σ ridge·x²/2 + Σ weights_k·|unit·x|_(k)

The last sum, largest first, leaves out the free coordinates, which come first. Collinear columns
make the steps slow, and then Newton's method on the `clusters` *leaps* between them.
"""

import math
from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    IdxOut,
    Ints,
    MatOut,
    SingleMat,
    Vec,
    VecOut,
    kernel,
    subroutine,
    uint64,
)
from mmcore.kernels.carried import CarriedFactor
from mmcore.kernels.clusters import Clusters
from mmcore.kernels.orders import pool_within
from mmcore.kernels.secant import rough_bfgs

# The steps of a solve, at most, and between two leaps, at least.
_MOST_STEPS, _FEWEST_STEPS = 5000, 5
# A pause loses the momentum, so the first comes late, unless the steps are known to be slow.
_FIRST_STEPS, _FIRST_SLOW = 500, 50
# A solve takes several leaps, so they pay only once one has needed so many times the wait for one.
_SLOW = 8
# The fixed cost of a leap, and that of a step for each coordinate.
_LEAP_COST, _SORT_COST = 2_000_000, 250
# Curvature so far below 0, as a share of the bound on it, is more than rounding error.
_INDEFINITE = -1e-4


class RankedSet(CarriedFactor):
    """It needs no factor. The order of the sizes is carried instead, and the length of a step."""

    _kind, _bfgs, _rank = np.float32, staticmethod(rough_bfgs), 0

    def __init__(self) -> None:
        self._rising, self._bound = np.empty(0, np.int64), 0.0
        self._first = _FIRST_STEPS
        self._longest = 0  # the most steps that have been taken without a leap
        super().__init__(np.empty((0, 0)))

    def solve(
        self, x: Floats, gradient: Floats, unit: Floats, ridge: Floats, weights: Floats, *,
        tol: float,
    ) -> bool:  # fmt: skip
        """Move x, where the quadratic has this gradient, until violations are below about `tol`.

        Say whether the quadratic seemed convex. `unit` and `weights` leave out the free ones.
        """
        size, n_free = len(x), len(x) - len(unit)
        self._rising = np.append(np.arange(len(self._rising), len(unit)), self._rising)
        # One proximal map serves all only if, in units of the penalty, all steps are as long.
        metric = np.append(np.ones(n_free), (unit / unit.min(initial=np.inf)) ** 2)
        bound = self._bound or float((self.hessian.diagonal() / metric).max()) or 1.0
        scratch: Any = np.empty((9, size)), np.empty((2, size), np.float32), self._scratch[1]
        H, gradient, steps, spent, last_leap = self._hessian, gradient.copy(), self._first, 0, 0
        while spent < _MOST_STEPS:
            bound, left = _accelerate(
                H, unit, ridge, metric, weights, self._rising, bound, tol, steps, x, gradient,
                *scratch,
            )  # fmt: skip
            if left:
                break
            spent, clusters = spent + steps, Clusters(x, unit)
            wait = _steps_for_leap(len(clusters), int(np.count_nonzero(x)), size)
            self._longest = max(self._longest, spent - last_leap)
            is_slow = self._longest >= _SLOW * wait
            wait, self._first = (wait, _FIRST_SLOW) if is_slow else (_SLOW * wait, _FIRST_STEPS)
            if spent >= last_leap + wait:
                is_done = clusters.settle(H, ridge, weights, x, gradient, tol / 10)
                last_leap = spent if is_done else _MOST_STEPS
            # Clusters form as the steps go on, so the cost is reckoned afresh now and then.
            steps = max(min(last_leap + wait - spent, spent), _FEWEST_STEPS)
        self._bound = bound
        return bound > 0


def _steps_for_leap(clusters: int, used: int, size: int) -> int:
    """Return how many steps cost half as much as a leap. Both are counted in entries of H."""
    leap = _LEAP_COST + 3 * (used * size + 10 * clusters * size + clusters**3)
    return leap // (size * (size + 2 * _SORT_COST))


@subroutine
def _multiply(H: Any, v: Any, out: Any) -> None:
    """Memory is the limit, so this reads one triangle, four rows at a time."""
    size = len(v)
    whole = size - size % 4
    for j in range(0, whole, 4):
        a = b = c = d = np.float32(0)
        p, q, r, s = v[j], v[j + 1], v[j + 2], v[j + 3]
        for i in range(uint64(j)):
            w, x, y, z, own = H[j, i], H[j + 1, i], H[j + 2, i], H[j + 3, i], v[i]
            a, b, c, d = a + w * own, b + x * own, c + y * own, d + z * own
            out[i] += w * p + x * q + y * r + z * s
        for i in range(j, j + 4):
            out[i] = (a, b, c, d)[i - j]
            out[i] += H[i, j] * p + H[i, j + 1] * q + H[i, j + 2] * r + H[i, j + 3] * s
    for j in range(whole, size):
        total = H[j, j] * v[j]
        for i in range(uint64(j)):
            total += H[j, i] * v[i]
            out[i] += H[j, i] * v[j]
        out[j] = total


@subroutine
def _sort(z: Floats, rising: Ints, sizes: Floats) -> None:
    """Order z by size. That changes little from step to step, so insertion is the quickest."""
    for k in range(len(rising)):
        own, place = rising[k], k
        size = abs(z[own])
        while place > 0 and sizes[place - 1] > size:
            rising[place], sizes[place], place = rising[place - 1], sizes[place - 1], place - 1
        rising[place], sizes[place] = own, size


@kernel
def _accelerate(
    H: SingleMat, unit: Vec, ridge: Vec, metric: Vec, weights: Vec, rising: IdxOut, bound: float,
    tol: float, steps: int, x: VecOut, gradient: VecOut, work: MatOut, rough: SingleMat,
    starts: IdxOut,
) -> tuple[float, int]:  # fmt: skip
    """FISTA with restarts, which keeps the gradient up to date.

    Return the last bound on the curvature, or 0 if H is not convex, and any steps to spare.
    """
    m, n_free, pace = uint64(len(x)), len(x) - len(unit), 1.0
    slope, ahead, ahead_slope, landed, change = work[0], work[1], work[2], work[3], work[4]
    z, shrunk, reach, levels = work[5], work[6], work[7], work[8]
    for j in range(m):
        ahead[j] = x[j]
        ahead_slope[j] = slope[j] = gradient[j] + ridge[j] * x[j]
    while steps:
        for j in range(m):
            landed[j] = ahead[j] - ahead_slope[j] / (bound * metric[j])
        step = unit[0] ** 2 / (bound * metric[n_free]) if len(unit) else 0.0
        for k in range(uint64(len(unit))):
            z[k], shrunk[k] = unit[k] * landed[uint64(n_free) + k], 0.0
            reach[k] = step * weights[k]
        _sort(z, rising, levels)
        pool_within(z, reach, rising, levels, starts, shrunk)
        for k in range(uint64(len(unit))):
            landed[uint64(n_free) + k] = shrunk[k] / unit[k]
        for j in range(m):
            rough[0, j] = landed[j] - ahead[j]
        _multiply(H, rough[0], rough[1])
        bend = most = onward = 0.0
        unsettled = 0
        for j in range(m):
            move = landed[j] - ahead[j]
            change[j], pull = rough[1, j] + ridge[j] * move, bound * metric[j] * move
            bend, most = bend + move * change[j], most + move * pull
            onward += pull * (landed[j] - x[j])
            unsettled += abs(change[j] - pull) > tol  # a subgradient where the step landed
        if not _INDEFINITE * most <= bend < math.inf:
            return 0.0, steps
        if bend > most:
            bound *= 2
            continue
        before = 1.0 if onward < 0 else pace
        pace = 0.5 + math.sqrt(0.25 + before**2)
        momentum = (before - 1) / pace
        for j in range(m):
            new = ahead_slope[j] + change[j]
            ahead[j] = landed[j] + momentum * (landed[j] - x[j])
            ahead_slope[j] = new + momentum * (new - slope[j])
            x[j], slope[j] = landed[j], new
        if not unsettled:
            break
        bound, steps = 0.97 * bound, steps - 1
    for j in range(m):
        gradient[j] = slope[j] - ridge[j] * x[j]
    return bound, steps
