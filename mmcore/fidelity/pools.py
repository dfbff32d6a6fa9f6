"""The rows that are at risk throughout each window of time, as one row for each window.

A loss that `pools_risk` sees such rows only through φ = log Σ w·exp(η). So they can stand as one
censored row of weight 1, with φ for its η. The gradient of φ in b is their mean under w·exp(η).
"""

from typing import NamedTuple, Self

import numpy as np

from mmcore.contracts import BoundLoss, Curvature, Indices, Matrix, Vector

# A row whose η is this far below all the others has no part in any sum.
_NOWHERE = 750.0


class Pools(NamedTuple):
    """φ and its gradient, as step functions of the window's number that change at `edges`.

    The first edge is 0. Nothing is ever taken out of a sum, so nothing cancels.
    """

    edges: Indices
    logs: Vector
    means: Matrix

    @classmethod
    def rising(cls, firsts: Indices, end: int, logs: Vector, means: Matrix) -> Self:
        """Return the pools of groups of rows, each at risk from its first window until `end`."""
        sums, pooled = np.logaddexp.accumulate(logs), np.zeros((len(logs) + 2, means.shape[1]))
        for k, share in enumerate(np.exp(logs - sums)):
            pooled[k + 1] = pooled[k] + share * (means[k] - pooled[k])
        edges = np.concatenate([[0], firsts, [end]])
        return cls(edges, np.concatenate([[-np.inf], sums, [-np.inf]]), pooled)

    def at(self, windows: Indices) -> tuple[Vector, Matrix]:
        steps = np.searchsorted(self.edges, windows, "right") - 1
        return self.logs[steps], self.means[steps]

    def merge(self, other: Self) -> Self:
        edges = np.union1d(self.edges, other.edges)
        (own, means), (added, others) = self.at(edges), other.at(edges)
        logs = np.logaddexp(own, added)
        share = np.where(added > -np.inf, np.exp(added - logs), 0.0)[:, None]
        return type(self)(edges, logs, means + share * (others - means))


class WithPool(BoundLoss):
    """The loss on a window's own rows, given that on them and a last row, its pool, and φ.

    It is a sum over the window's events, which is `total` times what the whole `bound` averages.
    """

    def __init__(self, bound: BoundLoss, total: float, log: float) -> None:
        self.bound, self.total, self._log = bound, total, log

    def whole(self, eta: Vector) -> Vector:
        """Return η with the pool's."""
        return np.append(eta, eta.min() - _NOWHERE if self._log == -np.inf else self._log)

    def value(self, eta: Vector) -> float:
        return self.bound.value(self.whole(eta))

    def gradient(self, eta: Vector) -> Vector:
        return self.bound.gradient(self.whole(eta))[:-1]

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return self.bound.log_likelihood(self.whole(eta), dispersion)

    def saturated(self) -> float:
        return self.bound.saturated()


class NoEvents(BoundLoss):
    """The loss on so many rows, none of which has an event."""

    def __init__(self, count: int) -> None:
        self._zeros = np.zeros(count)

    def value(self, eta: Vector) -> float:
        return 0.0

    def gradient(self, eta: Vector) -> Vector:
        return self._zeros

    def hessian(self, eta: Vector) -> Curvature:
        return self._zeros

    def curvature_bound(self) -> Vector:
        return self._zeros

    def log_likelihood(self, eta: Vector, dispersion: float = 1.0) -> float:
        return 0.0
