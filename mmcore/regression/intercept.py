"""The fit with only an intercept, which sets the scale of every certificate."""

import math

import numpy as np

from mmcore.contracts import BoundLoss, Vector


def fit_intercept(bound: BoundLoss, offset: Vector, guesses: list[float]) -> float:
    """Return a c that minimises L(offset + c), to rounding, found downhill of the best guess.

    The slope's change of sign is bracketed and then closed in on, which needs no curvature and is
    as sure on a kink as off one.
    """

    def slope(c: float) -> float:
        terms = bound.gradient(offset + c)
        total = float(terms.sum())
        return 0.0 if abs(total) < 4e-16 * float(np.abs(terms).sum()) else total

    def height(c: float) -> float:
        value = bound.value(offset + c)
        return value if math.isfinite(value) else math.inf

    near = min(guesses, key=height)
    near_slope = slope(near)
    if math.isnan(near_slope) or height(near) == math.inf:
        raise ValueError(
            "the loss or its gradient is not finite with only the intercept and offset; "
            "check that y suits the loss, and that the offset is on the scale of the link"
        )
    if near_slope == 0:
        return near
    stride = -math.copysign(min(abs(near_slope), 1.0) + 1e-9 * abs(near), near_slope)
    downhill = math.copysign(1.0, stride)
    while (far_slope := slope(far := near + stride)) * downhill < 0:
        near, near_slope, stride = far, far_slope, 4 * stride
        if abs(far) > 1e150:
            raise ValueError(
                "the loss has no minimum even with only an intercept; check that y suits the "
                "loss, and that `gradient` is the derivative of `value`"
            )
    span = abs(far - near)
    for attempt in range(400):
        if far_slope == 0:
            return far
        gap = far - near
        if abs(gap) <= 4e-16 * abs(near) + 1e-40 * span:
            break
        # Secant steps are fast where the slope is smooth; every third halves, in case it is not.
        share = near_slope / (near_slope - far_slope)
        middle = near + gap * share
        if attempt % 3 == 2 or not min(near, far) < middle < max(near, far):
            middle = near + gap / 2
        if (middle_slope := slope(middle)) * downhill < 0:
            near, near_slope = middle, middle_slope
        else:
            far, far_slope = middle, middle_slope
    if abs(near) <= 1e-39 * span:
        return 0.0
    return far if abs(far_slope) < abs(near_slope) else near
