"""A ridge on more columns than rows, by way of a square matrix on the rows."""

from typing import Self

import numpy as np

from mmcore.contracts import Curvature, Matrix, Vector
from mmcore.design.base import CHUNK, Design

# Square matrices up to these sides are small however few entries X has, and can be factorised in
# good time. They are small too if X has the entries of so many.
_SMALL, _LONGEST, _ROOMY = 1500, 4000, 3
# An entry of X in a product with the Hessian costs as much as so many multiplications in BLAS: if
# it is dense, and if it is sparse.
_DENSE_COST, _SPARSE_COST = 25, 75
# A coordinate with no ridge is taken to have this share of the least of the others.
_UNRIDGED = 1e-3
# Woodbury's identity cancels, so a ridge is taken to be at least this share of the curvature.
_WEAKEST = 1e-10


def has_room_for_square(side: int, entries: float) -> bool:
    """Say whether a few square matrices may be kept beside an X with so many entries."""
    return side <= _SMALL or (side <= _LONGEST and entries >= _ROOMY * side**2)


def row_products(design: Design, weights: Vector) -> Matrix:
    """Return Σ weight·z·zᵀ, over the columns z."""
    out, roots = np.zeros((design.n, design.n)), np.sqrt(weights)
    for first in range(0, design.size, width := max(64, CHUNK // design.n)):
        Z = design.dense(part := np.arange(first, min(first + width, design.size)))
        Z *= roots[part]
        out += Z @ Z.T  # Given one array twice, BLAS computes only one triangle.
    return out


class RidgeInverse:
    """v ↦ (ZᵀHZ + D)⁻¹v, for a diagonal D that is like a ridge. `K` is Z·diag(shape)·Zᵀ."""

    def __init__(self, design: Design, H: Curvature, shape: Vector, K: Matrix, lam: float) -> None:
        from scipy.linalg.lapack import dgetrf

        self._design, self._H, self.shape, self.K = design, H, shape, K
        system = self._weigh(K.copy())
        lam = max(lam, _WEAKEST * float(system.trace()))
        np.einsum("ii->i", system)[:] += lam
        self._lam, self._factor = lam, dgetrf(system.T, overwrite_a=True)[:2]

    @classmethod
    def within(
        cls, products: float, design: Design, H: Curvature, ridge: Vector, earlier: object
    ) -> Self | None:
        """Return one, if that costs no more than so many products with the Hessian."""
        n, entries = design.n, design.column_cost * design.size
        if np.count_nonzero(ridge) <= n or not has_room_for_square(n, entries):
            return None
        lam = float(ridge[ridge > 0].min())
        shape, K = lam / np.where(ridge > 0, ridge, _UNRIDGED * lam), None
        if isinstance(earlier, cls) and earlier._serves(design, shape):
            shape, K = earlier.shape, earlier.K
        product = entries * (_DENSE_COST if design.column_cost == n else _SPARSE_COST)
        if n * n * (n + design.size * (K is None)) > products * product:
            return None
        return cls(design, H, shape, row_products(design, shape) if K is None else K, lam)

    def __call__(self, v: Vector) -> Vector:
        from scipy.linalg.lapack import dgetrs

        pulls = self._weigh(self._design.dot(self.shape * v)[:, None])[:, 0]
        taken = self._design.tdot(dgetrs(*self._factor, pulls, trans=1)[0])
        return self.shape * (v - taken) / self._lam

    def _serves(self, design: Design, shape: Vector) -> bool:
        return design is self._design and np.allclose(self.shape, shape, 1e-9, 0.0)

    def _weigh(self, V: Matrix) -> Matrix:
        """Return H·V, which may be written over V."""
        return self._H(V) if callable(self._H) else np.multiply(V, self._H[:, None], V)
