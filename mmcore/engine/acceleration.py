"""Lets an accelerator propose, and keeps the proposal only if it is safe."""

import math

import numpy as np

from mmcore.contracts import Accelerator, Memory, Vector
from mmcore.engine.certificate import DescentError
from mmcore.engine.checks import CheckedMap, Overflow, Point

# What a user's map or objective may raise at a point that it was never meant to see.
OUTSIDE_DOMAIN = (ArithmeticError, ValueError, DescentError, Overflow)


def accelerate(mm: CheckedMap, accelerator: Accelerator, here: Point, memory: Memory) -> Point:
    """Return the iterate after `here`: the proposal if it is no worse, or else the plain one."""
    plain = mm.image(here)
    seen = [here, plain]

    def locate(x: Vector) -> Point | None:
        for point in seen:
            if x is point.x:
                return point
        return _admit(mm, x, here)

    def step(x: Vector) -> Vector:
        nonlocal plain
        point = locate(x)
        if point is plain:  # On the plain sequence a fault is the map's own, and is raised.
            image: Point | None = mm.image(plain)
            plain = image or plain
        else:
            image = point and _try_image(mm, point)
        if image is None:
            return np.full(len(here.x), np.nan)
        seen.append(image)
        return image.x

    with np.errstate(all="ignore"):
        proposal = locate(accelerator.propose(step, here.x, memory))
        memory.accepted = proposal is not None and _no_worse(mm, proposal, plain)
    return proposal if proposal is not None and memory.accepted else plain


def _admit(mm: CheckedMap, x: Vector, like: Point) -> Point | None:
    """Return x as a point if it is finite and feasible, and so is its objective."""
    x = np.array(x, dtype=float)
    if x.shape != like.x.shape:
        raise ValueError(f"an accelerator must keep the shape {like.x.shape}, not make {x.shape}")
    try:
        point = mm.point(x) if np.isfinite(x).all() and mm.is_feasible(x) else None
    except OUTSIDE_DOMAIN:
        return None
    if point and mm.algorithm.objective and not math.isfinite(point.value):
        return None
    return point


def _try_image(mm: CheckedMap, point: Point) -> Point | None:
    try:
        return mm.image(point)
    except OUTSIDE_DOMAIN:
        return None


def _no_worse(mm: CheckedMap, proposal: Point, plain: Point) -> bool:
    if proposal is plain:
        return True
    if mm.algorithm.objective is not None:
        gain = plain.value - proposal.value
        if abs(gain) > 1e-15 * abs(plain.value):
            return gain > 0
    # The objective is absent, or cannot tell the two apart.
    try:
        return mm.stationarity(proposal) <= mm.stationarity(plain)
    except OUTSIDE_DOMAIN:
        return False
