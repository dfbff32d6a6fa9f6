"""Adapts a pointwise loss to the bound contract, and smooths its kinks."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mmcore.contracts.arrays import Matrix, Vector
from mmcore.contracts.bound import BoundLoss, Recession
from mmcore.contracts.elsewhere import AT_ONCE, Repeated, is_same_in_parts
from mmcore.contracts.memo import cached_property
from mmcore.contracts.probing import find_hinges, find_tail
from mmcore.contracts.saturation import least_values
from mmcore.kernels import Hinges, split_blas

# Past so many, its temporary arrays would leave the cache.
_LONGEST_PART = 2**16
# Threads vie for the GIL at each NumPy call, so they pay only from so many values of η, in calls of
# so many. Each then costs about as much as reading so many entries of X.
_FEWEST_SHARED, _SHORTEST_SHARED, _ROW_COST = 40_000, 5000, 20


def shared_work(entries: int) -> int:
    """Return the work of a loss at so many values of η, or 0 if threads would not repay it."""
    return _ROW_COST * entries if entries >= _FEWEST_SHARED else 0


class Terms(Protocol):
    """The part of `Loss` that is about single rows."""

    @property
    def curvature_bound(self) -> float | None: ...
    def value(self, y: Vector, eta: Vector) -> Vector: ...
    def gradient(self, y: Vector, eta: Vector) -> Vector: ...
    def curvature(self, y: Vector, eta: Vector) -> Vector: ...
    def exponential_form(self, y: Vector) -> tuple[Vector, float, Vector] | None: ...
    def is_kinked(self, y: Vector) -> bool: ...
    def proximal(self, y: Vector, eta: Vector, width: float) -> Vector | None: ...
    def log_likelihood(self, y: Vector, eta: Vector, dispersion: float) -> Vector: ...


class PointwiseLoss(BoundLoss):
    """Σ w·loss(y, η) / Σ w."""

    _sums_over_rows = True

    is_divisible = False
    """Whether the loss is known to treat each row by itself, and to be safe on threads."""

    def __init__(self, loss: Terms, y: Vector, weights: Vector) -> None:
        self.loss, self.y, self.weights = loss, y, weights / weights.sum()

    @cached_property
    def kinked(self) -> bool:  # type: ignore[override]
        return self.loss.is_kinked(self.y)

    @cached_property
    def _repeated(self) -> tuple[Repeated, Repeated]:
        value, gradient, is_sure = self.loss.value, self.loss.gradient, self.is_divisible
        return Repeated(value, self.y, is_sure), Repeated(gradient, self.y, is_sure)

    @cached_property
    def _shared_work(self) -> int:
        return self._work(len(self.y))

    def value(self, eta: Vector) -> float:
        if self._shared_work:
            return self._values(eta[None])[0]
        return float(self.weights.dot(self._per_row("value", eta)))

    def gradient(self, eta: Vector) -> Vector:
        if self._shared_work:
            return self._gradients(eta[None])[0]
        return self.weights * self._per_row("gradient", eta)

    def hessian(self, eta: Vector) -> Vector:
        return self.weights * self.loss.curvature(self.y, eta)

    def curvature_bound(self) -> Vector | None:
        bound = self.loss.curvature_bound
        return None if bound is None else bound * self.weights

    def exponential_form(self) -> tuple[Vector, float, Vector] | None:
        form = self.loss.exponential_form(self.y)
        return form and (self.weights * form[0], form[1], self.weights * form[2])

    def many(self, etas: Matrix) -> tuple[Vector, Matrix]:
        values, slopes = (each.at(etas) for each in self._repeated)
        if values is None or slopes is None:
            return super().many(etas)
        return values @ self.weights, slopes * self.weights

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return float(self.weights @ self.loss.log_likelihood(self.y, eta, dispersion))

    def saturated(self) -> float:
        return float(self.weights @ least_values(self.loss.value, self.loss.gradient, self.y))

    def expected_hessian(self, eta: Vector) -> Vector:
        """For a kinked loss, Powell's estimate, in a window of about Hall and Sheather's width."""
        if not self.kinked:
            return self.hessian(eta)
        slopes = float(np.abs(self._settled(eta).gradient(eta)).sum())
        reach = powell_window(
            lambda reach: self.rise(eta, reach).sum(), len(eta), slopes, float(np.abs(eta).max())
        )
        return self.rise(eta, reach) / (2 * reach)

    def rise(self, eta: Vector, reach: float) -> Vector:
        """Return how much the gradient grows across a window about η."""
        return self.gradient(eta + reach) - self.gradient(eta - reach)

    def under(self, weights: Vector, rows: slice = slice(None)) -> "PointwiseLoss":
        """Return the sum of some of the terms, under weights that are taken as they are."""
        other = PointwiseLoss(self.loss, self.y[rows], weights)
        other.weights = weights
        return other

    def smoothed(self, width: float) -> BoundLoss:
        return _Envelope(self, width)

    def tangent(self, eta: Vector, slack: Vector) -> BoundLoss:
        left, right = (self.loss.gradient(self.y, eta + shift) for shift in (-slack, slack))
        return _Wedge(self.weights, np.minimum(left, right), np.maximum(left, right))

    def hinges(self, eta: Vector, count: int) -> Hinges | None:
        return self._hinges

    @cached_property
    def _hinges(self) -> Hinges | None:
        if (found := find_hinges(self.loss.gradient, self.y)) is None:
            return None
        (place, low, high), n = found, len(self.y)
        return Hinges(np.arange(n), np.full(n, n), place, self.weights * low, self.weights * high)

    def recession(self) -> Recession | None:
        rows, zero = np.arange(len(self.y)), np.full(len(self.y), len(self.y))
        try:
            may_rise, up = find_tail(self.loss.gradient, self.y, 1)
            may_fall, down = find_tail(self.loss.gradient, self.y, -1)
        except Exception:  # It refuses an η so far out.
            return None
        first = np.concatenate([rows[~may_fall], zero[~may_rise]])
        second = np.concatenate([zero[~may_fall], rows[~may_rise]])
        return Recession(first, second, np.concatenate([up[~may_fall], down[~may_rise]]))

    def _values(self, etas: Matrix) -> list[float]:
        if (found := self._at_once(0, etas)) is not None:
            return found.dot(self.weights).tolist()

        sums: dict[tuple[int, int], float] = {}

        def add(which: int, rows: slice) -> None:
            values = self._per_row("value", etas[which, rows], rows.start)
            sums[which, rows.start] = self.weights[rows].dot(values)

        self._in_parts(add, len(etas))
        totals = [0.0] * len(etas)
        for (which, _), part in sorted(sums.items()):
            totals[which] += float(part)
        return totals

    def _gradients(self, etas: Matrix) -> Matrix:
        if (found := self._at_once(1, etas)) is not None:
            return found * self.weights
        out = np.empty(etas.shape)

        def fill(which: int, rows: slice) -> None:
            slopes = self._per_row("gradient", etas[which, rows], rows.start)
            np.multiply(slopes, self.weights[rows], out[which, rows])

        self._in_parts(fill, len(etas))
        return out

    def _in_parts(self, task: Callable[[int, slice], None], count: int) -> None:
        """Cover the rows of each of so many η, on threads, in long stretches."""
        n = len(self.y)
        length = _LONGEST_PART if self.is_divisible else n

        def run(start: int, stop: int) -> None:
            for which in range(start // n, -(-stop // n)):
                end = min(stop - which * n, n)
                for first in range(max(start - which * n, 0), end, length):
                    task(which, slice(first, min(first + length, end)))

        split_blas(run, count * n, self._work(count * n))

    def _work(self, entries: int) -> int:
        return shared_work(entries) * (self.is_divisible and len(self.y) >= _SHORTEST_SHARED)

    def _at_once(self, order: int, etas: Matrix) -> Matrix | None:
        """Return each row's value or gradient at several η, if one call is to give them all."""
        return self._repeated[order].at(etas) if len(self.y) < etas.size <= AT_ONCE else None

    def _strips(self, length: int, trial: Vector | None = None) -> list[tuple[slice, BoundLoss]]:
        strips = [slice(first, first + length) for first in range(0, len(self.y), length)]
        if trial is not None and not is_same_in_parts(self.loss.gradient, self.y, trial, strips):
            return super()._strips(length)
        return [(rows, self.under(self.weights[rows], rows)) for rows in strips]

    def _subgradient(self, hinges: Hinges, slopes: Vector, eta: Vector, slack: Vector) -> Vector:
        # These hinges were only inferred, so the loss's own gradient has the last word.
        return self.tangent(eta, slack).gradient(slopes / self.weights)

    def _per_row(self, method: str, eta: Vector, first: int = 0) -> Vector:
        y = self.y if len(eta) == len(self.y) else self.y[first : first + len(eta)]
        result = getattr(self.loss, method)(y, eta)
        if np.shape(result) != eta.shape:
            raise ValueError(
                f"{type(self.loss).__name__}.{method} must return one entry for each observation, "
                f"of shape {eta.shape}, but it returned shape {np.shape(result)}"
            )
        return result


