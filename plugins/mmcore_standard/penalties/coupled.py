"""Convex penalties that tie slopes together."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from mmcore import CoupledPenalty
from mmcore.contracts import Matrix, Vector
from mmcore.kernels import fused_threshold, sorted_threshold
from mmcore_standard.parameters import require_between


class _OneOutput(CoupledPenalty):
    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) > 1:
            raise ValueError(f"the penalty {type(self).__name__} takes one output; try 'nuclear'")


@dataclass(frozen=True)
class Slope(_OneOutput):
    """SLOPE: Σ w_j·|b|_(j), largest first, with Benjamini and Hochberg's weights for the rate q."""

    q: float = 0.1

    gives_way = True

    def __post_init__(self) -> None:
        require_between(self, "q", 0, 1)

    def value(self, b: Vector, lam: float) -> float:  # type: ignore[override]
        sizes = np.sort(np.abs(b[b != 0]))[::-1]
        return lam * float(_weights(self.q, len(b))[: len(sizes)] @ sizes)

    def prox(self, z: Vector, lam: float, step: float) -> Vector:
        return sorted_threshold(z, lam * step * _weights(self.q, len(z)))


@functools.lru_cache(4)
def _weights(q: float, p: int) -> Vector:
    from scipy.special import ndtri

    return ndtri(q * np.arange(1, p + 1) / (2 * p)) / ndtri(q / (2 * p))


@dataclass(frozen=True)
class Fused(_OneOutput):
    """The fused lasso: sparsity·Σ |b_j| + Σ |b_(j+1) − b_j|, in the order of the columns."""

    sparsity: float = 1.0

    gives_way = True

    def __post_init__(self) -> None:
        if not (isinstance(self.sparsity, int | float) and 0 <= self.sparsity < math.inf):
            raise ValueError(f"Fused's sparsity must be 0 or more; got {self.sparsity!r}")

    def value(self, b: Vector, lam: float) -> float:  # type: ignore[override]
        return lam * float(self.sparsity * np.abs(b).sum() + np.abs(np.diff(b)).sum())

    def prox(self, z: Vector, lam: float, step: float) -> Vector:
        fused, reach = fused_threshold(z, lam * step), lam * step * self.sparsity
        return fused - fused.clip(-reach, reach)


@dataclass(frozen=True)
class Nuclear(CoupledPenalty):
    """The sum of the singular values of the K × p slopes, which lowers their rank."""

    gives_way = True

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError("the penalty Nuclear needs several outputs, as 'multigaussian' has")

    def value(self, b: Matrix, lam: float) -> float:  # type: ignore[override]
        return (
            lam * float(np.linalg.svd(b, compute_uv=False).sum())
            if np.isfinite(b).all()
            else math.inf
        )

    def prox(self, z: Matrix, lam: float, step: float) -> Matrix:
        left, sizes, right = np.linalg.svd(z, full_matrices=False)
        return (left * np.maximum(sizes - lam * step, 0.0)) @ right
