"""Robust and asymmetric losses of the residual r = y − η."""

import math
from dataclasses import dataclass

import numpy as np

from mmcore import Loss
from mmcore.contracts import Vector
from mmcore_standard.parameters import require_between


@dataclass(frozen=True)
class Huber(Loss):
    """Robust regression: r²/2 up to delta, then delta·(|r| − delta/2), in the units of y."""

    delta: float = 1.345

    convex = has_dispersion = True
    curvature_bound = 1.0

    def __post_init__(self) -> None:
        require_between(self, "delta", 0)

    def value(self, y: Vector, eta: Vector) -> Vector:
        slope = self.gradient(y, eta)
        return slope * (eta - y - slope / 2)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return np.minimum(np.maximum(eta - y, -self.delta), self.delta)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return (np.abs(y - eta) <= self.delta).astype(float)

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return eta + rng.standard_t(3, eta.shape)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        edge = self.delta / math.sqrt(2 * dispersion)
        middle = math.sqrt(2 * math.pi * dispersion) * math.erf(edge)
        tails = 2 * dispersion / self.delta * math.exp(-(edge**2))
        return -self.value(y, eta) / dispersion - math.log(middle + tails)


@dataclass(frozen=True)
class Quantile(Loss):
    """Quantile regression: r·(q − [r < 0]). At q = 0.5 it is L1 regression."""

    q: float = 0.5

    convex = has_dispersion = True

    def __post_init__(self) -> None:
        require_between(self, "q", 0, 1)

    def value(self, y: Vector, eta: Vector) -> Vector:
        return (y - eta) * (self.q - (y < eta))

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return (y < eta).astype(float) - self.q

    def is_kinked(self, y: Vector) -> bool:
        return True

    def proximal(self, y: Vector, eta: Vector, width: float) -> Vector:
        return np.minimum(np.maximum(y, eta - width * (1 - self.q)), eta + width * self.q)

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        above, below = rng.exponential(size=(2, *eta.shape))
        return eta + above / self.q - below / (1 - self.q)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        """The asymmetric Laplace distribution."""
        return math.log(self.q * (1 - self.q) / dispersion) - self.value(y, eta) / dispersion

    def dispersion(self, y: Vector, eta: Vector, weights: Vector) -> float:
        return float(np.average(self.value(y, eta), weights=weights))


@dataclass(frozen=True)
class Expectile(Loss):
    """Expectile regression: |q − [r < 0]|·r². At q = 0.5 it is least squares."""

    q: float = 0.5

    convex = has_dispersion = gives_way = True

    def __post_init__(self) -> None:
        require_between(self, "q", 0, 1)

    @property
    def curvature_bound(self) -> float:
        return 2 * max(self.q, 1 - self.q)

    def value(self, y: Vector, eta: Vector) -> Vector:
        return self.gradient(y, eta) * (eta - y) / 2

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return self.curvature(y, eta) * (eta - y)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return np.where(y < eta, 2 * (1 - self.q), 2 * self.q)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        """Two halves of normal distributions, joined at η."""
        mass = math.sqrt(math.pi * dispersion) / 2 * (self.q**-0.5 + (1 - self.q) ** -0.5)
        return -self.value(y, eta) / dispersion - math.log(mass)

    def dispersion(self, y: Vector, eta: Vector, weights: Vector) -> float:
        return 2 * float(np.average(self.value(y, eta), weights=weights))
