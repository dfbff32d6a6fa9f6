"""A negative log-likelihood whose nuisance parameter is at its likeliest for every η.

Minimising it is block descent in which the nuisance's block is solved exactly after every step, so
the engine's checks cover both blocks. By the envelope theorem, the gradient in η is that for a
known nuisance.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mmcore.contracts.arrays import Vector
from mmcore.contracts.bound import BoundLoss, Curvature, Recession
from mmcore.contracts.memo import Recent
from mmcore.contracts.pointwise import PointwiseLoss, Terms

# The nuisance is kept within these powers of e. At an end, the data cannot tell it from its limit.
_LOWEST, _HIGHEST = -30.0, 16.0
_GAP = 1e-3
_STENCIL = _GAP * np.array([-2.0, -1.0, 1.0, 2.0])


class ProfiledLoss(BoundLoss):
    def __init__(self, loss_at: Callable[[float], Terms], y: Vector, weights: Vector) -> None:
        self._loss_at, self._y, self._weights = loss_at, y, weights / weights.sum()
        self._found: Recent[tuple[float, float]] = Recent(3)
        self._pin: float | None = None

    def nuisance(self, eta: Vector) -> float:
        """Return the likeliest value at η."""
        return math.exp(self._found.at(eta, self._search)[0])

    def pinned(self, log: float) -> "ProfiledLoss":
        """Return these rows' part in a loss on more, for all of which exp(log) is likeliest."""
        part = ProfiledLoss(self._loss_at, self._y, self._weights)
        part._pin = log
        return part

    def value(self, eta: Vector) -> float:
        return self._found.at(eta, self._search)[1]

    def gradient(self, eta: Vector) -> Vector:
        return self._known(eta).gradient(eta)

    def hessian(self, eta: Vector) -> Curvature:
        """That for a known nuisance, which lies above the true one."""
        return self._known(eta).hessian(eta)

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return -self.value(eta)

    def saturated(self) -> float:
        raise ValueError("there is no deviance while a parameter is 'auto'; use cv, aic or bic")

    def recession(self) -> Recession | None:
        return PointwiseLoss(self._loss_at(1.0), self._y, self._weights).recession()

    def held_out(self, y: Vector, weights: Vector, eta: Vector) -> float:
        """Score other rows at these rows' nuisance, given η on these and then on those."""
        loss, new = self._loss_at(self.nuisance(eta[: len(self._y)])), eta[len(self._y) :]
        return -float(np.average(loss.log_likelihood(y, new, 1.0), weights=weights))

    def _known(self, eta: Vector) -> PointwiseLoss:
        return PointwiseLoss(self._loss_at(self.nuisance(eta)), self._y, self._weights)

    def _search(self, eta: Vector) -> tuple[float, float]:
        if self._pin is not None:
            return self._pin, float(self.misfits(eta, np.array([self._pin]))[0])
        start = self._found.latest[0] if self._found.latest else 0.0
        return least_nuisance(partial(self.misfits, eta), start)

    def misfits(self, eta: Vector, logs: Vector) -> Vector:
        """Return the loss at η for each of some logarithms of the nuisance."""
        losses = (self._loss_at(math.exp(log)) for log in logs)
        return np.array(
            [-self._weights @ each.log_likelihood(self._y, eta, 1.0) for each in losses]
        )


def least_nuisance(losses: Callable[[Vector], Vector], start: float) -> tuple[float, float]:
    return least_log(losses, min(start, 4.0), (_LOWEST, _HIGHEST))


def looking_ahead(losses: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """Have each point that `least_log` tries bring those around it, where a call is a pass."""
    known: dict[float, float] = {}

    def remembered(logs: Vector) -> Vector:
        if not known.keys() >= set(logs):
            wanted = np.append(logs, logs[0] + _STENCIL) if len(logs) == 1 else logs
            known.update(zip(wanted.tolist(), losses(wanted).tolist(), strict=True))
        return np.array([known[log] for log in logs])

    return remembered


def least_log(
    losses: Callable[[Vector], Vector], log: float, limits: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[float, float]:
    """Return the logarithm at which a loss is least, and the loss there, from a start.

    It is Newton's method on differences. `losses` takes several logarithms at a time.
    """

    def loss(log: float) -> float:
        return float(losses(np.array([log]))[0])

    level = loss(log)
    for _ in range(100 if math.isfinite(level) else 0):
        far_below, below, above, far_above = losses(log + _STENCIL).tolist()
        slope = (8 * (above - below) - (far_above - far_below)) / (12 * _GAP)
        bend = (far_above + far_below - 2 * level) / (2 * _GAP) ** 2
        step = -slope / max(bend, abs(slope) / 2, 1e-300)
        step = min(max(step, limits[0] - log), limits[1] - log)
        while not (new := loss(log + step)) <= level and abs(step) > 1e-5:
            step /= 2
        if math.isfinite(new):
            log, level = log + step, new
        if not abs(step) > 1e-5:
            break
    return log, level
