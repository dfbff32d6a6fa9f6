"""The MM map, with descent and majorization asserted at every evaluation."""

import math
from typing import NoReturn

import numpy as np

from mmcore.contracts import SUFFICIENT_DECREASE, Vector
from mmcore.engine.algorithm import Algorithm, Block, Function
from mmcore.engine.certificate import DescentError

# A relative change in the objective that is put down to rounding without further inquiry.
ROUNDING = 1e-13


class Point:
    """An iterate, with what has been computed at it. `value` is NaN without an objective."""

    __slots__ = ("image", "stationarity", "value", "x")

    def __init__(self, x: Vector, value: float) -> None:
        x.setflags(write=False)
        self.x, self.value = x, value
        self.image: Point | None = None
        self.stationarity: float | None = None


class Overflow(Exception):
    """The map sent a point to infinity."""


class CheckedMap:
    """Evaluates an algorithm, never twice at one point, and counts the evaluations."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self.n_iter = 0
        self.n_map_evals = 0

    def point(self, x: Vector) -> Point:
        objective = self.algorithm.objective
        return Point(x, math.nan if objective is None else objective(x))

    def image(self, point: Point) -> Point:
        """Return the point after one cycle of the blocks."""
        if point.image is None:
            self.n_map_evals += 1
            here = point
            for block in self.algorithm.blocks:
                here = self._advance(block, here)
            point.image = here
        return point.image

    def stationarity(self, point: Point) -> float:
        if point.stationarity is None:
            measure = self.algorithm.stationarity
            if measure is None:
                point.stationarity = norm(self.image(point).x - point.x)
            else:
                point.stationarity = measure(point.x)
        return point.stationarity

    def is_feasible(self, x: Vector) -> bool:
        return self.algorithm.feasible is None or self.algorithm.feasible(x)

    def rounding(self, point: Point) -> float:
        known = self.algorithm.rounding
        return ROUNDING * abs(point.value) + (known(point.x) if known else 0.0)

    def _advance(self, block: Block, old: Point) -> Point:
        x, surrogate = block.advance(old.x)
        if not np.isfinite(x).all():
            if not np.isnan(x).any():
                raise Overflow
            self._fail(block, "it returned NaN")
        if not self.is_feasible(x):
            self._fail(block, "it returned a point that is not feasible")
        new = self.point(x)
        objective = self.algorithm.objective
        if objective is None or new.value == -math.inf:
            return new
        if self._exceeds(new.value - old.value, old, new, objective):
            self._fail(block, f"the objective rose from {old.value!r} to {new.value!r}")
        if surrogate is not None:
            self._check_surrogate(block, old, new, objective, surrogate)
        return new

    def _check_surrogate(
        self, block: Block, old: Point, new: Point, objective: Function, surrogate: Function
    ) -> None:
        """Assert F(new) ≤ S(new) ≤ S(old) = F(old), which is thesis (3.2) and (3.3)."""
        touch, low = float(surrogate(old.x)), float(surrogate(new.x))
        if self._exceeds(abs(touch - old.value), old, new, objective, surrogate):
            self._fail(
                block,
                f"tangency fails: where it was built the surrogate is {touch!r}, "
                f"but the objective is {old.value!r}",
            )
        if self._exceeds(low - touch, old, new, objective, surrogate):
            self._fail(block, f"the step raised its own surrogate from {touch!r} to {low!r}")
        if self.algorithm.local:
            promised = old.value - SUFFICIENT_DECREASE * (touch - low)
            if self._exceeds(new.value - promised, old, new, objective):
                self._fail(
                    block,
                    f"no sufficient decrease: the objective went from {old.value!r} to "
                    f"{new.value!r} while the surrogate fell to {low!r}",
                )
        elif self._exceeds(new.value - low, old, new, objective, surrogate):
            self._fail(
                block,
                f"domination fails: at the new point the surrogate is {low!r}, "
                f"below the objective {new.value!r}",
            )

    def _exceeds(self, excess: float, old: Point, new: Point, *functions: Function) -> bool:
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
