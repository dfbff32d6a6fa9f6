"""Momentum for any MM map."""

from collections.abc import Callable
from dataclasses import dataclass

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector


@dataclass(frozen=True)
class Nesterov(Accelerator):
    """Steps from x + k/(k + 3)·(x − previous), and restarts k whenever that is refused."""

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        previous, k = memory.state if memory.state and memory.accepted else (x, 0)
        memory.state = x, k + 1
        return step(x + k / (k + 3) * (x - previous) if k else x)
