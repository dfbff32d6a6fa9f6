"""Brings an extrapolated point back to where the map is defined, and can be trusted."""

from collections.abc import Iterator

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.algorithm import Algorithm
from mmcore.engine.checks import OUTSIDE_DOMAIN, is_finite, norm
from mmcore.engine.layout import Mismatch

# An entry that would cross 0 keeps this share of its size: at 0 an EM map could never revive it.
_SHARE = 0.1
_HALVINGS = 20
# A leap is at first no longer than this share of the size of x, which grows each time it binds.
_REACH, _STRETCH = 0.1, 1.5


class Domain:
    """The stated constraints, and `positive`: the entries that the map has always kept above 0.

    Each method also takes an `anchor`, a point that the map made and so is inside.
    """

    def __init__(self, algorithm: Algorithm, start: Vector) -> None:
        self.algorithm, self.positive = algorithm, (start > 0) & algorithm.opaque
        # Where a user states no domain, the signs that the map keeps are the best guess at it.
        self._guesses = algorithm.opaque and not (algorithm.feasible or algorithm.project)
        self._size, self._reach = norm(start), _REACH

    def learn(self, image: Vector) -> None:
        if self.algorithm.opaque:
            self.positive &= image > 0

    def rein_in(self, x: Vector, anchor: Vector) -> Vector:
        """Shorten a long leap. Early in a run it could land by another optimum than the map's."""
        if not self.algorithm.opaque:
            return x
        if (length := norm(x - anchor)) > self._reach * self._size:
            self._size = max(self._size, norm(anchor))
        if length <= (longest := self._reach * self._size):
            return x
        self._reach *= _STRETCH
        return anchor + longest / length * (x - anchor)

    def enter(self, x: Vector, anchor: Vector) -> Vector | None:
        """Return x, projected if there is a projection, or None if that is not feasible."""
        feasible, project = self.algorithm.feasible, self.algorithm.project
        try:
            if project is not None:
                x = project(x)
                if (self.positive & (x <= 0)).any():
                    x = project(x + _SHARE * (anchor - x))
                if not is_finite(x):
                    return None
            return x if feasible is None or feasible(x) else None
        except Mismatch:
            raise
        except OUTSIDE_DOMAIN:
            return None

    def pull_back(self, x: Vector, anchor: Vector) -> Vector | None:
        """Return the first point inside the domain on the way from x to the anchor, if any."""
        for _ in range(_HALVINGS):
            for candidate in self._candidates(x, anchor):
                if (inside := self.enter(candidate, anchor)) is not None:
                    return inside
            x = (x + anchor) / 2
        return None

    def rebalanced(self, x: Vector, like: Vector) -> Vector:
        """Return x with the sum that the positive entries have in `like`, as on a simplex."""
        return np.where(self.positive, x * ((like @ self.positive) / (x @ self.positive)), x)

    def _candidates(self, x: Vector, anchor: Vector) -> Iterator[Vector]:
        """Yield x, and then x with only the entries that crossed 0 shortened.

        Near a boundary some tiny entry always overshoots, and should not hold back the others.
        """
        if not (self._guesses or self.algorithm.project):
            yield x
        crossed = self.positive & (x <= 0)
        if np.count_nonzero(crossed):
            yield (lifted := np.where(crossed, _SHARE * anchor, x))
            yield self.rebalanced(lifted, x)
        elif self._guesses or self.algorithm.project:
            yield x
