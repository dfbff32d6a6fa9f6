"""The points that a model has reached, from which it foresees the next."""

from collections.abc import Callable

from mmcore.contracts import Vector

# The line through two points is believed for so many times their distance.
_FURTHEST = 1.5


class Trail:
    """Points at falling lams."""

    def __init__(self) -> None:
        self._points: list[tuple[float, Vector]] = []

    def add(self, lam: float, point: Vector) -> None:
        """Go on to a point, and forget any at its lam or past it."""
        self._points = [*(each for each in self._points if each[0] > lam), (lam, point)]

    def stand_at(self, lam: float, point: Vector, *, is_onward: bool) -> None:
        """Keep only a point, and the one before it if it was reached from there."""
        self.add(lam, point)
        del self._points[: -2 if is_onward else -1]

    def expected(
        self,
        lam: float,
        onward: Callable[[Vector, Vector, float], Vector],
        gap: Callable[[float, float], float],
    ) -> Vector:
        """Return `onward(earlier, last, ahead)` for the last two points, given a `gap` of lams."""
        last, point = self._points[-1]
        if len(self._points) == 1:
            return point
        before, earlier = self._points[-2]
        return onward(earlier, point, min(gap(lam, last) / gap(last, before), _FURTHEST))
