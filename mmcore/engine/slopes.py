"""Whether a fixed point of the map is stationary, from values of the objective alone."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mmcore.contracts import Vector
from mmcore.engine.certificate import Condition, Verdict
from mmcore.engine.checks import OUTSIDE_DOMAIN, ROUNDING, CheckedMap, Point, norm

# Two lengths of a move, relative to the entries. A slope is the same at both; a curve's is not.
_COARSE, _FINE = 1e-4, 1e-5
# A slope below this share of the objective's range is put down to an inexact fixed point.
_NEGLIGIBLE = 1e-5
_AXES, _RANDOM = 100, 4


def stationary_at(
    mm: CheckedMap, limit: Vector, others: Sequence[Vector], rng: np.random.Generator
) -> Condition:
    """Look for a direction in which the objective falls from `limit` at a steady slope.

    `others` are points of the domain, so the way to each counts as inside it. Another direction
    may break a constraint that only the map knows of. It counts only if the objective is still
    lower after a step of the map.
    """
    lowest = mm.value(limit)
    floor = _NEGLIGIBLE * max(abs(mm.value(each) - lowest) for each in others)
    floor += ROUNDING * abs(lowest) / _FINE
    tried, doubtful = 0, False

    def falls(points: list[Point | None]) -> bool:
        values = [each and mm.appraise(each) for each in points]
        coarse, fine = (
            (lowest - each.value) / h if each else math.nan
            for each, h in zip(values, (_COARSE, _FINE), strict=True)
        )
        return min(coarse, fine) > floor and coarse < 2 * fine

    for is_inside, way in _ways(limit, others, rng):
        points = [_enter(mm, limit + h * way) for h in (_COARSE, _FINE)]
        if not all(points):
            continue
        tried += 1
        if not falls(points):
            continue
        if is_inside or falls([each and mm.try_image(each) for each in points]):
            heading = np.array2string(way / norm(way), precision=4, threshold=4, edgeitems=2)
            fault = f"the map's fixed point is not stationary: the objective falls along {heading}"
            return Condition(Verdict.VIOLATED, fault)
        doubtful = True
    if doubtful or not tried:
        seen = "the objective falls only where the map will not go" if tried else "no move is valid"
        cure = "state the domain with `feasible` or `project`, or give `stationarity`"
        return Condition(Verdict.NOT_CHECKED, f"from the fixed point {seen}; {cure}")
    return Condition(Verdict.OBSERVED, f"none of {tried} directions led down from the fixed point")


def _enter(mm: CheckedMap, x: Vector) -> Point | None:
    try:
        x = x if mm.algorithm.project is None else mm.algorithm.project(x)
        return Point(x) if mm.is_feasible(x) and math.isfinite(mm.value(x)) else None
    except OUTSIDE_DOMAIN:
        return None


def _ways(
    limit: Vector, others: Sequence[Vector], rng: np.random.Generator
) -> Iterator[tuple[bool, Vector]]:
    """Yield directions in the units of each entry, and whether each is sure to lead inside."""
    units = np.abs([limit, *others]).max(axis=0)
    # A move much shorter than the rest could be lost in the error of the fixed point.
    least = 1e-3 * (units.max(initial=0.0) or 1.0)
    chords = [other - limit for other in others if norm(other - limit) >= least]
    yield from ((True, chord) for chord in chords)
    for way in _free_ways(np.maximum(units, least), chords, rng):
        if way.any():
            yield from ((False, way), (False, -way))


def _free_ways(units: Vector, chords: list[Vector], rng: np.random.Generator) -> Iterator[Vector]:
    size = len(units)
    yield from chords
    yield from units * rng.standard_normal((_RANDOM, size))
    entries = np.arange(size)
    for i in rng.permutation(size)[:_AXES]:
        yield units * (entries == i)
        # A trade between neighbours stays on a simplex.
        yield min(units[i], units[i - 1]) * (1.0 * (entries == i) - (entries == (i - 1) % size))
