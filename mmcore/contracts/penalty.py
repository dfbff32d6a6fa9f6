"""The penalty contract: a function of t = |b| and lam."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmcore.contracts.arrays import Vector
from mmcore.kernels import Knots, knot_threshold

# Where the default `threshold` looks, as shares of |z|: evenly, and ever more finely towards 0.
_GRID = np.concatenate([[0.0], np.geomspace(1e-12, 1 / 128, 64)[:-1], np.linspace(1 / 128, 1, 128)])
_PROBES = np.geomspace(1e-4, 1e4, 33)


class Penalty(ABC):
    """p(t; lam), which is 0 at 0 and never falls. It is concave (thesis condition P1), or convex.

    Only `value` and `derivative` are required. `lam` is a scalar or an array like `t`.
    """

    finite_slope: ClassVar[bool] = True
    """Set it to False to tell the checks that an infinite slope at 0 is meant, as bridge's is."""

    @abstractmethod
    def value(self, t: Vector, lam: Vector | float) -> Vector:
        """Return p(t; lam), for t ≥ 0."""

    @abstractmethod
    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        """Return the slope of p in t, from the right. At 0 it may be infinite."""

    @property
    def knots(self) -> Knots | None:
        """The corners (t/lam, slope/lam) of the slope's graph, if p is piecewise quadratic.

        The slope runs straight between knots and stays level after the last; two knots at one t
        make a jump. SCAD's are ((0, 1), (1, 1), (a, 0)). Kernels then treat the penalty exactly.
        """
        return None

    def threshold(self, z: ArrayLike, lam: ArrayLike, step: ArrayLike = 1.0) -> Vector:
        """Return the global minimiser of (b − z)²/2 + step·p(|b|; lam), entry by entry.

        By default it is exact given `knots`. Otherwise every local minimum that a grid of 192
        points brackets is refined to rounding, and the best is kept.
        """
        if self.knots is not None:
            return knot_threshold(z, lam, knots=self.knots, step=step)
        z, lam, step = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (z, lam, step)))
        size, lam, step = np.abs(z).ravel(), lam.ravel(), step.ravel()
        out = size.copy()
        shrunk = np.flatnonzero((size > 0) & (size < np.inf) & (lam * step > 0))
        with np.errstate(divide="ignore", over="ignore"):
            for first in range(0, len(shrunk), 2048):
                part = shrunk[first : first + 2048]
                out[part] = self._search(size[part], lam[part], step[part])
        return np.sign(z) * out.reshape(z.shape)

    def _search(self, size: Vector, lam: Vector, step: Vector) -> Vector:
        grid = size[:, None] * _GRID
        slopes = self.derivative(grid.ravel(), np.repeat(lam, len(_GRID))).reshape(grid.shape)
        rising = grid - size[:, None] + step[:, None] * slopes >= 0
        owner, cell = np.nonzero(~rising[:, :-1] & rising[:, 1:])
        low, high = grid[owner, cell], grid[owner, cell + 1]
        z, lam, step = size[owner], lam[owner], step[owner]
        for _ in range(54):
            middle = (low + high) / 2
            above = middle - z + step * self.derivative(middle, lam) >= 0
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        gain = high * (z - high / 2) - step * self.value(high, lam)  # over b = 0
        best_gain, best = np.zeros(len(size)), np.zeros(len(size))
        np.maximum.at(best_gain, owner, gain)
        wins = (gain > 0) & (gain == best_gain[owner])
        best[owner[wins]] = high[wins]
        return best


def bends_upward(penalty: Penalty) -> bool:
    """Say whether a penalty's slope rises anywhere, so that its tangent does not lie above it."""
    if penalty.knots is not None:
        return any(right[1] > left[1] for left, right in pairwise(penalty.knots))
    slopes = unit_slopes(penalty, _PROBES)
    with np.errstate(all="ignore"):
        return bool((np.diff(slopes) > 1e-6 * np.abs(slopes[1:]) + 1e-9).any())


def unit_slopes(penalty: Penalty, t: Vector) -> Vector:
    """Return the slopes at lam 1, or NaN if the penalty holds data on the coefficients of a fit."""
    try:
        with np.errstate(all="ignore"):
            return penalty.derivative(t, np.ones(len(t)))
    except Exception:
        return np.full(len(t), np.nan)
