"""Negative binomial regression."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from mmcore import Loss
from mmcore.contracts import Vector, require_rows


@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """Overdispersed counts, with mean μ = exp(η) and variance μ + μ²/size."""

    size: float = 1.0
    convex = True
    ratio = "rate ratio"

    def __post_init__(self) -> None:
        if not 0 < self.size < math.inf:
            raise ValueError(f"NegativeBinomial's size must be above 0; got {self.size!r}")

    def value(self, y: Vector, eta: Vector) -> Vector:
        odds = eta - math.log(self.size)
        return (y + self.size) * np.logaddexp(0, odds) - y * odds

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return (y + self.size) * expit(eta - math.log(self.size)) - y

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        odds = eta - math.log(self.size)
        return (y + self.size) * expit(odds) * expit(-odds)

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def check_target(self, y: Vector) -> None:
        require_rows(y >= 0, y, "y must not be negative for the negative binomial loss")
        if not y.any():
            raise ValueError("y is all zero; the negative binomial loss needs a positive count")

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        return gammaln(y + self.size) - gammaln(self.size) - gammaln(y + 1) - self.value(y, eta)
