"""What is worked out once about a dense array, for every design and fold that is made from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmcore.contracts import Matrix, Vector, cached_property
from mmcore.design.base import CHUNK, Moments
from mmcore.kernels import CoarseColumns, by_columns, gather, moments

# A fold's covariance is the whole's less the rest's, unless that would lose over a digit.
_LEAST_LEFT = 0.1
_COPIES = "by_columns", "coarse"


@dataclass
class _Weighed:
    """What is known under one set of weights. It is replaced whole, as threads may be reading."""

    weights: Vector
    moments: Moments
    covariance: Matrix | None = None


class Digest:
    """Copies of X in other forms, and its first two moments under the weights last given."""

    def __init__(self, X: Matrix) -> None:
        self.X = X
        self.is_wide = X.size >= CHUNK and X.shape[1] >= len(X)
        """Whether even a single fit would sweep over X often enough to repay the copy."""
        self._weighed: _Weighed | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the copies, which are quicker to make than to send."""
        return {name: value for name, value in vars(self).items() if name not in _COPIES}

    @cached_property
    def by_columns(self) -> Matrix:
        return by_columns(self.X)

    @cached_property
    def coarse(self) -> CoarseColumns:
        return CoarseColumns(self.X)

    def moments(self, weights: Vector) -> Moments:
        """Return those of the rows whose weights, which sum to 1, are not 0."""
        if self.is_wide and weights.min() == weights.max():
            mean, norms = self.coarse.spreads()
            found = Moments(mean, norms**2 / len(weights), norms != 0)
        else:
            # Measured from the heaviest row, a large mean cancels before it can swamp the spread.
            origin = self.X[weights.argmax()].copy()
            first, second, reach = moments(self.X, weights, origin)
            found = Moments(origin + first, second - first**2, reach != 0)
        self._weighed = _Weighed(weights, found)
        return found

    def covariance(self, weights: Vector) -> tuple[Vector, Matrix] | None:
        """Return the means and covariance, if the weights are a multiple of the last ones."""
        if (last := self._weighed) is None or not _are_proportional(weights, last.weights):
            return None
        if last.covariance is None:
            last.covariance = self._find_covariance(last.weights, last.moments)
        return last.moments.mean, last.covariance

    def _find_covariance(self, weights: Vector, found: Moments) -> Matrix:
        X, (mean, variance, varies) = self.X, found
        is_central = mean * mean <= 4 * variance  # Then centring afterwards loses under a digit.
        if weights.min() == weights.max() and is_central[varies].all():
            return (X.T @ X * weights[0] - np.outer(mean, mean)) * np.outer(varies, varies)
        return self._scatter(weights, mean)

    def _scatter(self, weights: Vector, origin: Vector) -> Matrix:
        """Return Σ weight·(x − origin)(x − origin)ᵀ over the rows."""
        p, live = len(origin), np.flatnonzero(weights)
        out, height = np.zeros((p, p)), max(1024, CHUNK // p)
        for first in range(0, len(live), height):
            rows = live[first : first + height]
            part = gather(self.X, rows, np.sqrt(weights[rows]), np.arange(p), origin, np.ones(p))
            out += part.T @ part
        return out


class PartDigest(Digest):
    """That of some of the rows of X. The others are given a weight of 0."""

    def __init__(self, whole: Digest) -> None:
        super().__init__(whole.X)
        self._whole = whole

    @cached_property
    def by_columns(self) -> Matrix:
        return self._whole.by_columns

    @cached_property
    def coarse(self) -> CoarseColumns:
        return self._whole.coarse

    def _find_covariance(self, weights: Vector, found: Moments) -> Matrix:
        whole = self._whole
        if whole._weighed is not None:
            kept = (theirs := whole._weighed.weights) * (weights > 0)
            if _are_proportional(kept, weights) and (known := whole.covariance(theirs)):
                mean, covariance = known
                left = covariance - self._scatter(theirs - kept, mean)
                left = left / kept.sum() - np.outer(gap := found.mean - mean, gap)
                is_sound = found.variance >= _LEAST_LEFT * covariance.diagonal()
                # The columns that do not vary here are 0 exactly.
                if is_sound[found.varies].all():
                    return left * np.outer(found.varies, found.varies)
        return self._scatter(weights, found.mean)


def _are_proportional(weights: Vector, shares: Vector) -> bool:
    total = weights.sum()
    return bool(total > 0 and (np.abs(weights - total * shares) <= 1e-14 * weights).all())
