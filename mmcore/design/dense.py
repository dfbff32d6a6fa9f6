"""A NumPy array, in either order, used in place."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.linalg import norm

from mmcore.contracts import Indices, Matrix, Vector, cached_property, unmapped
from mmcore.design.base import CHUNK, Columns, Design, Moments, Stored, Sweeper
from mmcore.design.mixed import Mixed
from mmcore.design.sketch import DenseSketch, Sketch
from mmcore.kernels import CoarseColumns, combine, dots, gather, moments

# Making the 8-bit copy costs about as much as this many exact sweeps.
_SWEEPS_PER_COPY = 6


class Dense(Stored):
    is_sparse = False

    def __init__(self, X: Matrix) -> None:
        X = unmapped(X.astype(np.float64, copy=False))
        self.array = X if X.flags.forc and X.flags.aligned else X.copy()

    def take(self, rows: Indices) -> Self:
        X = self.array
        return type(self)(X.take(rows, 0) if X.flags.c_contiguous else X.T.take(rows, 1).T)

    def first_not_finite(self) -> tuple[int, int, float] | None:
        if (finite := np.isfinite(self.array)).all():
            return None
        row, column = divmod(int(finite.argmin()), self.shape[1])
        return row, column, self.array[row, column]

    def moments(self, weights: Vector) -> Moments:
        # Measured from the heaviest row, a large mean cancels before it can swamp the spread.
        origin = self.array[weights.argmax()].copy()
        first, second, reach = moments(self.array, weights, origin)
        return Moments(origin + first, second - first**2, reach != 0)

    def design(self, columns: Columns) -> Design:
        X = self.array - columns.shift if columns.shift.any() else self.array
        design = DenseDesign(X, columns.source, columns.scale, columns.center)
        if columns.mixing is None:
            return design
        everything, buffer = np.arange(design.size), np.empty((design.size, design.n))
        return _pack(Mixed(design, columns.mixing), everything, buffer, 0)


class DenseDesign(Design):
    @property
    def column_cost(self) -> float:
        return self.n

    def dot(self, b: Vector) -> Vector:
        if self._leave_to_blas():
            is_flat = not b[self.scale != 0].any()
            return np.full(self.n, -(self.center @ b)) if is_flat else super().dot(b)
        return combine(self.X.T, self.columns, b * self.scale, -float(self.center @ b))

    def tdot(self, r: Vector) -> Vector:
        if self._leave_to_blas():
            return super().tdot(r)
        return dots(self.X.T, self.columns, r) * self.scale - self.center * r.sum()

    def dot_many(self, B: Matrix) -> Matrix:
        slopes = np.zeros((self.X.shape[1], B.shape[1]))
        np.add.at(slopes, self.columns, B * self.scale[:, None])
        return (self.X @ slopes if slopes.any() else np.zeros((self.n, 1))) - self.center @ B

    def tdot_many(self, R: Matrix) -> Matrix:
        products = (R.T @ self.X).T[self.columns] * self.scale[:, None]
        return products - np.outer(self.center, np.ones(self.n) @ R)

    def sweeper(self, sweeps: int) -> Sweeper:
        if sweeps < _SWEEPS_PER_COPY or self.X.size < CHUNK:
            unknown = np.full(self.size, np.inf)

            def exactly(r: Vector, which: Indices) -> tuple[Vector, float]:
                return (self.tdot(r) if r.ndim == 1 else self.tdot_many(r.T).T)[..., which], 0.0

            return Sweeper(exactly, unknown, norm, True)
        coarse, columns = self._coarse, self.columns
        lengths = coarse.lengths[columns]
        return Sweeper(lambda r, which: coarse.estimate(r, columns[which]), lengths, norm)

    @cached_property
    def _coarse(self) -> CoarseColumns:
        real = self.scale != 0  # all but the intercept, which is never screened
        scale, center = np.zeros((2, self.X.shape[1]))
        scale[self.columns[real]], center[self.columns[real]] = self.scale[real], self.center[real]
        return CoarseColumns(self.X, center, scale)

    def dense(self, coordinates: Indices) -> Matrix:
        return self._reader(coordinates)(np.arange(self.n), np.ones(self.n))

    def subset(self, coordinates: Indices) -> Design:
        return _pack(self, coordinates, np.empty((len(coordinates), self.n)), 0)

    def view(self, coordinates: Indices) -> Design:
        if self.X.flags.c_contiguous:
            return self.subset(coordinates)
        scale, center = self.scale[coordinates], self.center[coordinates]
        return _View(self.X, self.columns[coordinates], scale, center)

    def sketch(self) -> Sketch:
        return DenseSketch(self.dense, (self.n, self.size))

    def explicit(self) -> tuple[Matrix, Vector]:
        return self.subset(np.arange(self.size)).X, np.zeros(self.size)

    def _leave_to_blas(self) -> bool:
        return self.X.flags.c_contiguous or self.X.size < CHUNK

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        if columns is not None and self._is_most(columns) and weights.all():
            return self._operator_gram(lambda V: np.multiply(V, weights[:, None], V), rows, columns)
        return super()._weighted_gram(weights, rows, columns)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        if not self._is_most(coordinates):
            block = self.dense(coordinates)
            return lambda V: V.T @ block
        columns, scale, center = (a[coordinates] for a in (self.columns, self.scale, self.center))
        return lambda V: (V.T @ self.X)[:, columns] * scale - np.outer(V.sum(axis=0), center)

    def _is_most(self, coordinates: Indices) -> bool:
        """Say whether multiplying by all of X would cost less than picking these columns out."""
        return 3 * len(coordinates) > 2 * self.X.shape[1]

    def _reader(self, which: Indices) -> Callable[[Indices, Vector], Matrix]:
        columns = self.columns[which], self.center[which], self.scale[which]
        return lambda rows, row_scale: gather(self.X, rows, row_scale, *columns)


class _View(DenseDesign):
    """Some columns of an X that is stored by columns, and so is as quick as a copy of them."""

    def grown(self, whole: Design, coordinates: Indices) -> Design:
        return whole.view(coordinates)

    def _leave_to_blas(self) -> bool:
        return False


class _PackedDesign(DenseDesign):
    """A working set: standardised columns, each contiguous, with room for more."""

    def __init__(self, buffer: Matrix, size: int) -> None:
        super().__init__(buffer[:size].T, np.arange(size), np.ones(size), np.zeros(size))
        self.buffer, self.transposed = buffer, buffer[:size]

    def dot(self, b: Vector) -> Vector:
        return combine(self.X.T, self.columns, b, 0.0)

    def tdot(self, r: Vector) -> Vector:
        return dots(self.X.T, self.columns, r)

    def dot_many(self, B: Matrix) -> Matrix:
        return self.X @ B

    def tdot_many(self, R: Matrix) -> Matrix:
        return self.X.T @ R

    def grown(self, whole: Design, coordinates: Indices) -> Design:
        size, buffer = len(coordinates), self.buffer
        if size > len(buffer):
            # A set that passes half of the columns is soon given up, or takes them all.
            half = whole.size // 2
            buffer = np.empty((whole.size if size > half else min(2 * size, half), self.n))
            buffer[: self.size] = self.buffer[: self.size]
        return _pack(whole, coordinates, buffer, self.size)


def _pack(whole: Design, coordinates: Indices, buffer: Matrix, done: int) -> Design:
    """Copy columns into the rows of `buffer`, but for the first few, which are `done`."""
    size, width = len(coordinates), max(8, CHUNK // whole.n)
    for first in range(done, size, width):
        last = min(first + width, size)
        buffer[first:last] = whole.dense(coordinates[first:last]).T
    return _PackedDesign(buffer, size)
