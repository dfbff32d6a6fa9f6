"""The accelerator contract: propose a better point than the MM map gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from mmcore.contracts.arrays import Vector


@dataclass(slots=True)
class Memory:
    """What an accelerator carries from one iteration of a run to the next."""

    accepted: bool = True
    """Whether the engine kept the last proposal."""

    state: Any = None
    """The accelerator's own; None at the start of a run."""

    admit: Callable[[Vector], Vector] = lambda x: x
    """Returns an extrapolated point, shortened if it leaves the domain or leaps too far."""

    chained: bool = False
    """Whether the engine follows several proposals in a row, so that one may go uphill."""


class Accelerator(ABC):
    """An extrapolation scheme. The engine vets each proposal, so none can break descent."""

    chains: ClassVar[bool] = False
    """Whether the scheme gains by going uphill on its way.

    `minimize` then follows several proposals in a row, guarded by the residual, and vets only
    where they lead. It adds a step of the map to a last proposal that is not one already.
    """

    @abstractmethod
    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        """Return a candidate for the iterate after x, a flat, read-only vector.

        `step` is the MM map; it returns NaNs for a point outside its domain. The candidate is
        kept only if it is finite, feasible and no worse than the furthest of step(x),
        step(step(x)), … that was asked for, to which the engine otherwise falls back. A
        candidate that is lost only because it left the domain is shortened and tried again.
        """
