"""Anderson's mixing of the last few steps."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmcore import Accelerator, Memory
from mmcore.contracts import Vector


@dataclass(frozen=True)
class Anderson(Accelerator):
    """Mixes the last `depth` + 1 MM steps so that their residuals cancel as far as they can.

    One more step follows the mix, which restores the zeros and constraints that the map imposes.
    """

    depth: int = 5

    def __post_init__(self) -> None:
        if not (isinstance(self.depth, numbers.Integral) and self.depth >= 1):
            raise ValueError(f"Anderson's depth must be a whole number from 1; got {self.depth!r}")

    def propose(self, step: Callable[[Vector], Vector], x: Vector, memory: Memory) -> Vector:
        image = step(x)
        # After a refusal, the older steps are the likely culprits.
        kept = self.depth if memory.accepted else 1
        memory.state = history = [*(memory.state or [])[-kept:], (image, image - x)]
        if len(history) == 1:
            return image
        images, residuals = np.diff(history, axis=0).transpose(1, 2, 0)
        scale = np.linalg.norm(residuals, axis=0)
        if not (np.isfinite(scale).all() and scale.all()):
            return image
        mix = np.linalg.lstsq(residuals / scale, image - x, rcond=1e-10)[0] / scale
        return step(image - images @ mix)
