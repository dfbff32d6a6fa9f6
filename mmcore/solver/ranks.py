"""Probes a coupled penalty for the form Σ weights_k·|b|_(k), under which kernels can guess.

Probes can be fooled, so only the penalty's own proximal map, on the whole gradient, certifies.
"""

from dataclasses import dataclass

import numpy as np

from mmcore.contracts import CoupledPenalty, Vector
from mmcore.kernels import sorted_threshold

# A probe must come out as expected to this share of the largest weight.
_AGREEMENT = 1e-9
# The size of the slopes in each probe, and the share of that which the largest weight takes off.
_PROBES = (1e-9, 0.3), (1e-3, 3.0), (1.0, 1.0), (1e6, 0.1)


@dataclass(frozen=True, eq=False)
class SortedNorm(CoupledPenalty):
    """Values and proximal maps are still the penalty's own. `weights` fall, and are for lam 1."""

    own: CoupledPenalty
    weights: Vector

    def value(self, b: Vector, lam: float) -> float:  # type: ignore[override]
        return self.own.value(b, lam)

    def prox(self, z: Vector, lam: float, step: float) -> Vector:
        return self.own.prox(z, lam, step)


def as_sorted_norm(penalty: CoupledPenalty, size: int, lams: Vector) -> SortedNorm | None:
    """Return the penalty of so many slopes with its weights, if it is such a norm at some lams."""
    if not 0 < (largest := penalty.value(np.eye(1, size)[0], 1.0)) < np.inf:
        return None
    # Sizes that are too far apart to meet each lose their own weight.
    z, step = np.arange(size, 0.0, -1.0), 0.5 / largest
    if np.shape(b := penalty.prox(z.copy(), 1.0, step)) != z.shape:
        return None
    weights, rng = np.minimum.accumulate((z - b).clip(0)) / step, np.random.default_rng(0)
    for lam, (scale, reach) in zip(np.geomspace(lams[0], lams[-1], 4), _PROBES, strict=True):
        z, step = scale * rng.standard_normal(size), scale * reach / (lam * largest)
        error = penalty.prox(z.copy(), lam, step) - sorted_threshold(z, lam * step * weights)
        if not np.abs(error).max() <= _AGREEMENT * scale * reach:
            return None
    return SortedNorm(penalty, weights)
