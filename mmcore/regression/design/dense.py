"""A NumPy array, in either order, used in place."""

from collections.abc import Callable

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector
from mmcore.kernels import columns as kernels
from mmcore.kernels.coarse import CoarseColumns
from mmcore.regression.design.base import CHUNK, Design, Moments

# Making the 8-bit copy costs about as much as this many exact sweeps.
_SWEEPS_PER_COPY = 6


class DenseDesign(Design):
    @staticmethod
    def moments(X: Matrix, weights: Vector) -> Moments:
        # Measured from the heaviest row, a large mean cancels before it can swamp the spread.
        origin = X[weights.argmax()].copy()
        first, second, reach = kernels.moments(X, weights, origin)
        return Moments(origin + first, second - first**2, reach != 0)

    @staticmethod
    def shifted(X: Matrix, shift: Vector) -> Matrix:
        return X - shift

    @property
    def column_cost(self) -> float:
        return self.n

    def dot(self, b: Vector) -> Vector:
        if self.X.flags.c_contiguous or 2 * np.count_nonzero(b) > len(b):
            return super().dot(b)
        return kernels.combine(self.X.T, self.slopes(b)) - self.center @ b

    def sweeper(self, sweeps: int) -> Callable[[Vector], Vector]:
        if sweeps < _SWEEPS_PER_COPY or self.X.size < CHUNK:
            return super().sweeper(sweeps)
        real = self.scale != 0  # all but the intercept, which is never screened
        scale, center = np.zeros((2, self.X.shape[1]))
        scale[self.columns[real]], center[self.columns[real]] = self.scale[real], self.center[real]
        coarse = CoarseColumns(self.X, center, scale)
        return lambda r: coarse.bound(r)[self.columns]

    def dense(self, coordinates: Indices) -> Matrix:
        return self._gather(np.arange(self.n), np.ones(self.n), coordinates)

    def subset(self, coordinates: Indices, previous: Design | None = None) -> Design:
        size = len(coordinates)
        kept, buffer = 0, np.empty((size, self.n))
        if isinstance(previous, _PackedDesign):
            kept, buffer = previous.size, previous.buffer
            if size > len(buffer):
                buffer = np.empty((min(2 * size, self.size), self.n))
                buffer[:kept] = previous.buffer[:kept]
        width = max(8, CHUNK // self.n)
        for first in range(kept, size, width):
            last = min(first + width, size)
            buffer[first:last] = self.dense(coordinates[first:last]).T
        return _PackedDesign(buffer, size)

    def explicit(self) -> tuple[Matrix, Vector]:
        return self.subset(np.arange(self.size)).X, np.zeros(self.size)

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        live = np.flatnonzero(weights)
        roots = np.sqrt(weights[live])
        height = max(1024, CHUNK // max(len(rows), 0 if columns is None else len(columns), 1))
        out = np.zeros((len(rows), len(rows if columns is None else columns)))
        for first in range(0, len(live), height):
            part = slice(first, first + height)
            left = self._gather(live[part], roots[part], rows)
            # Given one array twice, BLAS computes only one triangle.
            right = left if columns is None else self._gather(live[part], roots[part], columns)
            out += left.T @ right
        return out

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        block = self.dense(coordinates)
        return lambda V: V.T @ block

    def _gather(self, rows: Indices, row_scale: Vector, which: Indices) -> Matrix:
        columns, center, scale = self.columns[which], self.center[which], self.scale[which]
        return kernels.gather(self.X, rows, row_scale, columns, center, scale)


class _PackedDesign(DenseDesign):
    """A working set: standardised columns, each contiguous, with room for more."""

    def __init__(self, buffer: Matrix, size: int) -> None:
        super().__init__(buffer[:size].T, np.arange(size), np.ones(size), np.zeros(size))
        self.buffer = buffer

    def dot(self, b: Vector) -> Vector:
        return kernels.combine(self.X.T, b)

    def tdot(self, r: Vector) -> Vector:
        return r @ self.X