def powell_window(rise: Callable[[float], float], n: int, slopes: float, largest: float) -> float:
    """Return a half-width, given the gradient's total rise within any, its size, and that of η."""
    # The rows that the fit put on a kink must not fill the window by themselves.
    pinned, most = rise(1e-9 * largest + 1e-100), rise(1e100)
    wanted = min(3.9 / n ** (1 / 3), 1.5) * slopes
    wanted = max(wanted, min(1.5 * pinned, (pinned + most) / 2))
    low, high = 1e-100, 1e100
    for _ in range(20):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if rise(middle) >= wanted else (middle, high)
    return high


class _Envelope(BoundLoss):
    """Σ w·min over z of [loss(y, z) + (z − η)²/(2·width)], whose slope is (η − z)/width."""

    def __init__(self, exact: PointwiseLoss, width: float) -> None:
        self.loss, self.y, self.weights, self.width = exact.loss, exact.y, exact.weights, width

    def value(self, eta: Vector) -> float:
        z = self._proximal(eta)
        return float(
            self.weights @ (self.loss.value(self.y, z) + (eta - z) ** 2 / (2 * self.width))
        )

    def gradient(self, eta: Vector) -> Vector:
        z, below, above = self._slopes_around(eta)
        # Off a kink the two slopes agree, and spare the quotient its rounding error.
        return self.weights * np.minimum(np.maximum((eta - z) / self.width, below), above)

    def hessian(self, eta: Vector) -> Vector:
        z, below, above = self._slopes_around(eta)
        jump = (above - below) * self.width
        # The envelope of a curvature c is c/(1 + c·width), and a kink is c = ∞.
        return self.weights / self.width * jump / (jump + 2 * self._nudge(eta, z))

    def _slopes_around(self, eta: Vector) -> tuple[Vector, Vector, Vector]:
        z = self._proximal(eta)
        nudge = self._nudge(eta, z)
        return z, self.loss.gradient(self.y, z - nudge), self.loss.gradient(self.y, z + nudge)

    def _nudge(self, eta: Vector, z: Vector) -> Vector:
        return 1e-9 * np.abs(eta - z) + 1e-15 * np.abs(z) + 1e-150

    def _proximal(self, eta: Vector) -> Vector:
        z = self.loss.proximal(self.y, eta, self.width)
        return self._bisect(eta) if z is None else z

    def _bisect(self, eta: Vector) -> Vector:
        """Find the root of z − η + width·gradient(z), which lies within one gradient step."""
        slope = self.loss.gradient(self.y, eta)
        z = eta - self.width * slope
        rows = np.flatnonzero(self.loss.gradient(self.y, z) != slope)
        if len(rows):
            y, center = self.y[rows], eta[rows]
            low, high = np.minimum(z[rows], center), np.maximum(z[rows], center)
            for _ in range(54):
                middle = (low + high) / 2
                above = middle - center + self.width * self.loss.gradient(y, middle) > 0
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            z[rows] = (low + high) / 2
        return z


class _Wedge(BoundLoss):
    """The smooth loss whose slope in each row is v, clipped to that row's subdifferential."""

    def __init__(self, weights: Vector, low: Vector, high: Vector) -> None:
        self.weights, self.low, self.high = weights, low, high

    def value(self, eta: Vector) -> float:
        slope = np.clip(eta, self.low, self.high)
        return float(self.weights @ (slope * (eta - slope / 2)))

    def gradient(self, eta: Vector) -> Vector:
        return self.weights * np.clip(eta, self.low, self.high)

    def hessian(self, eta: Vector) -> Vector:
        return self.weights * ((self.low < eta) & (eta < self.high))
