"""Varadhan and Roland's squared extrapolation, thesis (4.17)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector

_GROWTH = 4.0
# The cosine of r and v beyond which one mode rules two steps.
_ALIGNED = 0.9


class _Steps(NamedTuple):
    """Two MM steps from x: r is the first, and v the change from it to the second."""

    x: Vector
    r: Vector
    v: Vector
    lengths: tuple[float, float, float]  # by scheme
    cosine: float  # of r and −v

    @classmethod
    def through(cls, x: Vector, once: Vector, twice: Vector) -> Self:
        r = once - x
        v = twice - once - r
        rr, rv, vv = float(r.dot(r)), -float(r.dot(v)), float(v.dot(v))
        lengths = _ratio(rv, vv), _ratio(rr, rv), _ratio(math.sqrt(rr), math.sqrt(vv))
        return cls(x, r, v, lengths, _ratio(rv, math.sqrt(rr) * math.sqrt(vv)))


@dataclass(slots=True)
class _Pace:
    """What decides the step length, besides the two steps in hand."""

    adapts: bool
    longest: float = 1.0
    last: float = 0.0
    short: float | None = None  # the length that scheme 1 gave in the cycle before
    threshold: float = 0.5  # the cosine below which a short step is taken

    def review(self, accepted: bool) -> None:
        if self.last == self.longest:
            self.longest = self.longest * _GROWTH if accepted else max(1.0, self.longest / _GROWTH)
        elif self.adapts and not accepted:
            self.longest = max(1.0, self.last / 2)

    def length(self, steps: _Steps, scheme: int) -> float:
        s, short = steps.lengths[scheme - 1], steps.lengths[0]
        if self.adapts and steps.cosine > 0 and self.short is not None and s <= self.longest:
            if steps.cosine < self.threshold:
                s, self.threshold = min(short, self.short), 0.9 * self.threshold
            else:
                self.threshold = min(self.threshold / 0.9, 0.99)
        self.short = short if steps.cosine > 0 else None
        # s = 1 gives back the plain MM point, so shorter steps gain nothing.
        self.last = min(max(1.0, s), self.longest)
        return self.last


@dataclass(frozen=True)
class Squarem(Accelerator):
    """Extrapolates two MM steps to x + 2·s·r + s²·v, and steadies that with a third.

    With r the first step and v the change between the two, `scheme` picks the step length s:
    1 is −r·v/‖v‖², 2 is −‖r‖²/r·v, and 3 is ‖r‖/‖v‖. Its bound starts at 1, and grows or shrinks
    fourfold as steps that reach it are kept or refused. That is the scheme of the thesis.

    In a chain it also adapts. Where r and v are far from parallel, r mixes fast modes with slow
    ones. A short step then clears out the fast ones, so that the next can be long, as in adaptive
    Barzilai–Borwein methods. Where they are nearly parallel, the third step of one cycle serves as
    the first of the next.
    """

    scheme: int = 3
    chains: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.scheme not in (1, 2, 3):
            raise ValueError(f"Squarem's scheme must be 1, 2 or 3; got {self.scheme!r}")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        # The last proposal was step(before).
        pace, before, proposal = memory.state or (_Pace(memory.chained), x, None)
        pace.review(memory.accepted)
        source, plain = x, step(x)
        steps = _Steps.through(before, x, plain) if pace.adapts and x is proposal else None
        if steps is None or not (pace.last == 1 or abs(steps.cosine) > _ALIGNED):
            source, plain = plain, step(plain)
            steps = _Steps.through(x, source, plain)
        proposal = plain
        if (s := pace.length(steps, int(self.scheme))) > 1:
            leap = steps.x + 2 * s * steps.r + s**2 * steps.v
            source = memory.admit(leap) if memory.chained else leap
            proposal = step(source)
        memory.state = pace, source, proposal
        return proposal


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else 1.0
