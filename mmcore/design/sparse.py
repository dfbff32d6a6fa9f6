"""A SciPy CSC array. Centring is applied to products, so it is never densified."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mmcore.contracts import Curvature, Indices, Matrix, Vector, unmapped
from mmcore.design.base import Columns, Design, Moments, Stored, Sweeper
from mmcore.design.mixed import Mixed
from mmcore.kernels import CompressedColumns

# Columns at least this full have their Gram matrix made by BLAS, a few rows at a time.
_FULL = 0.12
# Otherwise it takes about as many passes as a row has entries, and is cheap up to so many.
_LONGEST_ROW = 100
# Besides its entries, a row costs a pass as much as so many.
_ROW_COST = 8


class Sparse(Stored):
    is_sparse = True

    def __init__(self, X: Any) -> None:
        # Duplicates are summed in X's own type, as `toarray` sums them: True and True is True.
        X = sparse.csc_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        parts = X.data.astype(np.float64, copy=False), X.indices, X.indptr
        self.array = sparse.csc_array(tuple(map(unmapped, parts)), X.shape)
        self.array.has_canonical_format = True

    def first_not_finite(self) -> tuple[int, int, float] | None:
        if np.isfinite(self.array.data).all():
            return None
        entries = self.array.tocsr().tocoo()
        first = np.isfinite(entries.data).argmin()
        return entries.row[first], entries.col[first], entries.data[first]

    def moments(self, weights: Vector) -> Moments:
        origin, first, second, reach = CompressedColumns(self.array).moments(weights)
        return Moments(origin + first, second - first**2, reach != 0)

    def design(self, columns: Columns) -> Design:
        X = self.array
        if columns.shift.any():  # Only columns that are nearly full have a shift.
            ones = sparse.csc_array(np.ones((X.shape[0], 1)))
            X = sparse.csc_array(X - ones @ sparse.csc_array(columns.shift[None]))
            X.sort_indices()  # The kernels merge columns, row by row.
        design = SparseDesign(X, columns.source, columns.scale, columns.center)
        return design if columns.mixing is None else Mixed(design, columns.mixing)


class SparseDesign(Design):
    def __init__(self, X: Any, columns: Indices, scale: Vector, center: Vector) -> None:
        super().__init__(X, columns, scale, center)
        self._stored = CompressedColumns(X)

    @property
    def column_cost(self) -> float:
        return self._stored.filled

    @property
    def has_cheap_gram(self) -> bool:
        entries, n = self.column_cost * self.size, self.n
        is_quick = self.column_cost <= _FULL * n and entries <= _LONGEST_ROW * n
        return is_quick and 2 * self.size <= n and self.size**2 <= 2 * (_ROW_COST * n + entries)

    def dot(self, b: Vector) -> Vector:
        return self._stored.combine(self.columns, self.scale, self.center, b)

    def tdot(self, r: Vector) -> Vector:
        return self._products(r, np.arange(self.size))

    def dot_many(self, B: Matrix) -> Matrix:
        return self.dot(B.T).T

    def tdot_many(self, R: Matrix) -> Matrix:
        return self.tdot(R.T).T

    def sweeper(self, sweeps: int) -> Sweeper:
        # A column's centre is an average of its entries, so their 1-norm covers that too.
        return Sweeper(
            lambda r, which: (self._products(r, which), 0.0),
            self._stored.sizes[self.columns] * self.scale,
            lambda e: max(e.max(), -e.min()) + abs(e.sum()),
            is_euclidean=False,
        )

    def products(self, R: Matrix, coordinates: Indices) -> Matrix:
        return self._products(R, coordinates)

    def dense(self, coordinates: Indices) -> Matrix:
        return self._reader(coordinates)(np.arange(self.n), np.ones(self.n))

    def rough_gram(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        # An operator's images are full, so that every entry meets them.
        share = _FULL / 2 if callable(curvature) else _FULL
        if self._are_full(slice(first, None), slice(None), share):
            return self._rough_gram_by_blas(curvature, first)
        return super().rough_gram(curvature, first)

    def subset(self, coordinates: Indices) -> Design:
        part = copy(self)
        vars(part).pop("transposed", None)
        columns, scale = self.columns[coordinates], self.scale[coordinates]
        Design.__init__(part, self.X, columns, scale, self.center[coordinates])
        return part

    def explicit(self) -> tuple[Any, Vector]:
        A, shift = self._scaled(np.arange(self.size)), self.center.copy()
        if self.size and self.scale[0] == 0:
            A, shift[0] = sparse.hstack([np.ones((self.n, 1)), A[:, 1:]], format="csc"), 0.0
        return A, shift

    def entries(self, coordinates: Indices) -> tuple[Vector, Indices, Indices, Vector]:
        """The intercept comes in full and with no shift, as do columns much like it."""
        scale, shifts = self.scale[coordinates], self.center[coordinates]
        values, rows, counts = self._stored.entries(self.columns[coordinates])
        values *= scale.repeat(counts)
        is_full = (scale == 0) | ((np.abs(shifts) >= 1) & (2 * counts > self.n))
        if not is_full.any():
            return values, rows, counts, shifts
        lengths, owners = np.where(is_full, self.n, counts), np.arange(len(counts)).repeat(counts)
        starts = lengths.cumsum() - lengths
        ranks = np.arange(len(rows)) - (counts.cumsum() - counts)[owners]
        places = starts[owners] + np.where(is_full[owners], rows, ranks)
        every = np.arange(lengths.sum()) - starts.repeat(lengths)
        filled = -(shifts * is_full).repeat(lengths)
        every[places] = rows
        filled[places] += values
        return filled, every, lengths, shifts * ~is_full

    def _products(self, r: Vector, which: Indices) -> Vector:
        return self._stored.dots(self.columns, self.scale, self.center, r, which)

    def _are_full(self, some: Indices | slice, others: Indices | slice, share: float) -> bool:
        """Say whether two sets of columns are fuller than a share, in the geometric mean."""
        left, right = self.columns[some], self.columns[others]
        matches = self._stored.count(left) * self._stored.count(right)
        return bool(matches > (share * self.n) ** 2 * len(left) * len(right))

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        if self._are_full(rows, rows if columns is None else columns, _FULL):
            return super()._weighted_gram(weights, rows, columns)
        columns = rows if columns is None else columns
        out = self._stored.gram(weights, self.columns[rows], self.columns[columns])
        out *= self.scale[columns]
        out *= self.scale[rows, None]
        # With Z = A − 1cᵀ: ZᵀWZ = AᵀWA − (AᵀW1)cᵀ − c(ZᵀW1)ᵀ.
        totals = self._products(weights, rows) + self.center[rows] * weights.sum()
        left = np.array([totals, self.center[rows]])
        right = np.array([self.center[columns], self._products(weights, columns)])
        out -= (right.T @ left).T
        return out

    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Matrix]:
        picked = self.columns[which], self.scale[which], self.center[which]
        return lambda rows, row_scale: self._stored.block(*picked, rows, row_scale, kind)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        block, center = self._scaled(coordinates).T, self.center[coordinates]
        return lambda V: (block @ V).T - np.outer(V.sum(axis=0), center)

    def _scaled(self, coordinates: Indices) -> Any:
        block = self.X[:, self.columns[coordinates]]
        block.data = block.data * np.repeat(self.scale[coordinates], np.diff(block.indptr))
        return block
