"""A NumPy array, in either order, used in place."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Curvature, Indices, Matrix, Vector, cached_property, unmapped
from mmcore.design.base import CHUNK, Columns, Design, Moments, Stored, Sweeper, over_rows
from mmcore.design.digest import Digest
from mmcore.design.mixed import Mixed
from mmcore.kernels import combine, dots, gather, rough_gram, softmax_product

# Making the 8-bit copy costs about as much as this many exact sweeps.
_SWEEPS_PER_COPY = 6
# With fewer entries, a sweep takes less time than calling it does.
_LEAST_COPIED = 2**15
# Past this share of the columns, reading whole rows costs little more than a copy of them would.
_MOST_PACKED = 0.45
# A tall X leaves room for a copy by columns. Past this share, that is quicker than picking them.
_MOST_PICKED = 0.15
# BLAS is the quicker for products with more vectors than this.
_MANY_VECTORS = 40
# If X is stored by rows, it is with more than this, or with shorter rows.
_FEW_VECTORS, _SHORTEST_ROW = 16, 48


class Dense(Stored):
    is_sparse = False

    def __init__(self, X: Matrix) -> None:
        X = unmapped(X.astype(np.float64, copy=False))
        self.array = X if X.flags.forc and X.flags.aligned else X.copy()
        self.digest = Digest(self.array)

    def take(self, rows: Indices) -> Self:
        X = self.array
        return type(self)(X.take(rows, 0) if X.flags.c_contiguous else X.T.take(rows, 1).T)

    def block(self, rows: Indices, columns: Indices) -> Stored:
        return Dense(self.array[np.ix_(rows, columns)])

    def first_not_finite(self) -> tuple[int, int, float] | None:
        if (finite := np.isfinite(self.array)).all():
            return None
        row, column = divmod(int(finite.argmin()), self.shape[1])
        return row, column, self.array[row, column]

    def moments(self, weights: Vector) -> Moments:
        return self.digest.moments(weights)

    def design(self, columns: Columns) -> Design:
        design = self._standardised(columns)
        if columns.mixing is None:
            return design
        return _PackedDesign(Mixed(design, columns.mixing).transposed, design.size)

    def _standardised(self, columns: Columns) -> "DenseDesign":
        digest = Digest(self.array - columns.shift) if columns.shift.any() else self.digest
        return DenseDesign(digest.X, *columns[:3], digest)


class DenseDesign(Design):
    def __init__(
        self,
        X: Matrix,
        columns: Indices,
        scale: Vector,
        center: Vector,
        digest: Digest | None = None,
    ) -> None:
        super().__init__(X, columns, scale, center)
        self._digest = digest or Digest(X)
        self._source = X  # to pick columns from: X, or any copy by columns that a `view` has made

    @property
    def column_cost(self) -> float:
        return self.n

    def dot(self, b: Vector) -> Vector:
        if self._leave_to_blas():
            is_flat = not b[self.scale != 0].any()
            return np.full(self.n, -(self.center @ b)) if is_flat else super().dot(b)
        return combine(self.X.T, self.columns, self.scale, self.center, b)

    def tdot(self, r: Vector) -> Vector:
        if self._leave_to_blas():
            return super().tdot(r)
        return dots(self.X.T, self.columns, self.scale, self.center, r)

    def dot_many(self, B: Matrix) -> Matrix:
        if not self._leave_to_blas(B.shape[1]):
            return combine(self.X.T, self.columns, self.scale, self.center, B.T).T
        slopes = np.array([*map(self.slopes, B.T)])
        if not slopes.any():
            return np.zeros((self.n, 1)) - self.center @ B
        rows = dots(*self._rows_as_columns, slopes) if self._has_long_rows(B) else slopes @ self.X.T
        rows -= (self.center @ B)[:, None]
        return rows.T

    def tdot_many(self, R: Matrix) -> Matrix:
        if not self._leave_to_blas(R.shape[1]):
            return dots(self.X.T, self.columns, self.scale, self.center, R.T).T
        rows = combine(*self._rows_as_columns, R.T) if self._has_long_rows(R) else R.T @ self.X
        return (rows[:, self.columns] * self.scale - np.outer(np.ones(len(R)) @ R, self.center)).T

    def products(self, R: Matrix, coordinates: Indices) -> Matrix:
        if self._source is not self.X or not self._leave_to_blas(len(R)):
            return dots(self._source.T, *self._picked(coordinates), R)
        if not self.X.flags.c_contiguous:
            return super().products(R, coordinates)
        if 4 * len(coordinates) > self.size:
            return self.tdot_many(R.T)[coordinates].T
        # Each row is visited once, for all the columns.
        read, rows = self._reader(coordinates), np.arange(self.n)
        out = np.zeros((len(R), len(coordinates)))
        for first in range(0, self.n, height := 16 + CHUNK // 8 // max(len(coordinates), 1)):
            part = rows[own := slice(first, first + height)]
            out += R[:, own] @ read(part, np.ones(len(part)))
        return out

    def sweeper(self, sweeps: int) -> Sweeper:
        if not self._digest.is_wide and (sweeps < _SWEEPS_PER_COPY or self.X.size < _LEAST_COPIED):
            unknown = np.full(self.size, np.inf)

            def exactly(r: Vector, which: Indices) -> tuple[Vector, float]:
                return (self.tdot(r) if r.ndim == 1 else self.tdot_many(r.T).T)[..., which], 0.0

            return Sweeper(exactly, unknown, _norms, True)
        return self._coarse_sweeper

    @cached_property
    def _coarse_sweeper(self) -> Sweeper:
        coarse = self._digest.coarse
        return Sweeper(*coarse.standardised(self.columns, self.scale, self.center), _norms)

    def dense(self, coordinates: Indices) -> Matrix:
        return self._reader(coordinates)(np.arange(self.n), np.ones(self.n))

    def subset(self, coordinates: Indices) -> Design:
        return _pack(self, coordinates, np.empty((len(coordinates), self.n)), 0)

    def view(self, coordinates: Indices, smaller: Design | None = None) -> Design:
        is_by_rows, share = self.X.flags.c_contiguous, len(coordinates) / self.size
        is_few = share < (_MOST_PICKED if self.is_tall else _MOST_PACKED)
        if self.X.size < CHUNK or (is_by_rows and is_few):
            return super().view(coordinates, smaller)
        if is_by_rows and self.is_tall:
            self._source = self._digest.by_columns
        return _View(self._source, *self._picked(coordinates))

    def in_place(self, coordinates: Indices) -> "DenseDesign":
        """Return a `view` that is no copy."""
        return _View(self.X, *self._picked(coordinates))

    def softmax_product(self, weights: Vector, chances: Matrix, V: Matrix) -> Matrix:
        """Return about Zᵀ·(H·Z·V), where each row's H is its weight·(diag(p) − ppᵀ)."""
        rows = self._in_full(weights), np.ascontiguousarray(self._in_full(chances.T).T)
        return softmax_product(self.X, self.columns, self.scale, self.center, *rows, V)

    def rough_gram(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        if first and not callable(curvature) and not self.X.flags.c_contiguous:
            roots = self._in_full(np.sqrt(curvature))
            return rough_gram(self.X.T, self.columns, self.scale, self.center, roots, first)
        return self._rough_gram_by_blas(curvature, first)

    def explicit(self) -> tuple[Matrix, Vector]:
        return self.subset(np.arange(self.size)).X, np.zeros(self.size)

    def _picked(self, coordinates: Indices) -> tuple[Indices, Vector, Vector]:
        return self.columns[coordinates], self.scale[coordinates], self.center[coordinates]

    def _in_full(self, r: Vector) -> Vector:
        """Return a number for each row of X, given those of the design's rows."""
        return r

    def _leave_to_blas(self, vectors: int = 1) -> bool:
        return self.X.flags.c_contiguous or self.X.size < CHUNK or vectors > _MANY_VECTORS

    def _has_long_rows(self, vectors: Matrix) -> bool:
        """Say whether the kernels for columns would be quicker than BLAS on the rows."""
        is_large = self.X.size >= CHUNK and self.X.shape[1] >= _SHORTEST_ROW
        return is_large and self.X.flags.c_contiguous and 1 < vectors.shape[1] <= _FEW_VECTORS

    @cached_property
    def _rows_as_columns(self) -> tuple[Matrix, Indices, Vector, Vector]:
        n = len(self.X)
        return self.X, np.arange(n), np.ones(n), np.zeros(n)

    def _weighted_gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Matrix:
        is_whole = columns is None and self._is_most(rows) and self.X.size >= CHUNK
        if is_whole and (known := self._digest.covariance(self._in_full(weights))):
            sources, scale = self.columns[rows], self.scale[rows]
            means = known[0][sources] * scale - self.center[rows]
            spread = known[1].take(sources, 0).take(sources, 1) * scale * scale[:, None]
            return (spread + np.outer(means, means)) * weights.sum()
        if columns is not None and self._is_most(columns) and weights.all():
            return self._operator_gram(lambda V: np.multiply(V, weights[:, None], V), rows, columns)
        return super()._weighted_gram(weights, rows, columns)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        if not self._is_most(coordinates):
            block = self.dense(coordinates)
            return lambda V: _cross(V, block)
        columns, scale, center = self._picked(coordinates)
        return lambda V: _cross(V, self.X)[:, columns] * scale - np.outer(V.sum(axis=0), center)

    def _is_most(self, coordinates: Indices) -> bool:
        """Say whether multiplying by all of X would cost less than picking these columns out."""
        return 3 * len(coordinates) > 2 * self.X.shape[1]

    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Matrix]:
        X, (columns, scale, center) = self._source, self._picked(which)
        return lambda rows, row_scale: gather(X, rows, row_scale, columns, center, scale, kind)


