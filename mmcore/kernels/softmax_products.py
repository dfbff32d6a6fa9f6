"""Products with the Hessian of a softmax, in single precision and in one pass over X.

    V ↦ Σ_i z_i·(w_i·(diag(p_i) − p_i·p_iᵀ)·Vᵀz_i)ᵀ,  for Z = X[:, columns]·scale − center

A tile of rows is converted into the cache, and serves both of its products there. The
blocks are applied in double precision, since they cancel. So the error along a direction of
relative curvature ε is only about 1e-7/√ε.
"""

from typing import Any

import numpy as np

from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    SingleMat,
    Vec,
    aligned,
    kernel,
    prefetch,
    subroutine,
    uint64,
)
from mmcore.kernels._lanes import BYTES, loader, plus, store, times
from mmcore.kernels._threads import add_up

# Three by three sums, and their factors, fit in the registers.
_LANES = BYTES // 4
_STRIP = 3 * _LANES
# A tile's columns are an odd number of cache lines, and it has about so many entries at most.
_HEIGHTS, _TILE = (240, 144, 48), 2**17
_load = loader(_LANES)


def softmax_product(
    X: Floats, columns: Ints, scale: Floats, center: Floats, weights: Floats, chances: Floats,
    V: Floats,
) -> Floats:  # fmt: skip
    """Return the product with V, which has a row for each column. X may be in either order."""
    (size, K), n = V.shape, len(X)
    width, outputs = -(-size // 3) * 3, -(-K // 3) * 3
    height = next((each for each in _HEIGHTS if each * width <= _TILE), _HEIGHTS[-1])
    # Both are scaled to 1, which keeps them in the range of single precision.
    longest, heaviest = np.abs(V).max() or 1.0, weights.max() or 1.0
    padded = np.zeros((width, outputs), np.float32)
    padded[:size, :K] = V / longest
    by_rows = X.flags.c_contiguous
    data = X if by_rows else X.T, by_rows, columns, scale, center, weights / heaviest, chances

    def of_tiles(start: int, stop: int) -> Floats:
        tile, rows = _zeros(width, height), _zeros(outputs, height)
        sums = _zeros(padded.size, _LANES)
        _multiply(start * height, min(stop * height, n), *data, padded, tile, rows, sums)
        return sums @ np.ones(_LANES)

    total = add_up(of_tiles, -(-n // height), n * size * K // 4)
    return total.reshape(padded.shape)[:size, :K] * (longest * heaviest)


def _zeros(count: int, length: int) -> Any:
    out = aligned(count * length, np.float32)
    out.fill(0.0)
    return out.reshape(count, length)


@subroutine
def _convert(
    top: int, count: int, A: Floats, by_rows: bool, columns: Ints, scale: Floats, center: Floats,
    tile: Any,
) -> None:  # fmt: skip
    """Write so many rows of Z to the tile, which has a row for each column."""
    if by_rows:
        for i in range(uint64(count)):
            for j in range(uint64(len(columns))):
                tile[j, i] = A[uint64(top) + i, uint64(columns[j])] * scale[j] - center[j]
    else:
        for j in range(uint64(len(columns))):
            column, factor, shift = uint64(columns[j]), scale[j], center[j]
            for i in range(uint64(count)):
                tile[j, i] = A[column, uint64(top) + i] * factor - shift


@subroutine
def _three(array: Any, place: int, stride: int) -> Any:
    return _load(array, place), _load(array, place + stride), _load(array, place + 2 * stride)


@subroutine
def _plus_three(sums: Any, factor: Any, three: Any) -> Any:
    a, b, c = three
    return plus(sums[0], factor, a), plus(sums[1], factor, b), plus(sums[2], factor, c)


@subroutine
def _store_nine(array: Any, place: int, stride: int, nine: Any) -> None:
    for row, three in enumerate(nine):
        for column, lanes in enumerate(three):
            store(array, place + row * stride + column * _LANES, lanes)


@subroutine
def _forward(tile: Any, count: int, V: Any, rows: Any) -> None:
    """Set rows = Vᵀ·tile."""
    (width, height), zero = tile.shape, times(0, _load(tile, 0))
    for first in range(0, count, _STRIP):
        for k in range(0, len(rows), 3):
            a = b = c = zero, zero, zero
            for j in range(width):
                z, v = _three(tile, j * height + first, _LANES), V[uint64(j), uint64(k) :]
                a, b, c = _plus_three(a, v[0], z), _plus_three(b, v[1], z), _plus_three(c, v[2], z)
            _store_nine(rows, k * height + first, height, (a, b, c))


@subroutine
def _weigh(weights: Floats, chances: Floats, rows: Any) -> None:
    """Multiply each column of `rows` by its block, or by 0 where there is none."""
    for i in range(uint64(len(weights))):
        mean = 0.0
        for k in range(uint64(chances.shape[1])):
            mean += chances[i, k] * rows[k, i]
        for k in range(uint64(chances.shape[1])):
            rows[k, i] = weights[i] * chances[i, k] * (rows[k, i] - mean)
    for k in range(len(rows)):
        for i in range(len(weights), rows.shape[1]):
            rows[k, i] = 0.0


@subroutine
def _backward(
    tile: Any, count: int, rows: Any, sums: Any, A: Floats, columns: Ints, onward: int
) -> None:
    """Add tile·rowsᵀ to `sums`, in lanes. Meanwhile fetch the columns of A from a row `onward`."""
    (width, height), span = tile.shape, len(rows) * _LANES
    for j in range(0, width, 3):
        for k in range(0, len(rows), 3):
            at = j * span + k * _LANES
            a, b = _three(sums, at, _LANES), _three(sums, at + span, _LANES)
            c = _three(sums, at + 2 * span, _LANES)
            later = columns[min(j + k // 3 % 3, len(columns) - 1)] * A.shape[1] + onward
            for i in range(0, count, _LANES):
                for line in range(0, _LANES, 8):
                    prefetch(A, later + i + line)
                z, r = _three(tile, j * height + i, height), _three(rows, k * height + i, height)
                a, b, c = _plus_three(a, z[0], r), _plus_three(b, z[1], r), _plus_three(c, z[2], r)
            _store_nine(sums, at, span, (a, b, c))


@kernel
def _multiply(
    start: int, stop: int, A: Mat, by_rows: bool, columns: Idx, scale: Vec, center: Vec,
    weights: Vec, chances: Mat, V: SingleMat, tile: SingleMat, rows: SingleMat, sums: SingleMat,
) -> None:  # fmt: skip
    for top in range(start, stop, tile.shape[1]):
        end = min(top + tile.shape[1], stop)
        _convert(top, end - top, A, by_rows, columns, scale, center, tile)
        _forward(tile, end - top, V, rows)
        _weigh(weights[top:end], chances[top:end], rows)
        _backward(tile, end - top, rows, sums, A, columns, end)
