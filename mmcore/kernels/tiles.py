"""Columns in tiles of a few rows, so that one pass gives the changes of both η and the gradient.

Z has axes for the tile, the column and the row. Its entries are whole multiples of their column's
scale, in single precision or, if *coarse*, in 16 bits. Kernels that only hand Z on take it as that.

Between the two products, each row's move goes through a polynomial in u = (η − centre)/width, which
holds for |u| ≤ 1. `table` has a column for each row: u at x₀, 1/width, and the coefficients from u
on. A loss that pools its rows is given by its `LogSums` instead, and takes two passes.
"""

from typing import Annotated, Any

import numpy as np
from numba import types

from mmcore.kernels._board import share
from mmcore.kernels._jit import (
    Idx,
    IdxOut,
    Mat,
    MatOut,
    SingleCube,
    SingleMat,
    SingleVec,
    Vec,
    VecOut,
    kernel,
    prefetch,
    reciprocal,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import loader, plus, store, widened, zeros
from mmcore.kernels.log_sums import change_of_slopes

Tiles = Annotated[Any, types.int16[:, :, ::1]]
_EitherTiles = Annotated[Any, types.float32[:, :, ::1], types.int16[:, :, ::1]]

DEGREE, LANES, TILE = 7, 16, 64
# So many tiles stay in the cache between the two products.
_SPAN = 4
# A polynomial is not believed past this u.
_FURTHEST = 1.6
_TO_ROWS, _TO_COLUMNS, _BOTH = 1, 2, 3
_load, _load_tile = loader(LANES), loader(TILE)


def _lay(start: int, stop: int, new: Mat, first: int, scales: Vec, Z: _EitherTiles) -> None:
    """Put the rows of `new` into Z, as its columns from `first` on."""
    n = new.shape[1]
    for j in range(start, stop):
        factor, Z[-1, first + j] = reciprocal(scales[first + j]), 0
        for tile in range(len(Z)):
            for i in range(uint64(min(TILE, n - tile * TILE))):
                Z[tile, first + j, i] = np.int32(np.rint(new[j, uint64(tile * TILE) + i] * factor))


lay, lay_coarsely = kernel(_lay, 0), kernel(_lay, 1)


@kernel
def change_of_gradient(
    start: int, stop: int, slots: IdxOut, sweeper: int, Z: Tiles, scales: Vec, table: SingleMat,
    rows: SingleVec, sums: SingleCube, steps: Idx, shares: Mat, sets: Idx, terms: Mat, work: MatOut,
    used: IdxOut, moves: SingleVec, out: VecOut,
) -> None:  # fmt: skip
    """Replace a move from x₀ by the gradient's change, which begins with NaN if η went too far."""
    count, is_near = 0, True
    for j in range(start, stop):
        used[count], moves[count] = j, out[j] * scales[j]
        count += out[j] != 0
    stage = _TO_ROWS if len(work) else _BOTH
    while True:
        share(slots, sweeper, len(sums), (stage, Z, used[:count], moves, table, rows, sums))
        if stage & _TO_COLUMNS:
            break
        is_near, stage = change_of_slopes(steps, shares, sets, terms, work, rows), _TO_COLUMNS
    for j in range(start, stop):
        total = 0.0 if is_near else np.nan
        for part in range(len(sums)):
            for lane in range(LANES):
                total += sums[part, j, lane]
        out[j] = total * scales[j]


@kernel
def sweep(
    start: int, stop: int, stage: int, Z: Tiles, used: Idx, moves: SingleVec, table: SingleMat,
    rows: SingleVec, sums: SingleCube,
) -> None:  # fmt: skip
    _sweep(start, stop, stage, Z.view(np.float32), used, moves, table, rows, sums)


@kernel
def sweep_coarsely(
    start: int, stop: int, stage: int, Z: Tiles, used: Idx, moves: SingleVec, table: SingleMat,
    rows: SingleVec, sums: SingleCube,
) -> None:  # fmt: skip
    _sweep(start, stop, stage, Z, used, moves, table, rows, sums)


@subroutine
def _sweep(
    start: int, stop: int, stage: int, Z: Any, used: Any, moves: Any, table: Any, rows: Any,
    sums: Any,
) -> None:  # fmt: skip
    """Take one product or both, on some parts of the rows. Each part has `sums` of its own."""
    size, stride = sums.shape[1], Z.shape[1] * TILE
    first, end = len(Z) * start // len(sums), len(Z) * stop // len(sums)
    sums[start:stop] = 0.0
    for top in range(first, end, _SPAN):
        bottom = min(top + _SPAN, end)
        for tile in range(top, bottom if stage & _TO_ROWS else top):
            total = zeros(widened(_load_tile(Z, 0)))
            for c in range(uint64(len(used))):
                z = widened(_load_tile(Z, tile * stride + used[c] * TILE))
                total = plus(total, moves[c], z)
            store(rows, tile * TILE, total)
        if stage == _BOTH and not _bend(table, rows, top * TILE, bottom * TILE):
            sums[start, 0, 0] = np.nan
        for tile in range(top, bottom if stage & _TO_COLUMNS else top):
            i = tile * TILE
            r = _load(rows, i), _load(rows, i + 16), _load(rows, i + 32), _load(rows, i + 48)
            for j in range(size):
                at, place = tile * stride + j * TILE, (start * size + j) * LANES
                lanes = _load(sums, place)
                for k in range(len(r)):
                    prefetch(Z, at + _SPAN * stride + k * LANES)
                    lanes = plus(lanes, r[k], widened(_load(Z, at + k * LANES)))
                store(sums, place, lanes)


@subroutine
def _bend(table: Any, rows: Any, first: int, end: int) -> bool:
    """Replace some rows' moves by their gradients' changes, and say whether all are near enough."""
    far = 0
    for i in range(uint64(first), uint64(end)):
        start, move = table[0, i], rows[i] * table[1, i]
        u, level, slope = start + move, table[DEGREE + 1, i], np.float32(0)
        # Horner's rule for the polynomial at the start, and for its divided difference from there.
        for power in range(DEGREE, 1, -1):
            slope, level = slope * u + level, level * start + table[power, i]
        rows[i] = move * (slope * u + level)
        far += not abs(u) < np.float32(_FURTHEST)
    return far == 0
