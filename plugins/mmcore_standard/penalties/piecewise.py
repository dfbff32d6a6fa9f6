"""Piecewise-quadratic penalties. Their knots give them exact thresholds and exact Newton steps."""

from dataclasses import dataclass

import numpy as np

from mmcore import Penalty
from mmcore.contracts import Knots, Vector
from mmcore_standard.parameters import require_between


@dataclass(frozen=True)
class Lasso(Penalty):
    """The L1 penalty: lam·t."""

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * t

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return lam + 0.0 * t

    @property
    def knots(self) -> Knots:
        return ((0.0, 1.0),)


@dataclass(frozen=True)
class Scad(Penalty):
    """Fan and Li's smoothly clipped absolute deviation: slope min(lam, (a·lam − t)₊/(a − 1))."""

    a: float = 3.7

    def __post_init__(self) -> None:
        require_between(self, "a", 1)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        t = np.minimum(t, self.a * lam)
        return lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return np.minimum(lam, np.maximum(self.a * lam - t, 0) / (self.a - 1))

    @property
    def knots(self) -> Knots:
        return (0.0, 1.0), (1.0, 1.0), (self.a, 0.0)


class _Minimax(Penalty):
    a: float

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        t = np.minimum(t, self.a * lam)
        return t * (lam - t / (2 * self.a))

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return np.maximum(lam - t / self.a, 0)

    @property
    def knots(self) -> Knots:
        return (0.0, 1.0), (self.a, 0.0)


@dataclass(frozen=True)
class Mcp(_Minimax):
    """Zhang's minimax concave penalty: slope (lam − t/a)₊."""

    a: float = 3.0

    def __post_init__(self) -> None:
        require_between(self, "a", 0)


@dataclass(frozen=True)
class Hard(_Minimax):
    """Hard thresholding at lam: (lam² − (lam − t)₊²)/2, which is MCP with a = 1."""

    a = 1.0


@dataclass(frozen=True)
class CappedL1(Penalty):
    """The lasso, cut off at a·lam: lam·min(t, a·lam)."""

    a: float = 1.0

    def __post_init__(self) -> None:
        require_between(self, "a", 0)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * np.minimum(t, self.a * lam)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return np.where(t < self.a * lam, lam, 0.0)

    @property
    def knots(self) -> Knots:
        return (0.0, 1.0), (self.a, 1.0), (self.a, 0.0)
