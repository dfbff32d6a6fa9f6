"""An MM algorithm as the loop takes it: flat vectors in, flat vectors out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mmcore.contracts import Vector

Function = Callable[[Vector], float]


class Block(NamedTuple):
    """One step of a cycle. `advance(x)` returns the next point and any surrogate built at x."""

    name: str
    advance: Callable[[Vector], tuple[Vector, Function | None]]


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
