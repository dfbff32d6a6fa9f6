"""An 8-bit copy of a dense matrix, for bounding Zᵀr at an eighth of the memory traffic.

With z = s·q + e for a column and r = t·u + f for the vector, q and u in integers,

    |z·r − s·t·q·u| ≤ ‖e‖·‖t·u‖ + ‖z‖·‖f‖.

The integer product is exact, and both errors are measured, not assumed.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mmcore.kernels._integers import integer_dots
from mmcore.kernels._jit import (
    Floats,
    Idx,
    Ints,
    Mat,
    MatOut,
    Vec,
    kernel,
    prefetch,
    subroutine,
    uint64,
)
from mmcore.kernels._threads import split

Bytes = Annotated[NDArray[np.int8], types.int8[:, ::1]]
Shorts = Annotated[NDArray[np.int16], types.int16[:, ::1]]

# Columns transposed at a time when the matrix is stored by rows.
_TILE = 32


class CoarseColumns:
    """The columns of Z = X·scale − center, each rounded to 255 levels."""

    def __init__(self, X: Floats, center: Floats, scale: Floats) -> None:
        n, p = X.shape
        self._levels = np.zeros((p, -(-n // 64) * 64), np.int8)  # padded to whole vectors
        self._sizes = np.empty((3, p))  # s, ‖e‖ and ‖z‖
        by_rows = X.flags.c_contiguous
        A = X if by_rows else X.T

        def run(start: int, stop: int) -> None:
            tile = np.empty((_TILE, n + 1))
            _round_columns(start, stop, A, by_rows, center, scale, tile, self._levels, self._sizes)

        split(run, p, X.size)

    @property
    def lengths(self) -> Floats:
        """The 2-norm of each column."""
        return self._sizes[2]

    def estimate(self, r: Floats, columns: Ints) -> tuple[Floats, Floats]:
        """Return about r·Z[:, columns], and a bound on each error, for a vector or rows of them."""
        R = np.ascontiguousarray(r).reshape(-1, r.shape[-1])
        U, sizes = np.zeros((len(R), self._levels.shape[1]), np.int16), np.empty((3, len(R)))
        _round_rows(R, U, sizes)
        out = np.empty((2, *r.shape[:-1], len(columns)))
        products, errors = out.reshape(2, len(R), -1)
        arguments = self._levels, self._sizes, columns, U, sizes, products, errors
        split(_bound, len(columns), len(columns) * U.size // 8, *arguments)
        return out[0], out[1]


@subroutine
def _round(z: Floats, q: NDArray[np.int8]) -> tuple[float, float, float]:
    # The bits of non-negative floats order as integers do, and an integer maximum vectorises.
    top: Any = 0
    for i in range(len(z)):
        top = max(top, np.float64(abs(z[i])).view(np.int64))
    s = max(np.int64(top).view(np.float64) / 127, 1e-300)
    inverse, error, norm = 1 / s, 0.0, 0.0
    for i in range(len(z)):
        level = np.rint(z[i] * inverse)
        q[i] = np.int32(level)
        error += (z[i] - s * level) ** 2
        norm += z[i] ** 2
    # The margin covers the rounding of these sums, and of the exact product that is bounded.
    return s, np.sqrt(error) + 1e-9 * np.sqrt(norm), np.sqrt(norm)


@kernel
def _round_columns(
    start: int, stop: int, A: Mat, by_rows: bool, center: Vec, scale: Vec,
    tile: MatOut, levels: Bytes, sizes: MatOut,
) -> None:  # fmt: skip
    n = A.shape[0] if by_rows else A.shape[1]
    for left in range(start, stop, _TILE):
        width = min(_TILE, stop - left)
        if by_rows:
            for i in range(n):
                row = A[i, left : left + width]
                for c in range(width):
                    tile[c, i] = row[c]
        for c in range(width):
            j, z = left + c, tile[c, :n]
            if by_rows:
                for i in range(n):
                    z[i] = z[i] * scale[j] - center[j]
            else:
                for i in range(n):
                    z[i] = A[j, i] * scale[j] - center[j]
            sizes[0, j], sizes[1, j], sizes[2, j] = _round(z, levels[j])


@kernel
def _round_rows(R: Mat, U: Shorts, sizes: MatOut) -> None:
    """Fill `sizes` with t, ‖t·u‖ and ‖f‖."""
    for row in range(len(R)):
        top: Any = 0
        total = kept = lost = 0.0
        for i in range(uint64(R.shape[1])):
            top = max(top, np.float64(abs(R[row, i])).view(np.int64))
            total += abs(R[row, i])
        # u must fit in 16 bits, and q·u in 32 even after rounding has doubled an entry.
        t = max(np.int64(top).view(np.float64) / 32767, 254 * total / 2**31, 1e-300)
        inverse = 1 / t
        for i in range(uint64(R.shape[1] if total < np.inf else 0)):
            level = np.rint(R[row, i] * inverse)
            U[row, i] = np.int32(level)
            kept += level**2
            lost += (R[row, i] * inverse - level) ** 2
        sizes[0, row], sizes[1, row] = t, t * np.sqrt(kept)
        sizes[2, row] = t * np.sqrt(lost) if total < np.inf else np.nan


@kernel
def _bound(
    start: int, stop: int, levels: Bytes, sizes: Mat, columns: Idx, U: Shorts, row_sizes: Mat,
    products: MatOut, errors: MatOut,
) -> None:  # fmt: skip
    last, length = stop - 1, U.shape[1]
    for c in range(start, stop, 4):
        # The columns are scattered, so the processor cannot foresee them.
        for later in range(c + 8, min(c + 12, stop)):
            for i in range(0, min(length, 1024), 64):
                prefetch(levels, columns[later] * length + i)
        some = (
            columns[c], columns[min(c + 1, last)], columns[min(c + 2, last)],
            columns[min(c + 3, last)],
        )  # fmt: skip
        for row in range(len(U)):
            totals = integer_dots(levels, some, U, row)
            t, kept, lost = row_sizes[0, row], row_sizes[1, row], row_sizes[2, row]
            for k in range(min(4, stop - c)):
                j = some[k]
                products[row, c + k] = sizes[0, j] * t * totals[k]
                errors[row, c + k] = sizes[1, j] * kept + sizes[2, j] * lost
