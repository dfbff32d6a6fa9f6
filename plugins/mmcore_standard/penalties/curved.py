"""Smooth concave penalties whose slope is convex."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mmcore import Penalty
from mmcore.contracts import Vector
from mmcore_standard.parameters import require_between


class _ConvexSlope(Penalty):
    """With p′ convex, t − |z| + step·p′(t) is too, so its largest root is the only rival of 0."""

    @abstractmethod
    def bend(self, t: Vector, lam: Vector) -> Vector:
        """Return the second derivative of p."""

    def threshold(self, z: ArrayLike, lam: ArrayLike, step: ArrayLike = 1.0) -> Vector:
        z, lam, step = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (z, lam, step)))
        size, weight = np.abs(z).ravel(), (lam * step).ravel()  # p is proportional to lam
        t = size.copy()
        moving = shrunk = np.flatnonzero((size > 0) & (size < np.inf) & (weight > 0))
        # Newton's method falls from |z| to that root without passing it, unless there is none.
        for _ in range(100):
            here, w = t[moving], weight[moving]
            with np.errstate(all="ignore"):
                rate = 1 + self.bend(here, w)
                there = here - (here - size[moving] + self.derivative(here, w)) / rate
            t[moving] = there = np.where((rate > 0) & (there > 0), there, 0.0)
            moving = moving[(there > 0) & (there < here * (1 - 1e-15))]
            if not len(moving):
                break
        root = t[shrunk]
        t[shrunk] *= root * (size[shrunk] - root / 2) > self.value(root, weight[shrunk])
        return np.sign(z) * t.reshape(z.shape)


@dataclass(frozen=True)
class Log(_ConvexSlope):
    """The logarithmic penalty: lam·log(1 + delta·t)."""

    delta: float = 1.0

    def __post_init__(self) -> None:
        require_between(self, "delta", 0)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * np.log1p(self.delta * t)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * self.delta / (1 + self.delta * t)

    def bend(self, t: Vector, lam: Vector) -> Vector:
        return -lam * (self.delta / (1 + self.delta * t)) ** 2


@dataclass(frozen=True)
class Geman(_ConvexSlope):
    """Geman and Reynolds's bounded penalty: lam·delta·t/(1 + delta·t)."""

    delta: float = 1.0

    def __post_init__(self) -> None:
        require_between(self, "delta", 0)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * self.delta * t / (1 + self.delta * t)

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * self.delta / (1 + self.delta * t) ** 2

    def bend(self, t: Vector, lam: Vector) -> Vector:
        return -2 * lam * self.delta**2 / (1 + self.delta * t) ** 3


@dataclass(frozen=True)
class Bridge(_ConvexSlope):
    """lam·t^q for 0 < q < 1. Its slope at 0 is infinite, so fits start from the pilot."""

    q: float = 0.5

    finite_slope = False

    def __post_init__(self) -> None:
        require_between(self, "q", 0, 1)

    def value(self, t: Vector, lam: Vector | float) -> Vector:
        return lam * t**self.q

    def derivative(self, t: Vector, lam: Vector | float) -> Vector:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.equal(lam, 0), 0.0, lam * self.q * np.power(t, self.q - 1))

    def bend(self, t: Vector, lam: Vector) -> Vector:
        return lam * self.q * (self.q - 1) * t ** (self.q - 2)
