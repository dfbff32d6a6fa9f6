"""Varadhan and Roland's squared extrapolation, thesis (4.17)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector

_GROWTH = 4.0


@dataclass(slots=True)
class _Pace:
    """What decides the step length, besides the two steps in hand."""

    longest: float = 1.0
    last: float = 0.0
    short: float | None = None  # the length that scheme 1 gave in the cycle before
    threshold: float = 0.5  # the cosine of r and −v below which a short step is taken

    def temper(self, length: float, short: float, cosine: float, accepted: bool) -> float:
        if self.last == self.longest:
            self.longest = self.longest * _GROWTH if accepted else max(1.0, self.longest / _GROWTH)
        if cosine > 0 and self.short is not None and length <= self.longest:
            if cosine < self.threshold:
                length, self.threshold = min(short, self.short), 0.9 * self.threshold
            else:
                self.threshold = min(self.threshold / 0.9, 0.99)
        self.short = short if cosine > 0 else None
        # s = 1 gives back the plain MM point, so shorter steps gain nothing.
        self.last = min(max(1.0, length), self.longest)
        return self.last


@dataclass(frozen=True)
class Squarem(Accelerator):
    """Extrapolates two MM steps to x + 2·s·r + s²·v, and steadies that with a third.

    With r the first step and v the change between the two, `scheme` picks the step length s:
    1 is −r·v/‖v‖², 2 is −‖r‖²/r·v, and 3 is ‖r‖/‖v‖. Its bound starts at 1, and grows or shrinks
    fourfold as steps that reach it are kept or refused.

    Where r and −v point different ways, r mixes fast modes with slow ones. A short step then clears
    out the fast ones, so that the next can be long, as in adaptive Barzilai–Borwein methods.
    """

    scheme: int = 3
    chains: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.scheme not in (1, 2, 3):
            raise ValueError(f"Squarem's scheme must be 1, 2 or 3; got {self.scheme!r}")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        once = step(x)
        twice = step(once)
        r = once - x
        v = twice - once - r
        rr, rv, vv = float(r.dot(r)), -float(r.dot(v)), float(v.dot(v))
        lengths = _ratio(rv, vv), _ratio(rr, rv), _ratio(math.sqrt(rr), math.sqrt(vv))
        cosine = _ratio(rv, math.sqrt(rr) * math.sqrt(vv))
        memory.state = pace = memory.state or _Pace()
        s = pace.temper(lengths[int(self.scheme) - 1], lengths[0], cosine, memory.accepted)
        return twice if s == 1 else step(memory.admit(x + 2 * s * r + s**2 * v))


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else 1.0
