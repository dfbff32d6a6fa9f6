"""A SciPy CSC array. Centring is applied to products, so it is never densified."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.regression.design.base import Design, Moments


class SparseDesign(Design):
    features = frozenset({"sparse"})

    def __init__(self, X: Any, columns: Indices, scale: Vector, center: Vector) -> None:
        super().__init__(X, columns, scale, center)
        self._transpose = X.T

    @staticmethod
    def moments(X: Any, weights: Vector) -> Moments:
        counts = np.diff(X.indptr)
        full = counts == X.shape[0]

        def column_sums(entries: Vector) -> Vector:
            return sparse.csr_array((entries, X.indices, X.indptr), X.shape[::-1]) @ weights

        # Only a full column can have a mean that dwarfs its spread; measure it from one entry.
        origin = np.zeros(X.shape[1])
        origin[full] = X.data[X.indptr[:-1][full]]
        gaps = X.data - np.repeat(origin, counts) if full.any() else X.data
        first, second = column_sums(gaps), column_sums(gaps * gaps)
        return Moments(origin + first, second - first**2, column_sums(np.abs(gaps)) != 0)

    @staticmethod
    def shifted(X: Any, shift: Vector) -> Any:
        ones = sparse.csc_array(np.ones((X.shape[0], 1)))
        return sparse.csc_array(X - ones @ sparse.csc_array(shift[None]))

    @property
    def column_cost(self) -> float:
        return self.X.nnz / max(self.X.shape[1], 1)

    def tdot(self, r: Vector) -> Vector:
        return (self._transpose @ r)[self.columns] * self.scale - self.center * r.sum()

    def dense(self, coordinates: Indices) -> Matrix:
        return self._scaled(coordinates).toarray() - self.center[coordinates]

    def subset(self, coordinates: Indices, previous: Design | None = None) -> Design:
        size = len(coordinates)
        return SparseDesign(
            self._scaled(coordinates), np.arange(size), np.ones(size), self.center[coordinates]
        )

    def explicit(self) -> tuple[Any, Vector]:
        A, shift = self._scaled(np.arange(self.size)), self.center.copy()
        if self.size and self.scale[0] == 0:
            A, shift[0] = sparse.hstack([np.ones((self.n, 1)), A[:, 1:]], format="csc"), 0.0
        return A, shift

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        left = self._scaled(rows)
        right, columns = (left, rows) if columns is None else (self._scaled(columns), columns)
        weighted = sparse.csc_array(
            (left.data * weights[left.indices], left.indices, left.indptr), left.shape
        )
        out = (right.T @ weighted.tocsr()).toarray().T
        # With Z = A − 1cᵀ: ZᵀWZ = AᵀWA − (AᵀW1)cᵀ − c(ZᵀW1)ᵀ.
        totals = right.T @ weights - self.center[columns] * weights.sum()
        out -= np.outer(left.T @ weights, self.center[columns])
        out -= np.outer(self.center[rows], totals)
        return out

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        block, center = self._scaled(coordinates).T, self.center[coordinates]
        return lambda V: (block @ V).T - np.outer(V.sum(axis=0), center)

    def _scaled(self, coordinates: Indices) -> Any:
        block = self.X[:, self.columns[coordinates]]
        block.data = block.data * np.repeat(self.scale[coordinates], np.diff(block.indptr))
        return block