class _View(DenseDesign):
    """Some of the columns, in place. Only they are read, if X is stored by columns."""

    def _leave_to_blas(self, vectors: int = 1) -> bool:
        return self.X.flags.c_contiguous


class _PackedDesign(DenseDesign):
    """A working set: standardised columns, each contiguous, with room for more."""

    def __init__(self, buffer: Matrix, size: int) -> None:
        super().__init__(buffer[:size].T, np.arange(size), np.ones(size), np.zeros(size))
        self.buffer, self.transposed = buffer, buffer[:size]
        self._is_small = self.X.size < CHUNK // 32

    def dot(self, b: Vector) -> Vector:
        return combine(self.X.T, self.columns, self.scale, self.center, b)

    def tdot(self, r: Vector) -> Vector:
        return dots(self.X.T, self.columns, self.scale, self.center, r)

    def dot_many(self, B: Matrix) -> Matrix:
        return self.X @ B if self._leave_to_blas(B.shape[1]) else super().dot_many(B)

    def tdot_many(self, R: Matrix) -> Matrix:
        return self.X.T @ R if self._leave_to_blas(R.shape[1]) else super().tdot_many(R)

    def dot_rows(self, B: Matrix) -> Matrix:
        return B.dot(self.transposed) if self._is_small else super().dot_rows(B)

    def tdot_rows(self, R: Matrix) -> Matrix:
        return R.dot(self.X) if self._is_small else super().tdot_rows(R)

    def rough_gram(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        if not self._is_small:
            return super().rough_gram(curvature, first)
        new = self.X[:, first:]
        weighed = curvature(new.copy()).T if callable(curvature) else new.T * curvature
        return weighed.dot(self.X).astype(np.float32)

    def _leave_to_blas(self, vectors: int = 1) -> bool:
        return self._is_small or vectors > _MANY_VECTORS

    def grown(self, whole: Design, coordinates: Indices) -> Design:
        size, buffer = len(coordinates), self.buffer
        if size > len(buffer):
            # A working set never passes half of the columns, and a follower's seldom does.
            half = whole.size // 2
            room = min(2 * size, half) if size <= half else min(size + size // 4, whole.size)
            buffer = np.empty((room, self.n))
            buffer[: self.size] = self.buffer[: self.size]
        return _pack(whole, coordinates, buffer, self.size)


def _cross(V: Matrix, X: Matrix) -> Any:
    return over_rows(
        lambda start, stop: V[start:stop].T @ X[start:stop], len(X), V.shape[1], X.shape[1]
    )


def _norms(r: Vector) -> Any:
    return np.sqrt(np.vecdot(r, r))


def _pack(whole: Design, coordinates: Indices, buffer: Matrix, done: int) -> Design:
    """Copy columns into the rows of `buffer`, but for the first few, which are `done`."""
    size, width = len(coordinates), max(8, CHUNK // whole.n)
    for first in range(done, size, width):
        last = min(first + width, size)
        buffer[first:last] = whole.dense(coordinates[first:last]).T
    return _PackedDesign(buffer, size)
