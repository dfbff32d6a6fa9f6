"""The log-normal accelerated failure time model: log time = η + σ·noise, with right censoring.

With r = log time − η and z = r/σ, minus a row's log-likelihood is, but for a constant,

    h(z) + event·log σ,    where h(z) is z²/2 for an event, and −log Φ(−z) if it is censored.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore import BoundLoss, Loss
from mmcore.contracts import Curvature, Indices, Matrix, Recent, Vector, as_survival, require_rows
from mmcore_standard.losses.survival import SurvivalLoss, censor

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class LogNormal(SurvivalLoss):
    """Accelerated failure times with normal errors on the log scale, whose σ is estimated.

    A positive slope lengthens life, and the predicted response is the median time exp(η). The loss
    is (d/2)·exp(2P/d − 1), for d the share of events and P the mean of h(z) + event·log σ at the
    likeliest σ. It rises with P, so at lam 0 the fit is that of maximum likelihood. Unlike P it is
    convex, and with no censoring it is the gaussian loss of log time.
    """

    has_intercept = has_dispersion = gives_way = True
    ratio = "time ratio"

    def encode_target(self, y: NDArray[Any]) -> tuple[Matrix, None]:
        target = as_survival(y)
        if target.shape[1] != 2:
            raise ValueError("y must be (time, event) for lognormal; for intervals, use cox")
        return target, None

    def check_target(self, y: Matrix) -> None:
        require_rows(y[:, 0] > 0, y, "y's times must be positive for lognormal, which takes logs")
        super().check_target(y)

    def bind(self, y: Matrix, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        return _Profile(y, weights / weights.sum())

    def at_dispersion(self, dispersion: float) -> Loss:
        return _KnownScale(math.sqrt(dispersion))

    def log_likelihood(self, y: Matrix, eta: Vector, dispersion: float) -> Vector:
        return _log_likelihood(y, eta, math.sqrt(dispersion))

    def dispersion(self, y: Matrix, eta: Vector, weights: Vector) -> float:
        return _likeliest_scale(np.log(y[:, 0]) - eta, y[:, 1], weights) ** 2

    def held_out(
        self, y: Matrix, weights: Vector, strata: Indices | None, train: Indices, test: Indices
    ) -> tuple[Indices, Callable[[Vector], float]]:
        """Minus the mean log-likelihood of the fold's log times, at the training rows' σ."""
        jacobian = y[test, 1] * np.log(y[test, 0])

        def score(eta: Vector) -> float:
            if not (dispersion := self.dispersion(y[train], eta[: len(train)], weights[train])):
                return math.inf
            logs = self.log_likelihood(y[test], eta[len(train) :], dispersion) + jacobian
            return -float(np.average(logs, weights=weights[test]))

        return np.concatenate([train, test]), score

    def sample(self, rng: np.random.Generator, eta: Vector) -> Matrix:
        return censor(rng, rng.lognormal(eta))


@dataclass(frozen=True)
class _KnownScale(Loss):
    """σ²·h(z), which for an event is r²/2."""

    scale: float

    convex = True
    curvature_bound = 1.0

    def value(self, y: Matrix, eta: Vector) -> Vector:
        return self.scale**2 * _h(self._z(y, eta), y[:, 1])

    def gradient(self, y: Matrix, eta: Vector) -> Vector:
        return -self.scale * _h_derivatives(self._z(y, eta), y[:, 1])[0]

    def curvature(self, y: Matrix, eta: Vector) -> Vector:
        return _h_derivatives(self._z(y, eta), y[:, 1])[1]

    def _z(self, y: Matrix, eta: Vector) -> Vector:
        return (np.log(y[:, 0]) - eta) / (self.scale or 1e-100)


class _Point(NamedTuple):
    """The profile at one η: σ, z, h′(z), h″(z), each row's part in P, and exp(2P/d − 1)/σ²."""

    scale: float
    z: Vector
    slopes: Vector
    bends: Vector
    terms: Vector
    excess: float


