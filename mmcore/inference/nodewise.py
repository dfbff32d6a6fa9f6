"""Rows of an approximate inverse of a Hessian, by a lasso of each coordinate on all the others.

For coordinate j, the direction θ has θ_j = 1, and otherwise minimises

    θᵀHθ/2 + lam·Σ_k √(H_jj·H_kk)·|θ_k|.

Then (Hθ)_k, which carries an error in slope k into the estimate of slope j, is within that bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mmcore.contracts import Hessian, Indices, Matrix, Vector
from mmcore.kernels import ActiveSet, Pieces
from mmcore.workers import run_jobs

# The first lam, as a share of the universal one, √(2·log p/n). A small lam buys less bias with
# wider intervals; at the universal one, those of real slopes cover far too seldom.
_FIRST_LAM = 0.25
_MOST_HALVINGS = 5
# The bound on (Hθ)_k may be passed by this share. Any θ is valid, so digits would gain nothing.
_SLACK = 0.02
_COLUMNS_PER_JOB = 64
_ADMITTED = 128  # the most coordinates that join a working set at once


class Nodewise(NamedTuple):
    """The lassos on one Hessian, whose first `lead` coordinates are never penalised."""

    hessian: Hessian
    roots: Vector
    """The square root of its diagonal."""

    lead: int
    universal: float

    def directions(
        self, targets: Indices, n_jobs: int | None, advance: Callable[[float], object] | None
    ) -> Any:
        """Return a sparse column θ for each target; an empty one if others stand in for it."""
        from scipy import sparse

        batches = np.array_split(targets, -(-len(targets) // _COLUMNS_PER_JOB))
        blocks = []
        for block in run_jobs(Nodewise._solve_all, [(self, each) for each in batches], n_jobs):
            blocks.append(block)
            if advance is not None:
                advance(block.shape[1])
        return sparse.hstack(blocks, format="csc")

    def _solve_all(self, targets: Indices) -> Any:
        from scipy import sparse

        return sparse.csc_array(np.column_stack([*map(self._solve, targets)]))

    def _solve(self, j: int) -> Vector:
        """Lower lam until the bias factor is at most the universal lam (Zhang and Zhang, 2014).

        That factor is the largest correlation of the lasso's residual with another column.
        """
        if not self.roots[j] > 0:
            return np.zeros(len(self.roots))
        lasso, scales = _Lasso(self.hessian, len(self.roots), j), self.roots[j] * self.roots
        scales[: self.lead] = 0.0
        for halvings in range(_MOST_HALVINGS + 1):
            lam = _FIRST_LAM * self.universal / 2**halvings
            lasso.solve(lam * scales, _SLACK * lam * scales[j])
            pulls = np.delete(np.abs(lasso.gradient) / (self.roots + 1e-300), j)
            bias = pulls.max(initial=0.0) / np.sqrt(lasso.theta @ lasso.gradient)
            if bias <= self.universal:
                break
        return lasso.theta * (bias < min(2 * self.universal, 0.99))


class _Lasso:
    """One coordinate's lasso, on a working set that only grows. `gradient` is Hθ."""

    def __init__(self, hessian: Hessian, size: int, target: int) -> None:
        self.theta = np.zeros(size)
        self.theta[target] = 1.0
        self.gradient = hessian.product(self.theta)
        self._hessian, self._outside = hessian, self.theta == 0
        self._members, self._system = np.empty(0, np.int64), ActiveSet(np.empty((0, 0)))

    def solve(self, levels: Vector, tol: float) -> None:
        """Minimise under these L1 weights, from the last answer."""
        self._descend(levels, tol)
        while True:
            excess = np.where(self._outside, np.abs(self.gradient) - levels, 0.0)
            if not len(wanted := np.flatnonzero(excess > tol)):
                return
            self._admit(wanted[np.argsort(-excess[wanted])[:_ADMITTED]])
            self._descend(levels, tol)

    def _admit(self, coordinates: Indices) -> None:
        self._members, self._outside[coordinates] = np.append(self._members, coordinates), False
        self._system.extend(self._hessian.block(coordinates, self._members))

    def _descend(self, levels: Vector, tol: float) -> None:
        if len(members := self._members):
            own = levels[members].reshape(1, -1, 1)
            pieces = Pieces(np.full_like(own, np.inf), own, np.zeros_like(own))
            x = self.theta[members]
            self._system.solve(x, self.gradient[members], pieces, tol=tol)
            self.theta[members] = x
            self.gradient = self._hessian.product(self.theta)


class Held(Hessian):
    """A Hessian that is held whole, and multiplies sparse vectors."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def block(self, rows: Indices, columns: Indices | None = None) -> Matrix:
        return self.matrix[rows].take(rows if columns is None else columns, axis=1)

    def product(self, v: Vector) -> Vector:
        used = np.flatnonzero(v)
        return v[used] @ self.matrix[used]
