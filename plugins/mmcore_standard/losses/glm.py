"""Negative log-likelihoods of generalised linear models."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmcore import Loss
from mmcore.contracts import Vector, require_rows


@dataclass(frozen=True)
class Gaussian(Loss):
    """Least squares: (y − η)²/2."""

    convex = quadratic = has_dispersion = True
    several = "multigaussian"
    curvature_bound = 1.0

    def value(self, y: Vector, eta: Vector) -> Vector:
        return (y - eta) ** 2 / 2

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return eta - y

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return np.ones_like(eta)

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return rng.normal(eta)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        return -self.value(y, eta) / dispersion - math.log(2 * math.pi * dispersion) / 2

    def dispersion(self, y: Vector, eta: Vector, weights: Vector) -> float:
        return float(np.average((y - eta) ** 2, weights=weights))


@dataclass(frozen=True)
class Logistic(Loss):
    """Logistic regression: log(1 + exp(η)) − yη, for y in [0, 1] or any two labels."""

    convex = classifies = True
    several = "multinomial"
    ratio = "odds ratio"
    curvature_bound = 0.25

    def value(self, y: Vector, eta: Vector) -> Vector:
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0) - y * eta)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return self.mean(eta) - y

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def mean(self, eta: Vector) -> Vector:
        return 1 / (1 + np.exp(np.minimum(-eta, 700.0)))

    def check_target(self, y: Vector) -> None:
        require_rows((y >= 0) & (y <= 1), y, "y must lie in [0, 1] for the logistic loss")
        if y.max() == 0 or y.min() == 1:
            raise ValueError("y is constant, with only one class; the logistic loss needs both")

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return (rng.random(eta.shape) < self.mean(eta)).astype(float)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        return -self.value(y, eta)


class _LogLink(Loss):
    convex = True

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def is_kinked(self, y: Vector) -> bool:
        return False


@dataclass(frozen=True)
class Poisson(_LogLink):
    """Counts with a log link: exp(η) − yη."""

    ratio = "rate ratio"

    def value(self, y: Vector, eta: Vector) -> Vector:
        return np.exp(eta) - y * eta

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return np.exp(eta) - y

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return np.exp(eta)

    def exponential_form(self, y: Vector) -> tuple[Vector, float, Vector]:
        return np.ones_like(y), 1.0, -y

    def check_target(self, y: Vector) -> None:
        require_rows(y >= 0, y, "y must not be negative for the Poisson loss")
        if not y.any():
            raise ValueError("y is all zero; the Poisson loss needs a positive count")

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return rng.poisson(np.exp(eta)).astype(float)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        from scipy.special import gammaln

        return -self.value(y, eta) - gammaln(y + 1)

    def fold_classes(self, y: Vector) -> NDArray[Any]:
        return y > 0


@dataclass(frozen=True)
class Gamma(_LogLink):
    """Positive amounts with a log link: y·exp(−η) + η."""

    has_dispersion = True
    ratio = "mean ratio"

    def value(self, y: Vector, eta: Vector) -> Vector:
        return y * np.exp(-eta) + eta

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return 1 - y * np.exp(-eta)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return y * np.exp(-eta)

    def exponential_form(self, y: Vector) -> tuple[Vector, float, Vector]:
        return y, -1.0, np.ones_like(y)

    def check_target(self, y: Vector) -> None:
        require_rows(y > 0, y, "y must be positive for the gamma loss")

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return rng.gamma(2.0, np.exp(eta) / 2)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        shape = 1 / dispersion
        return shape * (np.log(shape * y) - self.value(y, eta)) - np.log(y) - math.lgamma(shape)
