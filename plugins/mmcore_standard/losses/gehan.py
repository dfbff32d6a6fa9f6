"""Gehan's rank loss for the accelerated failure time model, log time = η + noise."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mmcore import BoundLoss
from mmcore.contracts import Curvature, Hinges, Indices, Matrix, Recent, Vector, require_rows
from mmcore.kernels import HingeSums, hinge_sums
from mmcore_standard.losses.survival import SurvivalLoss, censor, event_share

# The half-width of an exact kink: only a tie falls inside, and gets the middle slope.
_SHARP = 1e-150
# Entries in a temporary of a Hessian product, which needs several.
_CHUNK = 2**17
# The most pairs that are ever listed. Only ties can call for so many.
_MOST_PAIRS = 1_000_000
# Past this many rows the kinks lie so thick that smoothing is quicker.
_MOST_PAIRED = 2500


@dataclass(frozen=True)
class Gehan(SurvivalLoss):
    """Accelerated failure times, by ranks: the mean over pairs of event_i·(e_k − e_i)₊.

    Here e = log time − η, so a positive slope lengthens life, and the predicted response is the
    relative time exp(η). A `bandwidth` h rounds the kink by a parabola from −h to h.
    """

    bandwidth: float = 0.0

    ratio = "time ratio"

    def __post_init__(self) -> None:
        if not (isinstance(self.bandwidth, numbers.Real) and 0 <= self.bandwidth < math.inf):
            raise ValueError(f"Gehan's bandwidth must be 0 or more; got {self.bandwidth!r}")

    def check_target(self, y: Matrix) -> None:
        if y.shape[1] != 2:
            raise ValueError("y must be (time, event) for gehan; for intervals, use cox")
        require_rows(y[:, 0] > 0, y, "y's times must be positive for gehan, which takes their log")
        super().check_target(y)

    def bind(self, y: Matrix, weights: Vector, strata: Indices | None = None) -> BoundLoss:
        shares, half = weights / weights.sum(), self.bandwidth or _SHARP
        logs = np.log(y[:, 0] / np.median(y[:, 0]))
        return PairwiseHinge(logs, shares, shares * y[:, 1], -half, half, self.bandwidth == 0)

    def held_out(
        self, y: Matrix, weights: Vector, strata: Indices | None, train: Indices, test: Indices
    ) -> tuple[Indices, Callable[[Vector], float]]:
        """The mean over the fold's own pairs; or if it has none, over those with a training row."""
        if _has_pair(y, test):
            return super().held_out(y, weights, strata, train, test)
        rows = np.union1d(train, test)
        places = np.searchsorted(rows, train)
        whole, part = (self.bind(y[some], weights[some]) for some in (rows, train))
        share = (weights[train].sum() / weights[rows].sum()) ** 2
        if share == 1:
            raise ValueError("a fold of cv holds no pair of rows for gehan, nor any new row")
        return rows, lambda eta: (whole.value(eta) - share * part.value(eta[places])) / (1 - share)

    def held_out_trend(
        self, y: Matrix, weights: Vector, train: Indices, test: Indices
    ) -> tuple[float, float]:
        own = event_share(y, weights, test)
        return 0.0, own if _has_pair(y, test) else (own + event_share(y, weights, train)) / 2

    def sample(self, rng: np.random.Generator, eta: Vector) -> Matrix:
        return censor(rng, rng.lognormal(eta))


def _has_pair(y: Matrix, rows: Indices) -> bool:
    return len(rows) > 1 and bool(y[rows, 1].any())


