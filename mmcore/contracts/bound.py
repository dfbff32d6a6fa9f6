"""The second loss contract: a loss bound to its data, as a function of the whole vector η."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts.arrays import Indices, Matrix, Vector
from mmcore.kernels import Hinges, LogSums

Curvature = Vector | Callable[[Matrix], Matrix]
"""A Hessian in η: its diagonal if that is all of it, or else the map V ↦ H·V on n × k arrays."""


class Baseline(NamedTuple):
    """One stratum's cumulative hazard at η = 0: a step function that rises at `times`."""

    times: Vector
    log_cumulative_hazard: Vector


class Recession(NamedTuple):
    """The directions v in which a loss never rises: those with v[first] ≥ v[second] in every pair.

    Row n, past the last, stands for 0. The loss falls for ever if a pair that `fades` is unequal.
    """

    first: Indices
    second: Indices
    fades: NDArray[np.bool_]


class BoundLoss(ABC):
    """L(η), already weighted and averaged. Only `value` and `gradient` are required."""

    kinked: bool = False
    """Whether the gradient jumps. If so, `smoothed` and `tangent` are required too."""

    ignores_shifts: bool = False
    """With several outputs, whether adding one number to all of a row's changes nothing."""

    _sums_over_rows = False  # If it does, each row's gradient depends only on its own η.

    @abstractmethod
    def value(self, eta: Vector) -> float:
        """Return L(η)."""

    @abstractmethod
    def gradient(self, eta: Vector) -> Vector:
        """Return the gradient of L in η."""

    def hessian(self, eta: Vector) -> Curvature:
        """Return the Hessian of L in η. By default, central differences of `gradient`."""
        reach = 1e-5 * (float(np.std(eta)) or 1.0)

        def along(v: Vector) -> Vector:
            step = reach / (np.abs(v).max() or 1.0)
            return (self.gradient(eta + step * v) - self.gradient(eta - step * v)) / (2 * step)

        return lambda V: np.column_stack([along(v) for v in V.T])

    def curvature_bound(self) -> Vector | None:
        """Return d such that diag(d) is above the Hessian at every η, if there is one."""
        return None

    def exponential_form(self) -> tuple[Vector, float, Vector] | None:
        """Return (a, k, c) if L is Σ a·exp(k·η) + c·η plus a constant, with a ≥ 0."""
        return None

    def log_sums(self, eta: Vector) -> LogSums | None:
        """Return d ↦ L(η + d), less a constant and a linear part, if L is a sum over risk sets.

        A kernel can then guess a path many lams at a time.
        """
        return None

    def many(self, etas: Matrix) -> tuple[Vector, Matrix]:
        """Return L and its gradient at each row of `etas`, for screening. By default, a loop."""
        values, gradients = np.empty(len(etas)), np.empty(etas.shape)
        for row, eta in enumerate(etas):
            values[row], gradients[row] = self.value(eta), self.gradient(eta)
        return values, gradients

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        """Return the log-likelihood, divided by the sum of the weights."""
        raise NotImplementedError(
            f"the loss {type(self).__name__} has no likelihood; give its bound form a method "
            "log_likelihood(eta, dispersion)"
        )

    def saturated(self) -> float:
        """Return the least that L can be over all η, from which deviance is measured."""
        return 0.0

    def expected_hessian(self, eta: Vector) -> Curvature:
        """Return the Hessian, or for a kinked loss an estimate of that of its expectation."""
        if not self.kinked:
            return self.hessian(eta)
        spread = self.value(eta) / float(np.abs(self._settled(eta).gradient(eta)).sum() or 1.0)
        width = 2 * spread / len(eta) ** 0.5 or 1e-100
        # A kink may be an end of the smoothed stretch, so step off it by more than rounding.
        return self.smoothed(width).hessian(eta * (1 + 1e-8))

    def scores(self, eta: Vector, Z: Matrix) -> Matrix:
        """Return each row's part in Zᵀ·gradient, for standard errors: its weight times the
        derivative in that weight. The default is right only if the loss is a sum over rows."""
        return self.gradient(eta)[:, None] * Z

    def smoothed(self, width: float) -> "BoundLoss":
        """Return L with each kinked term replaced by its Moreau envelope of this width."""
        raise NotImplementedError(f"{type(self).__name__} is kinked; give it `smoothed`")

    def tangent(self, eta: Vector, slack: Vector) -> "BoundLoss":
        """Return v ↦ L′(η; v), the directional derivative, smoothed at width 1.

        Its gradients are exactly the subgradients of L at η, so any v certifies. A row that is
        within `slack` of a kink counts as on it.
        """
        raise NotImplementedError(f"{type(self).__name__} is kinked; give it `tangent`")

    def hinges(self, eta: Vector, count: int) -> Hinges | None:
        """Return L as a sum of hinges, if it is one: all of them, or about `count` nearest to η.

        The simplex method then takes the place of smoothing, and is far quicker.
        """
        return None

    def recession(self) -> Recession | None:
        """Return the directions in which L never rises, so that separation can be found exactly."""
        return None

    def baseline(self, eta: Vector) -> tuple[Baseline, ...] | None:
        """Return each stratum's baseline, if the hazard is proportional to exp(η)."""
        return None

    def _along(self, etas: Matrix) -> tuple[Matrix, Callable[[int], list[float]]]:
        """Return the gradient at each row of `etas`, and a function for L at the first few."""
        if self._sums_over_rows:
            return self._gradients(etas), lambda count: self._values(etas[:count])
        values, gradients = BoundLoss.many(self, etas)  # Such losses share work between the two.
        return gradients, lambda count: values[:count].tolist()

    def _values(self, etas: Matrix) -> list[float]:
        """Return L at each row of `etas`."""
        return [float(self.value(eta)) for eta in etas]

    def _gradients(self, etas: Matrix) -> Matrix:
        """Return the gradient at each row of `etas`."""
        out = np.empty(etas.shape)
        for row, eta in enumerate(etas):
            out[row] = self.gradient(eta)
        return out

    def _work(self, entries: int) -> int:
        """Return the work at so many values of η, or 0 if threads are not to share it."""
        return 0

    def _strips(self, length: int, trial: Vector | None = None) -> list[tuple[slice, "BoundLoss"]]:
        """Return losses that sum to this one, each on a stretch of η of about this length.

        Given an η for a `trial`, it stays whole unless they have its gradient there.
        """
        return [(slice(None), self)]

    def _subgradient(self, hinges: Hinges, slopes: Vector, eta: Vector, slack: Vector) -> Vector:
        """Return the subgradient at η in which hinges on their kinks have about these slopes."""
        u, reach = hinges.excess(eta), hinges.reach(slack)
        least = np.where(u > reach, hinges.high, hinges.low)
        most = np.where(u < -reach, hinges.low, hinges.high)
        return hinges.spread(np.minimum(np.maximum(slopes, least), most), len(eta))

    def _settled(self, eta: Vector) -> "BoundLoss":
        """Return a loss whose gradient at η does not hang on which side of a kink rounding fell.

        A fit leaves some rows on kinks. Smoothing over far more than rounding, but far less than
        any other row's distance, gives those the least slope and the rest their own.
        """
        if not self.kinked:
            return self
        slope = float(np.abs(self.gradient(eta)).sum()) or 1.0
        reach = 1e-6 * abs(self.value(eta)) / slope + 1e-9 * float(np.abs(eta).max())
        return self.smoothed(reach / slope or 1e-100)
