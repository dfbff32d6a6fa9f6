"""A design whose columns are mixed within groups, without being formed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mmcore.contracts import Curvature, Indices, Matrix, Vector, cached_property
from mmcore.design.base import Design, Sweeper

# So many columns are mixed by one product.
_WIDTH = 32


class Mixed(Design):
    """Z·T, for a design Z and a sparse matrix T with few entries in each column."""

    def __init__(self, plain: Design, mixing: Any) -> None:
        self._plain, self._mixing = plain, mixing.tocsc()
        self._transposed = self._mixing.T
        self.n, self.size = plain.n, mixing.shape[1]

    @property
    def column_cost(self) -> float:
        return self._plain.column_cost

    def dot(self, b: Vector) -> Vector:
        return self._plain.dot(self._mixing @ b)

    def tdot(self, r: Vector) -> Vector:
        return self._transposed @ self._plain.tdot(r)

    def gram(self, curvature: Curvature, rows: Indices, columns: Indices | None = None) -> Matrix:
        sources, left = self._sources(rows)
        others, right = (None, left) if columns is None else self._sources(columns)
        return left.T @ self._plain.gram(curvature, sources, others) @ right

    def sweeper(self, sweeps: int) -> Sweeper:
        plain = self._plain.sweeper(sweeps)

        def estimate(r: Vector, which: Indices) -> tuple[Vector, Vector]:
            sources, block = self._sources(which)
            products, errors = plain.estimate(r, sources)
            bounds = np.broadcast_to(errors, products.shape)
            return np.ascontiguousarray(products @ block), np.ascontiguousarray(bounds @ abs(block))

        lengths = abs(self._transposed) @ plain.lengths
        return plain._replace(estimate=estimate, lengths=lengths, reads_all=False)

    def dense(self, coordinates: Indices) -> Matrix:
        sources, block = self._sources(coordinates)
        return self._plain.dense(sources) @ block

    @cached_property
    def transposed(self) -> Matrix:
        """T is in blocks on its diagonal, so a few of its columns at a time are nearly full."""
        T, out = self._mixing, np.empty((self.size, self.n))
        owners = np.arange(self.size).repeat(np.diff(T.indptr))
        for first in range(0, self.size, _WIDTH):
            own = slice(T.indptr[first], T.indptr[end := min(first + _WIDTH, self.size)])
            sources, places = np.unique(T.indices[own].astype(np.int64), return_inverse=True)
            block = np.zeros((end - first, len(sources)))
            block[owners[own] - first, places] = T.data[own]
            np.matmul(block, self._plain.dense(sources).T, out[first:end])
        return out

    def subset(self, coordinates: Indices) -> Design:
        sources, block = self._sources(coordinates)
        return Mixed(self._plain.subset(sources), block)

    def explicit(self) -> tuple[Any, Vector]:
        matrix, shift = self._plain.explicit()
        return matrix @ self._mixing, self._transposed @ shift

    def _sources(self, coordinates: Indices) -> tuple[Indices, Any]:
        """Return the plain columns of which some are made, and that part of T."""
        block = self._mixing[:, coordinates]
        sources = np.unique(block.indices).astype(np.int64)
        return sources, block[sources]

    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Matrix]:
        sources, block = self._sources(which)
        read = self._plain._reader(sources)
        return lambda rows, row_scale: (read(rows, row_scale) @ block).astype(kind, copy=False)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        sources, block = self._sources(coordinates)
        cross = self._plain._cross(sources)
        return lambda V: cross(V) @ block
