"""Counts and amounts that vary more than Poisson's do, with a log link."""

import math
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from mmcore import Loss
from mmcore.contracts import Vector, require_rows
from mmcore_standard.parameters import require_between


class _NonNegative(Loss):
    convex = True

    def mean(self, eta: Vector) -> Vector:
        return np.exp(eta)

    def is_kinked(self, y: Vector) -> bool:
        return False

    def check_target(self, y: Vector) -> None:
        require_rows(y >= 0, y, f"y must not be negative for the {type(self).__name__} loss")
        if not y.any():
            raise ValueError(
                f"y is all zero; the {type(self).__name__} loss needs a positive value"
            )

    def fold_classes(self, y: Vector) -> NDArray[Any]:
        return y > 0


@dataclass(frozen=True)
class NegativeBinomial(_NonNegative):
    """Counts with variance μ + μ²/θ: (y + θ)·log(θ + exp(η)) − yη. theta="auto" estimates θ."""

    theta: float | Literal["auto"] = 1.0

    gives_way = True
    nuisance = "theta"
    ratio = "rate ratio"

    def __post_init__(self) -> None:
        if self.theta != "auto":
            require_between(self, "theta", 0)

    def value(self, y: Vector, eta: Vector) -> Vector:
        theta, odds = self._odds(eta)
        return theta * (math.log(theta) + np.logaddexp(0, odds)) + y * np.logaddexp(0, -odds)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        theta, odds = self._odds(eta)
        return theta * _chance(odds) - y * _chance(-odds)

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        theta, odds = self._odds(eta)
        return (y + theta) * _chance(odds) * _chance(-odds)

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        theta = 1.0 if self.theta == "auto" else self.theta
        return rng.poisson(rng.gamma(theta, np.exp(eta) / theta)).astype(float)

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        from scipy.special import gammaln

        theta, odds = self._odds(eta)
        # log Γ(y + θ) − log Γ(θ), which for a large θ is taken from Stirling's series.
        if theta < 100:
            rising = gammaln(y + theta) - gammaln(theta)
        else:
            rising = (theta - 0.5) * np.log1p(y / theta) + y * (np.log(y + theta) - 1)
            rising += _stirling(y + theta) - _stirling(theta)
        return rising - gammaln(y + 1) - theta * np.logaddexp(0, odds) - y * np.logaddexp(0, -odds)

    def _odds(self, eta: Vector) -> tuple[float, Vector]:
        if self.theta == "auto":
            raise ValueError("theta is 'auto', so only a fit knows it; give theta a number")
        return self.theta, eta - math.log(self.theta)


def _chance(odds: Vector) -> Vector:
    return 1 / (1 + np.exp(np.minimum(-odds, 700.0)))


def _stirling(x: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


@dataclass(frozen=True)
class Tweedie(_NonNegative):
    """Amounts that are often 0, such as claims, with variance in proportion to μ**power."""

    power: float = 1.5

    gives_way = has_dispersion = True
    ratio = "mean ratio"

    def __post_init__(self) -> None:
        require_between(self, "power", 1, 2)

    def value(self, y: Vector, eta: Vector) -> Vector:
        rising, falling = self._terms(y, eta)
        return rising / (2 - self.power) + falling / (self.power - 1)

    def gradient(self, y: Vector, eta: Vector) -> Vector:
        return cast(Vector, np.subtract(*self._terms(y, eta)))

    def curvature(self, y: Vector, eta: Vector) -> Vector:
        rising, falling = self._terms(y, eta)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def sample(self, rng: np.random.Generator, eta: Vector) -> Vector:
        high, low = 2 - self.power, self.power - 1
        return rng.gamma(
            rng.poisson(np.exp(high * eta) / high) * high / low, low * np.exp(low * eta)
        )

    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector:
        """Dunn and Smyth's (2005) series, summed at 41 points across the terms that matter."""
        from scipy.special import gammaln, logsumexp

        high, low, amount = 2 - self.power, self.power - 1, y[y > 0, None]
        shape, peak = high / low, amount**high / (high * dispersion)
        # The terms are a bell about their peak, so where it is wide, a stride loses nothing.
        stride = np.maximum(np.floor(np.sqrt(peak * low) / 1.5), 1.0)
        j = np.maximum(np.round(peak) - 20 * stride, 1.0) + stride * np.arange(41)
        rate = shape * np.log(amount / (low * dispersion)) - math.log(high * dispersion)
        series = np.zeros(len(y))
        series[y > 0] = logsumexp(
            j * rate - gammaln(j + 1) - gammaln(shape * j) + np.log(stride / amount), axis=1
        )
        return series - self.value(y, eta) / dispersion

    def dispersion(self, y: Vector, eta: Vector, weights: Vector) -> float:
        """The likeliest within a factor of 400 of Pearson's estimate."""
        from scipy.optimize import minimize_scalar

        scaled = (y - np.exp(eta)) * np.exp(-self.power * eta / 2)
        guess = math.log(max(float(np.average(scaled**2, weights=weights)), 1e-12))
        found = minimize_scalar(
            lambda log: -float(weights @ self.log_likelihood(y, eta, math.exp(log))),
            bounds=(guess - 6, guess + 6),
            options={"xatol": 1e-7},
        )
        return math.exp(found.x)

    def _terms(self, y: Vector, eta: Vector) -> tuple[Vector, Vector]:
        falling = np.exp(np.minimum((1 - self.power) * eta, 709.0))
        return np.exp((2 - self.power) * eta), y * falling
