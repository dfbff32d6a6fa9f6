"""An MM algorithm as the loop takes it: flat vectors in, flat vectors out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mmcore.contracts import Vector

Function = Callable[[Vector], float]


class Block(NamedTuple):
    """One step of a cycle. `advance(x)` returns the next point and any surrogate built at x."""

    name: str
    advance: Callable[[Vector], tuple[Vector, Function | None]]

    def bare(self) -> "Block":
        """Return the same step with its surrogate withheld, and so unchecked."""
        return Block(self.name, lambda x: (self.advance(x)[0], None))


class Algorithm(NamedTuple):
    """A cycle of blocks, and whatever is known of the problem that it solves."""

    blocks: Sequence[Block]
    objective: Function | None = None
    stationarity: Function | None = None
    feasible: Callable[[Vector], bool] | None = None

    local: bool = False
    """Whether surrogates promise sufficient decrease rather than domination."""

    rounding: Function | None = None
    """The absolute rounding error of the objective near a point, if it is known."""

    runs_off: Callable[[Vector], bool] | None = None
    """Whether the objective falls for ever from a point. Without it the iterates must show it."""

    project: Callable[[Vector], Vector] | None = None
    """Pulls an accelerator's proposal into the domain."""

    opaque: bool = False
    """Whether this is a user's map, whose domain and fixed points may hold surprises."""
