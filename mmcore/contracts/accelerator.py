"""The accelerator contract: propose a better point than the MM map gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmcore.contracts.arrays import Vector


@dataclass(slots=True)
class Memory:
    """What an accelerator carries from one iteration of a run to the next."""

    accepted: bool = True
    """Whether the engine kept the last proposal."""

    state: Any = None
    """The accelerator's own; None at the start of a run."""


class Accelerator(ABC):
    """An extrapolation scheme. The engine vets each proposal, so none can break descent."""

    @abstractmethod
    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        """Return a candidate for the iterate after x, a flat, read-only vector.

        `step` is the MM map; it returns NaNs for a point outside its domain. The candidate is
        kept only if it is finite, feasible and no worse than the furthest of step(x),
        step(step(x)), … that was asked for, to which the engine otherwise falls back.
        """
