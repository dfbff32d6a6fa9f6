"""An 8-bit copy of a dense matrix, for bounding Zᵀr at an eighth of the memory traffic.

With z = s·q + e for a column and r = t·u + f for the vector, q and u in integers,

    |z·r − s·t·q·u| ≤ ‖e‖·‖t·u‖ + ‖z‖·‖f‖.

The integer product is exact, and both errors are measured, not assumed.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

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
)
from mmcore.kernels._threads import split

Bytes = Annotated[NDArray[np.int8], types.int8[:, ::1]]
Shorts = Annotated[NDArray[np.int16], types.int16[::1]]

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
        """Return about Z[:, columns]ᵀ·r, and a bound on the error of each entry."""
        padded, size = self._levels.shape[1], np.abs(r)
        # u must fit in 16 bits, and q·u in 32 even after rounding has doubled an entry.
        t = max(size.max() / 32767, 254 * size.sum() / 2**31, 1e-300)
        rounded = np.rint(r / t)
        u = np.zeros(padded, np.int16)
        u[: len(r)] = rounded
        rest, out = r - t * rounded, np.empty((2, len(columns)))
        vector = u, t, t * np.sqrt(rounded @ rounded), np.sqrt(rest @ rest)
        split(
            _bound,
            len(columns),
            len(columns) * padded // 4,
            self._levels,
            self._sizes,
            columns,
            *vector,
            out,
        )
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
def _bound(
    start: int, stop: int, levels: Bytes, sizes: Mat, columns: Idx, u: Shorts,
    t: float, kept: float, lost: float, out: MatOut,
) -> None:  # fmt: skip
    for c in range(start, stop):
        # The columns are scattered, so the processor cannot foresee them.
        j, later = columns[c], columns[min(c + 8, stop - 1)]
        for i in range(0, min(len(u), 1024), 64):
            prefetch(levels, later * len(u) + i)
        q, total = levels[j], np.int32(0)
        for i in range(len(u)):
            total = np.int32(total + np.int32(q[i]) * np.int32(u[i]))
        out[0, c], out[1, c] = sizes[0, j] * t * total, sizes[1, j] * kept + sizes[2, j] * lost
