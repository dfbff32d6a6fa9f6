"""The model for least squares under a ridge alone, on sparse columns that far outnumber the rows.

The slopes are then Zᵀα over the ridge, with an α for each row. Such rows are nearly orthogonal, but
their lengths differ widely, as those of texts do. Steps on α can be scaled by those lengths, and so
far fewer are needed than on the slopes.
"""

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.design import Design
from mmcore.solver.following.bases import inverse_of
from mmcore.solver.following.lockstep import minimize_all
from mmcore.solver.following.ridged import Ridged


class ByRows(Ridged):
    """It works in u = α/√W, which is kept orthogonal to the unpenalised columns times √W."""

    def add(self, members: Indices, count: int, design: Design) -> None:
        super().add(members, count, design)
        self._inverse, self._is_free = inverse_of(self._ridge), self._ridge == 0
        W = self._loss.bound.hessian(self._loss.offsets)
        assert not callable(W)
        self._root = np.sqrt(W)
        self._over_root, self._mass = inverse_of(self._root), float(W.sum())
        self._free = design.dense(self._is_free.nonzero()[0]).T * self._root
        self._to_free = np.linalg.pinv(self._free, 1e-7)
        entries, rows, counts, _ = design.entries(own := (~self._is_free).nonzero()[0])
        squares = entries**2 * self._inverse[own].repeat(counts)
        self._lengths = W * np.bincount(rows, squares, design.n)

    def _solve(self, lams: Vector, tol: float) -> Matrix:
        site, scales = self._site, (self._lengths + lams[:, None]) ** -0.5
        start = -self._cleared(self._loss.bound.gradient(site.eta) * self._over_root) / site.lam

        def points(U: Matrix) -> Matrix:
            return start + self._cleared(scales[-len(U) :] * U)

        def slopes(U: Matrix) -> tuple[Matrix, Vector]:
            errors = self._cleared(self._at(u := points(U))[1]) + lams[-len(U) :, None] * u
            # No column's gradient is above this, by Cauchy and Schwarz.
            most = np.sqrt(self._mass * np.vecdot(errors, errors))
            return scales[-len(U) :] * errors, most / tol

        if not minimize_all(slopes, U := np.zeros(scales.shape), self._most)[0]:
            return U[:0]
        X, residuals = self._at(points(U))
        X[:, self._is_free] = -residuals @ self._to_free
        return X

    def _at(self, u: Matrix) -> tuple[Matrix, Matrix]:
        """Return the slopes, and the gradients in η over √W, with the unpenalised columns at 0."""
        X = self._plain.tdot_rows(u * self._root)
        X *= self._inverse
        etas = np.ascontiguousarray(self._plain.dot_rows(X) + self._loss.offsets)
        return X, self._loss.bound._along(etas)[0] * self._over_root

    def _cleared(self, V: Matrix) -> Matrix:
        return V - V @ self._to_free @ self._free
