"""Losses with several outputs."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmcore import MultiLoss
from mmcore.contracts import Matrix, Vector

# Within this of 0, a sum of exponentials is far from both ends of the range.
_MODERATE = 300.0


@dataclass(frozen=True)
class Multinomial(MultiLoss):
    """Any number of classes: log Σ exp(η_k) − η_y, for labels or for n × K shares."""

    convex = classifies = gives_way = True
    curvature_bound = 0.5  # Böhning (1992)

    def value(self, y: Matrix, eta: Matrix) -> Vector:
        below = _below_top(eta)
        own = np.einsum("ik,ik->i", y, below)
        return np.log(_row_sums(np.exp(below, out=below))) - own

    def gradient(self, y: Matrix, eta: Matrix) -> Matrix:
        return self.mean(eta) - y

    def curvature(self, y: Matrix, eta: Matrix) -> Matrix:
        chances = self.mean(eta)
        return chances[:, :, None] * (np.eye(eta.shape[1]) - chances[:, None])

    def curvature_times(self, y: Matrix, eta: Matrix) -> Callable[[Matrix], Matrix]:
        chances = self.mean(eta)
        return lambda V: chances * (V - np.einsum("ik,ik->i", chances, V)[:, None])

    def mean(self, eta: Matrix) -> Matrix:
        is_moderate = eta.min(initial=0.0) > -_MODERATE and eta.max(initial=0.0) < _MODERATE
        odds = np.exp(eta if is_moderate else _below_top(eta))
        return np.divide(odds, _row_sums(odds)[:, None], out=odds)

    def sample(self, rng: np.random.Generator, eta: Matrix) -> Matrix:
        return rng.multinomial(1, self.mean(eta)).astype(float)

    def log_likelihood(self, y: Matrix, eta: Matrix, dispersion: float) -> Vector:
        return -self.value(y, eta)


@dataclass(frozen=True)
class MultiGaussian(MultiLoss):
    """Least squares for several responses at once: ‖y − η‖²/2. y is never rescaled."""

    convex = quadratic = has_dispersion = gives_way = True
    curvature_bound = 1.0

    def value(self, y: Matrix, eta: Matrix) -> Vector:
        return _row_sums((y - eta) ** 2) / 2

    def gradient(self, y: Matrix, eta: Matrix) -> Matrix:
        return eta - y

    def curvature(self, y: Matrix, eta: Matrix) -> Matrix:
        return np.ones_like(eta)

    def sample(self, rng: np.random.Generator, eta: Matrix) -> Matrix:
        return rng.normal(eta)

    def log_likelihood(self, y: Matrix, eta: Matrix, dispersion: float) -> Vector:
        """The responses are independent, with one variance."""
        return (
            -self.value(y, eta) / dispersion - y.shape[1] * math.log(2 * math.pi * dispersion) / 2
        )

    def dispersion(self, y: Matrix, eta: Matrix, weights: Vector) -> float:
        return float(np.average(((y - eta) ** 2).mean(axis=1), weights=weights))


# NumPy is slow to reduce along a short last axis, so these two go round it.
def _row_sums(A: Matrix) -> Vector:
    return A @ np.ones(A.shape[1])


def _below_top(eta: Matrix) -> Matrix:
    return np.maximum(eta - np.ascontiguousarray(eta.T).max(axis=0)[:, None], -1e300)