@dataclass(eq=False)
class PairwiseHinge(BoundLoss):
    """Σ_i Σ_k events_i·shares_k·ρ(e_k − e_i), where ρ is curved from `low` to `high`."""

    logs: Vector
    shares: Vector
    events: Vector
    low: float
    high: float
    kinked: bool = False
    groups: Indices | None = None  # Where given, they rank the rows, and e only breaks ties.

    def __post_init__(self) -> None:
        self._recent: Recent[tuple[float, Vector]] = Recent()

    def value(self, eta: Vector) -> float:
        return self._recent.at(eta, self._evaluate)[0]

    def gradient(self, eta: Vector) -> Vector:
        return self._recent.at(eta, self._evaluate)[1].copy()

    def hessian(self, eta: Vector) -> Curvature:
        """The Laplacian of the graph of the pairs that lie on the curve."""
        order, *sums = self._sweep(eta)
        ahead, behind = ((each.left, each.right) for each in sums)
        events, shares = self.events[order, None], self.shares[order, None]

        def neighbours(V: Matrix) -> Matrix:
            return events * _windows(shares * V, *ahead) + shares * _windows(events * V, *behind)

        degree = neighbours(np.ones((len(eta), 1)))

        def product(V: Matrix) -> Matrix:
            out, width = np.empty(V.shape), max(1, _CHUNK // len(V))
            for part in (slice(k, k + width) for k in range(0, V.shape[1], width)):
                ordered = V[order, part]
                out[order, part] = (degree * ordered - neighbours(ordered)) / (self.high - self.low)
            return out

        return product

    def many(self, etas: Matrix) -> tuple[Vector, Matrix]:
        """One sweep takes each η as a group; what later groups add to its sums is then removed."""
        order = np.argsort(self.logs - etas, axis=1)
        e = np.take_along_axis(self.logs - etas, order, axis=1)
        shares, events, groups = self.shares[order], self.events[order], np.indices(e.shape)[0]
        ahead = hinge_sums(e.ravel(), shares.ravel(), groups.ravel(), low=self.low, high=self.high)
        behind = hinge_sums(
            e.ravel(), events.ravel(), groups.ravel(), low=-self.high, high=-self.low
        )
        later, moments = len(e) - 1 - groups, (shares * e).sum(axis=1, keepdims=True)
        extra = moments.sum() - moments.cumsum(axis=0) - later * (e + (self.low + self.high) / 2)
        earlier = self.events.sum() * (later + 1) - behind.slope.reshape(e.shape)
        slopes, gradients = ahead.slope.reshape(e.shape) - later, np.empty(e.shape)
        np.put_along_axis(gradients, order, events * slopes - shares * earlier, axis=1)
        return (events * (ahead.value.reshape(e.shape) - extra)).sum(axis=1), gradients

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        raise NotImplementedError("the loss gehan is built on ranks, and has no log_likelihood")

    def scores(self, eta: Vector, Z: Matrix) -> Matrix:
        """Each row's part in the pairs that it belongs to: Σ ρ′·(z_i − z_k) over them."""
        order = np.argsort(self.logs - eta)
        e, groups = (self.logs - eta)[order], np.zeros(len(eta), np.int64)
        events, shares, out = self.events[order], self.shares[order], np.empty(Z.shape)
        for column, z in zip(out.T, Z[order].T, strict=True):
            ahead = hinge_sums(e, shares * z, groups, low=self.low, high=self.high).slope
            behind = hinge_sums(e, events * z, groups, low=-self.high, high=-self.low).slope
            column[order] = shares * (events @ z - behind) - events * ahead
        return out + self.gradient(eta)[:, None] * Z

    def curvature_bound(self) -> Vector | None:
        if self.kinked:
            return None
        # A Laplacian lies below twice its degrees.
        return 2 * (self.events + self.shares * self.events.sum()) / (self.high - self.low)

    def smoothed(self, width: float) -> BoundLoss:
        return replace(self, low=0.0, high=width, kinked=False)

    def tangent(self, eta: Vector, slack: Vector) -> BoundLoss:
        e = self.logs - eta
        order, groups = np.argsort(e), np.zeros(len(e), np.int64)
        near = (slack + 1e-15 * (1 + np.abs(self.logs)))[order]
        groups[order[1:]] = np.cumsum(np.diff(e[order]) > near[1:] + near[:-1])
        return PairwiseHinge(np.zeros(len(e)), self.shares, self.events, 0.0, 1.0, False, groups)

    def hinges(self, eta: Vector, count: int) -> Hinges | None:
        """The pairs whose residuals are within some gap; the others' order is taken as settled."""
        if len(eta) > _MOST_PAIRED:
            return None
        order, n = np.argsort(self.logs - eta), len(eta)
        e, events, shares = (self.logs - eta)[order], self.events[order], self.shares[order]
        gap, rows, ranks = math.inf, np.arange(n), count // n + 1
        if 3 * ranks < n:
            gap = max(float(np.median(e[ranks:] - e[:-ranks])), 1e-9 * (1 + np.abs(e).max()))
        right = np.searchsorted(e, e + gap, "right")
        if (counts := right - rows - 1).sum() > _MOST_PAIRS:
            return None
        i = rows.repeat(counts)
        k = np.arange(len(i)) - (counts.cumsum() - right)[i]
        low, high = -events[k] * shares[i], events[i] * shares[k]
        i, k, low, high = order[i[live := low < high]], order[k[live]], low[live], high[live]
        ahead, behind = np.append(shares[::-1].cumsum()[::-1], 0.0), np.append(0.0, events.cumsum())
        rest = np.empty(n)
        rest[order] = events * ahead[right] - shares * behind[np.searchsorted(right, rows, "right")]
        return Hinges(i, k, self.logs[i] - self.logs[k], low, high, rest, gap / 2)

    def _evaluate(self, eta: Vector) -> tuple[float, Vector]:
        """Return the value and the gradient, which share one sort."""
        order, ahead, behind = self._sweep(eta)
        events, gradient = self.events[order], np.empty(len(eta))
        earlier = self.events.sum() - behind.slope
        gradient[order] = events * ahead.slope - self.shares[order] * earlier
        return float(events @ ahead.value), gradient

    def _sweep(self, eta: Vector) -> tuple[Indices, HingeSums, HingeSums]:
        """Return the order of the rows, with each one's sums as i and as k in the pairs."""
        e = self.logs - eta
        order = np.argsort(e) if self.groups is None else np.lexsort((e, self.groups))
        groups = np.zeros(len(e), np.int64) if self.groups is None else self.groups[order]
        e = e[order]
        ahead = hinge_sums(e, self.shares[order], groups, low=self.low, high=self.high)
        behind = hinge_sums(e, self.events[order], groups, low=-self.high, high=-self.low)
        return order, ahead, behind


def _windows(V: Matrix, left: Indices, right: Indices) -> Matrix:
    """Return the sum of the rows of V in each row's window."""
    running = np.zeros((len(V) + 1, V.shape[1]))
    np.cumsum(V, axis=0, out=running[1:])
    return running[right] - running[left]
