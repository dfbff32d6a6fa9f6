"""A linear model of the map from a few secants, and where the plain map would go under it."""

import math
import numbers
from typing import NamedTuple

import numpy as np

from mmcore.contracts import Vector

# The fewest and the most plain steps that one leap stands for.
_NEAREST, _FURTHEST = 2.0, 1e12
# The newest secants, which outlive a wrong forecast and a refusal.
_AFTER_MISS, _AFTER_REFUSAL = 6, 4


class _Forecast(NamedTuple):
    residual: Vector  # that is expected after the leap
    size: float  # of the residual before it
    horizon: float  # that the leap made use of


class Secants:
    """The last `depth` moves of x, each with the change that it made to the residual step(x) − x.

    On the span of the moves, the residual r falls by A·r in a step. A mode of A with the rate a
    then moves by (1 − e^(−h·a))/a times its part of r in the next h steps. As the horizon h grows
    that tends to Newton's step 1/a, so h is the damping; it follows the error of the forecasts.
    Newton's step would also run to a repelling fixed point, where a < 0. This one runs from it.
    """

    def __init__(self, depth: int, size: int) -> None:
        # Two rings of rows, in which a row of zeros is no secant.
        self.moves, self.changes = np.zeros((2, min(int(depth), size), size))
        self.count = 0
        self.horizon = _NEAREST
        self._forecast: _Forecast | None = None

    def add(self, move: Vector, change: Vector) -> None:
        if 0 < (length := _norm(move)) < math.inf and math.isfinite(_norm(change)):
            row, self.count = self.count % len(self.moves), self.count + 1
            self.moves[row], self.changes[row] = move / length, change / length

    def review(self, residual: Vector, accepted: bool) -> None:
        """Adapt to how the last leap turned out, given the residual where the run now is."""
        forecast, self._forecast = self._forecast, None
        if forecast is None:
            return
        error = _norm(residual - forecast.residual) / forecast.size
        if not accepted:
            self._restart(forecast.horizon / 4, _AFTER_REFUSAL)
        elif error > 1:
            self._restart(forecast.horizon / 2, _AFTER_MISS)
        elif error < 0.5:
            self.horizon = min(4 * self.horizon, _FURTHEST)

    def leap(self, x: Vector, residual: Vector) -> Vector | None:
        """Return where the model expects the plain map to take x, if there is a model."""
        if not (self.count and 0 < (size := _norm(residual)) < math.inf):
            return None
        moves, changes = self.moves[: self.count], self.changes[: self.count]
        squares, axes = np.linalg.eigh(moves @ moves.T)
        # The mixes of the moves that are orthonormal, short of those that rounding dominates.
        first = squares.searchsorted(1e-14)
        basis = axes[:, first:] / np.sqrt(squares[first:])
        try:
            rates, modes = np.linalg.eig(-basis.T @ (moves @ changes.T) @ basis)
            parts = np.linalg.solve(modes, basis.T @ (moves @ residual))
        except np.linalg.LinAlgError:
            return None
        mix = basis @ (modes @ (self._gains(rates) * parts)).real
        rest = residual + mix @ changes
        # What no secant explains is taken to shrink no faster than the fastest mode that is known.
        relaxation = min(self.horizon / 2, 1 / min(max(abs(rates).max(), 0.25), 1.0))
        move = mix @ moves + relaxation * rest
        self._forecast = _Forecast(rest, size, min(self.horizon, 4 * _norm(move) / size))
        return x + move

    def _gains(self, rates: Vector) -> Vector:
        """Return (1 − e^(−h·a))/a. A growing mode is followed only until it has grown e-fold."""
        rates = np.where(rates == 0, 1 / _FURTHEST**2, rates)
        steps = np.where(rates.real < 0, np.minimum(self.horizon, 1 / abs(rates)), self.horizon)
        return -np.expm1(-steps * rates) / rates

    def _restart(self, horizon: float, kept: int) -> None:
        self.horizon = max(horizon, _NEAREST)
        stale = np.arange(self.count - len(self.moves), self.count - kept) % len(self.moves)
        self.moves[stale] = self.changes[stale] = 0.0


def require_depth(accelerator: object, name: str) -> None:
    value = getattr(accelerator, name)
    if not (isinstance(value, numbers.Integral) and int(value) >= 1):
        owner = type(accelerator).__name__
        raise ValueError(f"{owner}'s {name} must be a whole number from 1; got {value!r}")


def _norm(x: Vector) -> float:
    return math.sqrt(np.vdot(x, x))
