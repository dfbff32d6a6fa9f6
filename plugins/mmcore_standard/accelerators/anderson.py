"""Anderson's mixing of the last few steps."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector
from mmcore_standard.accelerators.secants import Secants, require_depth


@dataclass(frozen=True)
class Anderson(Accelerator):
    """Mixes the last `depth` + 1 MM steps so that their residuals cancel.

    This is the type I mix, from the secants between each point and the next, so a proposal costs
    one evaluation of the map. As in DAAREM (Henderson and Varadhan, 2019) it is damped, and
    restarted where it fails.
    """

    depth: int = 10
    chains: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_depth(self, "depth")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        image = step(x)
        residual = image - x
        # The last x and then its mix, each with its residual. The mix is often the present x.
        secants, visited = memory.state or (Secants(self.depth, len(x)), [])
        route = [*visited[: 2 if memory.accepted else 1], (x, residual)]
        for (old, before), (new, after) in pairwise(route):
            if new is not old:
                secants.add(new - old, after - before)
        secants.review(residual, memory.accepted)
        memory.state = secants, (visited := [(x, residual)])
        if (mix := secants.leap(x, residual)) is None:
            return image
        mix = memory.admit(mix)
        visited.append((mix, step(mix) - mix))
        return mix