class _Profile(BoundLoss):
    """The loss, with σ at its likeliest for each η.

    P is convex in (r/σ, 1/σ), so its sublevel sets in r are convex. And exp(P/d) is proportional to
    the size of r, so it is the gauge of one of them, and its square is convex too.
    """

    def __init__(self, y: Matrix, weights: Vector) -> None:
        self.y, self.logs, self.events, self.weights = y, np.log(y[:, 0]), y[:, 1], weights
        self.share = float(weights @ self.events)
        self._points: Recent[_Point] = Recent(2)

    def value(self, eta: Vector) -> float:
        at = self._at(eta)
        return self.share * at.excess * at.scale**2 / 2

    def gradient(self, eta: Vector) -> Vector:
        at = self._at(eta)
        return -at.excess * at.scale * self.weights * at.slopes

    def hessian(self, eta: Vector) -> Curvature:
        """A diagonal, less a term for the move in σ, plus one for the exponential."""
        at, w = self._at(eta), self.weights
        diagonal, pulls, (cross, stiffness) = w * at.bends, w * at.slopes, self._coupling(at)

        def product(V: Matrix) -> Matrix:
            out = diagonal[:, None] * V - np.outer(cross, cross @ V / stiffness)
            return at.excess * (out + np.outer(pulls, 2 * pulls @ V / self.share))

        return product

    def scores(self, eta: Vector, Z: Matrix) -> Matrix:
        """A row's weight acts directly, through σ, and through the factor exp(2P/d − 1)."""
        at, w, d = self._at(eta), self.weights, self.share
        cross, stiffness = self._coupling(at)
        through_scale = (at.z * at.slopes - self.events) / stiffness
        through_factor = 2 * (at.terms - self.events * (w @ at.terms) / d) / d
        parts = at.slopes[:, None] * Z - np.outer(through_scale, cross @ Z)
        parts += np.outer(through_factor, (w * at.slopes) @ Z)
        return -at.excess * at.scale * w[:, None] * parts

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return float(self.weights @ _log_likelihood(self.y, eta, math.sqrt(dispersion)))

    def _coupling(self, at: _Point) -> tuple[Vector, float]:
        """Return the second derivatives of P in z and 1/σ, and in 1/σ twice, both in units of σ."""
        cross = self.weights * (at.slopes + at.z * at.bends)
        return cross, float(self.weights @ (at.z**2 * at.bends)) + self.share

    def _at(self, eta: Vector) -> _Point:
        return self._points.at(eta, self._evaluate)

    def _evaluate(self, eta: Vector) -> _Point:
        residuals = self.logs - eta
        scale = _likeliest_scale(residuals, self.events, self.weights)
        z = residuals / (scale or 1e-100)
        terms = _h(z, self.events)
        excess = float(np.exp(2 * (self.weights @ terms) / self.share - 1))
        return _Point(scale, z, *_h_derivatives(z, self.events), terms, excess)


def _log_likelihood(y: Matrix, eta: Vector, scale: float) -> Vector:
    logs = np.log(y[:, 0])
    jacobian = np.where(y[:, 1] == 1, logs + np.log(scale) + _LOG_ROOT_2PI, 0.0)
    return -_h((logs - eta) / scale, y[:, 1]) - jacobian


def _h(z: Vector, events: Vector) -> Vector:
    from scipy.special import log_ndtr

    out, censored = z * z / 2, events == 0
    out[censored] = -log_ndtr(-z[censored])
    return out


def _h_derivatives(z: Vector, events: Vector) -> tuple[Vector, Vector]:
    """Return h′ and h″. For a censored row h′ is the normal hazard, and h″ rises from 0 to 1."""
    from scipy.special import erfcx

    slopes, bends, censored = z.copy(), np.ones(len(z)), events == 0
    t = z[censored]
    slopes[censored] = hazard = math.sqrt(2 / math.pi) / erfcx(t / math.sqrt(2))
    # Far out the difference is lost to rounding, and the limit is right to eight digits.
    bends[censored] = np.where(t < 1e4, hazard * (hazard - t), 1.0)
    return slopes, bends


def _likeliest_scale(residuals: Vector, events: Vector, weights: Vector) -> float:
    """Return the root σ of Σ w·z·h′(z) = Σ w·event, or 0 if η fits every row exactly."""
    mass = float(weights @ events)
    misfit = float(weights @ np.where(events == 1, residuals, np.maximum(residuals, 0)) ** 2)
    if not (0 < misfit < math.inf and mass > 0):
        return math.inf if misfit else 0.0
    # Newton's method in 1/σ, where the problem is convex, within a bracket that only shrinks.
    rate, low, high = math.sqrt(mass) / math.sqrt(misfit), 0.0, math.inf
    for _ in range(100):
        z = rate * residuals
        slopes, bends = _h_derivatives(z, events)
        surplus = float(weights @ (z * slopes)) - mass
        step = surplus / (float(weights @ (z * z * bends)) + mass)
        if not abs(step) > 1e-8:  # Convergence is quadratic, so this one reaches rounding.
            return 1 / (rate * (1 - step))
        low, high = (low, rate) if surplus > 0 else (rate, high)
        rate *= 1 - step
        if not low < rate < high:
            rate = (low + high) / 2
    return 1 / rate
