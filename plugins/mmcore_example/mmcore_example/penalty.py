"""A bounded, smooth, concave penalty."""

import math
from dataclasses import dataclass

import numpy as np

from mmcore import Penalty
from mmcore.contracts import Vector


@dataclass(frozen=True)
class Atan(Penalty):
    """lam·scale·arctan(t/scale): the lasso well below `scale`, and level well above it."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ValueError(f"Atan's scale must be above 0; got {self.scale!r}")

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * self.scale * np.arctan(t / self.scale)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return lam / (1 + (t / self.scale) ** 2)
