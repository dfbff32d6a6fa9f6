"""Zhou, Alexander and Lange's quasi-Newton acceleration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector
from mmcore_standard.accelerators.secants import Secants, require_depth


@dataclass(frozen=True)
class QuasiNewton(Accelerator):
    """Newton's method on step(x) = x, with a Jacobian from the last `secants` pairs of MM steps.

    Two steps from x, u and then v, give a secant of the Jacobian. With the last few as the columns
    of U and V, the point of Zhou, Alexander and Lange (2011) is step(x) + V·(UᵀU − UᵀV)⁻¹·Uᵀu.
    Here the same step is taken from step(x), which the second evaluation has paid for. It is
    damped until the secants prove right.
    """

    secants: int = 5
    chains: ClassVar[bool] = True

    gives_way = True

    def __post_init__(self) -> None:
        require_depth(self, "secants")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        once = step(x)
        twice = step(once)
        u, v = once - x, twice - once
        memory.state = secants = memory.state or Secants(self.secants, len(x))
        secants.review(u, memory.accepted)
        secants.add(u, v - u)
        point = secants.leap(once, v)
        return twice if point is None else memory.admit(point)
