"""One design for K outputs: Z ⊗ I, which is never formed."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mmcore.contracts import Curvature, Indices, Matrix, RowBlocks, Vector
from mmcore.design.base import CHUNK, Design, Sweeper, over_rows
from mmcore.design.dense import DenseDesign


class Stacked(Design):
    """Row i·K + k is row i of output k, and entry j·K + k is the coefficient of column j in it.

    The coordinates are those entries; or where only some are in play, the `picks` among them.
    """

    def __init__(self, plain: Design, outputs: int, picks: Indices | None = None) -> None:
        self.plain, self.outputs, self._picks = plain, outputs, picks
        self.n, self.size = plain.n * outputs, plain.size * outputs if picks is None else len(picks)

    @property
    def column_cost(self) -> float:
        return self.plain.column_cost

    @property
    def has_whole_columns(self) -> bool:
        return self._picks is None

    @property
    def is_tall(self) -> bool:
        return self.plain.is_tall

    def dot(self, b: Vector) -> Vector:
        return self.plain.dot_many(self._by_column(b)).ravel()

    def tdot(self, r: Vector) -> Vector:
        return self._by_coordinate(self.plain.tdot_many(r.reshape(-1, self.outputs)))

    def dot_many(self, B: Matrix) -> Matrix:
        rows = np.concatenate([self._by_column(b) for b in B.T], axis=1)
        by_output = self.plain.dot_many(rows).T.reshape(B.shape[1], self.outputs, -1)
        return by_output.mT.reshape(B.shape[1], -1).T

    def tdot_many(self, R: Matrix) -> Matrix:
        count, K = R.shape[1], self.outputs
        by_output = R.T.reshape(count, -1, K).mT.reshape(count * K, -1)
        rows = self.plain.tdot_many(by_output.T).T.reshape(count, K, -1).mT.reshape(count, -1)
        return (rows if self._picks is None else rows.take(self._picks, 1)).T

    def softmax_product(self, weights: Vector, chances: Matrix, v: Vector) -> Vector:
        """Return about ZᵀHZ·v, for dense columns and the blocks weight·(diag(p) − ppᵀ)."""
        plain = cast(DenseDesign, self.plain)
        return self._by_coordinate(plain.softmax_product(weights, chances, self._by_column(v)))

    def gram(self, curvature: Curvature, rows: Indices, columns: Indices | None = None) -> Matrix:
        if isinstance(curvature, RowBlocks):
            blocks = curvature.blocks
        elif callable(curvature):
            return super().gram(curvature, rows, columns)
        else:
            blocks = curvature.reshape(-1, self.outputs)
        if blocks.ndim == 3:
            return self._coupled_gram(lambda own: blocks[own].transpose(1, 2, 0), rows, columns)
        (left, row_places), K = self.split(rows), self.outputs
        right, places = (left, row_places) if columns is None else self.split(columns)
        out = np.zeros((len(row_places), len(places)))
        for k in range(K):
            if k == 0 or not np.array_equal(blocks[:, k], blocks[:, k - 1]):
                weights = blocks[:, k].copy()
                gram = self.plain.gram(weights, left, None if columns is None else right)
            down, across = (np.flatnonzero(each % K == k) for each in (row_places, places))
            out[np.ix_(down, across)] = gram[np.ix_(row_places[down] // K, places[across] // K)]
        return out

    def rough_gram(self, curvature: Curvature, first: int) -> NDArray[np.float32]:
        if isinstance(H := curvature, RowBlocks) and (H.is_softmax or H.blocks.ndim == 3):
            every = np.arange(self.size)
            sides = every[first:], every if first else None
            return self._coupled_gram(H.strips(), *sides, np.float32)
        return super().rough_gram(curvature, first)

    def sweeper(self, sweeps: int) -> Sweeper:
        plain, K = self.plain.sweeper(sweeps), self.outputs

        def estimate(r: Vector, which: Indices) -> tuple[Vector, Vector | float]:
            if plain.reads_all:
                return self.tdot(r)[which], 0.0
            columns, places = self.split(which)
            found = np.empty((2, len(columns), K))
            for k, own in enumerate(np.ascontiguousarray(r.reshape(-1, K).T)):
                found[0, :, k], found[1, :, k] = plain.estimate(own, columns)
            return found[0].take(places), found[1].take(places)

        def dual_norms(r: Vector) -> Vector:
            return np.tile([*map(plain.dual_norm, r.reshape(-1, K).T)], self.plain.size)

        return Sweeper(estimate, plain.lengths.repeat(K), dual_norms)

    def dense(self, coordinates: Indices) -> Matrix:
        columns, places = self.split(coordinates)
        out, (column, output) = (
            np.zeros((self.plain.n, self.outputs, len(places))),
            divmod(places, self.outputs),
        )
        out[:, output, np.arange(len(places))] = self.plain.dense(columns)[:, column]
        return out.reshape(self.n, -1)

    def by_row(self, r: Vector, coordinates: Indices) -> Matrix:
        """Return each row of X's part in `tdot(r)`, on some coordinates."""
        columns, places = self.split(coordinates)
        column, output = divmod(places, self.outputs)
        return self.plain.dense(columns)[:, column] * r.reshape(-1, self.outputs)[:, output]

    def subset(self, coordinates: Indices) -> Design:
        if self._gains_nothing_by_copies:
            return self.in_place(coordinates)
        columns, places = self.split(coordinates)
        return self._on(self.plain.subset(columns), columns, places)

    def in_place(self, coordinates: Indices) -> "Stacked":
        """Return a `subset` of dense columns that is no copy."""
        columns, places = self.split(coordinates)
        return self._on(cast(DenseDesign, self.plain).in_place(columns), columns, places)

    def grown(self, whole: Design, coordinates: Indices) -> Design:
        assert isinstance(whole, Stacked)
        if whole._gains_nothing_by_copies:
            return whole.in_place(coordinates)
        columns, places = whole.split(coordinates)
        return self._on(self.plain.grown(whole.plain, columns), columns, places)

    def explicit(self) -> tuple[Any, Vector]:
        from scipy import sparse

        matrix, shift = self.plain.explicit()
        if shift.any():
            matrix = matrix.toarray() - shift
        whole = sparse.kron(matrix, sparse.eye_array(self.outputs), format="csc")
        return whole if self._picks is None else whole[:, self._picks], np.zeros(self.size)

    @property
    def _gains_nothing_by_copies(self) -> bool:
        """Long dense columns are read as quickly where they are."""
        plain = self.plain
        is_large = isinstance(plain, DenseDesign) and plain.X.size >= CHUNK and plain.is_tall
        return is_large and not plain.X.flags.c_contiguous

    def _by_column(self, b: Vector) -> Matrix:
        """Return coefficients with a row for each column."""
        size = self.plain.size * self.outputs
        whole = b if self._picks is None else np.bincount(self._picks, b, size)
        return cast(Matrix, whole.reshape(-1, self.outputs))

    def _by_coordinate(self, B: Matrix) -> Vector:
        return B.ravel() if self._picks is None else B.ravel()[self._picks]

    def _on(self, plain: Design, columns: Indices, places: Indices) -> "Stacked":
        is_all = np.array_equal(places, np.arange(len(columns) * self.outputs))
        return Stacked(plain, self.outputs, None if is_all else places)

    def split(self, coordinates: Indices) -> tuple[Indices, Indices]:
        """Return the columns behind some coordinates, as they first appear, and their entries."""
        entries = coordinates if self._picks is None else self._picks[coordinates]
        columns, outputs = np.divmod(entries, self.outputs)
        place = np.empty(self.plain.size, np.int64)
        place[columns[::-1]] = np.arange(len(columns))[::-1]
        distinct = columns[place[columns] == np.arange(len(columns))]
        place[distinct] = np.arange(len(distinct))
        return distinct, place[columns] * self.outputs + outputs

    def _coupled_gram(
        self, blocks_of: Callable[[slice], Matrix], rows: Indices, columns: Indices | None,
        kind: Any = float,
    ) -> Any:  # fmt: skip
        """Return `gram`, by one product for each pair of outputs, given K × K × rows blocks."""
        is_square = columns is None
        left_order, left, read_left = self._by_output(rows, kind)
        right_order, right, read_right = self._by_output(rows if columns is None else columns, kind)
        shape = len(left_order), len(right_order)
        height = max(256, CHUNK // 2 // max(*shape, 2 * self.outputs**2))

        def gram_of(start: int, stop: int) -> Matrix:
            out = np.zeros(shape, kind)
            for first in range(start, stop, height):
                own = np.arange(first, end := min(first + height, stop))
                A, W = read_left(own), np.ascontiguousarray(blocks_of(slice(first, end)), kind)
                B = A if is_square else read_right(own)
                for m, part in enumerate(right):
                    needed = left[: m + 1] if is_square else left
                    weighted = np.empty((needed[-1].stop, len(own)), kind)
                    for k, each in enumerate(needed):
                        np.multiply(A[each], W[k, m], weighted[each])
                    out[: len(weighted), part] += weighted @ B[part].T
            return out

        out = over_rows(gram_of, self.plain.n, *shape)
        for part in left if is_square else ():
            out[part, : part.start] = out[: part.start, part].T
            out[part, part] = (out[part, part] + out[part, part].T) / 2
        out = out.take(left_order.argsort(), 0)
        return out.take(right_order.argsort(), 1)

    def _by_output(
        self, coordinates: Indices, kind: Any
    ) -> tuple[Indices, list[slice], Callable[[Indices], Matrix]]:
        """Return an order by output, each one's part of it, and a reader of Zᵀ in that order."""
        columns, places = self.split(coordinates)
        column, output = divmod(places, self.outputs)
        order, read = np.argsort(output, kind="stable"), self.plain._reader(columns, kind)
        ends = np.searchsorted(output[order], np.arange(self.outputs + 1)).tolist()
        return (
            order,
            [*map(slice, ends, ends[1:])],
            lambda rows: read(rows, np.ones(len(rows))).T[column[order]],
        )

    def _reader(self, which: Indices, kind: Any = float) -> Callable[[Indices, Vector], Matrix]:
        block = self.dense(which)
        return lambda rows, row_scale: np.multiply(block[rows], row_scale[:, None], dtype=kind)

    def _cross(self, coordinates: Indices) -> Callable[[Matrix], Matrix]:
        return lambda V: self.tdot_many(V)[coordinates].T
