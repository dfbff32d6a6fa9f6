"""Finds out whether the plain map runs away from a fixed point that an accelerator reached.

Extrapolation solves step(x) = x, and saddles and dead components solve that too. The last few
steps of the run name the suspects for free. Only a suspect is put to the plain map.
"""

from collections import deque

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.checks import CheckedMap, Point, norm
from mmcore.engine.domain import Domain

# The steps that are remembered.
_TRAIL = 6
# The size of a nudge, as a share of the way that the run has come.
_NUDGE = 1e-3
# The least growth in one step that counts as running away.
_GROWTH = 1e-5
# The most plain steps that are spent on one suspect direction.
_PATIENCE = 40


class Repulsion:
    def __init__(self, mm: CheckedMap, domain: Domain, start: Vector) -> None:
        self.mm, self.domain, self.start = mm, domain, start
        self.trail: deque[tuple[Vector, Vector]] = deque(maxlen=_TRAIL)

    def note(self, point: Point) -> None:
        if image := point.image or point.unchecked:
            self.trail.append((point.x, image.x))

    def way_out(self, here: Point) -> Point | None:
        """Return a point, no worse than `here`, that the plain map reached in running from it."""
        if (image := here.unchecked or self.mm.try_image(here)) is None:
            return None
        self.note(here)
        for search in (self._revive, self._tip_over):
            point = search(here, image.x - here.x)
            if point and (point := self.mm.appraise(point)) and not point.value > here.value:
                self.trail.clear()
                return point
        return None

    def _revive(self, here: Point, residual: Vector) -> Point | None:
        """Lift the positive entries that have all but vanished, and yet are not shrinking."""
        suspects = self.domain.positive & (residual >= _GROWTH * here.x)
        for share in (1e-2, 1e-3, 1e-4, 1e-6):
            if not (suspects := suspects & (here.x < share * self.start)).any():
                break
            lifted = np.where(suspects, share * self.start, here.x)
            if not self.mm.is_feasible(lifted):
                lifted = self.domain.rebalanced(lifted, here.x)
            if len(path := self._walk(lifted, here, 2)) < 3:
                continue
            grown = suspects & (path[2].x > path[1].x) & (path[1].x > here.x + lifted / 2)
            end = self.mm.appraise(path[2]) if grown.any() else None
            if end and not end.value > here.value:
                return end
        return None

    def _tip_over(self, here: Point, residual: Vector) -> Point | None:
        """Nudge the point along a direction that the map seems to stretch, and let the map run."""
        journey = self.start - here.x
        reach = _NUDGE * norm(journey)
        steps = [pair for pair in self.trail if norm(pair[0] - here.x) <= 10 * reach]
        if len(steps) <= min(len(journey), 3):  # The run came in one leap, and saw too little.
            # A mode that grows may be lost in the journey, and yet rule the last residual.
            nudge = _NUDGE * journey + reach / 2 * residual / (norm(residual) or 1.0)
            path = self._walk(here.x + nudge, here, min(len(journey) + 1, _TRAIL))
            steps = [(point.x, point.image.x) for point in path if point.image]
        if (mode := _stretched(steps)) is None:
            return None
        # The plain map would have passed on the side from which it set out. Along this mode, the
        # present point is itself residual / (rate − 1) from the fixed point.
        rate, way = mode
        side = way @ journey + (way @ residual / (rate - 1)).real
        path = self._walk(here.x + np.copysign(reach, side) * way, here, 1)
        return self._runs_away(path[-1], here) if path else None

    def _runs_away(self, point: Point, centre: Point) -> Point | None:
        """Follow the map while it recedes from the centre, until its steps lengthen steadily."""
        distance, length, streak = 0.0, np.inf, 0
        for _ in range(_PATIENCE):
            image = self.mm.try_image(point)
            if image is None or norm(image.x - centre.x) <= (1 + _GROWTH) * distance:
                break
            streak = streak + 1 if norm(image.x - point.x) > length else 0
            if streak == 3:
                return image
            distance, length, point = norm(image.x - centre.x), norm(image.x - point.x), image
        return None

    def _walk(self, x: Vector, anchor: Point, steps: int) -> list[Point]:
        """Return x, within the domain, and as many of the plain steps from there as succeed."""
        if (inside := self.domain.pull_back(x, anchor.x)) is None:
            return []
        path = [Point(inside)]
        while len(path) <= steps and (image := self.mm.try_image(path[-1])):
            path.append(image)
        return path


def _stretched(steps: list[tuple[Vector, Vector]]) -> tuple[complex, Vector] | None:
    """Return the Ritz value and unit vector of the map's Jacobian that grow most, if any grow.

    `steps` are points and their images, whose differences are secants of the Jacobian.
    """
    if len(steps) < 2:
        return None
    moves, images = (np.diff(each, axis=0) for each in zip(*steps, strict=True))
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    lengths[lengths == 0] = np.inf
    moves /= lengths
    images /= lengths
    squares, axes = np.linalg.eigh(moves @ moves.T)
    if not (distinct := squares > 1e-8).any():
        return None
    basis = axes[:, distinct] / np.sqrt(squares[distinct])
    rates, vectors = np.linalg.eig(basis.T @ (moves @ images.T) @ basis)
    if abs(rates[fastest := np.abs(rates).argmax()]) <= 1 + _GROWTH:
        return None
    way = basis @ vectors[:, fastest].real @ moves
    return rates[fastest], way / norm(way)
