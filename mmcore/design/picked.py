"""Most of the rows of a dense array, as a training fold has them, without a copy."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from mmcore.contracts import Indices, Matrix, Vector, cached_property
from mmcore.design.base import CHUNK, Columns, Design, Moments, Stored, Sweeper
from mmcore.design.dense import Dense, DenseDesign
from mmcore.design.digest import PartDigest


def pick(X: Stored, rows: Indices) -> Stored:
    """Return some rows of X, which share what is known of it if they are most, and in order."""
    is_most = X.shape[0] <= 1.5 * len(rows) and rows[0] >= 0 and (np.diff(rows) > 0).all()
    is_shared = type(X) is Dense and X.entries >= CHUNK and is_most
    return Picked(cast(Dense, X), rows) if is_shared else X.take(rows)


class Picked(Dense):
    def __init__(self, whole: Dense, rows: Indices) -> None:
        self._whole, self._rows = whole, rows.astype(np.int64)
        self.digest = PartDigest(whole.digest)

    @cached_property
    def array(self) -> Matrix:
        return self._whole.take(self._rows).array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rows), self._whole.shape[1]

    def select(self, columns: Indices) -> Dense:  # type: ignore[override]
        return self._whole.select(columns).take(self._rows)

    def block(self, rows: Indices, columns: Indices) -> Stored:
        return self._whole.block(self._rows[rows], columns)

    def take(self, rows: Indices) -> Dense:  # type: ignore[override]
        return self._whole.take(self._rows[rows])

    def moments(self, weights: Vector) -> Moments:
        return self.digest.moments(_spread(weights, self._rows, len(self.digest.X)))

    def _standardised(self, columns: Columns) -> DenseDesign:
        if columns.shift.any():
            return Dense(self.array)._standardised(columns)
        return _PickedDesign(DenseDesign(self.digest.X, *columns[:3], self.digest), self._rows)


class _PickedDesign(DenseDesign):
    """Products are those of the whole array, with 0 in the other rows."""

    def __init__(self, whole: DenseDesign, rows: Indices) -> None:
        super().__init__(whole.X, whole.columns, whole.scale, whole.center, whole._digest)
        self._whole, self._rows, self.n = whole, rows, len(rows)

    def dot(self, b: Vector) -> Vector:
        return self._whole.dot(b)[self._rows]

    def tdot(self, r: Vector) -> Vector:
        return self._whole.tdot(self._in_full(r))

    def dot_many(self, B: Matrix) -> Matrix:
        return self._whole.dot_many(B)[self._rows]

    def tdot_many(self, R: Matrix) -> Matrix:
        return self._whole.tdot_many(self._in_full(R.T).T)

    def products(self, R: Matrix, coordinates: Indices) -> Matrix:
        return self._whole.products(self._in_full(R), coordinates)

    def sweeper(self, sweeps: int) -> Sweeper:
        whole = self._whole.sweeper(sweeps)
        return whole._replace(estimate=lambda r, which: whole.estimate(self._in_full(r), which))

    def view(self, coordinates: Indices, smaller: Design | None = None) -> Design:
        inner = smaller._whole if isinstance(smaller, _PickedDesign) else None
        return _PickedDesign(cast(DenseDesign, self._whole.view(coordinates, inner)), self._rows)

    def in_place(self, coordinates: Indices) -> DenseDesign:
        return _PickedDesign(self._whole.in_place(coordinates), self._rows)

    def _in_full(self, r: Vector) -> Vector:
        return _spread(r, self._rows, self._whole.n)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        if not self._is_most(coordinates):
            return super()._cross(coordinates)
        cross = self._whole._cross(coordinates)
        return lambda V: cross(self._in_full(V.T).T)

    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Matrix]:
        read = self._whole._reader(which, kind)
        return lambda rows, row_scale: read(self._rows[rows], row_scale)


def _spread(values: Vector, rows: Indices, n: int) -> Vector:
    """Return values, which have their last axis for some rows, with 0 for the others."""
    out = np.zeros((*values.shape[:-1], n))
    out[..., rows] = values
    return out
