"""The fit with only an intercept, which sets the scale of every certificate."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from mmcore.contracts import BoundLoss, Matrix, Vector

Average = Callable[[Callable[[BoundLoss, Vector], Vector]], Vector]
"""Gives the mean over all rows of a statistic of their loss and their offset."""

_NO_MINIMUM = (
    "the loss has no minimum even with only an intercept; check that y suits the loss, and that "
    "`gradient` is the derivative of `value`"
)


def probe(bound: BoundLoss, offset: Vector, c: float) -> Vector:
    """Return L(offset + c), its slope in c, and the sum of the sizes of that slope's terms."""
    terms = bound.gradient(eta := offset + c)
    return np.array([bound.value(eta), np.add.reduce(terms), np.add.reduce(np.abs(terms))])


def fit_intercept(probe_at: Callable[[float], Vector], guesses: list[float]) -> float:
    """Return a c that minimises a `probe`d loss, to rounding, found downhill of the best guess.

    The slope's change of sign is bracketed and then closed in on, which needs no curvature and is
    as sure on a kink as off one.
    """

    @functools.cache
    def look(c: float) -> tuple[float, float]:
        value, slope, size = probe_at(c).tolist()
        level = abs(slope) < 1e-15 * size
        # Outside the loss's domain its slope means nothing, and NaN counts as uphill.
        return (value, 0.0 if level else slope) if math.isfinite(value) else (math.inf, math.nan)

    near = min(guesses, key=lambda c: look(c)[0])
    if look(near)[0] == math.inf:
        ladder = (sign * 2.0**power for power in (-1, 0, -3, *range(1, 60)) for sign in (1, -1))
        near = next((c for c in ladder if look(c)[0] < math.inf), near)
    height, near_slope = look(near)
    if math.isnan(near_slope) or height == math.inf:
        raise ValueError(
            "the loss or its gradient is not finite with only the intercept and offset; "
            "check that y suits the loss, and that the offset is on the scale of the link"
        )
    if near_slope == 0:
        return near
    stride = -math.copysign(min(abs(near_slope), 1.0) + 1e-9 * abs(near), near_slope)
    downhill = math.copysign(1.0, stride)
    while (far_slope := look(far := near + stride)[1]) * downhill < 0:
        # Go at least four times as far next, or a little past where the slope is heading.
        ahead = far_slope / (near_slope - far_slope) if far_slope != near_slope else 0.0
        near, near_slope, stride = far, far_slope, stride * min(max(4.0, 1.5 * ahead), 1e6)
        if abs(far) > 1e150:
            raise ValueError(_NO_MINIMUM)
    span, last, before = abs(far - near), (far, far_slope), (near, near_slope)
    for attempt in range(400):
        if far_slope == 0:
            return far
        if abs(far - near) <= 5e-16 * abs(near) + 1e-40 * span:
            break
        # Secant steps are fast where the slope is smooth; halving takes over when they are not.
        middle = (near + far) / 2
        if last[1] != before[1] and (attempt % 3 != 2 or abs(last[1]) < abs(before[1]) / 4):
            secant = last[0] - last[1] * (last[0] - before[0]) / (last[1] - before[1])
            # A tiny step may only mean a steep far end, so step just past it and see.
            if abs(secant - last[0]) < 3e-16 * abs(last[0]):
                secant = last[0] + math.copysign(3e-16 * last[0], middle - last[0])
            middle = secant if min(near, far) < secant < max(near, far) else middle
        before, last = last, (middle, look(middle)[1])
        if last[1] * downhill < 0:
            near, near_slope = last
        else:
            far, far_slope = last
    if abs(near) <= 1e-39 * span:
        return 0.0
    return far if abs(far_slope) < abs(near_slope) else near


def close_in(slopes_at: Callable[[Vector], Vector], near: float, reach: float) -> float:
    """Return where a slope turns upward, to rounding, given one that takes many points at a time.

    `reach` is about how far off that might be.
    """
    rungs = reach * 4.0 ** np.arange(-8, 24)
    points = near + np.concatenate([-rungs[::-1], [0.0], rungs])
    if not (is_up := slopes_at(points) >= 0).any() or is_up.all():
        raise ValueError(_NO_MINIMUM)
    while True:
        turn = int(np.argmax(is_up[1:] & ~is_up[:-1]))
        low, high = points[turn : turn + 2].tolist()
        if high - low <= 5e-16 * abs(high) + 1e-40 * reach:
            return 0.0 if abs(high) <= 1e-39 * reach else high
        points = np.linspace(low, high, 65)
        is_up = np.concatenate([[False], slopes_at(points[1:-1]) >= 0, [True]])


def fit_intercepts(average: Average, outputs: int) -> Vector:
    """Return the intercepts of several outputs, by Newton's method, with line searches if slow."""
    found = np.zeros(outputs)

    def probe_along(way: Vector, t: float) -> Vector:
        return average(functools.partial(_probe_along, found + t * way, way))

    here = average(functools.partial(_derivatives, found))
    for _ in range(200):
        (value, *_), slopes, sizes, hessian = *here[:3], here[3:]
        if not (steepest := np.abs(slopes).max()) > 1e-15 * sizes.sum():
            break
        step = np.linalg.solve(hessian + (1e-6 * hessian.max() or 1.0) * np.eye(outputs), -slopes)
        here = average(functools.partial(_derivatives, found + step))
        if not (here[0, 0] <= value + 1e-14 * abs(value) and np.abs(here[1]).max() < steepest / 4):
            step *= fit_intercept(functools.partial(probe_along, step), [0.0, 1.0])
            here = average(functools.partial(_derivatives, found + step))
        found += step
        if np.abs(step).max() <= 1e-15 * np.abs(found).max():
            break
    return found


def _derivatives(intercepts: Vector, bound: BoundLoss, offset: Vector) -> Matrix:
    """Return rows of the loss, the intercepts' slopes, their terms' sizes, and their Hessian."""
    count = len(offset) // (outputs := len(intercepts))
    terms, H = bound.gradient(eta := offset + np.tile(intercepts, count)), bound.hessian(eta)
    axes = (np.tile(axis, count) for axis in np.eye(outputs))
    parts = itertools.chain(
        (terms, np.abs(terms)), (H(v[:, None]) if callable(H) else H * v for v in axes)
    )
    sums = (np.ones(count) @ part.reshape(count, outputs) for part in parts)
    return np.array([np.full(outputs, bound.value(eta)), *sums])


def _probe_along(intercepts: Vector, way: Vector, bound: BoundLoss, offset: Vector) -> Vector:
    count = len(offset) // len(way)
    terms = bound.gradient(eta := offset + np.tile(intercepts, count)) * np.tile(way, count)
    return np.array([bound.value(eta), terms.sum(), np.abs(terms).sum()])
