"""Tells iterates that run off from those that are slowly nearing a distant limit."""

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.checks import CheckedMap, Point, norm

# How far ahead to look, in multiples of the present norm.
_DISTANCES = (1.0, 1e2, 1e4, 1e6, 1e8)
# Steps from each place, so that an error in the heading can die away.
_STEPS = 20


def turns_back(mm: CheckedMap, here: Point, previous: Vector) -> bool:
    """Say whether the domain ends, or the map turns round, somewhere ahead of the last move."""
    if not (length := norm(here.x - previous)):
        return True
    heading = (here.x - previous) / length
    with np.errstate(all="ignore"):
        return any(_resists(mm, here, heading, each * norm(here.x)) for each in _DISTANCES)


def _resists(mm: CheckedMap, here: Point, heading: Vector, distance: float) -> bool:
    point = Point(here.x + distance * heading)
    if not mm.is_feasible(point.x):
        return True
    advance = 0.0
    for _ in range(_STEPS):
        if (image := mm.try_image(point)) is None:
            break
        advance, point = float((image.x - point.x) @ heading), image
        if (point.x - here.x) @ heading < distance / 2:
            return True
    return advance < -1e-15 * norm(point.x)
