"""Classifiers other than the logistic one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmcore import Loss
from mmcore.contracts import Vector, require_rows


def _hazard(z: Vector) -> Vector:
    """Return φ(z)/Φ(−z), to full precision at any z."""
    from scipy.special import erfcx

    with np.errstate(over="ignore"):
        return math.sqrt(2 / math.pi) / erfcx(z / math.sqrt(2))


def _hazard_slope(z: Vector) -> Vector:
    hazard, far = _hazard(z), np.maximum(z, 1e3)
    return np.where(z > 1e3, 1 - 1 / far / far, hazard * (hazard - z))


def _over_labels(term: Callable[[Vector | float], Vector], y: Vector) -> Vector:
    """Return (1 − y)·term(1) + y·term(−1). Whole labels need only one call."""
    sides = 1.0 - 2 * y
    return term(sides) if np.all(np.abs(sides) == 1) else (1 - y) * term(1.0) + y * term(-1.0)


@dataclass(frozen=True)
class Probit(Loss):
    """Probit regression: −y·log Φ(η) − (1 − y)·log Φ(−η), for y in [0, 1] or any two labels."""

    convex = classifies = gives_way = True
    curvature_bound = 1.0

    def value(self, y: Vector, eta: Vector) -> Vector:
        from scipy.special import log_ndtr

        eta = np.clip(eta, -1e150, 1e150)
        return _over_labels(lambda side: -log_ndtr(-side * eta), y)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return _over_labels(lambda side: side * _hazard(side * eta), y)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return _over_labels(lambda side: _hazard_slope(side * eta), y)

    def mean(self, eta: Vector) -> Vector:
        from scipy.special import ndtr

        return ndtr(eta)

    def check_target(self, y: Vector) -> None:
        require_rows((y >= 0) & (y <= 1), y, "y must lie in [0, 1] for the probit loss")
        if y.max() == 0 or y.min() == 1:
            raise ValueError("y is constant, with only one class; the probit loss needs both")

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        return (rng.standard_normal(eta.shape) < eta).astype(float)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        return -self.value(y, eta)


class _Margin(Loss):
    convex = True
    classifies = (-1, 1)

    def check_target(self, y: Vector) -> None:
        require_rows(np.abs(y) == 1, y, "y must be coded as -1 and 1 for a hinge loss")
        if y.min() == y.max():
            raise ValueError("y is constant, with only one class; a hinge loss needs both")


@dataclass(frozen=True)
class Hinge(_Margin):
    """The support vector machine: (1 − sη)₊, where s is 1 for the second label, or else −1."""

    gives_way = True

    def value(self, y: Vector, eta: Vector) -> Vector:
        return np.maximum(1 - y * eta, 0.0)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return -y * (y * eta < 1)

    def is_kinked(self, y: Vector) -> bool:
        return True

    def proximal(self, y: Vector, eta: Vector, width: float) -> Vector:
        return y * np.minimum(np.maximum(y * eta, 1.0), y * eta + width)


@dataclass(frozen=True)
class SquaredHinge(_Margin):
    """The smooth support vector machine: (1 − sη)₊²/2."""

    gives_way = True
    curvature_bound = 1.0

    def value(self, y: Vector, eta: Vector) -> Vector:
        return np.maximum(1 - y * eta, 0.0) ** 2 / 2

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return -y * np.maximum(1 - y * eta, 0.0)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        return (y * eta <= 1).astype(float)
