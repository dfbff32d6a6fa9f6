"""Varadhan and Roland's squared extrapolation, thesis (4.17)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector

_GROWTH = 4.0


@dataclass(frozen=True)
class Squarem(Accelerator):
    """Extrapolates two MM steps to x + 2·s·r + s²·v, and steadies that with a third.

    With r the first step and v the change between the two, `scheme` picks the step length s:
    1 is −r·v/‖v‖², 2 is −‖r‖²/r·v, and 3 is ‖r‖/‖v‖. Its bound starts at 1, and grows or shrinks
    fourfold as steps that reach it are kept or refused.
    """

    scheme: int = 3

    def __post_init__(self) -> None:
        if self.scheme not in (1, 2, 3):
            raise ValueError(f"Squarem's scheme must be 1, 2 or 3; got {self.scheme!r}")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        longest, last = memory.state or (1.0, 0.0)
        if last == longest:
            longest = longest * _GROWTH if memory.accepted else max(1.0, longest / _GROWTH)
        once = step(x)
        twice = step(once)
        r = once - x
        v = twice - once - r
        # s = 1 gives back `twice`, the plain MM point, so shorter steps gain nothing.
        s = min(max(1.0, self._length(r, v)), longest)
        memory.state = longest, s
        return twice if s == 1 else step(x + 2 * s * r + s**2 * v)

    def _length(self, r: Vector, v: Vector) -> float:
        if self.scheme == 1:
            top, bottom = -(r @ v), v @ v
        elif self.scheme == 2:
            top, bottom = r @ r, -(r @ v)
        else:
            top, bottom = np.sqrt(r @ r), np.sqrt(v @ v)
        return float(top / bottom) if bottom > 0 else 1.0
