"""The MM map, with descent and majorization asserted at every evaluation."""

import math
from typing import NoReturn

import numpy as np

from mmcore.contracts import SUFFICIENT_DECREASE, Vector
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import DescentError

# A relative change in the objective that is put down to rounding without further inquiry.
ROUNDING = 1e-13
# A relative gap between two objectives that is too small to rank their points.
TIE = 1e-15


class Point:
    """An iterate, with what has been computed at it.

    `value` is NaN where the objective is absent or has not been asked for. A step from such a
    point is not checked for descent, and is kept as `unchecked` once the value is known.
    """

    __slots__ = ("image", "residual", "stationarity", "unchecked", "value", "x")

    def __init__(self, x: Vector, value: float = math.nan) -> None:
        x.setflags(write=False)
        self.x, self.value = x, value
        self.image: Point | None = None
        self.unchecked: Point | None = None
        self.residual: float | None = None
        self.stationarity: float | None = None


class Overflow(Exception):
    """The map sent a point to infinity."""


# What a user's map or objective may raise at a point that it was never meant to see.
OUTSIDE_DOMAIN = (ArithmeticError, AssertionError, ValueError, DescentError, Overflow)


class CheckedMap:
    """Evaluates an algorithm, never twice at one point, and counts the evaluations."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.n_iter = 0
        self.n_map_evals = 0
        self.n_objective_evals = 0

    def value(self, x: Vector) -> float:
        if self.algorithm.objective is None:
            return math.nan
        self.n_objective_evals += 1
        return self.algorithm.objective(x)

    def point(self, x: Vector) -> Point:
        return Point(x, self.value(x))

    def appraise(self, point: Point) -> Point | None:
        """Return a point with its objective, or None if that shows it to be outside the domain."""
        if self.algorithm.objective is None or not math.isnan(point.value):
            return point
        try:
            valued = self.point(point.x)
        except OUTSIDE_DOMAIN:
            return None
        valued.stationarity, valued.unchecked = point.stationarity, point.image
        return valued if math.isfinite(valued.value) else None

    def image(self, point: Point) -> Point:
        """Return the point after one cycle of the blocks."""
        if point.image is None:
            self.n_map_evals += 1
            here = point
            for block in self.algorithm.blocks:
                here = self._advance(block, here)
            point.image = here
        return point.image

    def try_image(self, point: Point) -> Point | None:
        """Return the image of a point that the map did not reach itself, if it has one."""
        try:
            return self.image(point)
        except OUTSIDE_DOMAIN:
            return None

    def residual(self, point: Point) -> float:
        if point.residual is None:
            point.residual = norm(self.image(point).x - point.x)
        return point.residual

    def stationarity(self, point: Point) -> float:
        if point.stationarity is None:
            measure = self.algorithm.stationarity
            point.stationarity = self.residual(point) if measure is None else measure(point.x)
        return point.stationarity

    def is_feasible(self, x: Vector) -> bool:
        return self.algorithm.feasible is None or self.algorithm.feasible(x)

    def rounding(self, point: Point) -> float:
        known = self.algorithm.rounding
        return ROUNDING * abs(point.value) + (known(point.x) if known else 0.0)

    def _advance(self, block: Block, old: Point) -> Point:
        x, surrogate = block.advance(old.x)
        if not is_finite(x):
            if not np.isnan(x).any():
                raise Overflow
            self._fail(block, "it returned NaN")
        if not self.is_feasible(x):
            self._fail(block, "it returned a point that is not feasible")
        if math.isnan(old.value):
            return Point(x)
        new, objective = self.point(x), self.value
        if new.value == -math.inf:
            return new
        if self.exceeds(new.value - old.value, old, new, objective):
            self._fail(block, f"the objective rose from {old.value!r} to {new.value!r}")
        if surrogate is not None:
            self._check_surrogate(block, old, new, objective, surrogate)
        return new

    def _check_surrogate(
        self, block: Block, old: Point, new: Point, objective: Function, surrogate: Function
    ) -> None:
        """Assert F(new) ≤ S(new) ≤ S(old) = F(old), which is thesis (3.2) and (3.3)."""
        touch, low = float(surrogate(old.x)), float(surrogate(new.x))
        if self.exceeds(abs(touch - old.value), old, new, objective, surrogate):
            self._fail(
                block,
                f"tangency fails: where it was built the surrogate is {touch!r}, "
                f"but the objective is {old.value!r}",
            )
        if self.exceeds(low - touch, old, new, objective, surrogate):
            self._fail(block, f"the step raised its own surrogate from {touch!r} to {low!r}")
        if self.algorithm.local:
            promised = old.value - SUFFICIENT_DECREASE * (touch - low)
            if self.exceeds(new.value - promised, old, new, objective):
                self._fail(
                    block,
                    f"no sufficient decrease: the objective went from {old.value!r} to "
                    f"{new.value!r} while the surrogate fell to {low!r}",
                )
        elif self.exceeds(new.value - low, old, new, objective, surrogate):
            self._fail(
                block,
                f"domination fails: at the new point the surrogate is {low!r}, "
                f"below the objective {new.value!r}",
            )

    def exceeds(self, excess: float, old: Point, new: Point, *functions: Function) -> bool:
        """Say whether `excess` is more than rounding explains; NaN always is."""
        if excess <= ROUNDING * abs(old.value) or excess <= self.rounding(old):
            return False
        if not math.isfinite(excess):
            return True
        noise = sum(self._noise(function, p.x) for function in functions for p in (old, new))
        return excess > 8 * noise

    def _noise(self, function: Function, x: Vector) -> float:
        """Measure a function's rounding error near x, for one that cancels large terms.

        Third differences along a short line remove the function's trend and leave its noise.
        """
        noise = 0.0
        for spacing in (4e-16, 1e-12, 1e-9):
            line = [x * (1 - k * spacing * np.cos(np.arange(len(x)))) for k in range(8)]
            if all(map(self.is_feasible, line)):
                with np.errstate(all="ignore"):
                    bumps = np.abs(np.diff([function(point) for point in line], 3))
                # The median ignores a kink on the line.
                noise = max(noise, float(np.nan_to_num(np.median(bumps), posinf=0.0)))
        return noise

    def _fail(self, block: Block, fault: str) -> NoReturn:
        raise DescentError(f"{block.name} broke descent at iteration {self.n_iter + 1}: {fault}")


def norm(x: Vector) -> float:
    """Return ‖x‖₂, with no warning where its square overflows."""
    return math.sqrt(np.vdot(x, x))


def is_finite(x: Vector) -> bool:
    """Say whether every entry is finite. The norm nearly always shows it, in a third the time."""
    return math.isfinite(np.vdot(x, x)) or bool(np.isfinite(x).all())
